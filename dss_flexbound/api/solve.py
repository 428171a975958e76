"""From a feeder to a checked range."""

from functools import cache
from os import PathLike
from typing import Any

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.results.result import Result
from dss_flexbound.core.settings.options import Options


def solve(feeder: str | PathLike[str] | Any, **options: Any) -> Result:
    """Find the widest range that keeps every voltage within limits, for any split.

    `feeder` is the path of an OpenDSS script, or a live circuit in opendssdirect.py or
    py-dss-interface, which is left as it was. The keywords are the fields of `Options`.
    """
    return Solver(feeder, **options).solve(snapshot=True)


class Solver:
    """Solves one feeder again and again, each time starting from the last answer.

    It takes the arguments of `solve`. Give it an engine, and change that between solves.
    """

    def __init__(self, feeder: str | PathLike[str] | Any, **options: Any) -> None:
        from dss_flexbound.methods.choice import solver_for
        from dss_flexbound.opendss.circuit.feeder import Feeder

        self._options = Options.parse(options, "Bad options")
        self._feeder = Feeder.open(feeder, self._options.engine)
        self._method = solver_for(self._options)

    def solve(self, *, snapshot: bool = False) -> Result:
        """The range of the feeder as it is now, checked as thoroughly as a first one.

        With `snapshot`, the result also holds the voltages that its figures need.
        """
        from dss_flexbound.methods.snapshots import with_snapshot

        with self._feeder.hold(self._options) as plant:
            result = self._method.solve(plant)
            return with_snapshot(result, plant, self._feeder) if snapshot else result


def tradeoff(
    feeder: str | PathLike[str] | Any, points: int = 9, **options: Any
) -> tuple[Result, ...]:
    """Up to `points` checked ranges, from the one that falls furthest to the one that rises most.

    Each has setpoints of its own, and none lies within another. Where no range passes the check,
    the answer is the one result that says why. The other arguments are those of `solve`.
    """
    from dss_flexbound.api.tradeoff import Spacing, trace
    from dss_flexbound.methods.choice import solver_for
    from dss_flexbound.opendss.circuit.feeder import Feeder

    rules = Options.parse(options, "Bad options")
    spacing = Spacing.parse({"points": points}, "Bad options")
    if rules.symmetric or "up_weight" in options:
        raise InputError("The curve covers every weight. Leave out `symmetric` and `up_weight`.")
    opened = Feeder.open(feeder, rules.engine)
    # Each ray starts from the one before. The ends lie far apart, and search afresh.
    by_weight = cache(lambda _: solver_for(rules))

    def solve_for(up_weight: float, up_share: float | None) -> Result:
        weighted = rules.model_copy(update={"up_weight": up_weight})
        with opened.hold(weighted) as plant:
            return by_weight(up_weight).solve(plant, up_share=up_share)

    return trace(solve_for, spacing)
