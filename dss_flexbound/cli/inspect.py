"""`dss-flexbound inspect`: what we find in a feeder, before any search."""

from pathlib import Path
from typing import Any

import click

from dss_flexbound.cli.flags import FILE, option_flags, parse_flags

_OF_THE_SEARCH = ("method", "global_solver", "linear", "up_weight", "symmetric", "time_limit_s")


@click.command()
@click.argument("feeder", metavar="FEEDER.dss", type=FILE)
@option_flags(without=_OF_THE_SEARCH)
@click.option(
    "--write-table",
    metavar="FILE",
    type=FILE,
    help="Write a resource table to start from, as a new CSV file.",
)
@click.option("--json", "as_json", is_flag=True, help="Print everything as JSON, and nothing else.")
def inspect(feeder: Path, write_table: Path | None, as_json: bool, **flags: Any) -> None:
    """Show what a feeder holds, and what will limit its range.

    It lists the nodes, resources, controls and voltages that `solve` would see with these flags.
    """
    from rich.console import Console

    import dss_flexbound
    from dss_flexbound.cli.inspection_text import describe

    found = dss_flexbound.inspect(feeder, **dict(parse_flags(flags)))
    if write_table:
        found.write_table(write_table)
    if as_json:
        click.echo(found.model_dump_json(indent=2).encode())
    else:
        Console(markup=False, emoji=False, highlight=False).print(describe(found))
    if write_table:
        click.echo(f"Wrote {write_table}. Edit it, and give it to --resources.", err=True)
