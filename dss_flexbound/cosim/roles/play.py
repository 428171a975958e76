"""Playing a role. Each imports only what it needs: an engine or a solver takes a second to load."""

import sys
from collections.abc import Callable
from pathlib import Path

from dss_flexbound.cosim.link import Federate, Link
from dss_flexbound.cosim.results.rows import Row
from dss_flexbound.cosim.study import Study


def play(
    link: Link, study: Study, federate: Federate, record: Callable[[Row], None], out: Path | None
) -> None:
    match federate.role:
        case "grid":
            # opendssdirect.py loads pandas if it can, for tables that a grid never asks for.
            sys.modules.setdefault("pandas", None)  # type: ignore[arg-type]
            from dss_flexbound.cosim.roles.grid_federate import play_grid

            (feeder,) = (each for each in study.feeders if each.name == federate.name)
            play_grid(link, study, feeder, record, out)
        case "aggregator":
            from dss_flexbound.cosim.roles.aggregator_federate import play_aggregator

            (aggregator,) = (each for each in study.aggregators if each.name == federate.name)
            play_aggregator(link, study, aggregator)
        case "iso":
            from dss_flexbound.cosim.roles.iso_federate import play_iso

            play_iso(link, study, out)
        case "transmission":
            from dss_flexbound.cosim.roles.transmission_federate import play_transmission

            play_transmission(link, study, out)
