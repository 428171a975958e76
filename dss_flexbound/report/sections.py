"""The parts that a page is made of."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from dss_flexbound.report.answer import Side
from dss_flexbound.report.plates import Plate

_MOST_ROWS = 200


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: list[list[str]]
    left_out: int = 0


@dataclass(frozen=True)
class Section:
    title: str
    lead: str = ""
    sides: Iterable[Side] = ()
    facts: dict[str, str] = field(default_factory=dict)
    plates: Iterable[Plate] = ()
    notes: Iterable[str] = ()
    tables: Iterable[Table] = ()


def tables_of(*contents: tuple[str, Sequence[str], list[list[str]]]) -> list[Table]:
    """From the title, header and rows of each. Empty ones are left out, and long ones are cut."""
    return [
        Table(f"{title} ({len(rows):,})", header, rows[:_MOST_ROWS], len(rows[_MOST_ROWS:]))
        for title, header, rows in contents
        if rows
    ]
