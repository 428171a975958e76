"""`dss-flexbound inspect`: what we find in a feeder, before any search."""

from pathlib import Path
from typing import Any

import click

from dss_flexbound.cli.flags import FILE, feeder_argument, json_flag, option_flags, parse_flags
from dss_flexbound.cli.sections import Sectioned

_OF_THE_SEARCH = (
    *("method", "global_solver", "linear", "prove"),
    *("up_weight", "symmetric", "time_limit_s"),
)


@click.command(cls=Sectioned)
@feeder_argument
@option_flags(without=_OF_THE_SEARCH)
@click.option(
    "--write-table",
    metavar="FILE",
    type=FILE,
    help="Write a resource table to start from, as a new CSV file.",
)
@json_flag
def inspect(feeder: Path, write_table: Path | None, as_json: bool, **flags: Any) -> None:
    """Show what a feeder holds, and what will limit its range.

    It lists the nodes, resources, controls and voltages that `solve` would see with these flags.
    """

    import dss_flexbound
    from dss_flexbound.cli.inspection_text import describe
    from dss_flexbound.cli.text_parts import show

    found = dss_flexbound.inspect(feeder, **parse_flags(flags))
    if write_table:
        found.write_table(write_table)
    if as_json:
        click.echo(found.model_dump_json(indent=2).encode())
    else:
        show(describe(found))
    if write_table:
        click.echo(f"Wrote {write_table}. Edit it, and give it to --resources.", err=True)
