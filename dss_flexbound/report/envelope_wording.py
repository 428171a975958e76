"""Envelopes in words, the same on the terminal and in a report."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.results.envelopes import Envelopes, Interval
from dss_flexbound.core.settings.fairness import Fairness
from dss_flexbound.core.settings.resource_rows import RowFinder
from dss_flexbound.opendss.monitored import quantity_of
from dss_flexbound.report.site_limits import ROUNDING_KW, Comparison, SiteLimits, share_of
from dss_flexbound.report.wording import alarms_in, clock, counted, limit_cells, option_words

_WHOLE = 0.999
_MOST_TIMES = 4


@dataclass(frozen=True)
class Cost:
    """What one fairness rule gives, and who would get more under another."""

    rule: Fairness
    total_kw: float
    least_kw: float
    least_share: float
    """With `least_kw`, of the sites that have any capacity. They need not be the same site's."""
    losers: str


def status_of(envelopes: Envelopes) -> str:
    """That of the interval which fared worst."""
    found = {each.status for each in envelopes.intervals}
    return next(s for s in ("infeasible", "unverified", "degraded", "secure") if s in found)


def meaning_of(envelopes: Envelopes) -> Iterator[str]:
    intervals = envelopes.intervals
    counts = Counter(each.status for each in intervals)
    if len(intervals) > 1:
        statuses = ", ".join(f"{count:,} {status}" for status, count in counts.most_common())
        yield f"{counted(len(intervals), 'interval')}: {statuses}."
    if any(each.passed for each in intervals):
        which = "The" if envelopes.passed else "In the secure and degraded intervals, the"
        yield (
            f"{which} limits passed the check in OpenDSS for any use of them, also with some "
            "sites exporting while others import."
        )
    if counts["degraded"]:
        yield "Degraded means that some limits of the network were relaxed."
    yield from _failures(envelopes)


def warnings_of(envelopes: Envelopes) -> Iterator[str]:
    """What must reach the user even where the output goes to a file."""
    yield from _failures(envelopes)
    yield from alarms_in(envelopes.terms)


def _failures(envelopes: Envelopes) -> Iterator[str]:
    failed = [each for each in envelopes.intervals if not each.passed]
    if failed and len(envelopes.intervals) == 1:
        yield f"The envelopes are {failed[0].status}: they promise nothing about the voltages."
    elif failed:
        times = _some([clock(each.time_s) for each in failed], _MOST_TIMES)
        yield f"No limits passed the check at {times}. Such an interval counts as allowing nothing."


def heading_of(envelopes: Envelopes) -> str:
    options, first, last = envelopes.options, envelopes.intervals[0], envelopes.intervals[-1]
    rows = map(RowFinder(options.resources or ()), first.setpoints)
    modes = {(row and row.mode) or options.mode for row in rows} or {options.mode}
    terms = [counted(len(envelopes.sites), "site"), f"{envelopes.fairness} rule"]
    if envelopes.follows_shapes:
        span = f"{clock(first.time_s)} to {clock(last.time_s + envelopes.step_s, is_end=True)}"
        terms.append(f"{span} in steps of {envelopes.step_s / 60:.4g} min")
    elif options.hour is not None:
        terms.append(f"at hour {options.hour:g}")
    return ", ".join([*terms, *option_words(options, modes, options.v_min_pu, options.v_max_pu)])


def at_time(envelopes: Envelopes, interval: Interval) -> str:
    """Such as " at 12:15"; empty where there is no other interval."""
    return f" at {clock(interval.time_s)}" if len(envelopes.intervals) > 1 else ""


def unit_of(envelopes: Envelopes) -> tuple[str, float]:
    """Of a sum over the intervals, and the factor that takes a sum of kW there."""
    return ("kWh", envelopes.step_s / 3600) if len(envelopes.intervals) > 1 else ("kW", 1.0)


def percent(limit: float, capacity: float) -> str:
    """A part does not read as the whole, unless it lacks only what the file rounds away."""
    if capacity <= ROUNDING_KW:
        return "-"
    share = limit / capacity
    return f"{min(share, 0.99) if share < _WHOLE else share:.0%}"


def held_back(limits: SiteLimits) -> str:
    """When and how many sites get less than their capacity."""
    envelopes, held_back_kw, at = limits.envelopes, limits.held_back_kw, limits.tightest
    if not held_back_kw.any():
        return "The network holds no site back." if limits.limit_kw.any() else ""
    count = np.count_nonzero(limits.capacity_kw[:, at] - limits.limit_kw[:, at] > ROUNDING_KW)
    what = f"{held_back_kw[at]:,.1f} kW at {counted(int(count), 'site')}"
    if len(envelopes.intervals) == 1:
        return f"The network holds back {what}."
    return (
        f"The network holds some back in {counted(int(np.count_nonzero(held_back_kw)), 'interval')}"
        f", and most{at_time(envelopes, envelopes.intervals[at])}: {what}."
    )


def binding_table(envelopes: Envelopes) -> tuple[list[str], list[list[str]]]:
    """The column headings, and a row for each limit that is reached, the most frequent first."""
    reached = [
        (each.time_s, e.name, e.limit, e.worst)
        for each in envelopes.intervals
        for e in each.binding
    ]
    return _by_limit(envelopes, reached, "worst")


def relaxed_table(envelopes: Envelopes) -> tuple[list[str], list[list[str]]]:
    """The same for the limits that are passed even with every site held at zero."""
    relaxed = [
        (each.time_s, e.name, e.limit, e.promised)
        for each in envelopes.intervals
        for e in each.at_risk
    ]
    return _by_limit(envelopes, relaxed, "promised instead")


def costs_of(comparison: Comparison, most_named: int) -> Iterator[Cost]:
    sites, limit_kw = comparison.source.sites, comparison.limit_kw
    shares = share_of(limit_kw, comparison.capacity_kw)
    lost_kw = limit_kw.max(axis=1, keepdims=True) - limit_kw
    for rule, kw, share, lost in zip(
        comparison.rules, limit_kw.T, shares.T, lost_kw.T, strict=True
    ):
        order = np.argsort(-lost, kind="stable")
        losers = [f"{sites[k].name} ({lost[k]:,.2f} kW)" for k in order if lost[k] > ROUNDING_KW]
        able = ~np.isnan(share)
        yield Cost(rule, kw.sum(), kw[able].min(), share[able].min(), _some(losers, most_named))


def _by_limit(
    envelopes: Envelopes, entries: list[tuple[int, str, str, float]], heading: str
) -> tuple[list[str], list[list[str]]]:
    values: dict[tuple[str, str], list[float]] = {}
    for _, name, limit, value in entries:
        values.setdefault((name, limit), []).append(value)
    # A line can have an entry for each conductor.
    counts = Counter(key[1:] for key in dict.fromkeys(entry[:3] for entry in entries))
    rows = []
    for (name, limit), count in counts.most_common():
        worst = max if limit == quantity_of(limit).limits[0] else min
        rows.append([name, *limit_cells(limit, worst(values[name, limit])), f"{count:,}"])
    columns = 4 if len(envelopes.intervals) > 1 else 3
    return ["where", "limit", heading, "intervals"][:columns], [row[:columns] for row in rows]


def _some(words: list[str], most: int) -> str:
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest
