"""The conditions on which a promise rests."""

from collections.abc import Iterable
from typing import Literal, Self

from dss_flexbound.core.validation import OpenRecord

Kind = Literal[
    "setpoints",
    "direction",
    "device_limits",
    "held_controls",
    "held",
    "unknown",
    "left_out",
    "loosened_limits",
    "uncertainty",
    "unwatched",
    "overloaded",
    "jump",
    "unfinished_check",
    "forecast",
]


class Term(OpenRecord):
    """One condition of a promise, or one thing that it does not cover."""

    kind: str
    """A `Kind`. Later releases may add more."""
    text: str
    names: tuple[str, ...] = ()
    """All the elements, nodes or settings that it concerns."""


class Condition(str):
    """A note that is also a term of the promise."""

    term: Term

    def __new__(cls, text: str, kind: Kind, names: Iterable[str] = ()) -> Self:
        note = super().__new__(cls, text)
        note.term = Term(kind=kind, text=text, names=tuple(names))
        return note

    def __getnewargs__(self) -> tuple[str, str, tuple[str, ...]]:  # type: ignore[override]
        return self.term.text, self.term.kind, self.term.names


def terms_in(notes: Iterable[str]) -> tuple[Term, ...]:
    """The terms among some notes, each once."""
    return tuple(dict.fromkeys(each.term for each in notes if isinstance(each, Condition)))
