"""`dss-flexbound federate`: one federate of a study, at a broker that someone else started."""

from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dss_flexbound.cli.flags import FILE
from dss_flexbound.cli.run import (
    BROKER,
    broker_key_option,
    control_options,
    core_type_option,
    ignore_range_option,
    intervals_option,
    out_option,
    overwrite_option,
    print_summary,
    stop_on_request,
    study_argument,
    study_from,
)
from dss_flexbound.cli.sections import Sectioned, flag_in
from dss_flexbound.core.errors import InputError

if TYPE_CHECKING:
    from dss_flexbound.cosim.keys import Role
    from dss_flexbound.cosim.study import Study


@click.command(cls=Sectioned)
@click.argument("role", type=click.Choice(["grid", "aggregator", "iso", "transmission"]))
@study_argument
@click.option("--name", help="Which feeder or aggregator, where the study has several.")
@flag_in(BROKER, "--broker", metavar="ADDRESS", help="As HOST:PORT.  [default: 127.0.0.1:23404]")
@broker_key_option
@core_type_option
@flag_in(
    BROKER,
    "--config",
    metavar="FILE",
    type=FILE,
    help="A HELICS config to use instead of the bundled one.",
)
@out_option
@overwrite_option
@intervals_option
@ignore_range_option
@control_options
def federate(
    role: "Role",
    study_file: Path | None,
    name: str | None,
    broker: str | None,
    broker_key: str | None,
    core_type: str | None,
    config: Path | None,
    out: Path | None,
    overwrite: bool,
    intervals: int | None,
    ignore_range: bool,
    **solver: Any,
) -> None:
    """Start one federate of a study and join a running broker.

    A grid writes results; the ISO and the transmission federate do if they have --out. Only the
    ISO takes --ignore-range.
    """
    if role == "aggregator" and (out or overwrite):
        raise click.UsageError("An aggregator writes no results. Leave out --out and --overwrite.")
    if role != "iso" and ignore_range:
        raise click.UsageError("Give --ignore-range to the ISO, which clears the market.")
    if role != "grid" and (given := [key for key, value in solver.items() if value is not None]):
        raise click.UsageError(f"Give --{given[0].replace('_', '-')} to a grid, which solves.")

    from dss_flexbound.api.run import reporting
    from dss_flexbound.cosim.keys import load_config
    from dss_flexbound.cosim.link import Federate
    from dss_flexbound.cosim.runtime.launcher import launch
    from dss_flexbound.cosim.runtime.user_config import split_config, timed_config

    study = study_from(study_file, intervals, ignore_range, solver)
    federate = Federate(role, _choose(study, role, name))
    helics_config = timed_config(
        load_config(role, config), role, study.interval_s, coupled=bool(study.transmission)
    )
    broker_settings, helics_config = split_config(helics_config, broker, broker_key, core_type)
    stop_on_request()
    # The federate runs as a child: a process that waits inside HELICS cannot act on Ctrl-C.
    with reporting(study, out, overwrite) if out or role == "grid" else nullcontext() as folder:
        launch(
            study,
            folder,
            federates=[federate],
            broker_settings=broker_settings,
            config=helics_config,
        )
    if folder:
        print_summary(folder)


def _choose(study: "Study", role: "Role", name: str | None) -> str:
    names = study.names(role)
    if not names:
        raise InputError(f"The study has no {role} federate. Give it a [{role}] table.")
    if name is None and len(names) == 1:
        return names[0]
    if name is None or name not in names:
        raise InputError(f"Say which {role} of the study to start: --name {' or '.join(names)}.")
    return name
