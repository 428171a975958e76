"""From a feeder to a checked range."""

from os import PathLike
from typing import Any

from dss_flexbound.core.options import Options
from dss_flexbound.core.result import Result


def solve(feeder: str | PathLike[str] | Any, **options: Any) -> Result:
    """Find the widest range that keeps every voltage within limits, for any split.

    `feeder` is the path of an OpenDSS script, or an opendssdirect.py engine that holds a circuit.
    The keywords are the fields of `Options`.
    """
    from dss_flexbound.methods import solver_for
    from dss_flexbound.opendss.feeder import Feeder

    rules = Options.parse(options, "Bad options")
    with Feeder.open(feeder).hold(rules) as plant:
        return solver_for(rules).solve(plant)
