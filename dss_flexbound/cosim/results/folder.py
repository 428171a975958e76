"""The folder that a run writes, and its manifest."""

import csv
import io
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Literal

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.output import append_to, locking, replace_file, writing
from dss_flexbound.core.io.sheet import text_cell
from dss_flexbound.core.validation import OpenRecord
from dss_flexbound.cosim.results.columns import COUNTED, FURTHER_COLUMNS
from dss_flexbound.cosim.results.rows import ControlRow, Row
from dss_flexbound.cosim.study import Study

MANIFEST = "manifest.json"
INTERVALS = "intervals.csv"
BOUNDARY = "boundary.csv"
FLOWS = "flows.csv"
REJECTIONS = "rejections.csv"
REPORT = "report.html"
_TIGHTEST = "tightest"
_SHORT_ERROR = 400
_APART = ("setpoints", "energy_kwh", "controls", "terms", "flows")
"""The fields of a row that have files of their own."""
_FLOW_COLUMNS = (
    "feeder interval time_s dispatched_kw load_kw source_pu v_min_pu v_max_pu violations "
    "out_of_limits flags v_min_after_controls_pu v_max_after_controls_pu tap_operations"
)
_MARKET_COLUMNS = {
    REJECTIONS: "feeder flags",
    "market.csv": "load_mw generation_mw flexibility_mw shed_mw spilled_mw congested_branches "
    "generation_cost flexibility_cost shedding_cost system_cost flags",
    "prices.csv": "bus price_per_mwh load_mw shed_mw spilled_mw",
    "branches.csv": "branch from_bus to_bus flow_mw limit_mw congestion_per_mwh",
    "awards.csv": "feeder aggregator bus copies award_kw price_per_mwh revenue bid_cost",
    BOUNDARY: "feeder bus range_v_pu range_p_mw range_q_mvar v_pu p_mw q_mvar source_uncertainty "
    "source_moved mismatch_pu iterations",
}
TABLES = {
    INTERVALS: [name for name in Row.model_fields if name not in _APART] + FURTHER_COLUMNS,
    FLOWS: [*_FLOW_COLUMNS.split(), *(name for pair in COUNTED for name in pair), "delivered_kw"],
    "setpoints.csv": ["feeder", "interval", "time_s", "resource", "mode", "setpoint"],
    "energy.csv": ["feeder", "interval", "end_s", "resource", "energy_kwh"],
    "controls.csv": ["feeder", "interval", "time_s", *ControlRow.model_fields],
    "terms.csv": ["feeder", "interval", "time_s", "kind", "text"],
    **{name: ["interval", "time_s", *text.split()] for name, text in _MARKET_COLUMNS.items()},
}
"""The columns of each file."""

RunStatus = Literal["running", "finished", "failed", "interrupted"]


class Manifest(OpenRecord):
    """What was run, with what, and how it ended. Its version is that of the whole folder."""

    format_version: Literal[1] = 1
    status: RunStatus
    error: str | None
    rows: int
    wall_seconds: float
    versions: dict[str, str]
    study: Study


class Tables:
    """Appends to a folder's CSV files. Each is begun anew by its first rows."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._begun = folder, set[str]()

    def add(self, tables: Mapping[str, Iterable[Iterable[object]]]) -> None:
        """The rows of each file in one piece, so that neither a kill nor a full disk cuts one."""
        contents = {}
        for name, rows in tables.items():
            text, path = io.StringIO(), self._folder / name
            if name not in self._begun:
                rows = [TABLES[name], *rows]
                with writing(path):
                    path.unlink(missing_ok=True)
            csv.writer(text, lineterminator="\n").writerows(rows)
            contents[path] = text.getvalue().encode()
        append_to(contents, sync=False)
        self._begun |= tables.keys()


class RunFolder:
    """Takes rows as they come, and keeps each on disk at once."""

    def __init__(self, path: Path, study: Study) -> None:
        self.path, self.study, self.rows = path, study, 0
        self._tables, self._started = Tables(path), time.monotonic()
        self._is_stuck = False

    @property
    def wall_seconds(self) -> float:
        return time.monotonic() - self._started

    def log_of(self, federate: str) -> Path:
        with writing(self.path):
            (self.path / "logs").mkdir(exist_ok=True)
        return self.path / "logs" / f"{federate}.log"

    def add(self, row: Row) -> None:
        """Once a row could not be written, none is: later ones would leave a gap."""
        if self._is_stuck:
            return
        when = (row.feeder, row.interval, row.time_s)
        at_end = (row.feeder, row.interval, row.time_s + self.study.interval_s)
        tables: dict[str, Sequence[Iterable[object]]] = {
            FLOWS: [[getattr(flow, name, None) for name in TABLES[FLOWS]] for flow in row.flows],
            # A control's name starts with its class, so it cannot be a formula.
            "controls.csv": [(*when, *dict(each).values()) for each in row.controls],
            "setpoints.csv": [(*when, text_cell(n), *each) for n, each in row.setpoints.items()],
            "terms.csv": [(*when, *map(text_cell, each)) for each in row.terms],
            "energy.csv": [(*at_end, text_cell(n), kwh) for n, kwh in row.energy_kwh.items()],
            INTERVALS: [[getattr(row, name, None) for name in TABLES[INTERVALS]]],
        }
        try:
            self._tables.add({name: rows for name, rows in tables.items() if rows})
        except InputError:
            self._is_stuck = True
            raise
        self.rows += 1

    def begin(self) -> None:
        self.mark("running")
        self._tables.add({INTERVALS: []})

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
        path = self.path / MANIFEST
        try:
            replace_file(path, f"{manifest.model_dump_json(indent=2)}\n".encode())
        except InputError:
            if status == "running" or not path.is_file():
                raise
            # On a full disk. Without its indents, it fits the space that the old one has.
            brief = manifest.model_copy(update={"error": error and error[:_SHORT_ERROR]})
            with writing(path), path.open("r+b") as file:
                file.write(brief.model_dump_json().encode().ljust(path.stat().st_size))


@contextmanager
def recording(
    study: Study, out: Path | None, overwrite: bool = False, until: ExitStack | None = None
) -> Iterator[RunFolder]:
    """Open a run folder for this run alone, and note in its manifest how the run ended.

    Other runs are kept out for this block, or `until` that stack closes.
    """
    with ExitStack() as stack:
        with writing(out or Path.cwd()):
            path = out or _fresh_folder()
            (until or stack).enter_context(locking(path))
            _clear(path, overwrite)
        folder = RunFolder(path, study)
        try:
            folder.begin()
            yield folder
        except KeyboardInterrupt:
            folder.mark("interrupted")
            raise
        except Exception as error:
            folder.mark("failed", str(error))
            raise
        folder.mark("finished")


def tightest_path(folder: Path, feeder: str) -> Path:
    return folder / _TIGHTEST / f"{feeder}.json"


def _fresh_folder() -> Path:
    numbers = count(2)
    path = Path("flexbound-run")
    while True:
        try:
            path.mkdir()
            return path
        except FileExistsError:
            path = Path(f"flexbound-run-{next(numbers)}")


def _clear(path: Path, overwrite: bool) -> None:
    if any((path / name).exists() for name in (MANIFEST, REPORT, *TABLES)):
        earlier = _earlier(path)
        # A run that failed before its first row left nothing to lose, so its retry may move in.
        ended_empty = earlier and earlier.status != "running" and earlier.rows == 0
        if not (overwrite or ended_empty):
            raise InputError(
                f"{path} already holds a run's files. Choose another --out, or add --overwrite."
            )
        feeders = earlier.study.names("grid") if earlier else []
        stale = [path / name for name in (*TABLES, REPORT)]
        for file in (*stale, *(tightest_path(path, name) for name in feeders)):
            file.unlink(missing_ok=True)  # The new run may write none to replace it.


def _earlier(path: Path) -> Manifest | None:
    try:
        return Manifest.model_validate_json((path / MANIFEST).read_bytes())
    except (OSError, ValueError):
        return None
