"""`dss-flexbound envelopes`: each site's export and import limits through a day."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dss_flexbound.cli.flags import (
    FILE,
    click_type,
    feeder_argument,
    offering,
    option_flags,
    parse_flags,
)
from dss_flexbound.cli.sections import Sectioned
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.settings.fairness import Fairness

if TYPE_CHECKING:
    from rich.console import Console

_MANY_INTERVALS = 288
"""A day in steps of five minutes."""
_OF_RANGES = (
    *("method", "global_solver", "linear", "prove"),
    *("symmetric", "min_device_share", "max_boundary_kvar", "temporary_limits"),
)


def _hours(
    _context: click.Context, _flag: click.Parameter, text: str | None
) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        start, end = map(float, text.split(":"))
    except ValueError:
        raise InputError(
            f"--hours: write {text!r:.40} as FROM:TO in hours, such as 10:14, "
            "or 10.5:14 to start at half past ten."
        ) from None
    if not 0 <= start < math.inf or not math.isfinite(end):
        raise InputError(f"--hours: {text!r:.40} needs two finite hours, from 0 on.")
    if end <= start:
        raise InputError(
            f"--hours: {text!r:.40} must end after it starts. Both figures are hours, "
            "and 22:26 runs past midnight."
        )
    return start, end


@contextmanager
def _progress(console: "Console") -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal. Anywhere, a long search says how long it is."""
    from rich import progress

    def advance(done: int, total: int) -> None:
        bar.update(task, completed=done, total=total)
        if (count := total - 1) > _MANY_INTERVALS and done == 0:
            console.print(
                f"Warning: That is {count:,} intervals, and nothing is written before the last. "
                "For fewer, stop with Ctrl-C and give a longer --step or fewer --hours.",
                soft_wrap=True,
                highlight=False,
            )

    with progress.Progress(
        "Intervals",
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        refresh_per_second=4,
        transient=True,
        disable=not console.is_terminal,
    ) as bar:
        task = bar.add_task("", total=None)
        yield advance


@click.command(cls=Sectioned)
@feeder_argument
@click.option("--out", metavar="DIR", type=FILE, required=True, help="Where the results go.")
@click.option(
    "--fairness",
    type=click_type(Fairness),
    default="proportional",
    show_default=True,
    help="How the sites share what the network can take.",
)
@click.option(
    "--hours",
    metavar="FROM:TO",
    callback=_hours,
    help="On the model's shapes, as 10:14 or 10.5:14.  "
    "[default: the whole day; one interval with --hour or without shapes]",
)
@click.option(
    "--step",
    metavar="SECONDS",
    type=click.IntRange(min=1),
    default=900,
    show_default=True,
    help="The length of an interval.",
)
@option_flags(
    refused=_OF_RANGES,
    controls={
        "metavar": "[frozen|optimal]",
        "help": "Regulators and capacitors stay, or are set with the envelopes.",
        "shell_complete": offering("frozen", "optimal"),
    },
)
def envelopes(
    feeder: Path,
    out: Path,
    fairness: Fairness,
    hours: tuple[float, float] | None,
    step: int,
    **flags: Any,
) -> None:
    """Give each site an export and an import limit, through a day.

    The limits apply to a site's net power. They hold for any use of them, also with some sites
    exporting while others import. DIR gets envelopes.csv and report.html. Live controls are
    refused.
    """
    from rich.console import Console

    from dss_flexbound.api.envelopes import envelopes as find_envelopes
    from dss_flexbound.cli.envelopes_text import describe_envelopes, next_steps
    from dss_flexbound.cli.text_parts import show, stacked
    from dss_flexbound.core.io.output import locking
    from dss_flexbound.core.results.envelope_folder import (
        check_folder,
        is_envelope_path,
        read_envelopes,
        write_envelopes,
    )
    from dss_flexbound.cosim.results.folder import REPORT
    from dss_flexbound.report.envelope_wording import warnings_of
    from dss_flexbound.report.page import write_report

    options = parse_flags(flags)
    check_folder(out)
    if (out / REPORT).exists() and not is_envelope_path(out):
        raise InputError(
            f"{out / REPORT} is no report of envelopes, and would be lost. "
            "Move it, or choose another folder."
        )
    console = Console(stderr=True)
    with locking(out):
        with _progress(console) as progress:
            found = find_envelopes(
                feeder, fairness=fairness, hours=hours, step_s=step, progress=progress, **options
            )
        write_envelopes(found, out)
        (out / REPORT).unlink(missing_ok=True)  # It shows other limits.
        found = read_envelopes(out)  # As the file rounds them.
        show(describe_envelopes(found))
        with console.status("Drawing the report"):
            report = write_report(found, out / REPORT)
    click.echo()
    show(stacked(next_steps(found, feeder, report)))
    for warning in warnings_of(found):
        click.echo(f"Warning: {warning}", err=True)
    if not found.passed:
        sys.exit(1)
