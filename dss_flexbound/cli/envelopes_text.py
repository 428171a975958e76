"""Envelopes as a planner reads them."""

from collections.abc import Iterator
from pathlib import Path

from rich.console import Group, RenderableType
from rich.text import Text

from dss_flexbound.cli.command_line import command_of
from dss_flexbound.cli.text_parts import bullets, heading, pasteable, stacked, table
from dss_flexbound.core.results.envelope_folder import TABLE
from dss_flexbound.core.results.envelopes import FLOWS, Envelopes
from dss_flexbound.core.terms import other_notes
from dss_flexbound.report import envelope_wording as words
from dss_flexbound.report.site_limits import Comparison, SiteLimits

_MOST_LIMITS = 5
_COLOURS = {"secure": "green", "degraded": "yellow"}


def describe_envelopes(envelopes: Envelopes) -> Group:
    """What is allowed, what holds it back, and what another rule would give whom."""
    both = [SiteLimits.of(envelopes, flow) for flow in FLOWS]
    comparisons = [each for limits in both if (each := limits.by_rule())]
    terms = envelopes.terms
    return stacked(
        _verdict(envelopes),
        _allowed(both),
        bullets("Terms", [each.text for each in terms]),
        _limits("Limits that are reached", *words.binding_table(envelopes)),
        _limits("Limits that were relaxed", *words.relaxed_table(envelopes)),
        *map(_rules, comparisons),
        [Text("A site's loss is counted from the rule that gives it most.")] if comparisons else [],
        bullets("Notes", other_notes(envelopes.notes, terms)),
    )


def next_steps(envelopes: Envelopes, feeder: Path, report: Path) -> Iterator[RenderableType]:
    folder = report.parent
    yield Text(f"Wrote {folder / TABLE} and {report}.", no_wrap=True, overflow="ignore")
    if envelopes.passed:
        yield Text("To check them independently, and to write them for the devices:")
        yield pasteable(command_of("verify", feeder, folder))
        to_devices = "--format", "ieee2030.5", "--out", folder / "ieee2030.5"
        yield pasteable(command_of("export", feeder, folder, *to_devices))


def _verdict(envelopes: Envelopes) -> Iterator[RenderableType]:
    status = words.status_of(envelopes)
    colour = _COLOURS.get(status, "red")
    yield Text.assemble((envelopes.circuit, "bold"), ": ", (status, f"bold {colour}"))
    yield Text(words.heading_of(envelopes))


def _allowed(both: list[SiteLimits]) -> Iterator[RenderableType]:
    envelopes = both[0].envelopes
    unit, factor = words.unit_of(envelopes)
    rows = []
    for limits in both:
        allowed, capacity = limits.limit_kw.sum() * factor, limits.capacity_kw.sum() * factor
        figures = [f"{allowed:,.1f}", f"{capacity:,.1f}", words.percent(allowed, capacity)]
        rows.append([limits.flow, *figures])
    yield table(["", f"allowed {unit}", f"capacity {unit}", "share"], rows, "lrrr")
    yield Text()
    yield from map(Text, words.meaning_of(envelopes))
    for limits in both:
        if text := words.held_back(limits):
            yield Text(f"{limits.flow.title()}: {text}")


def _limits(title: str, headers: list[str], rows: list[list[str]]) -> Iterator[RenderableType]:
    if rows:
        yield heading(title)
        yield table(headers, rows[:_MOST_LIMITS], "llrr")
    if rest := len(rows[_MOST_LIMITS:]):
        yield Text(f"and {rest:,} more; see the report", style="dim")


def _rules(comparison: Comparison) -> Iterator[RenderableType]:
    envelopes, flow = comparison.source.envelopes, comparison.source.flow
    rows = [
        [
            cost.rule,
            f"{cost.total_kw:,.1f}",
            f"{cost.least_kw:,.2f}",
            f"{cost.least_share:.0%}",
            cost.losers or "nobody",
        ]
        for cost in words.costs_of(comparison, most_named=1)
    ]
    when = words.at_time(envelopes, comparison.interval)
    yield heading(f"What each rule costs in {flow}{when}")
    yield table(["rule", "total kW", "least kW", "least share", "who loses most"], rows, "lrrrl")
