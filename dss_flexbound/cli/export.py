"""`dss-flexbound export`: setpoints and envelopes as a script, a table or IEEE 2030.5."""

import sys
from pathlib import Path
from typing import Any

import click

from dss_flexbound.cli.flags import FILE, click_type, feeder_argument
from dss_flexbound.cli.sections import Sectioned, flag_in
from dss_flexbound.core.settings.export_formats import CsipAus, ExportFormat

_IEEE = "For --format ieee2030.5"


@click.command(cls=Sectioned)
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
    help="What to write.  [default: the ending of --out, .dss or .csv]",
)
@flag_in(
    _IEEE,
    "--start",
    metavar="DATE[THH:MM]",
    help="When the first control starts, such as 2027-01-31T12:00+10:00.  "
    "[default: now, or next time that the clock shows the model's hour]",
)
@flag_in(
    _IEEE,
    "--duration",
    "duration_s",
    metavar="SECONDS",
    type=int,
    help="How long a result's controls last.  [default: the result's, or 900]",
)
@flag_in(
    _IEEE,
    "--pen",
    metavar="NUMBER",
    type=int,
    help="Your IANA Private Enterprise Number, which ends each mRID.  [default: 0]",
)
@flag_in(
    _IEEE,
    "--csip-aus",
    type=click_type(CsipAus),
    help="The version whose namespace the limits of envelopes have.  [default: 1.3]",
)
def export(feeder: Path, result: Path, out: Path, **keywords: Any) -> None:
    """Write setpoints as a script, a table or IEEE 2030.5.

    Redirect the OpenDSS script after your model: it sets each inverter to its mode and setpoint,
    and holds regulators and capacitors, at the result's positions if it has any. RESULT.json is the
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
