"""How much of a range is proved."""

from dss_flexbound.core.validation import OpenRecord


class Proof(OpenRecord):
    """For every split within these ends, the power flow has a solution that keeps the limits."""

    dp_plus_kw: float
    dp_minus_kw: float
    share: float
    """Their width over that of the range that was searched, or that a result claims."""
    obstacles: tuple[str, ...] = ()
    """Why nothing is proved, such as an element that is not covered. The ends are then zero."""
    largest_difference_pu: float | None = None
    """Between the proof's model and OpenDSS, over the splits that were replayed."""
