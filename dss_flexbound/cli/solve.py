"""`dss-flexbound solve`: the range of one feeder at one operating point."""

import sys
from pathlib import Path
from typing import Any

import click

from dss_flexbound.cli.command_line import command_for
from dss_flexbound.cli.flags import feeder_argument, json_flag, option_flags, parse_flags
from dss_flexbound.cli.sections import Sectioned


@click.command(cls=Sectioned)
@feeder_argument
@option_flags()
@click.option("--all", "show_all", is_flag=True, help="Do not shorten long lists in the text.")
@json_flag
def solve(feeder: Path, show_all: bool, as_json: bool, **flags: Any) -> None:
    """Find the secure range of one feeder, and its setpoints.

    The feeder's net injection may rise and fall that far, split among its resources in any way,
    with every voltage within limits.
    """
    from rich.console import Console

    from dss_flexbound.api.diagnosis import solve_and_diagnose
    from dss_flexbound.cli.result_text import describe
    from dss_flexbound.cli.text_parts import show
    from dss_flexbound.report.wording import warnings_of

    options = parse_flags(flags)
    progress = Console(stderr=True)
    with progress.status("Solving"):
        result, why_little = solve_and_diagnose(feeder, **options)
    levers = command_for("levers", feeder, flags)
    if as_json:
        # As bytes, because JSON is UTF-8 whatever the terminal's encoding.
        click.echo(result.to_json().encode())
        if why_little:
            click.echo(f"{why_little} To see what would widen the range: {levers}", err=True)
    else:
        show(describe(result, show_all, why_little, levers))
    for warning in warnings_of(result):
        click.echo(f"Warning: {warning}", err=True)
    if not result.passed:
        sys.exit(1)
