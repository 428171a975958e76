"""`dss-flexbound solve`: the range of one feeder at one operating point."""

import sys
from pathlib import Path
from typing import Any

import click

from dss_flexbound.cli.flags import FILE, option_flags, parse_flags


@click.command()
@click.argument("feeder", metavar="FEEDER.dss", type=FILE)
@option_flags()
@click.option("--all", "show_all", is_flag=True, help="List every inverter and node in the text.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON, and nothing else.")
def solve(feeder: Path, show_all: bool, as_json: bool, **flags: Any) -> None:
    """Find the secure range of one feeder, and its setpoints.

    The feeder's total power may rise and fall that far, split among its loads and PV in any way,
    with every voltage within limits.
    """
    from rich.console import Console

    import dss_flexbound
    from dss_flexbound.cli.result_text import describe
    from dss_flexbound.report.wording import warnings_of

    options = parse_flags(flags)
    progress = Console(stderr=True)
    with progress.status("Solving"):
        result = dss_flexbound.solve(feeder, **dict(options))
    if as_json:
        # As bytes, because JSON is UTF-8 whatever the terminal's encoding.
        click.echo(result.to_json().encode())
    else:
        Console(markup=False, emoji=False, highlight=False).print(describe(result, show_all))
    for warning in warnings_of(result):
        click.echo(f"Warning: {warning}", err=True)
    if not result.passed:
        sys.exit(1)
