"""`dss-flexbound import-glm`: a GridLAB-D feeder as an OpenDSS script."""

from pathlib import Path

import click

from dss_flexbound.cli.flags import FILE

_MOST_SHOWN = 10


@click.command("import-glm")
@click.argument("feeder", metavar="FEEDER.glm", type=FILE)
@click.option("--out", metavar="DIR", required=True, type=FILE, help="The folder for Master.dss.")
@click.option("--overwrite", is_flag=True, help="Replace a Master.dss that is already there.")
def import_glm(feeder: Path, out: Path, overwrite: bool) -> None:
    """Convert a GridLAB-D feeder to OpenDSS.

    Buses keep the names of the nodes. Every object that is not converted is named.
    """
    from dss_flexbound import glm

    imported = glm.import_glm(feeder, out, overwrite=overwrite)
    rest = f"more, listed at the top of {imported.master}"
    for reason, items in imported.skipped.items():
        click.echo(f"Not converted ({reason}): {', '.join(_some(items, rest))}.", err=True)
    for warning in _some(imported.warnings, rest):
        click.echo(f"Warning: {warning}", err=True)
    click.echo(f"Wrote {imported.master}, with {len(set(imported.buses.values()))} buses.")


def _some(items: tuple[str, ...], rest: str) -> list[str]:
    hidden = len(items) - _MOST_SHOWN
    return [*items[:_MOST_SHOWN], *([f"and {hidden} {rest}"] if hidden > 0 else [])]
