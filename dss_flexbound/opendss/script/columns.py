"""The numbers in a profile's text file, as they were meant and as OpenDSS takes them.

OpenDSS splits a row at commas and blanks, and takes an empty cell or row for zero.
"""

import csv
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from dss_flexbound.core.io.sheet import Sheet, read_number

_AS_OPENDSS, _WHOLE_ROW = "opendss", "row"
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_ONE_PLAIN_COLUMN = re.compile(r"(?:[ \t]*+[0-9.eE+-]++[ \t]*+\n)++")
_PLAIN_CELLS = re.compile(rf"(?:{_NUMBER.pattern}\n)++", re.ASCII)
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*$', re.IGNORECASE)
_OPENDSS_SPLIT = re.compile(r"[ \t]*,[ \t]*|[ \t]+")
_EMPTY_ROW = re.compile(r"""[\s,;|"]*$|\s*(!|//|# )""")
_NO_VALUE = re.compile(r"#?n/?a|nan|null|none|[+-]?inf|-+|#\w+.*[!?]", re.IGNORECASE)


@dataclass(frozen=True)
class Use:
    """What a command reads of a file."""

    columns: tuple[int, ...]
    """From 0."""
    points: int | None
    header: bool = False
    names_column: bool = False


@dataclass(frozen=True)
class Columns:
    count: int
    """How many rows of numbers the file has, or at least as many as are read."""
    rows: list[list[float]] | None = None
    """None if OpenDSS reads them right."""
    line: int = 0
    """The first that OpenDSS would misread, or that has the fault."""
    fault: str = ""
    """Why it cannot be told what was meant."""


class _Row(NamedTuple):
    line: int
    cells: list[str]
    values: list[float] | str
    """Of the wanted columns, or why there are none."""


class TextTable:
    """One file. Many shapes may each read a column of it."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._split: dict[str, list[list[str]]] = {}

    def read(self, use: Use, has_more_columns: Callable[[], bool]) -> Columns:
        """`has_more_columns` says whether the model reads any but the first."""
        if use.columns == (0,) and _ONE_PLAIN_COLUMN.fullmatch(self._text):
            return Columns(self.last_line - use.header)
        if use.columns != (0,) and (line := self._overlong_line(use)):
            fault = (
                "This row has more cells than others. If a comma is a decimal mark, write a point."
            )
            return Columns(self.last_line - use.header, None, line, fault)
        if self._is_plain(use):
            return Columns(self.last_line - use.header)
        own = self._rows(_AS_OPENDSS, use)
        readings = {each: self._rows(each, use) for each in self._separators(use)}
        # The first among equals, so OpenDSS's own unless there are signs of another.
        separator = max(readings, key=lambda each: sum(map(_is_read, readings[each])))
        meant = self._chosen(readings[separator], use)
        wrong = _first_difference(own, meant.rows or [])
        if separator == _WHOLE_ROW and wrong and (doubt := _two_numbers(own)):
            if has_more_columns() or (use.names_column and not _shows_one_number(own)):
                meant = self._chosen(own, use)
                wrong = _first_difference(own, meant.rows or [])
            elif not _shows_one_number(own):
                fault = (
                    f"{self._lines[doubt.line - 1][:40]!r} may be one number or two. Write decimal "
                    "points and no thousands marks, or name the `column`."
                )
                return replace(meant, line=doubt.line, fault=fault)
        if meant.fault:
            return meant
        return replace(meant, line=wrong) if wrong else Columns(meant.count)

    @property
    def last_line(self) -> int:
        return self._text.count("\n")

    @cached_property
    def _lines(self) -> list[str]:
        return self._text.replace("\ufeff", "").split("\n")[:-1]

    @cached_property
    def _declared(self) -> str:
        found = _DECLARED.match(self._lines[0])
        return found[1] if found and found[1] != '"' else ""

    @cached_property
    def _foreign(self) -> list[str]:
        """The separators of a file with other conventions than OpenDSS's, if it has any sign."""
        text = self._text
        found = [each for each in ";|" if each in text]
        if re.search(r"\d,\d", text) and not re.search(r"\d\.\d+,\d+\.|,\d+\.\d", text):
            found += [each for each in "\t " if re.search(rf"\S{each}+-?\d", text)]
        return found

    def _overlong_line(self, use: Use) -> int:
        """Where only whole numbers stand between commas, in rows of different lengths; or 0."""
        if "." in self._text:
            return 0
        numbered = enumerate(self._lines[use.header :], 1 + use.header)
        commas = {
            n: line.count(",") for n, line in numbered if re.fullmatch(r"-?\d+(,-?\d+)+", line)
        }
        least = min(commas.values(), default=0)
        return next((n for n, count in commas.items() if count > least >= max(use.columns)), 0)

    def _is_plain(self, use: Use) -> bool:
        """Whether the cells are numbers, with no sign of another reading. Most files end here."""
        rows = self._cells(_AS_OPENDSS)[use.header :]
        if self._declared or self._foreign or min(map(len, rows), default=0) <= max(use.columns):
            return False
        if use.columns == (0,):
            first = _cells(self._lines[use.header], _WHOLE_ROW)
            if not isinstance(_values(first, ".", plain=False), str):
                return False
        cells = (row[k] for row in rows for k in use.columns)
        return bool(_PLAIN_CELLS.fullmatch("\n".join(cells) + "\n"))

    def _separators(self, use: Use) -> Iterator[str]:
        if self._declared not in ("", ","):
            yield self._declared
            return
        yield from (each for each in self._foreign if each != " ")
        yield from [_WHOLE_ROW] * (use.columns == (0,))
        yield from [" "] * (" " in self._foreign)
        yield _AS_OPENDSS
        yield from [each for each in "\t," if each in self._text and self._is_ornate]

    @cached_property
    def _is_ornate(self) -> bool:
        return bool(re.search(r"[^\d.eE+\-,\n]", self._text))

    def _cells(self, separator: str) -> list[list[str]]:
        if separator not in self._split:
            self._split[separator] = [_cells(line, separator) for line in self._lines]
        return self._split[separator]

    def _rows(self, separator: str, use: Use) -> list[_Row]:
        is_own = separator == _AS_OPENDSS
        start = use.header + (bool(self._declared) and not is_own)
        rows = self._cells(separator)[start:]
        wanted = [[cells[k] if k < len(cells) else "" for k in use.columns] for cells in rows]
        every = [cell for cells in wanted for cell in cells]
        sheet = Sheet("," if separator == _WHOLE_ROW else separator, [], {})
        mark = "." if is_own else sheet.decimal_mark(every)
        return [
            _Row(line, cells, _values(own, mark, is_own))
            for line, (cells, own) in enumerate(zip(rows, wanted, strict=True), start + 1)
        ]

    def _chosen(self, rows: list[_Row], use: Use) -> Columns:
        """Skip titles and empty rows, unless they may stand for missing values."""
        read = list(filter(_is_read, rows))
        points = use.points or len(read)
        first, last = read[0].line if read else len(self._lines), len(self._lines)
        last = read[points - 1].line if 0 < points <= len(read) else last
        gaps = [row for row in rows if row.line <= last and not _is_read(row)]
        inner = [row for row in gaps if row.line > first]
        faulty = [row for row in inner if not _EMPTY_ROW.match(self._lines[row.line - 1])]
        faulty = [row for row in gaps if row.line < first and _lacks_value(row, use)] + faulty
        double_spaced = all(row.line == first + 2 * k for k, row in enumerate(read))
        if not read or len(read) < points or (len(read) != use.points and not double_spaced):
            faulty = faulty or inner or (gaps[-1:] if len(read) < max(points, 1) else [])
        values = [row.values for row in read[:points] if not isinstance(row.values, str)]
        if faulty:
            return Columns(len(read), values, faulty[0].line, str(faulty[0].values))
        return Columns(len(read), values)


def _cells(line: str, separator: str) -> list[str]:
    if separator == _AS_OPENDSS:
        bare = re.split("!|//", line, maxsplit=1)[0] if "!" in line or "/" in line else line
        cells = _OPENDSS_SPLIT.split(bare.strip(" \t"))
        return [re.sub(r'^"(.*)"$', r"\1", each) for each in cells] if '"' in line else cells
    if separator == _WHOLE_ROW:
        return [line.strip().rstrip(",").strip('"')]
    with suppress(csv.Error):
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        return [cell.strip() for cell in cells]
    return [line]


def _values(cells: list[str], mark: str | None, plain: bool) -> list[float] | str:
    values = []
    for cell in cells:
        if not cell:
            return "A value is missing, and OpenDSS would take it for 0. Fill it in."
        if (plain and not _NUMBER.fullmatch(cell)) or "%" in cell:
            return f"{cell[:40]!r} is not a number. Write one, with a decimal point and no unit."
        try:
            values.append(float(cell) if plain else read_number(cell, mark))
        except ValueError as error:
            return f"{error}."
    return values


def _is_read(row: _Row) -> bool:
    return not isinstance(row.values, str)


def _lacks_value(row: _Row, use: Use) -> bool:
    """Whether a row above the first number is one of data, and no title."""
    cells = [row.cells[k] if k < len(row.cells) else "" for k in use.columns]
    if any(_NO_VALUE.fullmatch(cell) or re.fullmatch(r"[\d.,]+ ?%", cell) for cell in cells):
        return True
    return bool(_NUMBER.fullmatch(next(filter(None, row.cells), "")))


def _first_difference(own: list[_Row], meant: list[list[float]]) -> int:
    """The line, or 0."""
    return next((row.line for row, each in zip(own, meant, strict=False) if row.values != each), 0)


def _two_numbers(own: list[_Row]) -> _Row | None:
    return next((row for row in own if _is_read(row) and any(row.cells[1:])), None)


def _shows_one_number(own: list[_Row]) -> bool:
    """Whether rows that OpenDSS would cut in two cannot well be two columns."""
    rows = [list(filter(None, row.cells)) for row in own if _is_read(row)]
    return (
        len(set(map(len, rows))) > 1
        or any(re.match(r"0\d", cell) for cells in rows for cell in cells[1:])
        or {cells[0].lstrip("+-") for cells in rows} <= {"0", "1"}
    )
