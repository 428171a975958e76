"""The folder that a run writes: `manifest.json`, `intervals.csv`, `energy.csv` and `logs/`."""

import csv
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Literal

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.sheet import text_cell
from dss_flexbound.core.validation import Record
from dss_flexbound.cosim.rows import Row, Tally
from dss_flexbound.cosim.study import Study

MANIFEST = "manifest.json"
INTERVALS = "intervals.csv"
ENERGY = "energy.csv"
_COLUMNS = [name for name in Row.model_fields if name != "energy_kwh"]
_ENERGY_COLUMNS = ("feeder", "interval", "end_s", "resource", "energy_kwh")

RunStatus = Literal["running", "finished", "failed", "interrupted"]


class Manifest(Record):
    """What was run, with what, and how it ended. Its version is that of the whole folder."""

    format_version: Literal[1] = 1
    status: RunStatus
    error: str | None
    rows: int
    wall_seconds: float
    versions: dict[str, str]
    study: Study


class RunFolder:
    """Takes rows as they come, and keeps each on disk at once."""

    def __init__(self, path: Path, study: Study) -> None:
        self.path = path
        self.study = study
        self.tallies: dict[str, Tally] = {}
        self._started = time.monotonic()
        self._has_energy = False

    @property
    def rows(self) -> int:
        return sum(tally.intervals for tally in self.tallies.values())

    @property
    def wall_seconds(self) -> float:
        return time.monotonic() - self._started

    def log_of(self, federate: str) -> Path:
        with _writing(self.path):
            (self.path / "logs").mkdir(exist_ok=True)
        return self.path / "logs" / f"{federate}.log"

    def add(self, row: Row) -> None:
        self._write(INTERVALS, "a", [[getattr(row, name) for name in _COLUMNS]])
        if row.energy_kwh:
            self._add_energy(row)
        self.tallies.setdefault(row.feeder, Tally(self.study.interval_s / 3600)).add(row)

    def begin(self) -> None:
        self._write(INTERVALS, "w", [_COLUMNS])
        self.mark("running")

    def mark(self, status: RunStatus, error: str | None = None) -> None:
        packages = ("dss-flexbound", "helics", "highspy", "opendssdirect.py")
        manifest = Manifest(
            status=status,
            error=error,
            rows=self.rows,
            wall_seconds=round(self.wall_seconds, 2),
            versions={package: version(package) for package in packages},
            study=self.study,
        )
        draft = self.path / f"{MANIFEST}.part"
        with _writing(self.path):
            draft.write_text(manifest.model_dump_json(indent=2) + "\n", encoding="utf-8")
            draft.replace(self.path / MANIFEST)

    def _add_energy(self, row: Row) -> None:
        if not self._has_energy:
            self._write(ENERGY, "w", [_ENERGY_COLUMNS])
            self._has_energy = True
        when = (row.feeder, row.interval, row.time_s + self.study.interval_s)
        energies = row.energy_kwh.items()
        lines = [(*when, text_cell(name), round(kwh, 4) + 0.0) for name, kwh in energies]
        self._write(ENERGY, "a", lines)

    def _write(self, name: str, mode: str, lines: Iterable[Iterable[object]]) -> None:
        path = self.path / name
        with _writing(self.path), path.open(mode, encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(lines)


@contextmanager
def recording(study: Study, out: Path | None, overwrite: bool = False) -> Iterator[RunFolder]:
    """Open a run folder, and note in its manifest how the run ended."""
    with _writing(out or Path.cwd()):
        path = _claim(out, overwrite) if out else _fresh_folder()
    folder = RunFolder(path, study)
    folder.begin()
    try:
        yield folder
    except KeyboardInterrupt:
        folder.mark("interrupted")
        raise
    except Exception as error:
        folder.mark("failed", str(error))
        raise
    folder.mark("finished")


def _fresh_folder() -> Path:
    numbers = count(2)
    path = Path("flexbound-run")
    while True:
        try:
            path.mkdir()
            return path
        except FileExistsError:
            path = Path(f"flexbound-run-{next(numbers)}")


def _claim(path: Path, overwrite: bool) -> Path:
    taken = any((path / name).exists() for name in (MANIFEST, INTERVALS))
    if taken and not (overwrite or _ended_empty(path)):
        raise InputError(
            f"{path} already holds a run's files. Choose another --out, or add --overwrite."
        )
    if taken:
        from dss_flexbound.cosim.ledger import COLUMNS

        for name in (*COLUMNS, ENERGY):  # The new run may write none to replace them.
            (path / name).unlink(missing_ok=True)
    path.mkdir(parents=True, exist_ok=True)
    return path


def _ended_empty(path: Path) -> bool:
    """A run that failed before its first row left nothing to lose, so its retry may move in."""
    try:
        manifest = Manifest.model_validate_json((path / MANIFEST).read_bytes())
    except (OSError, ValueError):
        return False
    return manifest.status != "running" and manifest.rows == 0


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {path}: {error.strerror}. Give --out a folder that can be written."
        ) from None
