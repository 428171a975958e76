"""`dss-flexbound tradeoff`: what a wider range one way costs the other way."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dss_flexbound.cli.flags import feeder_argument, json_flag, option_flags, parse_flags
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.output import writing

if TYPE_CHECKING:
    from dss_flexbound.core.results.result import Result

_FORMAT_VERSION = 1
_PICTURES = (".png", ".svg", ".pdf")


@click.command()
@feeder_argument
@option_flags(without=("up_weight", "symmetric"))
@click.option(
    "--points",
    metavar="N",
    type=click.IntRange(min=3),
    default=9,
    show_default=True,
    help="How many ranges to solve for.",
)
@click.option(
    "--plot",
    metavar="FILE",
    type=click.Path(path_type=Path, dir_okay=False, writable=True),
    help=f"Draw the curve in this file ({', '.join(_PICTURES)}).",
)
@json_flag
def tradeoff(feeder: Path, points: int, plot: Path | None, as_json: bool, **flags: Any) -> None:
    """Trace the trade-off between range up and range down.

    Each point is a checked range with setpoints of its own. A time limit applies to each.
    """
    from rich.console import Console

    import dss_flexbound
    from dss_flexbound.cli.result_text import describe, describe_curve
    from dss_flexbound.cli.text_parts import show
    from dss_flexbound.report.wording import warnings_of

    options = parse_flags(flags)
    if plot:
        _check_picture(plot)
    with Console(stderr=True).status(f"Solving up to {points} ranges"):
        curve = dss_flexbound.tradeoff(feeder, points, **options)
    passed = curve[0].passed
    if as_json:
        results = [result.model_dump(mode="json") for result in curve]
        click.echo(json.dumps({"format_version": _FORMAT_VERSION, "points": results}, indent=2))
    else:
        show(describe_curve(curve) if passed else describe(curve[0]))
    for warning in dict.fromkeys(line for result in curve for line in warnings_of(result)):
        click.echo(f"Warning: {warning}", err=True)
    if not passed:
        sys.exit(1)
    if plot:
        _draw(curve, plot)


def _check_picture(path: Path) -> None:
    """Before the solves, which can take minutes."""
    if path.suffix.lower() not in _PICTURES:
        raise InputError(f"Cannot draw in {path}. End its name with {' or '.join(_PICTURES)}.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it, or change --plot.")


def _draw(curve: Sequence["Result"], path: Path) -> None:
    from matplotlib.figure import Figure

    from dss_flexbound.report.tradeoff import plot_tradeoff

    figure = Figure(layout="constrained")
    plot_tradeoff(curve, figure.add_subplot())
    with writing(path):
        figure.savefig(path, dpi=150)
    click.echo(f"Wrote {path}.", err=True)
