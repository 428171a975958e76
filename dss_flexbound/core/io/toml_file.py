"""A TOML file that a user wrote, and the paths in it."""

import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.text import read_text

_HINT = "Text needs straight quotes, single ones if it holds a backslash."


def read_toml(path: Path, what: str) -> dict[str, Any]:
    """`what` names the file in error messages, as in "study file"."""
    try:
        return tomllib.loads(read_text(path, what))
    except (ValueError, RecursionError) as error:
        hint = "For a single feeder, use `solve`." if path.suffix.lower() == ".dss" else _HINT
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from None


def typed_path(text: str | Path) -> Path:
    """With either kind of slash, and `~` for the home folder."""
    path = Path(str(text).replace("\\", "/"))
    with suppress(RuntimeError):  # `~name` is a plain file name if there is no such user.
        path = path.expanduser()
    return path


def beside(file: Path, named: str | Path) -> Path:
    """Where a path that is written in `file` leads."""
    return (file.parent / typed_path(named)).absolute()
