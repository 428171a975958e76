"""The trade-off curve between Δp+ and Δp−: which ranges to ask for, and which to keep."""

from collections.abc import Callable, Sequence

from pydantic import Field

from dss_flexbound.core.results.result import Result
from dss_flexbound.core.validation import Record

_EVEN = 0.5
_SLIGHT = 1e-3
"""Weight of the other direction at an end: with none, what it has for free would be left out."""
_SAME_SHARE = 1e-3
"""Of each axis. Ranges that differ by less are the same to the solver."""


class Spacing(Record):
    points: int = Field(ge=3, le=1000)


def trace(
    solve_for: Callable[[float, float | None], Result], spacing: Spacing
) -> tuple[Result, ...]:
    """`solve_for` takes the weight of Δp+, and the share of the width that Δp+ must have.

    The curve need not be convex, so weights would miss parts of it. Rays from the origin do not.
    They cut the chord between the ends evenly, whatever the scale of either axis.
    """
    widest = solve_for(_EVEN, None)
    if not widest.passed:
        return (widest,)
    curve = frontier([widest, solve_for(_SLIGHT, None), solve_for(1 - _SLIGHT, None)])
    if len(curve) == 1:
        return curve
    first, last, steps = curve[0], curve[-1], spacing.points - 2
    rays = []
    for step in range(1, steps):
        along = step / steps
        up_kw = first.dp_plus_kw + along * (last.dp_plus_kw - first.dp_plus_kw)
        width_kw = first.width_kw + along * (last.width_kw - first.width_kw)
        rays.append(solve_for(_EVEN, up_kw / width_kw))
    return frontier([*curve, *rays])


def frontier(results: Sequence[Result]) -> tuple[Result, ...]:
    """Those that passed the check and lie within no other, by rising Δp+."""
    passed = [result for result in results if result.passed]
    same_up_kw = _SAME_SHARE * max(result.dp_plus_kw for result in passed)
    same_down_kw = _SAME_SHARE * max(-result.dp_minus_kw for result in passed)
    kept: list[Result] = []
    for result in sorted(passed, key=lambda result: -result.width_kw):
        if not any(
            result.dp_plus_kw <= other.dp_plus_kw + same_up_kw
            and result.dp_minus_kw >= other.dp_minus_kw - same_down_kw
            for other in kept
        ):
            kept.append(result)
    return tuple(sorted(kept, key=lambda result: result.dp_plus_kw))
