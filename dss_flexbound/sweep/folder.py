"""The folder that a sweep writes, and what it keeps of an earlier one."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from typing import Any

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.output import append_to, locking, replace_file, writing
from dss_flexbound.core.io.text import read_text
from dss_flexbound.sweep.case import Case, Row
from dss_flexbound.sweep.plan import Plan
from dss_flexbound.sweep.table import (
    COLUMNS,
    Cells,
    as_csv,
    columns_of,
    drop_torn_line,
    read_lines,
    row_of,
)

TABLE = "sweep.csv"
SET_ASIDE = "set-aside.csv"
PLOT = "sweep.png"
IMPORTS = "imported"
_MANIFEST = "sweep.json"
_PLOT_DIGEST = "png_sha256"
_FORMAT_VERSION = 1


@dataclass(frozen=True)
class Resumed:
    kept: int
    retried: int
    set_aside: int


class SweepFolder:
    """Its table holds rows of the present cases only, each once, and each on disk at once."""

    def __init__(self, path: Path, feeders: dict[str, str]) -> None:
        self.path, self._feeders = path, feeders
        self._manifest = _read_manifest(path / _MANIFEST)
        digest = self._own_plot()
        with writing(path):
            drop_torn_line(path / TABLE)
        self._found, self._aside = read_lines(path / TABLE), read_lines(path / SET_ASIDE)
        self._lines: dict[tuple[str, str], Cells] = {}
        self._cases: Sequence[Case] = ()
        self._columns = list(COLUMNS)
        self._write_manifest(digest)

    def resume(self, cases: Sequence[Case]) -> Resumed:
        """Keep the rows that answer `cases`, drop those that failed, and set the others aside."""
        self._cases = cases
        found = [line for line in self._found if line.get("status") != "failed"]
        by_id = defaultdict(list)
        for line in (*found, *self._aside):
            by_id[line.get("case_id")].append(line)
        used = []
        for case in cases:
            # The id does not hold the feeder's name, which may have changed.
            fitting = (line for line in by_id[case.id] if row_of(line | case.labels))
            if match := max(fitting, key=lambda it: it.get("feeder") == case.feeder, default=None):
                self._lines[case.feeder, case.id] = match | case.labels
                used.append(match)
        leaving = _without(found, used)
        staying = _without(self._aside, [*used, *leaving])
        # In this order, every row is in one of the files whenever the sweep is killed.
        if leaving:
            self._replace(SET_ASIDE, [*self._aside, *leaving])
        self.put_in_order()
        if staying or leaving:
            self._replace(SET_ASIDE, [*staying, *leaving])
        else:
            (self.path / SET_ASIDE).unlink(missing_ok=True)
        return Resumed(len(self._lines), len(self._found) - len(found), len(leaving))

    def has(self, case: Case) -> bool:
        return (case.feeder, case.id) in self._lines

    def add(self, row: Row) -> None:
        line = self._lines[row.feeder, row.case_id] = row.model_dump()
        append_to({self.path / TABLE: as_csv([line], self._columns, header=False)})

    def put_in_order(self) -> list[Row]:
        """Write the table again, in the order of the sweep file."""
        lines = [self._lines[case.feeder, case.id] for case in self._cases if self.has(case)]
        self._columns = columns_of(lines)
        self._replace(TABLE, lines)
        return [row for row in map(row_of, lines) if row]

    def drop_plot(self) -> None:
        if self._own_plot():
            (self.path / PLOT).unlink()

    def put_plot(self, picture: bytes) -> None:
        """In this order, a sweep that is killed leaves no plot that the next one disowns."""
        self.drop_plot()
        self._write_manifest(sha256(picture).hexdigest())
        replace_file(self.path / PLOT, picture)

    def _own_plot(self) -> str | None:
        """The digest of the plot, if there is one. Raises `InputError` if no sweep drew it."""
        if not (path := self.path / PLOT).exists():
            return None
        with writing(path):
            picture = path.read_bytes()
        digest = sha256(picture).hexdigest()
        # Earlier releases kept no digest.
        is_earlier = _PLOT_DIGEST not in self._manifest and b"Software\0Matplotlib" in picture
        if not (is_earlier or digest == self._manifest.get(_PLOT_DIGEST)):
            raise InputError(
                f"{path} was not drawn by a sweep, or was edited, and would be lost. Move it away, "
                "or choose another --out."
            )
        return digest

    def _write_manifest(self, plot_digest: str | None) -> None:
        self._manifest = {"format_version": _FORMAT_VERSION, "feeders": self._feeders}
        self._manifest[_PLOT_DIGEST] = plot_digest
        replace_file(self.path / _MANIFEST, f"{json.dumps(self._manifest, indent=2)}\n".encode())

    def _replace(self, name: str, lines: list[Cells]) -> None:
        replace_file(self.path / name, as_csv(lines, columns_of(lines), header=True))


@contextmanager
def claim_folder(path: Path, plan: Plan) -> Iterator[SweepFolder]:
    """Open the folder for this sweep alone."""
    with locking(path):
        yield SweepFolder(path, {name: str(model) for name, model in plan.feeders.items()})


def _read_manifest(manifest: Path) -> dict[str, Any]:
    if not manifest.exists():
        return {_PLOT_DIGEST: None}
    try:
        data: dict[str, Any] = json.loads(read_text(manifest))
        version = data["format_version"]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(
            f"{manifest} was not written by a sweep. Move it away, or choose another --out."
        ) from None
    if version != _FORMAT_VERSION:
        raise InputError(
            f"{manifest.parent} has format version {version}, and this release writes version "
            f"{_FORMAT_VERSION}. Upgrade dss-flexbound, or choose another --out."
        )
    return data


def _without(lines: Iterable[Cells], others: Iterable[Cells]) -> list[Cells]:
    """Each once."""
    gone = {frozenset(line.items()) for line in others}
    distinct = {frozenset(line.items()): line for line in lines}
    return [line for cells, line in distinct.items() if cells not in gone]
