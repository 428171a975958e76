"""`dss-flexbound report`: the HTML report of a run, of envelopes or of a single result."""

from pathlib import Path

import click

from dss_flexbound.cli.flags import FILE


@click.command()
@click.argument("source", metavar="DIR|RESULT.json", type=FILE)
@click.option(
    "--out",
    metavar="FILE.html",
    type=FILE,
    help="Where the report goes.  [default: DIR/report.html, or RESULT.html]",
)
def report(source: Path, out: Path | None) -> None:
    """Write the report of a run, envelopes or a result.

    It is one HTML file, and needs neither the feeder's model nor a network.
    """
    from dss_flexbound.report.page import write_report

    click.echo(f"Wrote {write_report(source, out)}.")
