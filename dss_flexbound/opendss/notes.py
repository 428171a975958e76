"""Wording for remarks about many elements at once."""

from collections.abc import Iterable, Sequence

from dss_flexbound.core.terms import Condition, Kind

_SHOWN = 3


def listed(names: Sequence[str]) -> str:
    """The first few names, and how many follow."""
    shown, rest = ", ".join(names[:_SHOWN]), len(names) - _SHOWN
    return f"{shown} and {rest} more" if rest > 0 else shown


def note(remark: str, names: Sequence[str], kind: Kind | None = None) -> list[str]:
    """One note, or none if it concerns nothing. With a `kind`, it is a term of the promise."""
    if not names:
        return []
    text = f"{remark}: {listed(names)}."
    return [Condition(text, kind, names) if kind else text]


def note_where(
    remark: str, names: Sequence[str], concerned: Iterable[bool], kind: Kind | None = None
) -> list[str]:
    """A note on the names that are `concerned`, which may cover only the first of them."""
    return note(remark, [name for name, flag in zip(names, concerned, strict=False) if flag], kind)
