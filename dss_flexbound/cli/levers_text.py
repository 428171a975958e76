"""A comparison of levers as a planner reads it."""

from collections.abc import Iterator, Sequence

from rich.console import Group, RenderableType
from rich.text import Text

from dss_flexbound.cli.text_parts import bullets, heading, pasteable, stacked, table
from dss_flexbound.core.results.lever import Lever
from dss_flexbound.report.wording import heading_of, status_of


def describe_levers(rows: Sequence[Lever], commands: Sequence[str]) -> Group:
    """A table of the ranges, each lever's costs and command, and which to choose."""
    base = rows[0].result
    assert base is not None
    title = [
        Text.assemble((base.circuit, "bold"), ": which lever widens the range"),
        Text(heading_of(base)),
        Text(
            f"The devices could give {base.available_plus_kw:+z,.1f} "
            f"and {base.available_minus_kw:+z,.1f} kW."
        ),
    ]
    headers = ["lever", "up kW", "down kW", "share", "status", ""]
    return stacked(
        title,
        [table(headers, [_cells(row) for row in rows], "lrrrll")],
        *map(_costs, rows[1:], commands[1:]),
        bullets("Without a range", [f"{row.name}: {row.reason}" for row in rows if row.reason]),
        _conclusion(rows, commands),
    )


def _cells(row: Lever) -> list[str]:
    if row.result is None or row.share is None:
        return [row.name, "-", "-", "-", row.result.status if row.result else "see below", ""]
    up, down = f"{row.result.dp_plus_kw:+z,.1f}", f"{row.result.dp_minus_kw:+z,.1f}"
    return [row.name, up, down, f"{row.share:.0%}", status_of(row.result), "best" * row.is_best]


def _costs(row: Lever, command: str) -> Iterator[RenderableType]:
    if row.result and row.result.passed:
        lines = list(row.costs) or ["no cost shows in the result"]
        if not row.result.holds_after_controls:
            lines.append("the range is not shown to hold once regulators and capacitors react")
        yield from bullets(row.name, lines)
        yield pasteable(command)


def _conclusion(rows: Sequence[Lever], commands: Sequence[str]) -> Iterator[RenderableType]:
    best = next((place for place, row in enumerate(rows) if row.is_best), None)
    if best is None:
        yield heading("No lever gives a range that passes the check.")
    elif len(rows) == 1:
        yield heading("No limit holds the range back, so no lever was tried.")
    elif best == 0:
        yield heading("No lever widens the range by more than 1%.")
    else:
        yield heading(f"Best: {rows[best].name}, with {rows[best].share:.0%} of what is available.")
        yield pasteable(commands[best])
