"""`dss-flexbound export`: a result's setpoints as an OpenDSS script or a table."""

from pathlib import Path

import click

from dss_flexbound.cli.flags import FILE, feeder_argument


@click.command()
@feeder_argument
@click.argument("result", metavar="RESULT.json", type=FILE)
@click.option(
    "--out",
    metavar="FILE",
    type=FILE,
    required=True,
    help="Ends in .dss or .csv. Of existing files, only an earlier export is replaced.",
)
def export(feeder: Path, result: Path, out: Path) -> None:
    """Write a result's setpoints as an OpenDSS script or a table.

    Redirect the script after your model: it sets each inverter to its mode and setpoint, and
    holds regulators and capacitors, at the result's positions if it has any. RESULT.json is the
    output of `solve --json`.
    """
    from rich.console import Console

    from dss_flexbound.api.export import export_setpoints

    with Console(stderr=True).status("Exporting"):
        export_setpoints(feeder, result, out)
    click.echo(f"Wrote {out}")
