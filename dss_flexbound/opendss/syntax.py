"""The text of OpenDSS commands: how it splits into names and values, and how it is written."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from dss_flexbound.core.errors import InputError

Settings = dict[str, float | str]
"""OpenDSS applies them in this order."""

_PLAIN = re.compile(r"[\w.-]+")
_QUOTES = {'"': '"', "'": "'", "[": "]", "{": "}", "(": ")"}
_SYNTAX = re.compile(r"""[\s,=!/"'[{(]""")
# A quote that is left open runs to the end of the line.
_TOKEN = re.compile(
    r"""[ \t]*("[^"]*"?|'[^']*'?|\[[^]]*]?|\{[^}]*}?|\([^)]*\)?|(?:[^ \t,=!/]+|/(?!/))*)"""
    r"[ \t]*([,=]|!.*|//.*|)"
)


@dataclass(frozen=True)
class Field:
    """`name=value`, or a value alone."""

    name: str
    """In lower case."""
    written: str
    """The value with its quotes."""

    @property
    def value(self) -> str:
        return _unquoted(self.written)

    def __str__(self) -> str:
        if not self.name:
            return self.written
        return f"{quoted(self.name) if _SYNTAX.search(self.name) else self.name}={self.written}"


def fields(line: str) -> list[Field]:
    """Like OpenDSS, stop at a comment or at the first empty value."""
    found, tokens = [], _tokens(line)
    for token, delimiter in tokens:
        if delimiter == "=":
            field = Field(_unquoted(token).lower(), next(tokens, ("", ""))[0])
        else:
            field = Field("", token)
        if not field.written:
            break
        found.append(field)
    return found


def quoted(path: Path | str) -> str:
    """OpenDSS has no escapes, but five kinds of quotes."""
    text = str(path)
    for opening, closing in _QUOTES.items():
        if closing not in text:
            return f"{opening}{text}{closing}"
    raise InputError(f"OpenDSS cannot read the path {path}. Rename it without quotes or brackets.")


def edit_command(element: str, settings: Settings) -> str:
    return f"Edit {word(element)} {_written(settings)}"


def new_command(element: str, settings: Settings) -> str:
    return f"New {word(element)} {_written(settings)}"


def word(name: str) -> str:
    """A name as one value: in quotes, unless it is plain."""
    return name if _PLAIN.fullmatch(name) else quoted(name)


def array(values: Iterable[float | str]) -> str:
    """Of numbers or names."""
    inner = " ".join(word(each) if isinstance(each, str) else _text(each) for each in values)
    return quoted(inner) if "]" in inner else f"[{inner}]"


def items(array_text: str) -> list[str]:
    """The values in an array as the engine reports it: between commas, or else between blanks."""
    inner = array_text.strip("[]() ")
    parts = (part.strip(' "') for part in inner.split("," if "," in inner else None))
    return list(filter(None, parts))


def numbers(array_text: str) -> list[float]:
    return [float(each) for item in items(array_text) for each in item.split()]


def is_yes(text: str) -> bool:
    return text[:1].lower() in ("y", "t")


def command_lines(text: str) -> list[tuple[int, str]]:
    """The lines that are neither blank nor comments, with their numbers."""
    # Joined files carry byte-order marks, and pasted text carries no-break spaces.
    text = text.replace("\ufeff", "").replace("\xa0", " ")
    found, in_block = [], False
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        if in_block or line.startswith("/*"):
            in_block = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            found.append((number, line))
    return found


def _written(settings: Settings) -> str:
    return " ".join(f"{name}={_text(value)}" for name, value in settings.items())


def _text(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:z.12g}"


def _tokens(line: str) -> Iterator[tuple[str, str]]:
    return ((match[1], match[2]) for match in _TOKEN.finditer(line))


def _unquoted(token: str) -> str:
    return token[1:].removesuffix(_QUOTES[token[0]]) if token[:1] in _QUOTES else token
