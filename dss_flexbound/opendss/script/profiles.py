"""The data of shapes and curves, which OpenDSS misreads without a word."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from dss_flexbound.core.errors import InputError
from dss_flexbound.opendss.notes import note
from dss_flexbound.opendss.script.columns import TextTable, Use
from dss_flexbound.opendss.script.model_files import ModelFiles
from dss_flexbound.opendss.syntax import Field, array, is_yes, quoted

_SHAPES = ("loadshape", "tshape", "priceshape")
KINDS = (*_SHAPES, "xycurve", "growthshape")
_ARRAYS = ("mult", "pmult", "qmult", "hour", "temp", "price", "xarray", "yarray", "year")
_BYTES_A_NUMBER = {"sngfile": 4, "dblfile": 8}
_TABLES_KEPT = 4


@dataclass(frozen=True)
class _Size:
    points: int | None = 0
    """None if it is given by a formula."""
    has_hours: bool = False
    """Whether its points are uneven, so that a file gives the hour of each."""


class Profiles:
    """Follows the shapes and curves of one model, setting by setting."""

    def __init__(self, files: ModelFiles) -> None:
        self._files = files
        self._sizes: dict[str, _Size] = {}
        self._tables: dict[Path, TextTable] = {}
        self._misread: dict[str, None] = {}
        self._short: dict[str, None] = {}
        self._sizeless: dict[str, None] = {}
        self.faults: dict[str, str] = {}
        """Why a shape, named in full and in lower case, cannot be followed."""

    def notes(self) -> list[str]:
        misread = "Read as meant, but plain OpenDSS misreads them until you correct them"
        faulty = [f"{shape} ({why.partition(': ')[0]})" for shape, why in self.faults.items()]
        return [
            *note(misread, list(self._misread), "held"),
            *note("Fewer values than `npts`", list(self._short)),
            *note("OpenDSS reads no values, as no `npts` comes before them", list(self._sizeless)),
            *note("Their data has a fault, so no time series can follow them", faulty),
        ]

    def follow(self, element: str, field: Field) -> Field:
        """A setting that names no file. Decimal commas in an array become points."""
        key = element.lower()
        size = self._sizes.get(key, _Size())
        if field.name == "npts":
            self._sizes[key] = replace(size, points=_whole(field.value))
        elif field.name == "like":
            other = f"{key.partition('.')[0]}.{field.value.lower()}"
            self._sizes[key] = self._sizes.get(other, _Size(None))
            self.faults |= {key: self.faults[other]} if other in self.faults else {}
        elif field.name.endswith("interval"):
            self._sizes[key] = replace(size, has_hours=_whole(field.value) == 0)
        elif field.name in _ARRAYS:
            parts, count = field.value.split(), len(re.findall(r"[^\s,]+", field.value))
            is_decimal = all(re.fullmatch(r"[+-]?\d+(,\d+)?", each) for each in parts)
            if count > len(parts) == size.points and is_decimal:
                self._misread[f"{element} ({field.name})"] = None
                return Field(field.name, array(float(each.replace(",", ".")) for each in parts))
            self._count(element, count, f"{element} ({field.name} has {count} of {size.points})")
        return field

    def coordinates(self, element: str, points: str) -> list[Field]:
        """A curve's `Points` as its two arrays, since opendssdirect crashes on that property."""
        given = re.findall(r"[^\s,|]+", points)
        if not given or len(given) % 2 or "=" in points:
            raise InputError("`Points` needs pairs of numbers. Write those, or XArray and YArray.")
        count = min(len(given) // 2, self._sizes.get(element.lower(), _Size()).points or len(given))
        self._sizes[element.lower()] = _Size(count)
        x, y = (quoted(" ".join(given[start : 2 * count : 2])) for start in (0, 1))
        return [Field("npts", str(count)), Field("xarray", x), Field("yarray", y)]

    def copy(
        self, element: str, name: str, source: Field, options: Sequence[Field], folder: Path
    ) -> list[Field]:
        """The file that OpenDSS is to read for the property `name`, and the options for it."""
        files, size = self._files, self._sizes.get(element.lower(), _Size(None))
        width = 1
        if name == source.name:  # The file holds whole points.
            is_shape = element.lower().startswith(_SHAPES)
            width += (name == "pqcsvfile") + (size.has_hours or not is_shape)
        path = files.data_file(folder, source.value)
        if source.name in _BYTES_A_NUMBER:
            count = path.stat().st_size // (width * _BYTES_A_NUMBER[source.name])
            self._count(element, count, f"{path.name} (it has {count} of {size.points})")
            return [Field(source.name, quoted(files.copy(path, binary=True))), *options]
        found = self._table(path).read(
            _use(width, size.points, options), lambda: files.reads_later_column(path)
        )
        if found.fault:
            self._refuse(element, f"{path}, line {found.line}: {found.fault}")
        elif found.line:
            self._misread[f"{path.name} (line {found.line})"] = None
        where = f"{path.name} (it ends at line {self._table(path).last_line}"
        self._count(element, found.count, f"{where}, with {found.count} of {size.points})")
        if found.count < (size.points or 0):
            if found.count and name in ("mult", "pmult", source.name):  # OpenDSS shortens it.
                self._sizes[element.lower()] = replace(size, points=found.count)
            elif not found.fault:
                problem = (
                    f"The file ends, with {found.count} of the {size.points} values of {name}."
                )
                self._refuse(element, f"{path}, line {self._table(path).last_line}: {problem}")
        if found.rows is None:
            return [Field(source.name, quoted(files.copy(path))), *options]
        # Rows of one length, as `MemoryMapping` needs.
        rows = (",".join(f"{each:028.15f}" for each in row) for row in found.rows or [[0] * width])
        return [Field(source.name, quoted(files.write(path, "\n".join(rows) + "\n")))]

    def _table(self, path: Path) -> TextTable:
        if path not in self._tables:
            if len(self._tables) >= _TABLES_KEPT:
                del self._tables[next(iter(self._tables))]
            self._tables[path] = TextTable(self._files.copy(path).read_text(encoding="utf-8"))
        return self._tables[path]

    def _count(self, element: str, count: int, shortfall: str) -> None:
        points = self._sizes.get(element.lower(), _Size()).points
        if points == 0 and element.lower().startswith(_SHAPES):
            self._sizeless[element] = None
        elif points and count < points:
            self._short[shortfall] = None

    def _refuse(self, element: str, problem: str) -> None:
        """A curve may act in any power flow, and a shape only in a time series."""
        if not element.lower().startswith(_SHAPES):
            raise InputError(problem)
        self.faults.setdefault(element.lower(), problem)


def _use(width: int, points: int | None, options: Sequence[Field]) -> Use:
    use = Use(tuple(range(width)), points or None)
    for option in options:
        if option.name and "column".startswith(option.name):
            use = replace(use, columns=(max(_whole(option.value) or 1, 1) - 1,), names_column=True)
        elif option.name and "header".startswith(option.name):
            use = replace(use, header=is_yes(option.value))
    return use


def _whole(text: str) -> int | None:
    with suppress(ValueError):
        return int(number) if (number := float(text)).is_integer() and number >= 0 else None
    return None
