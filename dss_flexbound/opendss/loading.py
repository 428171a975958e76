"""Running a user's script without side effects."""

from pathlib import Path

from dss_flexbound.core.errors import ConvergenceError, EngineError, InputError
from dss_flexbound.opendss.engine import Engine

_QUOTES = ('""', "''", "[]", "{}", "()")


def load_script(path: Path, output: Path) -> Engine:
    """A new engine that has run the script, with `Show` and `Export` writing to `output`."""
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"The feeder {path} {problem}. Give the path of its master .dss script.")
    engine = Engine()
    try:
        with engine.contained():
            engine.command(f"set datapath={_quoted(output)}")
            engine.command(f"redirect {_quoted(path.absolute())}")
    except ConvergenceError:
        raise
    except EngineError as error:
        raise InputError(f"The script {path} failed. {error}") from error
    except UnicodeError as error:
        raise InputError(
            f"The script {path} has an error, in text that is not UTF-8. Save it as UTF-8."
        ) from error
    return engine


def _quoted(path: Path) -> str:
    """OpenDSS has no escapes, but five kinds of quotes."""
    text = str(path)
    for opening, closing in map(tuple, _QUOTES):
        if closing not in text:
            return f"{opening}{text}{closing}"
    raise InputError(f"OpenDSS cannot read the path {path}. Rename it without quotes or brackets.")
