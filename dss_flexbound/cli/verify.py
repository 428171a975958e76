"""`dss-flexbound verify`: try to break a result's range."""

import json
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dss_flexbound.core.errors import InputError

if TYPE_CHECKING:
    from dss_flexbound.core.options import EngineName
    from dss_flexbound.verifier.verdict import Finding, Verdict

_FILE = click.Path(path_type=Path, readable=False)


@click.command()
@click.argument("feeder", metavar="FEEDER.dss", type=_FILE)
@click.argument("result", metavar="RESULT.json", type=_FILE)
@click.option(
    "--script",
    metavar="FILE",
    type=_FILE,
    help="A new file for the script that replays a violation.  [default: violation.dss]",
)
@click.option(
    "--engine",
    type=click.Choice(("opendssdirect", "py-dss-interface"), case_sensitive=False),
    help="The OpenDSS that runs the model.  [default: the result's, if it is installed]",
)
@click.option("--json", "as_json", is_flag=True, help="Print the verdict as JSON, and no more.")
def verify(
    feeder: Path, result: Path, script: Path | None, engine: "EngineName | None", as_json: bool
) -> None:
    """Search for a split that breaks a result's range.

    The search is independent of the solver, and every voltage comes from OpenDSS. RESULT.json is
    the output of `solve --json`, edited or not. The exit status is 1 if the range fails.
    """
    from rich.console import Console

    from dss_flexbound import verifier

    if script and script.exists():
        raise InputError(f"{script} exists already. Give --script the name of a new file.")
    if script and not script.parent.is_dir():
        raise InputError(f"There is no folder {script.parent} for --script. Make it first.")
    with Console(stderr=True).status("Verifying"):
        verdict = verifier.verify(feeder, result, engine)
    saved = _save(verdict.script, script, feeder) if verdict.script else None
    if as_json:
        report = verdict.model_dump() | {"script_path": saved and str(saved.absolute())}
        click.echo(json.dumps(report, indent=2))
    else:
        click.echo("\n".join(_describe(verdict, saved)))
    for note in verdict.notes:
        click.echo(f"Warning: {note}", err=True)
    if not verdict.passed:
        sys.exit(1)


def _save(text: str, wanted: Path | None, feeder: Path) -> Path | None:
    """Never over another file, and in the model's folder only if asked."""
    try:
        if wanted:
            return _create(wanted, text)
        folder = Path()
        if folder.samefile(feeder.absolute().parent):
            folder = Path(tempfile.mkdtemp(prefix="dss-flexbound-"))
        for number in count(1):
            with suppress(FileExistsError):
                suffix = f"-{number}" if number > 1 else ""
                return _create(folder / f"violation{suffix}.dss", text)
    except OSError as error:
        click.echo(f"Warning: No script was written: {error.strerror}. Try --script.", err=True)
    return None


def _create(path: Path, text: str) -> Path:
    with path.open("x", encoding="utf-8", errors="surrogateescape") as file:
        file.write(text)
    return path


def _describe(verdict: "Verdict", script: Path | None) -> Iterator[str]:
    live = verdict.controls == "live"
    word, colour = ("passed", "green") if verdict.passed else ("failed", "red")
    yield f"{verdict.circuit}: {click.style(word, fg=colour, bold=True)}"
    yield (
        f"Tried {verdict.splits_tried:,} splits of the range from "
        f"{verdict.dp_minus_kw:+z,.1f} to {verdict.dp_plus_kw:+z,.1f} kW in OpenDSS."
    )
    if verdict.unsolved_dp_kw is not None:
        total_kw = sum(verdict.unsolved_dp_kw.values())
        yield f"A split of {total_kw:+z,.1f} kW has no power flow solution; the search ended there."
    if verdict.findings:
        counted = verdict.findings + (verdict.after_controls if live else ())
        worst = min((each for each in counted if each.is_voltage), key=lambda each: each.margin)
        yield (
            f"Worst voltage: {worst.worst:.5f} pu at {worst.name}, margin {worst.margin:+z.5f} pu."
        )
        if worst.error_kw or worst.source_error:
            yield (
                f"It comes with errors of {sum(worst.error_kw.values()):+z,.1f} kW in all, "
                f"and {worst.source_error:+z.2%} at the source."
            )
        yield f"Violations: {verdict.violations:,}. Out of limits: {verdict.out_of_limits:,}."
        yield from _table(
            "Before regulators and capacitors react"
            if live
            else "With regulators and capacitors frozen",
            verdict.findings,
        )
    if verdict.after_controls:
        outcome = "within" if verdict.holds_after_controls else "not within"
        yield from _table(f"Once they have reacted: {outcome} limits", verdict.after_controls)
    if verdict.deadbands:
        moves = verdict.control_moves
        outcome = f"a split sets off up to {moves:,} steps" if moves else "no split moved one"
        yield from _table(f"Deadbands of the controls: {outcome}", verdict.deadbands, bands=True)
    if script:
        yield f"\nTo see it in OpenDSS, run {script}"


def _table(title: str, findings: Sequence["Finding"], bands: bool = False) -> Iterator[str]:
    worst, edge, what = ("worst", "edge", "control") if bands else ("worst pu", "promised", "node")
    if not bands and not all(each.is_voltage for each in findings):
        worst, what = "worst", "node or element"
    wide = max(len(each.limit) for each in findings)
    yield f"\n{click.style(title, bold=True)}"
    yield f"direction    total kW  {'limit':<{wide}}{worst:>10}{edge:>10}    margin  {what}"
    for each in findings:
        digits = 5 if each.is_voltage else 3
        yield (
            f"{each.direction:<9}{each.total_kw:>+z12,.1f}  {each.limit:<{wide}}"
            f"{each.worst:>10.{digits}f}{each.promised:>10.{digits}f}"
            f"{each.margin:>+z10.{digits}f}  {each.name}"
        )
