"""`dss-flexbound tradeoff`: what a wider range one way costs the other way."""

import json
import sys
from functools import partial
from pathlib import Path
from typing import Any

import click

from dss_flexbound.cli.flags import feeder_argument, json_flag, option_flags, parse_flags
from dss_flexbound.cli.picture import draw, plot_flag
from dss_flexbound.cli.sections import Sectioned
from dss_flexbound.core.errors import InputError

_FORMAT_VERSION = 1
_EVEN = 0.5
_INCHES = (6.4, 4.8)


@click.command(cls=Sectioned)
@feeder_argument
@option_flags()
@click.option(
    "--points",
    metavar="N",
    type=click.IntRange(min=3),
    default=9,
    show_default=True,
    help="How many ranges to solve for.",
)
@click.option(
    "--pq",
    is_flag=True,
    help="Trace the P-Q area instead: the range for each limit from 0 to --max-boundary-kvar.",
)
@plot_flag
@json_flag
def tradeoff(
    feeder: Path, points: int, pq: bool, plot: Path | None, as_json: bool, **flags: Any
) -> None:
    """Trace range up against range down, or the P-Q area.

    Each point is a checked range with setpoints of its own. A time limit applies to each.
    --up-weight and --symmetric go only with --pq.
    """
    from rich.console import Console

    import dss_flexbound
    from dss_flexbound.cli.result_text import describe, describe_area, describe_curve
    from dss_flexbound.cli.text_parts import show
    from dss_flexbound.report.wording import warnings_of

    options = parse_flags(flags)
    if pq and not options["max_boundary_kvar"]:
        raise InputError("--pq needs a --max-boundary-kvar above 0, as its largest limit.")
    if not pq and (options.pop("symmetric") or options.pop("up_weight") != _EVEN):
        raise InputError("The curve covers every weight. --symmetric and --up-weight need --pq.")
    with Console(stderr=True).status(f"Solving up to {points} ranges"):
        curve = dss_flexbound.tradeoff(feeder, points, pq=pq, **options)
    passed = curve[0].passed
    if as_json:
        results = [result.model_dump(mode="json") for result in curve]
        click.echo(json.dumps({"format_version": _FORMAT_VERSION, "points": results}, indent=2))
    else:
        show((describe_area if pq else describe_curve)(curve) if passed else describe(curve[0]))
    for warning in dict.fromkeys(line for result in curve for line in warnings_of(result)):
        click.echo(f"Warning: {warning}", err=True)
    if not passed:
        sys.exit(1)
    if plot:
        picture = dss_flexbound.plot_pq_area if pq else dss_flexbound.plot_tradeoff
        draw(partial(picture, curve), plot, _INCHES)
