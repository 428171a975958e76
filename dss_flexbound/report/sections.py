"""The parts that a page is made of."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from dss_flexbound.core.results.envelopes import Envelopes
from dss_flexbound.core.results.result import Result
from dss_flexbound.report.answer import Side
from dss_flexbound.report.plates import Plate
from dss_flexbound.report.wording import counted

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
    terms: Sequence[str] = ()
    more_terms: Sequence[str] = ()
    """They are folded away."""
    facts: dict[str, str] = field(default_factory=dict)
    plates: Iterable[Plate] = ()
    notes: Iterable[str] = ()
    tables: Iterable[Table] = ()


def origin_of(source: Result | Envelopes) -> dict[str, str]:
    """Which model was solved, and when, by label."""
    model, day = source.model, source.solved_on
    if model is None:
        facts = {"Model": "a live circuit" if day else "not recorded"}
    else:
        others = f", with the {counted(model.files - 1, 'file')} that it reads" * (model.files > 1)
        facts = {"Model": model.path + others, "SHA-256": model.sha256}
    return facts | {"Solved on": day or "not recorded"}


def tables_of(*contents: tuple[str, Sequence[str], list[list[str]]]) -> list[Table]:
    """From the title, header and rows of each. Empty ones are left out, and long ones are cut."""
    return [
        Table(f"{title} ({len(rows):,})", header, rows[:_MOST_ROWS], len(rows[_MOST_ROWS:]))
        for title, header, rows in contents
        if rows
    ]
