"""The resource table: which devices take part, and on what terms."""

import csv
import io
import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from itertools import pairwise, zip_longest
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_serializer, model_validator

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.sheet import Sheet, read_number, read_text_cell, text_cell
from dss_flexbound.core.text import read_text
from dss_flexbound.core.validation import Settings

VEHICLE_COLUMNS = ("arrival", "departure", "energy_kwh", "charge_kw", "discharge_kw")
_NUMBERS = ("p_min_kw", "p_max_kw", "flex", "price_per_mwh", *VEHICLE_COLUMNS[2:])
_GENERAL = ("name", "takes_part", *_NUMBERS[:3], "mode", "aggregator", "price_per_mwh")
_COLUMNS = (*_GENERAL, *VEHICLE_COLUMNS)
_CLOCK = re.compile(r"(\d\d?)(?::([0-5]\d)(?::([0-5]\d))?)?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)
_FOR_THE_READER = ("bus", "p_kw", "note")
_OTHER_HEADINGS = {
    "resource": "name",
    "device": "name",
    "price": "price_per_mwh",
    **dict.fromkeys(("notes", "comment", "comments", "remark", "remarks", "description"), "note"),
}
_MOST_FAULTS = 200
_MOST_BYTES = 50_000_000

Mode = Literal["pf", "q", "voltvar"]
_Power = Annotated[float, Field(ge=-1e9, le=1e9)]


class ResourceRow(Settings):
    """One device's terms. What is left out follows the options."""

    name: str
    takes_part: bool = True
    p_min_kw: _Power | None = None
    p_max_kw: _Power | None = None
    flex: float | None = Field(None, ge=0, le=1)
    mode: Mode | None = None
    aggregator: str | None = None
    price_per_mwh: float | None = Field(None, ge=0, le=1e9)
    arrival: str | None = None
    departure: str | None = None
    """Times of day, as 18:30. With `energy_kwh` they make a load into a vehicle."""
    energy_kwh: float | None = Field(None, ge=0, le=1e9)
    charge_kw: float | None = Field(None, gt=0, le=1e9)
    """By default the load's kW."""
    discharge_kw: float | None = Field(None, ge=0, le=1e9)
    row: int | None = None
    """In the file that it was read from."""
    faults: tuple[str, ...] = ()
    """Found on reading. They wait for those that only the feeder shows, to be reported together."""

    @property
    def is_vehicle(self) -> bool:
        return None not in (self.arrival, self.departure, self.energy_kwh)

    @field_validator("arrival", "departure")
    @classmethod
    def _is_time_of_day(cls, text: str | None) -> str | None:
        if text is not None:
            seconds_of_day(text)
        return text

    @model_validator(mode="after")
    def _bounds_in_order(self) -> Self:
        low, high = self.p_min_kw, self.p_max_kw
        if low is not None and high is not None and low > high:
            raise ValueError(f"p_min_kw ({low:g}) is above p_max_kw ({high:g}); swap them")
        return self

    @model_serializer(mode="wrap")
    def _without_blanks(self, handler: Any) -> dict[str, Any]:
        return {key: value for key, value in handler(self).items() if value not in (None, (), [])}


class RowFinder:
    """Finds a device's row, which may give the name in any letter case and without its class."""

    def __init__(self, rows: Iterable[ResourceRow]) -> None:
        self._rows = {row.name.casefold(): row for row in rows}

    def __call__(self, device: str) -> ResourceRow | None:
        key = device.casefold()
        return self._rows.get(key) or self._rows.get(key.partition(".")[2])


def seconds_of_day(text: str) -> float:
    """Of 18, 18:30, 18:30:00 or 6:30 PM."""
    if match := _CLOCK.fullmatch(text.strip()):
        hour, minute, second = (int(part or 0) for part in match.groups()[:3])
        if match[4] and 1 <= hour <= 12:
            return 3600.0 * (hour % 12 + 12 * (match[4].lower() == "p")) + 60 * minute + second
        if not match[4] and (hour, minute, second) <= (24, 0, 0):
            return 3600.0 * (hour % 24) + 60 * minute + second
    raise ValueError("not a time of day; write it as 18:30")


def table_error(faults: Iterable[tuple[ResourceRow, str]]) -> InputError:
    lines = [
        f"{f'row {row.row}, ' if row.row else ''}{row.name!r:.80}: {fault}" for row, fault in faults
    ]
    if len(lines) > _MOST_FAULTS:
        lines[_MOST_FAULTS:] = [f"and {len(lines) - _MOST_FAULTS:,} more"]
    return InputError("\n  ".join(["Bad resource table:", *lines]))


def read_table(path: str | PathLike[str]) -> tuple[ResourceRow, ...]:
    """Raises `InputError` if there is no table to read. Faults of a row come back in that row."""
    source = f"The resource table {path}"
    remedy = "`dss-flexbound inspect FEEDER.dss --write-table FILE` writes one to start from."
    if Path(path).suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{source} is a workbook. Save it as CSV.")
    if Path(path).is_file() and Path(path).stat().st_size > _MOST_BYTES:
        raise InputError(f"{source} is larger than {_MOST_BYTES // 10**6} MB. {remedy}")
    try:
        sheet = Sheet.find(read_text(path, "resource table"), lambda c: _column(c) == "name")
    except csv.Error as error:
        raise InputError(f"{source} is not CSV: {error}. Look for an unclosed quote.") from None
    if sheet is None:
        raise InputError(f"{source} has no header with a `name` column. {remedy}")
    columns = [_column(heading) for heading in sheet.header]
    if faults := _header_faults(columns):
        raise InputError("\n  ".join([f"{source} has a bad header:", *faults]))
    mark = sheet.decimal_mark(
        [
            cell
            for cells in sheet.rows.values()
            for column, cell in zip(columns, cells, strict=False)
            if column in (*_NUMBERS, "p_kw")
        ]
    )
    rows = tuple(
        _read_row(number, columns, cells, mark, sheet.separator)
        for number, cells in sheet.rows.items()
        if cells != sheet.header and not cells[0].startswith("#")
    )
    if not rows:
        raise InputError(f"{source} has no row under its header. {remedy}")
    return rows


def write_table(path: str | PathLike[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write a new file, with the mark by which spreadsheets know UTF-8."""
    rows = list(rows)
    columns = (*(_COLUMNS if any(row.get("arrival") for row in rows) else _GENERAL), "bus", "p_kw")
    text = io.StringIO()
    csv.writer(text).writerows([columns, *([_cell(row.get(c)) for c in columns] for row in rows)])
    try:
        with Path(path).open("x", encoding="utf-8-sig", newline="") as file:
            file.write(text.getvalue())
    except FileExistsError:
        raise InputError(f"{path} exists already. Give the name of a new file.") from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None


def _cell(value: str | float | None) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        # Three decimals could be taken for thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", f"{value:z.12g}")
    return text_cell(str(value or ""))


def _column(heading: str) -> str:
    """`P min (kW)` is `p_min_kw`."""
    letters = re.sub(r"[\W_]", "", heading.casefold())
    known = {column.replace("_", ""): column for column in (*_COLUMNS, *_FOR_THE_READER)}
    if heading.startswith("#"):
        return "note"
    return (known | _OTHER_HEADINGS).get(letters, heading)


def _header_faults(columns: list[str]) -> list[str]:
    """An unknown column is refused, because a misspelt bound would else be dropped unseen."""
    faults = [f"the column '{c}' appears twice; keep one" for c in _COLUMNS if columns.count(c) > 1]
    for column in columns[:_MOST_FAULTS]:
        if column and column not in (*_COLUMNS, *_FOR_THE_READER):
            close = get_close_matches(column[:80].casefold(), _COLUMNS, n=1)
            hint = f"did you mean '{close[0]}'?" if close else f"use {', '.join(_COLUMNS)}."
            faults.append(f"unknown column {column!r:.80}; {hint} A # in front skips a column.")
    return faults


def _read_row(
    number: int, columns: list[str], cells: list[str], mark: str | None, separator: str
) -> ResourceRow:
    values: dict[str, Any] = {"name": ""}
    faults = []
    for column, cell in zip_longest(columns, cells, fillvalue=""):
        if cell and column in _COLUMNS:
            try:
                values[column] = _read_cell(column, cell, mark)
            except ValueError as error:
                faults.append(f"{column}: {error}")
    first = next(index for index, column in enumerate(columns) if column)
    stray = any(cell and not head for head, cell in [*zip_longest(columns, cells)][first:])
    split = separator == "," and len(cells) > len(columns) and _has_split_number(cells)
    if stray or split:
        faults.append(
            f"more cells than headings; put quotes around a cell that holds {separator!r}"
        )
    while True:
        try:
            return ResourceRow(**values, row=number, faults=tuple(faults))
        except ValidationError as error:
            for fault in error.errors():
                message = fault["msg"].removeprefix("Value error, ")
                column = str(fault["loc"][0]) if fault["loc"] else ""
                value = values.pop(column or "p_min_kw")
                faults.append(f"{column}: {message} (got {value!r:.40})" if column else message)


def _has_split_number(cells: list[str]) -> bool:
    return any(left.lstrip("+-").isdigit() and right.isdigit() for left, right in pairwise(cells))


def _read_cell(column: str, cell: str, mark: str | None) -> str | float:
    if column in _NUMBERS:
        if cell.endswith("%") and column != "flex":
            raise ValueError(f"{cell!r:.40} is a percentage; only `flex` takes one")
        return read_number(cell, mark) / (100 if cell.endswith("%") else 1)
    if "\n" in cell:
        raise ValueError("the cell runs over several lines; look for an unclosed quote")
    if column == "takes_part":
        return cell.casefold()
    return re.sub(r"[-_/ ]", "", cell.casefold()) if column == "mode" else read_text_cell(cell)
