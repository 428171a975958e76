"""A feeder made ready for a sweep: imported if need be, and known by what it holds."""

import hashlib
import json
import re
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from dss_flexbound.core.errors import InputError


@dataclass(frozen=True)
class PreparedFeeder:
    script: Path
    digest: str
    """Of its commands and data files. Comments and the place of the files do not count."""
    commands: int
    """How many, which stands for the time that a solve takes."""
    notes: tuple[str, ...] = ()


def prepare(name: str, path: Path, imports: Path) -> PreparedFeeder:
    """A GridLAB-D file is converted into a folder under `imports`, unless that was done before."""
    notes: tuple[str, ...] = ()
    if path.suffix.lower() == ".glm":
        path, notes = _imported(name, path, imports)
    return PreparedFeeder(path, *read_script(path), notes)


def read_script(path: Path) -> tuple[str, int]:
    """The digest of a script with all that it includes, and the number of its commands."""
    from dss_flexbound.opendss.script.reader import read_commands

    if not path.is_file():
        raise InputError(
            f"A worker cannot find {path}. On a cluster, keep the feeders and --out on a "
            "file system that all workers share."
        )
    with tempfile.TemporaryDirectory() as scratch:
        commands = [each.text.replace(scratch, "") for each in read_commands(path, Path(scratch))]
        data = [hashlib.sha256(file.read_bytes()) for file in sorted(Path(scratch).iterdir())]
    return digest_of([*commands, *(each.hexdigest() for each in data)]), len(commands)


def digest_of(lines: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(lines).encode(errors="replace")).hexdigest()[:16]


def _imported(name: str, path: Path, imports: Path) -> tuple[Path, tuple[str, ...]]:
    from dss_flexbound.glm import import_glm, source_words

    readable = re.sub(r"[^\w.-]", "_", name, flags=re.ASCII)[-60:]
    digest = digest_of([name, version("dss-flexbound"), *source_words(path)])
    folder = imports / f"{readable}-{digest[:8]}"
    master, record = folder / "Master.dss", folder / "notes.json"
    with suppress(OSError, ValueError):
        if master.is_file():
            return master, tuple(json.loads(record.read_bytes()))
    imported = import_glm(path, folder, overwrite=True)
    remarks = len(imported.warnings) + imported.lost
    where = f"{imports.name}/{folder.name}/{master.name}"
    notes = [f"The import left remarks ({remarks:,}) at the top of {where}."] if remarks else []
    record.write_text(json.dumps(notes), encoding="utf-8")
    return master, tuple(notes)
