"""`dss-flexbound sweep`: many feeders, modes, penetrations and seeds as one table."""

import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dss_flexbound.cli.flags import FILE
from dss_flexbound.core.errors import FlexboundError, InputError

if TYPE_CHECKING:
    from pandas import DataFrame
    from rich.console import RenderableType

_MOST_CAUSES = 5


@click.command()
@click.argument("sweep_file", metavar="SWEEP.toml", type=FILE)
@click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, as tcp://HOST:PORT."
)
@click.option(
    "--workers",
    metavar="N",
    type=click.IntRange(min=1),
    help="Run in this many local processes.  [default: one per core]",
)
@click.option(
    "--out", metavar="DIR", type=FILE, help="Where the results go.  [default: flexbound-SWEEP]"
)
def sweep(sweep_file: Path, scheduler: str | None, workers: int | None, out: Path | None) -> None:
    """Compare feeders, modes, PV penetrations and seeds.

    Rows are written as they finish. The same command again skips those that are done, and
    tries those that failed once more.
    """
    # A batch scheduler's request to stop is treated like Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    from dss_flexbound.cli.text_parts import bullets, show, stacked
    from dss_flexbound.core.results.result import PASSED
    from dss_flexbound.report.wording import counted
    from dss_flexbound.sweep.folder import PLOT, TABLE
    from dss_flexbound.sweep.runner import folder_of, run_sweep

    rows = run_sweep(sweep_file, out, scheduler, workers)
    passed = rows["status"].isin(PASSED)
    causes = _causes(rows[~passed])
    show(stacked(_medians(rows[passed]), bullets("Without a checked range", causes)))
    statuses = ", ".join(f"{n:,} {status}" for status, n in rows["status"].value_counts().items())
    folder = folder_of(sweep_file, out)
    click.echo(f"\n{counted(len(rows), 'case')}: {statuses}.")
    if asked := int(rows["proved_share"].notna().sum()):
        click.echo(f"Proved: {rows['proved'].sum():,} of {counted(asked, 'range')}.")
    click.echo(f"Wrote {folder / TABLE} and {folder / PLOT}.")
    # The exit status is that of `solve` on the case that fared worst.
    if failures := set(rows["failure"]) - {""}:
        sys.exit((InputError if failures == {"input"} else FlexboundError).exit_status)
    sys.exit(0 if passed.all() else 1)


def _medians(rows: "DataFrame") -> Iterator["RenderableType"]:
    from dss_flexbound.cli.text_parts import heading, table

    available_kw = rows["available_plus_kw"] - rows["available_minus_kw"]
    rows = rows.assign(share=(rows["width_kw"] / available_kw).fillna(0))
    lines = [
        [
            mode,
            f"{100 * penetration:g}%",
            f"{len(group):,}",
            *(f"{group[name].median():z,.1f}" for name in ("dp_plus_kw", "dp_minus_kw")),
            f"{group['share'].median():.0%}",
        ]
        for (mode, penetration), group in rows.groupby(["mode", "penetration"])
    ]
    if lines:
        yield heading("Median range over feeders and seeds")
        headers = ("mode", "PV added", "cases", "up kW", "down kW", "width of available")
        yield table(headers, lines, "lrrrrr")


def _causes(rows: "DataFrame") -> list[str]:
    from dss_flexbound.report.wording import counted

    lacking = rows.groupby(["feeder", "status", "cause"], sort=False)
    lines = [
        f"{feeder}, {counted(count, 'case')} {status}: {cause}"
        for (feeder, status, cause), count in lacking.size().items()
    ]
    if len(lines) > _MOST_CAUSES:
        lines[_MOST_CAUSES:] = [f"and {len(lines) - _MOST_CAUSES:,} more, in the column `cause`"]
    return lines
