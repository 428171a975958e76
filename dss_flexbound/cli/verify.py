"""`dss-flexbound verify`: try to break a result's range, or envelopes."""

import json
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import click

from dss_flexbound.cli.flags import FILE, click_type, feeder_argument, json_flag
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.output import create_file
from dss_flexbound.core.settings.keywords import EngineName


@click.command()
@feeder_argument
@click.argument("result", metavar="RESULT.json|DIR", type=FILE)
@click.option(
    "--script",
    metavar="FILE",
    type=FILE,
    help="A new file for the script that replays a violation.  [default: violation.dss]",
)
@click.option(
    "--engine",
    type=click_type(EngineName),
    help="The OpenDSS that runs the model.  [default: the result's, if it is installed]",
)
@click.option("--prove", is_flag=True, help="If no split breaks the range, try to prove it.")
@json_flag
def verify(
    feeder: Path,
    result: Path,
    script: Path | None,
    engine: EngineName | None,
    prove: bool,
    as_json: bool,
) -> None:
    """Search for a split that breaks a range or envelopes.

    The search is independent of the solver, and every voltage comes from OpenDSS. RESULT.json is
    the output of `solve --json`, and DIR that of `envelopes`, or its CSV file; edited or not.
    The exit status is 1 if the promise is broken, or if --prove leaves a range undecided.
    """
    import dss_flexbound
    from dss_flexbound.cli import envelope_verdict_text, verdict_text
    from dss_flexbound.verifier.verdict import Verdict

    if script and script.exists():
        raise InputError(f"{script} exists already. Give --script the name of a new file.")
    if script and not script.parent.is_dir():
        raise InputError(f"There is no folder {script.parent} for --script. Make it first.")
    with _progress_bar() as progress:
        verdict = dss_flexbound.verify(feeder, result, engine, prove=prove, progress=progress)
    is_range = isinstance(verdict, Verdict)
    saved = _save(verdict.script, script, feeder) if verdict.script else None
    if as_json:
        report = verdict.model_dump() | {"script_path": saved and str(saved.absolute())}
        click.echo(json.dumps(report, indent=2))
    else:
        describe = verdict_text.describe if is_range else envelope_verdict_text.describe
        click.echo("\n".join(describe(verdict, saved)))
    for note in verdict.notes:
        click.echo(f"Warning: {note}", err=True)
    if not verdict.passed or (is_range and verdict.answer == "undecided"):
        sys.exit(1)


@contextmanager
def _progress_bar() -> Iterator[Callable[[int, int], object]]:
    """On a terminal. It only pulses until it is told of intervals."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    columns = progress.BarColumn(), "{task.description}", progress.TimeElapsedColumn()
    with progress.Progress(
        "Verifying", *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total: bar.update(
            task, completed=done, total=total, description=f"{done}/{total} intervals"
        )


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
    create_file(path, text.encode("utf-8", "surrogateescape"))
    return path
