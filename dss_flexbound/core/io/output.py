"""Writing files, with errors that say what to do."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dss_flexbound.core.errors import InputError


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Close it if a program has it open, "
            "or choose another place."
        ) from None


def replace_file(path: Path, data: bytes, *, make_folder: bool = True) -> None:
    """In one step, so that a reader finds the old file or the new, and never a part."""
    draft = path.with_name(f".{path.name}.part")
    try:
        with writing(path):
            if make_folder:
                path.parent.mkdir(parents=True, exist_ok=True)
            _store(draft, "wb", data)
            draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def append_to(path: Path, data: bytes) -> None:
    with writing(path):
        _store(path, "ab", data)


def _store(path: Path, mode: str, data: bytes) -> None:
    with path.open(mode) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())  # To outlast a power cut.
