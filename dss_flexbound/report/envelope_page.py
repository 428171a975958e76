"""What the report of envelopes holds."""

from collections.abc import Iterator
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from dss_flexbound.core.results.envelope_folder import TABLE, TERMS
from dss_flexbound.core.results.envelopes import FLOWS, Envelopes
from dss_flexbound.core.settings.fairness import RULES
from dss_flexbound.core.terms import other_notes
from dss_flexbound.report import envelope_wording as words
from dss_flexbound.report.answer import Side, Tone, Verdict
from dss_flexbound.report.plates import Plate
from dss_flexbound.report.sections import Section, origin_of, tables_of
from dss_flexbound.report.site_limits import Comparison, SiteLimits
from dss_flexbound.report.source import positions
from dss_flexbound.report.wording import alarms_in

_PROMISE = (
    "The promise: on the terms above, any use of the limits of a secure or degraded interval keeps "
    "what is watched within limits. It rests on a search for their worst use in OpenDSS, which is "
    "no proof."
)
_VERDICTS: dict[str, tuple[Tone, str]] = {
    "secure": ("good", "The envelopes are secure"),
    "degraded": ("fair", "The envelopes hold, with limits that were relaxed"),
    "unverified": ("bad", "The envelopes are not verified"),
    "infeasible": ("bad", "No secure envelopes were found"),
}
_EDITED = Verdict(
    "fair",
    "These limits are not checked",
    ("The table was edited, or comes from elsewhere. `dss-flexbound verify` checks it.",),
)


def content_of(envelopes: Envelopes, read_from: Path | None) -> dict[str, Any]:
    both = [SiteLimits.of(envelopes, flow) for flow in FLOWS]
    tables = tables_of(
        ("Limits that are reached", *words.binding_table(envelopes)),
        ("Limits that were relaxed", *words.relaxed_table(envelopes)),
        ("Sites, those held back most first", *_site_table(both)),
    )
    rule = f"The rule is {envelopes.fairness}. {RULES[envelopes.fairness]}"
    terms = envelopes.terms
    sections = [
        Section(
            "",
            rule,
            terms=[each.text for each in terms],
            facts=origin_of(envelopes),
            plates=_plates(both),
            notes=other_notes(envelopes.notes, terms),
            tables=tables,
        )
    ]
    sections += [_of_rules(each) for limits in both if (each := limits.by_rule())]
    return {
        "title": envelopes.circuit or "Envelopes",
        "heading": words.heading_of(envelopes),
        "verdict": _EDITED if read_from and _is_edited(read_from) else _verdict(envelopes),
        "sides": list(map(_side, both)),
        "sections": sections,
        "promise": _PROMISE,
    }


def _is_edited(path: Path) -> bool:
    """Whether the table differs from the one whose digest stands in the terms beside it."""
    table = path / TABLE if path.is_dir() else path.with_name(TABLE) if path.name == TERMS else path
    terms = table.with_name(TERMS)
    return (
        not terms.exists()
        or sha256(table.read_bytes()).hexdigest().encode() not in terms.read_bytes()
    )


def _verdict(envelopes: Envelopes) -> Verdict:
    tone, headline = _VERDICTS[words.status_of(envelopes)]
    if not envelopes.passed and any(each.passed for each in envelopes.intervals):
        headline = "Some intervals have no secure envelopes"
    if (alarms := alarms_in(envelopes.terms)) and tone == "good":
        tone, headline = "fair", f"{headline}, with a warning"
    return Verdict(tone, headline, (*words.meaning_of(envelopes), *alarms))


def _side(limits: SiteLimits) -> Side:
    unit, factor = words.unit_of(limits.envelopes)
    allowed, capacity = limits.limit_kw.sum() * factor, limits.capacity_kw.sum() * factor
    share = f"{words.percent(allowed, capacity)} of the sites' capacity of {capacity:,.1f} {unit}."
    return Side(
        title=f"{limits.flow.title()} allowed",
        figure=f"{allowed:,.1f} {unit}",
        share=share if capacity else f"No site can {limits.flow}.",
        cause=words.held_back(limits),
    )


def _plates(both: list[SiteLimits]) -> Iterator[Plate]:
    from dss_flexbound.report.envelope_day import plot_envelopes
    from dss_flexbound.report.site_map import plot_sites

    envelopes, able = both[0].envelopes, [each for each in both if each.capacity_kw.any()]
    order = ", from the source outwards" if envelopes.geography else ""
    draw = partial(plot_envelopes, envelopes)
    if len(envelopes.intervals) == 1:
        yield Plate("Each site's limits", f"A bar for each site{order}, on its capacity.", draw)
    else:
        yield Plate("All sites together", "The sum of the limits, on that of the capacities.", draw)
        for limits in able:
            title, one = f"{limits.flow.title()} limits", partial(draw, flow=limits.flow)
            yield Plate(f"{title} through time", f"A row for each site{order}.", one)
            if limits.held_back_kw.any():
                caption = "Dark where the network holds a site back. Grey where it has no capacity."
                yield Plate(f"{title} as shares of capacity", caption, partial(one, share=True))
    if envelopes.geography is None:
        return
    caption = "Each dot is a site, and its area grows with its capacity."
    if positions(envelopes.geography) is None:
        caption += " This is a diagram, because the model has no bus coordinates."
    for limits in able:
        when = words.at_time(envelopes, envelopes.intervals[limits.tightest])
        draw_map = partial(plot_sites, envelopes, flow=limits.flow)
        yield Plate(f"Map of {limits.flow}{when}", caption, draw_map)


def _of_rules(comparison: Comparison) -> Section:
    envelopes, flow = comparison.source.envelopes, comparison.source.flow
    costs = [
        f"{cost.rule}{' (used)' * (cost.rule == envelopes.fairness)}: {cost.total_kw:,.1f} kW. "
        f"Each site gets at least {cost.least_kw:,.2f} kW and {cost.least_share:.0%} of its "
        "capacity. " + (f"Losing most: {cost.losers}." if cost.losers else "No site loses.")
        for cost in words.costs_of(comparison, most_named=3)
    ]
    return Section(
        f"What each rule costs in {flow}{words.at_time(envelopes, comparison.interval)}",
        lead=f"The sites could {flow} {comparison.capacity_kw.sum():,.1f} kW. "
        "A site's loss is counted from the rule that gives it most.",
        plates=_rule_plates(comparison),
        notes=costs,
    )


def _rule_plates(comparison: Comparison) -> Iterator[Plate]:
    from dss_flexbound.report.envelope_day import draw_rules

    yield Plate(
        f"Each site's {comparison.source.flow} under each rule",
        "Dark where a rule holds a site back. Grey where it has no capacity.",
        partial(draw_rules, comparison),
    )


def _site_table(both: list[SiteLimits]) -> tuple[list[str], list[list[str]]]:
    unit, factor = words.unit_of(both[0].envelopes)
    allowed = np.array([each.limit_kw.sum(axis=1) for each in both]).T * factor
    capacity = np.array([each.capacity_kw.sum(axis=1) for each in both]).T * factor
    rows = []
    for k in np.argsort((allowed - capacity).sum(axis=1), kind="stable"):
        pairs = zip(allowed[k], capacity[k], strict=True)
        cells = [
            f"{part:,.{int(part < 100)}f} ({words.percent(part, whole)})" for part, whole in pairs
        ]
        rows.append([both[0].sites[k].name, *(cell.removesuffix(" (-)") for cell in cells)])
    return ["site", *(f"{each.flow} {unit}" for each in both)], rows
