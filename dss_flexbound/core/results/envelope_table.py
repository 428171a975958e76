"""The limits of the envelopes as a CSV file."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import ROUND_FLOOR, Context, Decimal
from pathlib import Path
from typing import NamedTuple, get_args

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.sheet import Sheet, read_number, read_text_cell, text_cell
from dss_flexbound.core.io.text import plain_name, read_text
from dss_flexbound.core.io.units import factor_to, split_unit
from dss_flexbound.core.results.envelopes import Envelopes, Row
from dss_flexbound.core.results.result import Status
from dss_flexbound.core.validation import refuse_newer_format

WORKBOOKS = (".xlsx", ".xls", ".ods")
_COLUMNS = (*Row._fields[:8], "format_version", *Row._fields[8:])
"""Those of the first release keep their places."""
_NEEDED = _COLUMNS[:4]
_LIMITS = _COLUMNS[2:4]
_BY_LETTERS = {column.replace("_", ""): column for column in _COLUMNS}
_MOST_FAULTS = 12
_STEP_KW = Decimal("0.0001")
"""Three decimals could be taken for thousands."""
_DOWNWARDS = Context(prec=400, rounding=ROUND_FLOOR)


class Stated(NamedTuple):
    """What one row of a file promises."""

    row: int
    time_s: int
    site: str
    export_kw: float
    import_kw: float
    status: str
    """Empty if the file has no such column."""
    bus: str


def table_bytes(envelopes: Envelopes) -> bytes:
    text = io.StringIO()
    cells = (
        row._asdict() | {"format_version": envelopes.format_version} for row in envelopes.rows()
    )
    rows = ([_cell(row[column]) for column in _COLUMNS] for row in cells)
    csv.writer(text).writerows([_COLUMNS, *rows])
    # Spreadsheets need the mark to know UTF-8, and simple readers stumble over it.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def read_rows(path: Path) -> list[Stated]:
    source = f"The envelope file {path}"
    if path.suffix.lower() in WORKBOOKS:
        raise InputError(f"{source} is a workbook. Save it as CSV.")
    try:
        sheet = Sheet.find(read_text(path, "envelope file"), lambda c: _column(c) in _LIMITS)
    except csv.Error as error:
        raise InputError(f"{source} is not CSV: {error}. Look for an unclosed quote.") from None
    columns = [_column(heading) for heading in sheet.header] if sheet else []
    if sheet is None or not {*_NEEDED} <= {*columns}:
        lacking = ", ".join(column for column in _NEEDED if column not in columns)
        raise InputError(f"{source} has no column {lacking}. It needs {', '.join(_NEEDED)}.")
    if twice := [column for column in _COLUMNS if columns.count(column) > 1]:
        raise InputError(f"{source} has the column {twice[0]} twice. Keep one.")
    rows, faults = {}, []
    for number, cells in sheet.rows.items():
        if cells == sheet.header or (cells[0].startswith("#") and not any(cells[3:])):
            continue
        if any(cells[len(columns) :]):
            faults.append(
                f"row {number}: more cells than headings; "
                f"put quotes around a cell that holds {sheet.separator!r}"
            )
        else:
            rows[number] = dict(zip(columns, cells + [""] * len(columns), strict=False))
    mark = sheet.decimal_mark(
        [split_unit(row[key])[0] for row in rows.values() for key in row if key.endswith("_kw")]
    )
    stated = []
    for number, row in rows.items():
        try:
            if row.get("format_version"):
                version = _number(row, "format_version", mark)
                refuse_newer_format({"format_version": int(version)}, source)
            stated.append(_read_row(number, row, mark))
        except ValueError as error:
            faults.append(f"row {number}: {error}")
    refuse(source, faults)
    if not stated:
        raise InputError(f"{source} has no row under its header.")
    return stated


def site_finder(names: Iterable[str]) -> Callable[[str], list[str]]:
    """The names that a cell may mean. A spreadsheet turns 1.10 into 1.1, and 007 into 7."""
    by_text: dict[str, list[str]] = {}
    by_value: dict[float | None, list[str]] = {}
    for name in names:
        by_text.setdefault(_plain(name), []).append(name)
        if (value := _as_number(name)) is not None:
            by_value.setdefault(value, []).append(name)

    def find(cell: str) -> list[str]:
        alike = by_text.get(_plain(cell)) or by_value.get(_as_number(cell), [])
        return [cell] if cell in alike else alike

    return find


def refuse(source: str, faults: list[str]) -> None:
    """Raises `InputError` if there are any."""
    if len(faults) > _MOST_FAULTS:
        faults = [*faults[:_MOST_FAULTS], f"and {len(faults) - _MOST_FAULTS:,} more"]
    if faults:
        raise InputError(("\n  " if len(faults) > 1 else " ").join([f"{source}:", *faults]))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{Decimal(str(value)).quantize(_STEP_KW, context=_DOWNWARDS):z}"
    return text_cell(str(value))


def _column(heading: str) -> str:
    """`Export limit (kW)` is `export_limit_kw`. Empty for a column that is not ours."""
    return _BY_LETTERS.get(re.sub(r"[\W_]", "", heading.casefold()), "")


def _read_row(number: int, row: dict[str, str], mark: str | None) -> Stated:
    time_s, export_kw, import_kw = (_number(row, key, mark) for key in ("time_s", *_LIMITS))
    if not time_s.is_integer():
        raise ValueError(f"time_s: {row['time_s']!r} is not a whole number of seconds")
    if not row["site"]:
        raise ValueError("the site has no name")
    status = row.get("status", "").casefold()
    if "status" in row and status not in get_args(Status):
        raise ValueError(f"status: {status!r:.40} is none of {', '.join(get_args(Status))}")
    site, bus = read_text_cell(row["site"]), read_text_cell(row.get("bus", ""))
    return Stated(number, int(time_s), site, export_kw, import_kw, status, bus)


def _number(row: dict[str, str], column: str, mark: str | None) -> float:
    cell = row[column]
    number, unit = split_unit(cell) if column in _LIMITS else (cell, "")
    try:
        if not cell or cell.endswith("%"):
            raise ValueError("a percentage is not a limit" if cell else "the cell is empty")
        value = read_number(number, mark) * (factor_to("kW", unit) if unit else 1)
        if value < 0:
            raise ValueError(f"{cell!r} is negative; write it without a sign")
    except ValueError as error:
        raise ValueError(f"{column}: {error}") from None
    return value


def _plain(name: str) -> str:
    return plain_name(unicodedata.normalize("NFKC", name)).casefold()


def _as_number(name: str) -> float | None:
    with suppress(ValueError):
        if re.fullmatch(r"[\d.,]+(e[+-]?\d+)?", name, re.IGNORECASE):
            return float(name.replace(",", "."))
    return None
