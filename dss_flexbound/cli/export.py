"""`dss-flexbound export`: setpoints and envelopes as a script, a table or IEEE 2030.5."""

import sys
from pathlib import Path
from typing import Any

import click

from dss_flexbound.cli.flags import FILE, click_type, feeder_argument
from dss_flexbound.core.settings.export_formats import CsipAus, ExportFormat


@click.command()
@feeder_argument
@click.argument("result", metavar="RESULT.json|ENVELOPES", type=FILE)
@click.option(
    "--out",
    metavar="PATH",
    type=FILE,
    required=True,
    help="A file, or for ieee2030.5 a folder. Only an earlier export is replaced.",
)
@click.option(
    "--format",
    type=click_type(ExportFormat),
    help="[default: the ending of --out, .dss or .csv]",
)
@click.option(
    "--start",
    metavar="DATE[THH:MM]",
    help="ieee2030.5: when the first control starts, such as 2027-01-31T12:00+10:00.  "
    "[default: now, or next time that the clock shows the model's hour]",
)
@click.option(
    "--duration",
    "duration_s",
    metavar="SECONDS",
    type=int,
    help="ieee2030.5: how long a result's controls last.  [default: the result's, or 900]",
)
@click.option(
    "--pen",
    metavar="NUMBER",
    type=int,
    help="ieee2030.5: your IANA Private Enterprise Number, which ends each mRID.  [default: 0]",
)
@click.option(
    "--csip-aus",
    type=click_type(CsipAus),
    help="ieee2030.5: the version whose namespace the limits of envelopes have.  [default: 1.3]",
)
def export(feeder: Path, result: Path, out: Path, **keywords: Any) -> None:
    """Write setpoints as an OpenDSS script, a table or IEEE 2030.5 controls.

    Redirect the script after your model: it sets each inverter to its mode and setpoint, and
    holds regulators and capacitors, at the result's positions if it has any. RESULT.json is the
    output of `solve --json`. ENVELOPES is the folder from `envelopes`, and needs --format
    ieee2030.5. The exit status is 1 if intervals were left out because they did not pass.
    """
    from rich.console import Console

    from dss_flexbound.api.export import export_setpoints
    from dss_flexbound.api.export_source import read_source

    with Console(stderr=True).status("Exporting"):
        source = read_source(result)
        notes = export_setpoints(feeder, source, out, **keywords)
    click.echo("\n".join([f"Wrote {out}", *notes]))
    if not source.passed:
        sys.exit(1)
