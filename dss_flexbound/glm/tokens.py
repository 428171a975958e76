"""A .glm file as tokens, after its comments, macros and includes."""

import operator
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.text import read_text

_CODE = re.compile(r"""(?:"[^"]*"|'[^']*'|://|[^/]|/(?!/))*""")
_TOKEN = re.compile(r""""[^"]*"|'[^']*'|[{};]|[^\s{};]+""")
_MACRO = re.compile(r"\$\{([^${}]*)\}")
_DIRECTIVE = re.compile(r"#\s*(\w*)\s*(.*)")
_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "<": operator.lt,
    ">": operator.gt,
}
_HARMLESS = ("print", "warning", "debug", "verbose", "option", "setenv")
# Macros and includes can multiply one another without end.
_LONGEST_MACRO, _MOST_FILES, _DEEPEST = 10_000, 2_000, 50


class Place(NamedTuple):
    path: Path
    line: int

    def __str__(self) -> str:
        return f"{self.path}, line {self.line}"

    def error(self, message: str) -> InputError:
        return InputError(f"{self}: {message}")


class Token(NamedTuple):
    text: str
    """With its quotes, if it has any."""
    place: Place


def unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'" else text


class Scanner:
    """Reads a file and those it includes. It never runs what a file asks it to."""

    def __init__(self) -> None:
        self.macros: dict[str, str] = {}
        self.notes: list[str] = []
        self._reading: list[Path] = []
        self._files_read = 0

    def scan(self, path: Path) -> Iterator[Token]:
        lines = read_text(path, "GridLAB-D file").split("\n")
        self._reading.append(path)
        self._files_read += 1
        conditions: list[tuple[bool, Place]] = []
        for number, line in enumerate(lines, start=1):
            if "//" in line and (code := _CODE.match(line)):
                line = code[0]
            line, place = line.strip(), Place(path, number)
            active = all(holds for holds, _ in conditions)
            if directive := _DIRECTIVE.fullmatch(line):
                name, rest = directive.groups()
                if name in ("if", "ifdef", "ifndef", "ifexist"):
                    conditions.append((active and self._holds(name, rest, place), place))
                elif name in ("else", "endif"):
                    if not conditions:
                        raise place.error(f"This #{name} has no #if. Remove it.")
                    holds, start = conditions.pop()
                    conditions += [(not holds, start)] if name == "else" else []
                elif active:
                    yield from self._obey(name, rest, place)
            elif active:
                for text in _TOKEN.findall(self._expand(line, place)):
                    yield Token(text, place)
        if conditions:
            raise conditions[-1][1].error("This #if never ends. Add #endif.")
        self._reading.pop()

    def _expand(self, text: str, place: Place) -> str:
        def value(match: re.Match[str]) -> str:
            if match[1] not in self.macros:
                raise place.error(f"{match[0]} has no value. Add `#define {match[1]}=...` above.")
            return self.macros[match[1]]

        return _MACRO.sub(value, text) if "${" in text else text

    def _holds(self, name: str, rest: str, place: Place) -> bool:
        rest = self._expand(rest, place)
        if name == "ifexist":
            return self._find(rest, place) is not None
        if name != "if":
            return (rest in self.macros) == (name == "ifdef")
        for sign, compare in _COMPARISONS.items():
            if sign in rest:
                left, right = (unquoted(side.strip()) for side in rest.split(sign, 1))
                left = self.macros.get(left, left)
                try:
                    return compare(float(left), float(right))
                except ValueError:
                    return compare(left, right)
        raise place.error("Cannot read this #if. Write a comparison, such as `#if NAME==1`.")

    def _obey(self, name: str, rest: str, place: Place) -> Iterator[Token]:
        if name in ("set", "define"):
            key, _, value = self._expand(rest, place).partition("=")
            if len(value) > _LONGEST_MACRO:
                raise place.error(f"The value is over {_LONGEST_MACRO} characters. Shorten it.")
            self.macros[key.strip()] = unquoted(value.strip().removesuffix(";"))
        elif name == "undef":
            self.macros.pop(rest, None)
        elif name == "include":
            yield from self._include(self._expand(rest, place), place)
        elif name == "error":
            raise place.error(f"The file stops itself with `#error {rest}`.")
        elif name not in _HARMLESS:
            self.notes.append(f"{place}: #{name} was not carried out.")

    def _include(self, name: str, place: Place) -> Iterator[Token]:
        path = self._find(name, place)
        if path is None:
            raise place.error(f"The included file {name} does not exist. Check the path.")
        if any(path.samefile(other) for other in self._reading):
            raise place.error(f"{path} includes itself. Remove this #include.")
        if len(self._reading) >= _DEEPEST or self._files_read >= _MOST_FILES:
            raise place.error("There are too many includes. Join the files.")
        return self.scan(path)

    def _find(self, name: str, place: Place) -> Path | None:
        """Beside the including file, or beside the first, where GridLAB-D is usually run."""
        name = name.strip("\"'<>; \t").replace("\\", "/")
        for folder in (place.path.parent, self._reading[0].parent):
            try:
                if (folder / name).is_file():
                    return folder / name
            except OSError:
                continue
        return None
