"""The widest limits that a fairness rule allows on one plant. Present demand is served first."""

from dataclasses import replace

import numpy as np

from dss_flexbound.bilevel.lower.working_set import Unsolvable
from dss_flexbound.bilevel.tuning import BINDS_PU
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.core.model.sites import Sites
from dss_flexbound.core.settings.fairness import Fairness
from dss_flexbound.envelopes import tuning
from dss_flexbound.envelopes.check import passes
from dss_flexbound.envelopes.followers import Decision, Followers
from dss_flexbound.envelopes.search import Search
from dss_flexbound.envelopes.sharing import Sharing

_LEAST_KW = 1e-6


class Allocation:
    """`best` is the last decision that has passed the check, if any has."""

    def __init__(self, search: Search, sites: Sites, rule: Fairness, plant: Plant | None) -> None:
        """Without a `plant` nothing is checked."""
        self.search, self._rule, self._plant = search, rule, plant
        self._forced_kw, self._capacity_kw = sites.forced_kw, sites.capacity_kw
        p_kw = search.problem.point.resources.p_kw
        demand_kw = -sites.net_kw(np.minimum(p_kw, np.maximum(sites.low_kw, 0)))
        self._served_kw = np.array([self._forced_kw[0], demand_kw.clip(self._forced_kw[1])])
        self.best: Decision | None = None
        self.binding: Followers | None = None
        self.sharing = self._between(self._served_kw, self._capacity_kw)
        """The last that was tried."""

    @property
    def merit(self) -> tuple[float, float]:
        """The share of present demand that is served, and then the weighted sum of the limits."""
        if self.best is None:
            return -1.0, 0.0
        limits_kw, demand_kw = self.best.limits_kw, self._served_kw[1]
        served = np.minimum(limits_kw[1], demand_kw).sum() / max(demand_kw.sum(), _LEAST_KW)
        return round(served, 2), self.search.weights @ limits_kw.sum(axis=1)

    def run(self, rest: Decision, last: Decision | None) -> "Allocation":
        """`rest` has the setpoints to keep if no others are needed, and `last` is a warm start."""
        if self._is_enough(replace(rest, limits_kw=self._capacity_kw)):
            return self
        radius = tuning.WARM_RADIUS if last else tuning.COLD_RADIUS
        start = last or replace(rest, limits_kw=self._served_kw + 0.2 * self._capacity_kw)
        self._share_out(self._served_kw, self._capacity_kw, start, radius)
        if self.best is None:
            start = replace(rest, limits_kw=self._forced_kw)
            self._share_out(self._forced_kw, self._served_kw, start, tuning.COLD_RADIUS)
            if self.best is not None:
                high_kw = np.array([self._capacity_kw[0], self.best.limits_kw[1]])
                self._share_out(self.best.limits_kw, high_kw, self.best, tuning.WARM_RADIUS)
        return self

    def _is_enough(self, decision: Decision) -> bool:
        try:
            self.search.go_to(decision)
            if self.search.holds and (self._plant is None or passes(self.search, self._plant)):
                self._accept()
        except Unsolvable:
            return False
        return self.best is not None

    def _share_out(self, low_kw: Floats, high_kw: Floats, start: Decision, radius: float) -> None:
        """Under max-min, the sites that no binding limit holds then rise again, round by round."""
        for _ in range(tuning.MAX_MIN_ROUNDS if self._rule == "max-min" else 1):
            self.sharing = self._between(low_kw, high_kw)
            if not (self.search.widen(self.sharing, start, radius) and self._secure()):
                self._fall_back()
                break
            start, radius = self.search.decision, tuning.WARM_RADIUS
            pull = self.search.followers.by_limit[self.search.excess > -BINDS_PU]
            pull *= start.limits_kw < high_kw - _LEAST_KW
            most = pull.max(axis=(1, 2), keepdims=True, initial=0)
            held = (pull > tuning.BLOCKING_SHARE * most).any(axis=0)
            low_kw, high_kw = start.limits_kw, np.where(held, start.limits_kw, high_kw)
            if not held.any() or (high_kw - low_kw).max() < _LEAST_KW:
                break

    def _fall_back(self) -> None:
        """What the search has learnt since may break the last decision too. It then shrinks."""
        last, self.best = self.best, None
        if last is not None:
            self.sharing = Sharing(self._forced_kw, last.limits_kw, last.limits_kw)
            if self.search.widen(self.sharing, last, tuning.SETTLING_RADIUS):
                self._secure()

    def _secure(self) -> bool:
        """Check, and lower the limits for what the check finds, until it finds nothing."""
        search = self.search
        for count in range(tuning.CHECKS):
            before = search.decision
            lost = 2.0 ** (count - tuning.CHECKS) * (count >= tuning.FREE_CHECKS)
            try:
                if self._plant is None or passes(search, self._plant):
                    self._accept()
                    return True
            except Unsolvable:
                lost = 0.5
            if lost:
                high_kw = before.limits_kw - lost * (before.limits_kw - self.sharing.low_kw)
                self.sharing = replace(self.sharing, high_kw=high_kw)
            # The setpoints may make up for what was found, so the limits need not end lower.
            if not search.widen(self.sharing, before, tuning.SETTLING_RADIUS):
                break
        return False

    def _accept(self) -> None:
        self.best = self.search.decision
        excess = self.search.excess
        tightest = np.argsort(-excess)[: np.count_nonzero(excess > -BINDS_PU)]
        self.binding = self.search.followers[tightest]

    def _between(self, low_kw: Floats, high_kw: Floats) -> Sharing:
        weights = self._capacity_kw if self._rule == "proportional" else np.ones_like(low_kw)
        return Sharing(low_kw, high_kw, None if self._rule == "total" else weights)
