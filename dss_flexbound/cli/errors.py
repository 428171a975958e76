"""From any error to a message and an exit status. That is never 1, which means no secure range."""

import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import click

from dss_flexbound.core.errors import FlexboundError, InputError
from dss_flexbound.core.io.output import NO_SPACE, write_error

_INTERRUPTED = 130
_TRACEBACK = "FLEXBOUND_TRACEBACK"
_BEYOND_SOLVE = {"helics", "jinja2", "locket", "matplotlib", "pandas", "pyomo"}
"""What an install for `solve` alone leaves out. The published method itself asks for its solver."""


@contextmanager
def exiting_on_errors() -> Iterator[None]:
    try:
        yield
    except (click.UsageError, click.exceptions.Exit):
        raise
    except KeyboardInterrupt:
        raise _exit("Interrupted.", _INTERRUPTED) from None
    except SystemExit as ended:
        if isinstance(ended.__context__, BrokenPipeError):  # Rich exits with 1 then.
            raise _exit("", FlexboundError.exit_status) from None
        raise
    except BrokenPipeError:  # Its reader has what it wants, as `head` does.
        raise _exit("", FlexboundError.exit_status) from None
    except Exception as error:
        if os.environ.get(_TRACEBACK):
            traceback.print_exc()
        known = _explained(error)
        raise _exit(f"Error: {known}", known.exit_status) from None


def _explained(error: Exception) -> FlexboundError:
    if isinstance(error, FlexboundError):
        return error
    if isinstance(error, OSError) and error.errno in NO_SPACE:
        return write_error(error.filename or "the output", error)
    package = str(error.name).partition(".")[0] if isinstance(error, ModuleNotFoundError) else ""
    if package in _BEYOND_SOLVE:
        return InputError(
            f"This needs {package}, which is not installed. Run: pip install {package}"
        )
    place = traceback.extract_tb(error.__traceback__)[-1]
    return FlexboundError(
        f"Unexpected {type(error).__name__} in {Path(place.filename).name}, line {place.lineno}: "
        f"{str(error).rstrip('.')}. Please report it; {_TRACEBACK}=1 shows the details."
    )


def _exit(message: str, status: int) -> click.exceptions.Exit:
    with suppress(OSError):
        if message:
            click.echo(message, err=True)
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:  # Python would try again on its way out, and then exit with 120.
            with Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())
    return click.exceptions.Exit(status)
