"""Envelopes as arrays, which their text and their figures share."""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.results.envelopes import Envelopes, Flow, Interval, Site, SiteKw
from dss_flexbound.core.settings.fairness import RULES, Fairness

ROUNDING_KW = 0.005
"""A smaller difference would be printed as zero."""


@dataclass(frozen=True)
class SiteLimits:
    """Export or import: a row for each site, from the source outwards, and a column per interval.

    An interval that did not pass its check allows nothing.
    """

    envelopes: Envelopes
    flow: Flow
    sites: list[Site]
    limit_kw: Floats
    capacity_kw: Floats

    @staticmethod
    def of(envelopes: Envelopes, flow: Flow) -> "SiteLimits":
        geography, intervals = envelopes.geography, envelopes.intervals
        distance = dict(zip(geography.buses, geography.distance, strict=True)) if geography else {}
        sites = sorted(envelopes.sites, key=lambda site: distance.get(site.bus, 0))
        limit_kw = [_column(each.limits, flow, sites) * each.passed for each in intervals]
        capacity_kw = [_column(each.capacity, flow, sites) for each in intervals]
        return SiteLimits(envelopes, flow, sites, np.array(limit_kw).T, np.array(capacity_kw).T)

    @property
    def held_back_kw(self) -> Floats:
        """By interval, how far the checked limits fall short of the sites' capacity."""
        short_kw = self.capacity_kw - self.limit_kw
        passed = [each.passed for each in self.envelopes.intervals]
        return np.where(short_kw > ROUNDING_KW, short_kw, 0).sum(axis=0) * passed

    @property
    def tightest(self) -> int:
        """The interval that holds back most; if none does, the one that allows most."""
        held_back_kw = self.held_back_kw
        return int(np.argmax(held_back_kw if held_back_kw.any() else self.limit_kw.sum(axis=0)))

    def by_rule(self) -> "Comparison | None":
        """In the tightest interval that has the other rules, unless no rule holds a site back."""
        intervals, held_back_kw = self.envelopes.intervals, self.held_back_kw
        compared = [at for at, each in enumerate(intervals) if each.other_rules and each.passed]
        if not compared:
            return None
        at = max(compared, key=lambda each: held_back_kw[each])
        given = intervals[at].other_rules | {self.envelopes.fairness: intervals[at].limits}
        rules = [rule for rule in RULES if rule in given]
        limit_kw = np.array([_column(given[rule], self.flow, self.sites) for rule in rules]).T
        capacity_kw = self.capacity_kw[:, [at]]
        if (capacity_kw - limit_kw <= ROUNDING_KW).all():
            return None
        return Comparison(self, intervals[at], rules, limit_kw, capacity_kw)


@dataclass(frozen=True)
class Comparison:
    """One interval, with a row for each site and a column for each fairness rule."""

    source: SiteLimits
    interval: Interval
    rules: list[Fairness]
    limit_kw: Floats
    capacity_kw: Floats


def share_of(limit_kw: Floats, capacity_kw: Floats) -> Floats:
    """NaN where there is no capacity."""
    return limit_kw / np.where(capacity_kw > ROUNDING_KW, capacity_kw, np.nan)


def _column(given: SiteKw, flow: Flow, sites: list[Site]) -> Floats:
    by_name = given.export_kw if flow == "export" else given.import_kw
    return np.array([by_name.get(site.name, 0.0) for site in sites])
