"""The resource table as a CSV file."""

import csv
import io
import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from itertools import pairwise, zip_longest
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.output import create_file, writing
from dss_flexbound.core.io.sheet import Sheet, read_number, read_text_cell, text_cell
from dss_flexbound.core.io.text import read_text
from dss_flexbound.core.io.units import factor_to, split_unit
from dss_flexbound.core.settings.resource_rows import MOST_FAULTS, VEHICLE_COLUMNS, ResourceRow

_NUMBERS = ("p_min_kw", "p_max_kw", "flex", "price_per_mwh", *VEHICLE_COLUMNS[2:])
_UNITS = {"energy_kwh": "kWh", "price_per_mwh": "per MWh"} | {
    column: "kW" for column in _NUMBERS if column.endswith("_kw")
}
_GENERAL = ("name", "takes_part", *_NUMBERS[:3], "mode", "aggregator", "price_per_mwh")
_COLUMNS = (*_GENERAL, *VEHICLE_COLUMNS, "site")
_FOR_THE_READER = ("bus", "p_kw", "note")
_OTHER_HEADINGS = {
    "resource": "name",
    "device": "name",
    "price": "price_per_mwh",
    **dict.fromkeys(("notes", "comment", "comments", "remark", "remarks", "description"), "note"),
}
_BY_LETTERS = {each.replace("_", ""): each for each in (*_COLUMNS, *_FOR_THE_READER)}
_BY_LETTERS |= _OTHER_HEADINGS
_MOST_BYTES = 50_000_000
_MOST_TAKING_PART = 100_000
"""The sensitivities of so many devices fit no memory, and checking their rows takes minutes."""
_NO = ("no", "n", "false", "f", "off", "0")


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
    if (count := _taking_part(sheet, columns)) > _MOST_TAKING_PART:
        raise InputError(
            f"{source} names {count:,} devices that take part, and at most {_MOST_TAKING_PART:,} "
            f"can. Keep only the rows of this feeder's devices. {remedy}"
        )
    mark = sheet.decimal_mark(
        [
            split_unit(cell)[0]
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
    vehicles = VEHICLE_COLUMNS if any(row.get("arrival") for row in rows) else ()
    columns = (*_GENERAL, *vehicles, "bus", "p_kw")
    text = io.StringIO()
    csv.writer(text).writerows([columns, *([_cell(row.get(c)) for c in columns] for row in rows)])
    with writing(path):
        try:
            create_file(Path(path), text.getvalue().encode("utf-8-sig"))
        except FileExistsError:
            raise InputError(f"{path} exists already. Give the name of a new file.") from None


def _taking_part(sheet: Sheet, columns: list[str]) -> int:
    rows = [cells for cells in sheet.rows.values() if not cells[0].startswith("#")]
    if "takes_part" not in columns:
        return len(rows)
    at = columns.index("takes_part")
    return sum("".join(cells[at : at + 1]).casefold() not in _NO for cells in rows)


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
    return "note" if heading.startswith("#") else _BY_LETTERS.get(letters, heading)


def _header_faults(columns: list[str]) -> list[str]:
    """An unknown column is refused, because a misspelt bound would else be dropped unseen."""
    faults = [f"the column '{c}' appears twice; keep one" for c in _COLUMNS if columns.count(c) > 1]
    for column in columns[:MOST_FAULTS]:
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
    numbers = (split_unit(cell)[0] for cell in cells)
    return any(left.lstrip("+-").isdigit() and right.isdigit() for left, right in pairwise(numbers))


def _read_cell(column: str, cell: str, mark: str | None) -> str | float:
    if column in _NUMBERS:
        if cell.endswith("%") and column != "flex":
            raise ValueError(f"{cell!r:.40} is a percentage; only `flex` takes one")
        number, unit = split_unit(cell)
        if unit and column in _UNITS:
            return float(f"{factor_to(_UNITS[column], unit) * read_number(number, mark):.15g}")
        return read_number(cell, mark) / (100 if cell.endswith("%") else 1)
    if "\n" in cell:
        raise ValueError("the cell runs over several lines; look for an unclosed quote")
    if column == "takes_part":
        return cell.casefold()
    return re.sub(r"[-_/ ]", "", cell.casefold()) if column == "mode" else read_text_cell(cell)
