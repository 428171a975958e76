"""`dss-flexbound run`: a whole co-simulation, with a progress bar and a summary."""

import signal
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dss_flexbound.cli.flags import FILE, click_type
from dss_flexbound.cli.sections import Sectioned, flag_in
from dss_flexbound.core.settings.keywords import KEYWORDS
from dss_flexbound.cosim.runtime.address import DEFAULT_PORTS

if TYPE_CHECKING:
    from dss_flexbound.cosim.results.folder import RunFolder
    from dss_flexbound.cosim.runtime.broker import Broker
    from dss_flexbound.cosim.study import Study

BROKER = "Joining other federates"
_SOLVER = "Options for every feeder"

study_argument = click.argument("study_file", metavar="[STUDY.toml]", required=False, type=FILE)
out_option = click.option(
    "--out",
    metavar="DIR",
    type=FILE,
    help="Where the results go.  [default: a new flexbound-run folder]",
)
overwrite_option = click.option(
    "--overwrite", is_flag=True, help="Replace the results of an earlier run in DIR."
)
intervals_option = click.option(
    "--intervals",
    metavar="N",
    type=click.IntRange(min=1),
    help="Run this many intervals instead of the study's number.",
)
ignore_range_option = click.option(
    "--ignore-range",
    is_flag=True,
    help="Let the ISO clear as if the feeders had no limits, to show what the range prevents.",
)
broker_key_option = flag_in(
    BROKER, "--broker-key", metavar="KEY", help="The key that federates must show to the broker."
)
core_type_option = flag_in(
    BROKER,
    "--core-type",
    type=click.Choice(list(DEFAULT_PORTS), case_sensitive=False),
    help="How HELICS connects; the same for the broker and all federates.  [default: zmq]",
)


def control_options(command: Callable[..., None]) -> Callable[..., None]:
    """Flags that replace a key of each feeder's `solver` table. Left out, they leave it."""
    for name in ("temporary_limits", "allowance", "max_tap_steps", "controls"):
        hint, (usage, _, text, _) = KEYWORDS[name]
        flag, _, metavar = usage.partition(" ")
        text = f"{text.partition('  [')[0]}  [default: the study's]"
        option = flag_in(_SOLVER, flag, type=click_type(hint), metavar=metavar or None, help=text)
        command = option(command)
    text = f"{KEYWORDS['prove'][1].help}  [default: the study's]"
    return flag_in(_SOLVER, "--prove/--no-prove", default=None, help=text)(command)


@click.command(cls=Sectioned)
@study_argument
@out_option
@overwrite_option
@intervals_option
@ignore_range_option
@control_options
@click.option("--no-figures", is_flag=True, help="Leave the report's figures to `report`.")
@flag_in(
    BROKER,
    "--only",
    metavar="NAME",
    multiple=True,
    help="Start just this federate. Can be repeated.",
)
@flag_in(BROKER, "--broker", metavar="HOST:PORT", help="Join this broker instead of starting one.")
@flag_in(
    BROKER,
    "--listen",
    metavar="[HOST:]PORT",
    help="Start the broker here, for others to join.  [default: a free port on 127.0.0.1]",
)
@broker_key_option
@core_type_option
@flag_in(
    BROKER,
    "--guests",
    metavar="N",
    type=click.IntRange(0, 1000),
    default=0,
    help="Also wait for N federates that the study does not list, such as a recorder.",
)
def run(
    study_file: Path | None,
    out: Path | None,
    overwrite: bool,
    intervals: int | None,
    ignore_range: bool,
    no_figures: bool,
    only: tuple[str, ...],
    broker: str | None,
    listen: str | None,
    broker_key: str | None,
    core_type: str | None,
    guests: int,
    **solver: Any,
) -> None:
    """Run a co-simulation of feeders, aggregators and an ISO.

    Without a study, it runs the bundled one: a day on the IEEE 13-node feeder with PV.
    """
    if broker and (listen or guests):
        raise click.UsageError("--listen and --guests set up a broker, so leave out --broker.")

    study = study_from(study_file, intervals, ignore_range, solver)

    from rich import progress
    from rich.console import Console

    from dss_flexbound.api.run import reporting
    from dss_flexbound.cosim.link import federates_of
    from dss_flexbound.cosim.results.folder import INTERVALS
    from dss_flexbound.cosim.runtime.broker import BrokerSettings
    from dss_flexbound.cosim.runtime.launcher import launch, own_federates

    federates = own_federates(study, only)
    broker_settings = BrokerSettings(
        broker or listen,
        broker_key,
        outside=bool(broker),
        guests=guests,
        core_type=core_type or "zmq",
    )
    awaited = [federate.name for federate in federates_of(study) if federate not in federates]
    awaited += [f"{guests} more"] if guests else []

    def invite(at: "Broker") -> None:
        if awaited:
            key = f", key {at.key}" if at.key and not broker_key else ""
            click.echo(f"Waiting for {', '.join(awaited)} at {at.address}{key}", err=True)
        if any(federate.role == "grid" for federate in federates):
            bar.start()

    def stop_bar() -> None:
        if bar.live.is_started:
            bar.stop()

    def say(text: str) -> None:
        stop_bar()
        click.echo(text, err=True)

    stop_on_request()
    bar = progress.Progress(
        "Intervals",
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        refresh_per_second=4,
    )
    task = bar.add_task("", total=study.intervals)
    with reporting(study, out, overwrite, figures=not no_figures) as folder:
        try:
            with ExitStack() as stack:
                stack.callback(stop_bar)
                launch(
                    study,
                    folder,
                    lambda row: bar.update(task, completed=row.interval + 1),
                    federates=federates,
                    broker_settings=broker_settings,
                    on_broker=invite,
                    say=say,
                )
        except BaseException:
            if folder.rows:
                click.echo(f"Finished rows are kept in {folder.path / INTERVALS}.", err=True)
            raise
    print_summary(folder)


def stop_on_request() -> None:
    """Treat a batch scheduler's request to stop, and Windows's Ctrl-Break, like Ctrl-C."""
    for name in ("SIGTERM", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.default_int_handler)


def study_from(
    path: Path | None, intervals: int | None, ignore_range: bool, solver: Mapping[str, Any]
) -> "Study":
    from dss_flexbound.cosim.study_file import load_study

    changes: dict[str, object] = {"intervals": intervals} if intervals else {}
    if given := {name: value for name, value in solver.items() if value is not None}:
        changes["feeders"] = {"solver": given}
    return load_study(path, changes | ({"iso": {"ignore_range": True}} if ignore_range else {}))


def print_summary(folder: "RunFolder") -> None:
    from dss_flexbound.cosim.results.folder import INTERVALS, REPORT
    from dss_flexbound.cosim.results.run import Run
    from dss_flexbound.report.source import Day
    from dss_flexbound.report.summary import Summary

    finished = Run(folder.path)
    for feeder in finished.feeders:
        click.secho(f"Feeder {feeder}", bold=True)
        for label, text in Summary(Day.of(finished, feeder)).lines().items():
            click.echo(f"  {label:<24}{text}")
    written = folder.path / INTERVALS if folder.rows else folder.path
    click.echo(f"Wrote {written} in {folder.wall_seconds:.1f} s. Open {folder.path / REPORT}.")
