"""A run folder, read back as tables."""

import csv
import json
import math
from functools import cached_property
from os import PathLike
from pathlib import Path

import pandas as pd

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.sheet import Sheet, read_number, read_text_cell
from dss_flexbound.core.io.text import read_text
from dss_flexbound.core.results.result import Result
from dss_flexbound.core.validation import refuse_newer_format
from dss_flexbound.cosim.results.columns import FURTHER_COLUMNS
from dss_flexbound.cosim.results.folder import INTERVALS, MANIFEST, TABLES, Manifest, tightest_path

_TEXT_COLUMNS = {"feeder", "aggregator", "resource", "status", "mode", "flags"}
_TEXT_COLUMNS |= {"control", "kind", "text", "up_limited_by", "down_limited_by"}
_WHOLE_COLUMNS = {"interval", "time_s", "end_s", "bus", "branch", "from_bus", "to_bus"}
_WORDS = {"": math.nan, "inf": math.inf}
"""A branch without a rating has the limit `inf`."""
_REMEDY = "Give a folder that `dss-flexbound run` wrote."


def _lazy_table(name: str) -> cached_property[pd.DataFrame]:
    return cached_property(lambda run: run._table(name))


class Run:
    """The results in a run's folder.

    `intervals`, `setpoints`, `energy`, `controls`, `market`, `prices`, `branches`, `awards`,
    `boundary`, `flows`, `terms` and `rejections` are the CSV files of those names, as pandas
    tables. Each is read on first use, and is empty if the run wrote none. `folder` is where the run
    is, `status` and `error` say how it ended, and `versions` what ran it.
    """

    intervals = _lazy_table(INTERVALS)
    flows = _lazy_table("flows.csv")
    rejections = _lazy_table("rejections.csv")
    setpoints = _lazy_table("setpoints.csv")
    energy = _lazy_table("energy.csv")
    controls = _lazy_table("controls.csv")
    terms = _lazy_table("terms.csv")
    market = _lazy_table("market.csv")
    prices = _lazy_table("prices.csv")
    branches = _lazy_table("branches.csv")
    awards = _lazy_table("awards.csv")
    boundary = _lazy_table("boundary.csv")

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder)
        manifest = _read_manifest(self.folder)
        self.status, self.error, self.study = manifest.status, manifest.error, manifest.study
        self.versions = manifest.versions

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    @cached_property
    def tightest(self) -> dict[str, Result]:
        """By feeder, the result of the interval in which the grid held back the most."""
        paths = {name: tightest_path(self.folder, name) for name in self.study.names("grid")}
        return {name: Result.read(path) for name, path in paths.items() if path.exists()}

    @property
    def feeders(self) -> list[str]:
        """The feeders with rows in this folder."""
        return list(self.intervals.feeder.unique())

    def _table(self, name: str) -> pd.DataFrame:
        path, known = self.folder / name, TABLES[name]
        cells, decimal_mark = _read_cells(path) if path.exists() else ({}, None)
        if cells:
            cells = {column: [""] * len(cells["interval"]) for column in FURTHER_COLUMNS} | cells
        if cells and (missing := [column for column in known if column not in cells]):
            raise InputError(f"{path} has no column {', '.join(missing)}. {_REMEDY}")
        columns = {}
        for column in known:
            texts = cells.get(column, [])
            if column in _TEXT_COLUMNS:
                columns[column] = pd.Series(map(read_text_cell, texts), dtype=str)
                continue
            try:
                # Most cells repeat, and a day's setpoints can fill a hundred thousand rows.
                value = {text: read_number(text, decimal_mark) for text in {*texts} - {*_WORDS}}
                numbers = pd.Series(map((value | _WORDS).get, texts), dtype=float)
            except ValueError as error:
                raise InputError(f"{path}, column {column}: {error}.") from None
            if column in _WHOLE_COLUMNS and (numbers % 1 != 0).any():
                raise InputError(f"{path}, column {column}: every row needs a whole number.")
            columns[column] = numbers.astype(int) if column in _WHOLE_COLUMNS else numbers
        if strangers := {*columns.get("feeder", ())} - {*self.study.names("grid")}:
            raise InputError(
                f"{path} has a row for {min(strangers)!r}, which is no feeder of the study. "
                "Keep totals and remarks in a copy of the file."
            )
        return pd.DataFrame(columns)


def _read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.exists():
        fault = f"has no {MANIFEST}" if folder.is_dir() else "is no folder"
        raise InputError(f"{folder} {fault}. {_REMEDY}")
    try:
        data = json.loads(read_text(path, "manifest"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON: {error}. {_REMEDY}") from None
    refuse_newer_format(data, folder)
    return Manifest.parse(data, f"Bad manifest {path}")


def _read_cells(path: Path) -> tuple[dict[str, list[str]], str | None]:
    """By column, and their decimal mark. A spreadsheet may have saved the file since."""
    text = read_text(path, "table")
    try:
        sheet = Sheet.find(text, lambda cell: cell.lower() == "interval")
    except csv.Error as error:
        raise InputError(f"{path} is not CSV: {error}. {_REMEDY}") from None
    if sheet is None:
        raise InputError(f"{path} has no column interval. {_REMEDY}")
    header, rows = [name.lower() for name in sheet.header], list(sheet.rows.values())
    if rows and len(rows[-1]) < len(header) and not text.endswith("\n"):
        rows.pop()  # The run was killed in the middle of it.
    columns = {
        name: [row[at] if at < len(row) else "" for row in rows] for at, name in enumerate(header)
    }
    numbers = {cell for name in columns.keys() - _TEXT_COLUMNS for cell in columns[name][:1000]}
    return columns, sheet.decimal_mark(list(numbers))
