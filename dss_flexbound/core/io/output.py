"""Writing files, with errors that say what to do."""

import errno
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from dss_flexbound.core.errors import InputError

NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_LOCK = ".lock"


def write_error(what: object, error: OSError) -> InputError:
    remedy = "Free some space" if error.errno in NO_SPACE else "Close it if a program has it open"
    return InputError(f"Cannot write {what}: {error.strerror}. {remedy}, or choose another place.")


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise write_error(path, error) from None


@contextmanager
def locking(folder: Path) -> Iterator[None]:
    """Make the folder, and have it alone. The lock ends with the process, however that ends.

    A folder that was made for nothing is removed again.
    """
    import locket

    with ExitStack() as stack:
        try:
            with writing(folder):
                folder = folder.resolve()
                made = list(takewhile(lambda each: not each.exists(), (folder, *folder.parents)))
                folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(locket.lock_file(str(folder / _LOCK), timeout=0))
        except locket.LockError:
            raise InputError(
                f"Another sweep, run or search for envelopes is writing to {folder}. Wait for it, "
                "or choose another --out."
            ) from None
        try:
            yield
        finally:
            with suppress(OSError):
                (folder / _LOCK).unlink()
                for each in made:
                    each.rmdir()


def replace_file(path: Path, data: bytes, *, make_folder: bool = True) -> None:
    """In one step, so that a reader finds the old file or the new, and never a part."""
    replace_files({path: data}, make_folder=make_folder)


def replace_files(contents: Mapping[Path, bytes], *, make_folder: bool = True) -> None:
    """In this order, and only once the disk has taken them all."""
    drafts = {path: path.with_name(f".{path.name}.part") for path in contents}
    try:
        for path, data in contents.items():
            with writing(path):
                if make_folder:
                    path.parent.mkdir(parents=True, exist_ok=True)
                with drafts[path].open("wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())  # To outlast a power cut.
        for path, draft in drafts.items():
            with writing(path):
                draft.replace(path)
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()


def create_file(path: Path, data: bytes) -> None:
    """Raises `FileExistsError`, or another `OSError`, which leaves no part of it behind."""
    file = path.open("xb")
    try:
        with file:
            file.write(data)
    except OSError:
        path.unlink(missing_ok=True)
        raise


def append_to(contents: Mapping[Path, bytes], *, sync: bool = True) -> None:
    """To all of these files, or to none: where the disk is full, no half line stays."""
    with ExitStack() as undo:
        for path, data in contents.items():
            with writing(path):
                undo.callback(_cut_back, path, path.stat().st_size if path.exists() else 0)
                with path.open("ab") as file:
                    file.write(data)
                    file.flush()
                    if sync:
                        os.fsync(file.fileno())
        undo.pop_all()


def _cut_back(path: Path, size: int) -> None:
    with suppress(OSError):
        os.truncate(path, size) if size else path.unlink()
