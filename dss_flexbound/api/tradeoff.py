"""What Δp+ costs in Δp−, or the range in kvar: which ranges to ask for, and which to keep."""

from collections.abc import Callable, Sequence
from functools import cache
from os import PathLike
from typing import Any, Unpack

from pydantic import Field

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.results.result import Result
from dss_flexbound.core.settings.keywords import OptionKeywords
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.validation import Record
from dss_flexbound.methods.choice import solver_for
from dss_flexbound.opendss.circuit.feeder import Feeder

_EVEN = 0.5
_SLIGHT = 1e-3
"""Weight of the other direction at an end: with none, what it has for free would be left out."""
_SAME_SHARE = 1e-3
"""Of each axis. Ranges that differ by less are the same to the solver."""


class _Spacing(Record):
    points: int = Field(ge=3, le=1000)


def tradeoff(
    feeder: str | PathLike[str] | Any,
    points: int = 9,
    *,
    pq: bool = False,
    **options: Unpack[OptionKeywords],
) -> tuple[Result, ...]:
    """Up to `points` checked ranges, from the one that falls furthest to the one that rises most.

    Each has setpoints of its own, and none lies within another. Where no range passes the check,
    the answer is the one result that says why. The other arguments are those of `solve`.

    With `pq`, they are instead the checked ranges for evenly spaced limits from 0 up to
    `max_boundary_kvar`. `plot_pq_area` draws those.
    """

    rules = Options.parse(options, "Bad options")
    points = _Spacing.parse({"points": points}, "Bad options").points
    if pq:
        return _by_boundary_kvar(feeder, rules, points)
    if rules.symmetric or "up_weight" in options:
        raise InputError("The curve covers every weight. Leave out `symmetric` and `up_weight`.")
    opened = Feeder.open(feeder, rules.engine)
    # Each ray starts from the one before. The ends lie far apart, and search afresh.
    by_weight = cache(lambda _: solver_for(rules))

    def solve_for(up_weight: float, up_share: float | None) -> Result:
        weighted = rules.model_copy(update={"up_weight": up_weight})
        with opened.hold(weighted) as plant:
            return by_weight(up_weight).solve(plant, up_share=up_share)

    return trace(solve_for, points)


def _by_boundary_kvar(feeder: Any, rules: Options, points: int) -> tuple[Result, ...]:
    """Each is solved afresh, so that `solve` gives the same range for that limit."""
    if not (most_kvar := rules.max_boundary_kvar):
        raise InputError("The P–Q area needs a `max_boundary_kvar` above 0, as its largest limit.")
    opened, results = Feeder.open(feeder, rules.engine), []
    for step in range(points):
        limited = rules.model_copy(update={"max_boundary_kvar": most_kvar * (step / (points - 1))})
        with opened.hold(limited) as plant:
            results.append(solver_for(limited).solve(plant))
    return tuple(each for each in results if each.passed) or (results[-1],)


def trace(solve_for: Callable[[float, float | None], Result], points: int) -> tuple[Result, ...]:
    """Solve for the widest range, for both ends of the curve, and along rays between them.

    `solve_for` takes the weight of Δp+, and the share of the width that Δp+ must have.
    The curve need not be convex, so weights would miss parts of it. Rays from the origin do not.
    They cut the chord between the ends evenly, whatever the scale of either axis.
    """
    widest = solve_for(_EVEN, None)
    if not widest.passed:
        return (widest,)
    curve = frontier([widest, solve_for(_SLIGHT, None), solve_for(1 - _SLIGHT, None)])
    if len(curve) == 1:
        return curve
    first, last, steps = curve[0], curve[-1], points - 2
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
