"""Rows as CSV, written plainly and read back however a spreadsheet has saved them."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.sheet import Sheet, read_number, read_text_cell, text_cell
from dss_flexbound.core.io.text import read_text
from dss_flexbound.sweep.case import Row

if TYPE_CHECKING:
    from pandas import DataFrame

Cells = dict[str, Any]
"""A line by column. Unlike a `Row`, it can hold whatever a user has added."""

COLUMNS = tuple(Row.model_fields)
_DTYPES = {float: "float64", int: "Int64", bool: "boolean"}
_NUMBERS = {
    name: _DTYPES[kind]
    for name, field in Row.model_fields.items()
    for kind in get_args(field.annotation) or [field.annotation]
    if kind in _DTYPES
}
_HEADER_START = ",".join(COLUMNS[: COLUMNS.index("version") + 1]).encode()
"""The same in every release."""
_WHOLE_ID = re.compile(rb"id-[0-9a-f]{16}")


def columns_of(lines: Iterable[Cells]) -> list[str]:
    """Ours, with those that a user has added before the last."""
    added = {name: None for line in lines for name in line if name not in COLUMNS}
    return [*COLUMNS[:-1], *added, COLUMNS[-1]]


def as_csv(lines: Iterable[Cells], columns: Sequence[str], *, header: bool) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([map(_cell, columns)] if header else [])
    writer.writerows([_cell(line.get(name)) for name in columns] for line in lines)
    return text.getvalue().encode()


def read_lines(path: Path) -> list[Cells]:
    """The lines of a table, if there is one. Cells that hold no number stay text."""
    if not path.exists() or not (text := read_text(path, "table")).strip():
        return []
    try:
        sheet = Sheet.find(text, lambda cell: cell.casefold() == COLUMNS[-1])
    except csv.Error:
        sheet = None
    if sheet is None:
        raise InputError(
            f"{path} is not a sweep's table, or has lost its {COLUMNS[-1]} column. "
            "Move it away, or choose another --out."
        )
    names = [
        name.casefold() if name.casefold() in COLUMNS else read_text_cell(name)
        for name in sheet.header
    ]
    lines = [
        {
            (names[place] if place < len(names) else "") or f"column {place + 1}": cell
            for place, cell in enumerate(cells)
            if cell
        }
        for cells in sheet.rows.values()
    ]
    mark = sheet.decimal_mark([line[name] for line in lines for name in _NUMBERS if name in line])
    return [{name: _value(name, cell, mark) for name, cell in line.items()} for line in lines]


def drop_torn_line(path: Path) -> None:
    """Remove what a sweep was writing when it was stopped, which may end within a character."""
    if not path.is_file():
        return
    with path.open("rb+") as file:
        whole, newline, last = file.read().rpartition(b"\n")
        ours = whole.startswith(_HEADER_START) and b"\r" not in whole
        if ours and last and not _WHOLE_ID.search(last):
            file.truncate(len(whole + newline))


def row_of(line: Cells) -> Row | None:
    """None if the line has lost its figures, or holds something else in their place."""
    try:
        row = Row.model_validate({name: line[name] for name in COLUMNS if name in line})
    except ValueError:
        return None
    figures = [getattr(row, name) for name in COLUMNS if name.startswith(("dp_", "width", "avail"))]
    return row if row.status == "failed" or None not in figures else None


def as_frame(rows: Iterable[Row]) -> "DataFrame":
    from pandas import DataFrame

    return DataFrame([row.model_dump() for row in rows], columns=COLUMNS).astype(_NUMBERS)


def _cell(value: Any) -> str:
    if value is None or isinstance(value, str):
        return text_cell(value or "")
    # Truth is 1 or 0, as spreadsheets translate the words.
    return f"{value:z.12g}"


def _value(name: str, cell: str, decimal_mark: str | None) -> str | float:
    if name in _NUMBERS:
        try:
            number = read_number(cell, decimal_mark)
        except ValueError:
            pass
        else:
            return number / 100 if cell.endswith("%") else number
    return read_text_cell(cell)
