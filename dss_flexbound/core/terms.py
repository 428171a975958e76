"""The conditions on which a promise rests."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import ValidationError, ValidatorFunctionWrapHandler, WrapValidator

from dss_flexbound.core.validation import OpenRecord

_Derived = Literal[
    "setpoints",
    "direction",
    "device_limits",
    "held_controls",
    "live_controls",
    "loosened_limits",
    "uncertainty",
    "unwatched",
    "unproved",
    "forecast",
]
"""The kinds of term that may follow from the fields of a result or of envelopes."""
Kind = Literal[
    _Derived, "assumed", "held", "unknown", "left_out", "overloaded", "jump", "unfinished_check"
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


def _keep_conditions(notes: Any, validate: ValidatorFunctionWrapHandler) -> tuple[str, ...]:
    """Pydantic would make each a plain string."""
    texts: tuple[str, ...] = validate(notes)
    if not isinstance(notes, list | tuple):
        return texts
    return tuple(n if isinstance(n, Condition) else t for n, t in zip(notes, texts, strict=True))


Notes = Annotated[tuple[str, ...], WrapValidator(_keep_conditions)]


def terms_in(notes: Iterable[str]) -> tuple[Term, ...]:
    """The terms among some notes, each once."""
    return tuple(dict.fromkeys(each.term for each in notes if isinstance(each, Condition)))


def other_notes(notes: Iterable[str], terms: Iterable[Term]) -> list[str]:
    """The notes that are none of these terms."""
    told = {term.text for term in terms}
    return [each for each in notes if each not in told]


def with_conditions(data: Any) -> Any:
    """The fields of a file, in which the notes that its `terms` list are conditions again.

    Its other terms followed from its fields, which may have been edited, so they are derived anew.
    """
    if not (isinstance(data, Mapping) and isinstance(data.get("terms"), list | tuple)):
        return data
    notes = data.get("notes", ())
    if not (isinstance(notes, list | tuple) and all(isinstance(each, str) for each in notes)):
        return data
    conditions: dict[str, str] = {}
    for entry in data["terms"]:
        with suppress(ValidationError):
            term: Any = Term.model_validate(entry)
            if term.text in notes or term.kind not in get_args(_Derived):
                conditions[term.text] = Condition(term.text, term.kind, term.names)
    found = [conditions.get(each, each) for each in notes]
    return {**data, "notes": [*found, *(each for each in conditions.values() if each not in notes)]}
