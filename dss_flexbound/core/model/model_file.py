"""Which model a result was made from."""

import hashlib
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Self

from dss_flexbound.core.validation import OpenRecord


class ModelFile(OpenRecord):
    """A master script, and the digest of everything that it reads."""

    path: str
    sha256: str
    """Of the bytes of all its `files`, end to end in the order in which they were first read."""
    files: int = 1

    @classmethod
    def of(cls, master: str | PathLike[str], read: Iterable[Path]) -> Self:
        """`read` has the master first, then the scripts and data files that it names."""
        digest, paths = hashlib.sha256(), dict.fromkeys(read)
        for path in paths:
            with path.open("rb") as file:
                while block := file.read(1 << 20):
                    digest.update(block)
        name = str(master).encode(errors="backslashreplace").decode()
        return cls(path=name, sha256=digest.hexdigest(), files=len(paths))
