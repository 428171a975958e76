"""CSV as spreadsheets save it: cells, numbers in either notation, and text that stays text."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

_SEPARATORS = ",;\t|"
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_FORMULA_STARTS = tuple("=+-@\t\r'")
_LONGEST_NUMBER = 40
# By decimal mark. Thousands are set off by the other mark, a blank or an apostrophe.
_NOTATIONS = {
    mark: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|\d*)(?:[{mark}]\d*)?(?:e[+-]?\d+)?",
        re.ASCII | re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")


@dataclass(frozen=True)
class Sheet:
    separator: str
    header: list[str]
    rows: dict[int, list[str]]
    """Those below the header that hold anything, by their number in the file, from 1."""

    @classmethod
    def find(cls, text: str, is_key: Callable[[str], bool]) -> "Sheet | None":
        """The table under the first row with a cell that `is_key`. Raises `csv.Error`."""
        declared = _DECLARED.match(text)
        found, failure = [], None
        # One that the text lacks can find no more columns than the first does.
        likely = [each for each in _SEPARATORS if each in text or each == _SEPARATORS[0]]
        for separator in declared[1] if declared and declared[1] != '"' else likely:
            try:
                rows = dict(_rows(text, separator))
            except csv.Error as error:
                failure = failure or error
                continue
            if top := next((n for n, cells in rows.items() if any(map(is_key, cells))), None):
                found.append(cls(separator, rows[top], {n: rows[n] for n in rows if n > top}))
        if failure and not found:
            raise failure
        return max(found, key=lambda sheet: len(sheet.header), default=None)

    def decimal_mark(self, cells: list[str]) -> str | None:
        """The mark that these cells show the file to use; None if they leave it open."""
        marks = {mark for found in map(_readings, cells) if len(found) == 1 for mark in found}
        # Spreadsheets quote a number that holds the separator, whichever job its comma has.
        if not marks and self.separator == "," and not any("," in cell for cell in cells):
            return "."
        return marks.pop() if len(marks) == 1 else None


def read_number(cell: str, decimal_mark: str | None) -> float:
    """Raises `ValueError`, with the reason, unless the cell can mean only one number."""
    readings = _readings(cell)
    values = sorted(set(readings.values()))
    if not values:
        raise ValueError(f"{cell[:_LONGEST_NUMBER]!r} is not a number; write one without a unit")
    if len(values) == 1:
        return values[0]
    if decimal_mark is None:
        raise ValueError(
            f"{cell!r} is ambiguous: it may mean {values[0]:g} or {values[1]:g}; "
            "leave out the thousands mark, or add a fourth decimal"
        )
    return readings[decimal_mark]


def text_cell(text: str) -> str:
    """An apostrophe in front keeps a spreadsheet from taking text for a formula."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def read_text_cell(cell: str) -> str:
    """The inverse of `text_cell`."""
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != " ")
    for number, row in enumerate(reader, 1):
        cells = [cell.replace("\ufeff", "").replace("\u200b", "").strip() for cell in row]
        if any(cells):
            yield number, cells


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that fits it."""
    cell = cell.translate(_TYPOGRAPHY).removeprefix("'").removesuffix("%").strip()
    readings = {}
    for mark, notation in _NOTATIONS.items():
        if len(cell) <= _LONGEST_NUMBER and notation.fullmatch(cell):
            digits = re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(",", ".")
            if re.match(r"[+-]?\.?\d", digits) and math.isfinite(value := float(digits)):
                readings[mark] = value
    return readings
