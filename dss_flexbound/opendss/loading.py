"""Running a user's script without side effects."""

import codecs
import re
from pathlib import Path

from dss_flexbound.core.errors import ConvergenceError, EngineError, InputError
from dss_flexbound.opendss.engine import Engine, contained

_QUOTES = ('""', "''", "[]", "{}", "()")
_ESCAPES = re.compile(r"^[ \t]*(comp(ile?|i)?|help|about)\b", re.IGNORECASE | re.MULTILINE)
_BLOCK_COMMENT = re.compile(r"^/\*.*?(\*/[^\n]*|\Z)", re.DOTALL | re.MULTILINE)
_INCLUDE = re.compile(
    r"""\s*(?:(?P<compile>comp(?:ile?|i)?)|redir(?:ect?|e)?)\b\s*(?:file\s*=\s*)?
    (?:"([^"]*)"|'([^']*)'|\[([^]]*)]|\{([^}]*)}|\(([^)]*)\)|([^\s!]+))""",
    re.IGNORECASE | re.VERBOSE,
)
_REPORT = re.compile(
    r"\s*(show?|exp(ort?|o)?|plot?|save|dump|visualize|fileedit|help|about)(\s|$)", re.I
)
_DEEPEST_INCLUDE = 20


def load_script(path: Path, output: Path) -> Engine:
    """A new engine that has run the script, with `Show` and `Export` writing to `output`."""
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"The feeder {path} {problem}. Give the path of its master .dss script.")
    engine = Engine()
    try:
        with contained():
            _run(engine, path.absolute(), output, depth=0)
            engine.command(f"set datapath={quoted(output)}")
    except ConvergenceError:
        raise
    except EngineError as error:
        raise InputError(f"The script {path} failed. {error}") from error
    except OSError as error:
        raise InputError(
            f"The script {error.filename} cannot be read: {error.strerror}."
        ) from error
    except UnicodeError as error:
        raise InputError(
            f"The script {path} has an error, in text that is not UTF-8. Save it as UTF-8."
        ) from error
    return engine


def _run(engine: Engine, path: Path, output: Path, depth: int) -> None:
    """Run a script whole, or line by line and without its reports if they would get out.

    `Compile` sends them to the model's folder, and `Help` prints to standard output.
    """
    if depth > _DEEPEST_INCLUDE:
        raise InputError(f"The script {path} includes itself. Remove that `Compile`.")
    text = _text(path) if path.is_file() else ""
    if not _ESCAPES.search(text):
        engine.command(f"set datapath={quoted(output)}")
        engine.command(f"redirect {quoted(path)}")
        return
    engine.command(f"set datapath={quoted(path.parent)}")
    for number, line in enumerate(text.split("\n"), start=1):
        if include := _INCLUDE.match(line):
            folder = Path(engine.data_path())
            target = folder / include[include.lastindex or 0].strip().replace("\\", "/")
            _run(engine, target, output, depth + 1)
            engine.command(
                f"set datapath={quoted(target.parent if include['compile'] else folder)}"
            )
        elif not _REPORT.match(line):
            try:
                engine.command(line)
            except EngineError as error:
                raise type(error)(f'{error} [file: "{path}", line: {number}]') from error


def _text(path: Path) -> str:
    """With block comments blanked, so that lines keep their numbers."""
    wide = path.read_bytes()[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    text = path.read_text(encoding="utf-16" if wide else "utf-8-sig", errors="replace")
    return _BLOCK_COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), text)


def quoted(path: Path | str) -> str:
    """OpenDSS has no escapes, but five kinds of quotes."""
    text = str(path)
    for quotes in _QUOTES:
        if quotes[1] not in text:
            return f"{quotes[0]}{text}{quotes[1]}"
    raise InputError(f"OpenDSS cannot read the path {path}. Rename it without quotes or brackets.")
