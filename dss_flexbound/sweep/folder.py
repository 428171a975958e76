"""The folder that a sweep writes, and what it keeps of an earlier one."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.output import append_to, replace_file, writing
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
_LOCK = ".lock"
_FORMAT_VERSION = 1


@dataclass(frozen=True)
class Resumed:
    kept: int
    retried: int
    set_aside: int


class SweepFolder:
    """Its table holds rows of the present cases only, each once, and each on disk at once."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with writing(path):
            drop_torn_line(path / TABLE)
        self._found, self._aside = read_lines(path / TABLE), read_lines(path / SET_ASIDE)
        self._lines: dict[tuple[str, str], Cells] = {}
        self._cases: Sequence[Case] = ()
        self._columns = list(COLUMNS)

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
        append_to(self.path / TABLE, as_csv([line], self._columns, header=False))

    def put_in_order(self) -> list[Row]:
        """Write the table again, in the order of the sweep file."""
        lines = [self._lines[case.feeder, case.id] for case in self._cases if self.has(case)]
        self._columns = columns_of(lines)
        self._replace(TABLE, lines)
        return [row for row in map(row_of, lines) if row]

    def _replace(self, name: str, lines: list[Cells]) -> None:
        replace_file(self.path / name, as_csv(lines, columns_of(lines), header=True))


@contextmanager
def claim_folder(path: Path, plan: Plan) -> Iterator[SweepFolder]:
    """Open the folder for this sweep alone. The lock ends with the process, however that ends."""
    import locket

    with ExitStack() as stack:
        try:
            with writing(path):
                path.mkdir(parents=True, exist_ok=True)
                stack.enter_context(locket.lock_file(str(path.resolve() / _LOCK), timeout=0))
        except locket.LockError:
            raise InputError(
                f"Another sweep is writing to {path}. Wait for it, or choose another --out."
            ) from None
        _check_version(path / _MANIFEST)
        folder = SweepFolder(path)
        feeders = {name: str(model) for name, model in plan.feeders.items()}
        manifest = {"format_version": _FORMAT_VERSION, "feeders": feeders}
        replace_file(path / _MANIFEST, f"{json.dumps(manifest, indent=2)}\n".encode())
        yield folder


def _check_version(manifest: Path) -> None:
    if not manifest.exists():
        return
    try:
        version = json.loads(read_text(manifest))["format_version"]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(
            f"{manifest} was not written by a sweep. Move it away, or choose another --out."
        ) from None
    if version != _FORMAT_VERSION:
        raise InputError(
            f"{manifest.parent} has format version {version}, and this release writes version "
            f"{_FORMAT_VERSION}. Upgrade dss-flexbound, or choose another --out."
        )


def _without(lines: Iterable[Cells], others: Iterable[Cells]) -> list[Cells]:
    """Each once."""
    gone = {frozenset(line.items()) for line in others}
    distinct = {frozenset(line.items()): line for line in lines}
    return [line for cells, line in distinct.items() if cells not in gone]
