"""How OpenDSS splits a line into names and values."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from dss_flexbound.core.errors import InputError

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


def _tokens(line: str) -> Iterator[tuple[str, str]]:
    return ((match[1], match[2]) for match in _TOKEN.finditer(line))


def _unquoted(token: str) -> str:
    return token[1:].removesuffix(_QUOTES[token[0]]) if token[:1] in _QUOTES else token
