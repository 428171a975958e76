"""From a feeder to a checked range."""

from os import PathLike
from typing import Any, Unpack

from dss_flexbound.core.results.result import Result
from dss_flexbound.core.settings.keywords import OptionKeywords
from dss_flexbound.core.settings.options import Options
from dss_flexbound.methods.choice import solver_for
from dss_flexbound.methods.snapshots import with_snapshot
from dss_flexbound.opendss.circuit.feeder import Feeder


def solve(feeder: str | PathLike[str] | Any, **options: Unpack[OptionKeywords]) -> Result:
    """Find the widest range that keeps every voltage within limits, for any split.

    `feeder` is the path of an OpenDSS script, or a live circuit in opendssdirect.py or
    py-dss-interface, which is left as it was. The keywords are the fields of `Options`.
    """
    return Solver(feeder, **options).solve(snapshot=True)


class Solver:
    """Solves one feeder again and again, each time starting from the last answer.

    It takes the arguments of `solve`. Give it a live circuit, and change that between solves.
    Later solves are quicker than the first.
    """

    def __init__(
        self, feeder: str | PathLike[str] | Any, **options: Unpack[OptionKeywords]
    ) -> None:
        self._options = Options.parse(options, "Bad options")
        self._feeder = Feeder.open(feeder, self._options.engine)
        self._method = solver_for(self._options)

    def solve(self, *, snapshot: bool = False) -> Result:
        """The range of the feeder as it is now, checked as thoroughly as a first one.

        With `snapshot`, the result also holds the voltages that its figures and its table of
        nodes need.
        """

        with self._feeder.hold(self._options) as plant:
            result = self._method.solve(plant)
            return with_snapshot(result, plant, self._feeder) if snapshot else result
