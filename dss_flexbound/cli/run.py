"""`dss-flexbound run`: a whole co-simulation, with a progress bar and a summary."""

import signal
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from dss_flexbound.cosim.folder import RunFolder

study_argument = click.argument(
    "study_file", metavar="[STUDY.toml]", required=False, type=click.Path(path_type=Path)
)
out_option = click.option(
    "--out",
    metavar="DIR",
    type=click.Path(path_type=Path),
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


@click.command()
@study_argument
@out_option
@overwrite_option
@intervals_option
@ignore_range_option
def run(
    study_file: Path | None,
    out: Path | None,
    overwrite: bool,
    intervals: int | None,
    ignore_range: bool,
) -> None:
    """Run a co-simulation of feeders, aggregators and an ISO.

    Without a study, it runs the bundled one: a day on the IEEE 13-node feeder with PV.
    """
    from dss_flexbound.cosim.study import load_study

    study = load_study(study_file).overridden(intervals, ignore_range)

    from rich import progress
    from rich.console import Console

    from dss_flexbound.cosim.folder import INTERVALS, recording
    from dss_flexbound.cosim.launcher import launch

    # A batch scheduler's request to stop is treated like Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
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
    with recording(study, out, overwrite) as folder:
        try:
            with bar:
                launch(study, folder, lambda row: bar.update(task, completed=row.interval + 1))
        except BaseException:
            if folder.rows:
                click.echo(f"Finished rows are kept in {folder.path / INTERVALS}.", err=True)
            raise
    print_summary(folder)


def print_summary(folder: "RunFolder") -> None:
    from dss_flexbound.cosim.folder import INTERVALS

    for feeder, tally in folder.tallies.items():
        share = f"in {{}} of {tally.intervals} intervals".format
        lines = {
            "Grid limits the range": share(tally.limited),
            "Dispatched": f"{tally.up_kwh:,.0f} kWh up, {tally.down_kwh:,.0f} kWh down",
            "Voltages": (
                f"{tally.v_min_pu:.4f} to {tally.v_max_pu:.4f} pu" if tally.v_max_pu else "unsolved"
            ),
            "Violations": share(tally.violating) if tally.violating else "none",
        }
        if tally.out_of_limits > tally.violating:
            lines["Outside true limits"] = share(tally.out_of_limits)
        if tally.not_passed:
            lines["No secure range"] = f"{share(tally.not_passed)} (see the status column)"
        if tally.flagged:
            lines["Dispatch flagged"] = f"{share(tally.flagged)} (see the flags column)"
        click.secho(f"Feeder {feeder}", bold=True)
        for label, text in lines.items():
            click.echo(f"  {label:<23}{text}")
    click.echo(f"Wrote {folder.path / INTERVALS} in {folder.wall_seconds:.1f} s.")
