"""Wording for remarks about many elements at once."""

from collections.abc import Iterable, Sequence

_SHOWN = 3


def listed(names: Sequence[str]) -> str:
    """The first few names, and how many follow."""
    shown, rest = ", ".join(names[:_SHOWN]), len(names) - _SHOWN
    return f"{shown} and {rest} more" if rest > 0 else shown


def note(remark: str, names: Sequence[str]) -> list[str]:
    """One note, or none if it concerns nothing."""
    return [f"{remark}: {listed(names)}."] if names else []


def note_where(remark: str, names: Sequence[str], concerned: Iterable[bool]) -> list[str]:
    """`concerned` may cover only the first of the names."""
    return note(remark, [name for name, flag in zip(names, concerned, strict=False) if flag])
