"""Writing into a folder of results."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dss_flexbound.core.errors import InputError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write to `path` into an error that says what to do."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {path}: {error.strerror}. Close it if a program has it open, "
            "or give --out a folder that can be written."
        ) from None


def replace_file(path: Path, data: bytes) -> None:
    """In one step, so that a reader finds the old file or the new, and never a part."""
    draft = path.with_name(f".{path.name}.part")
    with writing(path):
        path.parent.mkdir(exist_ok=True)
        draft.write_bytes(data)
        draft.replace(path)
