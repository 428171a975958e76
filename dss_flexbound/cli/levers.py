"""`dss-flexbound levers`: which change of the rules widens the range, and at whose cost."""

import json
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dss_flexbound.cli.command_line import command_for, flags_for
from dss_flexbound.cli.flags import feeder_argument, json_flag, option_flags, parse_flags
from dss_flexbound.cli.picture import draw, plot_flag
from dss_flexbound.cli.sections import Sectioned

if TYPE_CHECKING:
    from dss_flexbound.core.results.lever import Lever

_FORMAT_VERSION = 1
_INCHES = (8.0, 5.0)


@click.command(cls=Sectioned)
@feeder_argument
@option_flags()
@plot_flag
@json_flag
def levers(feeder: Path, plot: Path | None, as_json: bool, **flags: Any) -> None:
    """Find out what widens the range, and what that costs whom.

    It solves with each lever alone, and then with the best ones together: another mode, chosen
    controls, watching customers only, an allowance, device limits and a reactive reserve.
    A time limit applies to each solve.
    """
    import dss_flexbound
    from dss_flexbound.cli.levers_text import describe_levers
    from dss_flexbound.cli.text_parts import show
    from dss_flexbound.report.wording import warnings_of

    options = parse_flags(flags)
    rows = dss_flexbound.levers(
        feeder, lambda name: click.echo(f"Solving: {name}", err=True), **options
    )
    commands = [command_for("solve", feeder, flags | row.changes) for row in rows]
    if as_json:
        entries = [
            _entry(row, flags_for(flags | row.changes), command)
            for row, command in zip(rows, commands, strict=True)
        ]
        click.echo(json.dumps({"format_version": _FORMAT_VERSION, "levers": entries}, indent=2))
    else:
        show(describe_levers(rows, commands))
    best = next((row for row in rows if row.is_best), None)
    if not (best and best.result):
        sys.exit(1)
    for warning in warnings_of(best.result):
        click.echo(f"Warning, for {best.name}: {warning}", err=True)
    if plot:
        draw(partial(dss_flexbound.plot_levers, rows), plot, _INCHES)


def _entry(row: "Lever", flags: str, command: str) -> dict[str, Any]:
    figures = {
        key: getattr(row.result, key, None) for key in ("status", "dp_plus_kw", "dp_minus_kw")
    }
    typed = {"flags": flags, "command": command} if row.result else {"flags": None, "command": None}
    result = row.result and row.result.model_dump(mode="json", exclude={"snapshot"})
    return row.model_dump(mode="json", exclude={"result"}) | figures | typed | {"result": result}
