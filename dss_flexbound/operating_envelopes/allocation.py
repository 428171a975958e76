"""The widest limits that a fairness rule allows on one plant. Present demand is served first."""

from dataclasses import replace

import numpy as np

from dss_flexbound.bilevel.lower.working_set import Unsolvable
from dss_flexbound.bilevel.objective import Objective
from dss_flexbound.bilevel.tuning import BINDS_PU
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.core.model.sites import Sites
from dss_flexbound.core.settings.fairness import Fairness
from dss_flexbound.operating_envelopes import tuning
from dss_flexbound.operating_envelopes.check import passes
from dss_flexbound.operating_envelopes.followers import Decision, Followers
from dss_flexbound.operating_envelopes.search import Search
from dss_flexbound.operating_envelopes.sharing import Sharing

_LEAST_KW = 1e-6


class Allocation:
    """`best` is the last decision that has passed the check, if any has."""

    def __init__(self, search: Search, sites: Sites, rule: Fairness, plant: Plant | None) -> None:
        """Without a `plant` nothing is checked."""
        self.search, self._rule, self._plant = search, rule, plant
        self._forced_kw, self._capacity_kw = sites.forced_kw, sites.capacity_kw
        self._served_kw = sites.served_kw
        self._worth = Objective.of(search.problem.point.options).weights
        self.best: Decision | None = None
        self.binding: Followers | None = None
        weights = {"proportional": self._capacity_kw, "total": None}.get(
            rule, np.ones_like(self._capacity_kw)
        )
        self.sharing = Sharing(self._served_kw, self._capacity_kw, weights, self._worth)
        """The last that was tried."""

    @property
    def value_kw(self) -> float:
        if self.best is None:
            return -1.0
        served_kw = np.minimum(self.best.limits_kw, self._served_kw)[1].sum()
        value_kw = self._worth @ self.best.limits_kw.sum(axis=1)
        return float(value_kw + self._worth[1] * (tuning.DEMAND_WORTH - 1) * served_kw)

    def run(self, rest: Decision, last: Decision | None) -> "Allocation":
        """`rest` has the setpoints to keep if no others are needed, and `last` is a warm start."""
        if self._is_enough(replace(rest, limits_kw=self._capacity_kw)):
            return self
        radius = tuning.WARM_RADIUS if last else tuning.COLD_RADIUS
        start = last or replace(rest, limits_kw=self._served_kw + 0.2 * self._capacity_kw)
        self._share_out(whole := self.sharing, start, radius)
        if self.best is None:
            high_kw = np.array([self._capacity_kw[0], self._served_kw[1]])
            worth = self._worth * [1, tuning.DEMAND_WORTH]
            short = Sharing(self._forced_kw, high_kw, whole.weights, worth)
            self._share_out(short, replace(rest, limits_kw=self._forced_kw), tuning.COLD_RADIUS)
        return self

    def _is_enough(self, decision: Decision) -> bool:
        try:
            self.search.go_to(decision)
            if self.search.holds and (self._plant is None or passes(self.search, self._plant)):
                self._accept()
        except Unsolvable:
            return False
        return self.best is not None

    def _share_out(self, sharing: Sharing, start: Decision, radius: float) -> None:
        """Under max-min, the sites that no binding limit holds then rise again, round by round."""
        for _ in range(tuning.MAX_MIN_ROUNDS if self._rule == "max-min" else 1):
            self.sharing = sharing
            if not (self.search.widen(self.sharing, start, radius) and self._secure()):
                self._fall_back()
                break
            start, radius = self.search.decision, tuning.WARM_RADIUS
            pull = self.search.followers.by_limit[self.search.excess > -BINDS_PU]
            pull *= start.limits_kw < sharing.high_kw - _LEAST_KW
            most = pull.max(axis=(1, 2), keepdims=True, initial=0)
            held = (pull > tuning.BLOCKING_SHARE * most).any(axis=0)
            low_kw, high_kw = start.limits_kw, np.where(held, start.limits_kw, sharing.high_kw)
            sharing = replace(sharing, low_kw=low_kw, high_kw=high_kw)
            if not held.any() or (high_kw - low_kw).max() < _LEAST_KW:
                break

    def _fall_back(self) -> None:
        """What the search has learnt since may break the last decision too. It then shrinks."""
        last, self.best = self.best, None
        if last is not None:
            self.sharing = Sharing(
                self._forced_kw, last.limits_kw, last.limits_kw, self.sharing.worth
            )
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
