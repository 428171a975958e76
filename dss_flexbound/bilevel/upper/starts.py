"""The global search: where the local searches start, cold or from the interval before."""

from dataclasses import replace

import numpy as np

from dss_flexbound.bilevel.goal import Deadline, Goal
from dss_flexbound.bilevel.lower.working_set import Adversary, Unsolvable
from dss_flexbound.bilevel.problem import Offer
from dss_flexbound.bilevel.upper.bound import Cuts, LinearBound
from dss_flexbound.bilevel.upper.leader import Leader
from dss_flexbound.bilevel.upper.lp import WarmLp
from dss_flexbound.bilevel.upper.memory import Memory, Peak
from dss_flexbound.bilevel.upper.search import approach, press, widen
from dss_flexbound.core.arrays import Floats

_UP_SHARES = (0.88, 0.12)
"""The best range often lies far to one side, so further searches start there."""
_RIVAL = 0.8
"""A local optimum with this share of the best one's worth may overtake it in the next interval."""
_REMEMBERED = 32


class Explorer:
    """Leaves the adversary at the best offer that it can find."""

    def __init__(self, adversary: Adversary, goal: Goal, memory: Memory | None) -> None:
        self._adversary, self._problem, self._goal = adversary, adversary.problem, goal
        self._memory, self._point = memory, adversary.problem.point
        self._lp = memory.lp if memory else WarmLp()
        self._whole_kw = goal.worth(goal.fit(self._problem.available_kw))
        self._warm = bool(memory and memory.peaks and memory.is_near(self._point))
        if memory:
            self._warm &= np.array_equal(memory.goal.weights, goal.weights)
            self._warm &= (memory.goal.ray is None) == (goal.ray is None)
        self._large = adversary.model.is_large
        self._peaks: list[Peak] = []
        self._resting: list[Peak] = []
        self._trail: list[Cuts] = []
        self._certificates: list[Cuts] = []
        self._stop = Deadline()
        self.bound_kw: float | None = None

    @property
    def expects_limits(self) -> bool:
        """Whether the last range was so far from all that is available that this one is too."""
        return bool(
            self._warm and self._memory and self._memory.peaks[0].worth_kw < 0.7 * self._whole_kw
        )

    def last_setpoints(self) -> Floats:
        law = self._point.law
        if self._warm and self._memory:
            return np.clip(self._memory.peaks[0].offer.setpoints, law.lower, law.upper)
        return law.present()

    def search(self, stop: Deadline) -> Leader:
        """Returns the leader that found the offer; at `stop` it settles for what it has."""
        self._stop = stop
        if self._warm and self._memory:
            self._search_warm(self._memory)
        if not self._warm:
            self._search_cold()
        bound = None if self._point.law.has_droop or stop.passed else self._rule_out()
        self._peaks.sort(key=lambda peak: -peak.worth_kw)
        self._resume(self._peaks[0])
        leader = Leader(self._problem, self._goal, self._peaks[0].reach, self._lp)
        if not self._warm:
            self._peaks[0] = self._climb(leader, *((8, 3e-3) if self._large else (20, 1e-3)))
        elif not self._large:
            self._peaks[0] = self._climb(leader, 4, 2e-3)
        if bound:
            self.bound_kw, self._certificates = bound.best()[0], bound.certificates
        return leader

    def memory(self) -> Memory:
        peaks: list[Peak] = []
        for peak in self._peaks + self._resting:
            known = any(abs(peak.offer.up_share - other.offer.up_share) < 0.1 for other in peaks)
            if not peaks or (peak.worth_kw >= _RIVAL * peaks[0].worth_kw and not known):
                tightest = np.argsort(
                    self._problem.target[peak.followers.key] - peak.followers.bound
                )
                peaks.append(
                    replace(peak, followers=peak.followers[tightest[:_REMEMBERED]], rows=None)
                )
        searched_at = self._memory.searched_at if self._warm and self._memory else self._point
        adversary = self._adversary
        return Memory(
            *(self._point, adversary.model.reduced, self._goal, searched_at, peaks),
            *(self._lp, self._certificates),
        )

    def _search_cold(self) -> None:
        law, goal = self._point.law, self._goal
        start = Offer(
            np.where(law.follows_voltage, law.upper, law.present()),
            goal.fit(0.03 * self._problem.available_kw),
        )
        approach(self._adversary, start, survey=True)
        leader = Leader(self._problem, goal, 0.5, self._lp)
        leader.growth = 2.0
        self._peaks.append(self._climb(leader, 7 if self._large else 12, 1e-2))
        if goal.ray is not None or not (law.upper > law.lower).any():
            return
        for share in _UP_SHARES:
            best = max(self._peaks, key=lambda peak: peak.worth_kw)
            if self._stop.passed or best.worth_kw >= 0.999 * self._whole_kw:
                break
            if self._large and any(abs(peak.offer.up_share - share) < 0.15 for peak in self._peaks):
                continue
            ray = np.array([share, 1 - share])
            budgets_kw = ray * 1.2 * max(best.worth_kw, 0.01 * self._whole_kw) / goal.worth(ray)
            # Absorbing makes room above the present voltages, and injecting makes room below.
            leaning = 0.4 * (law.lower if share > 0.5 else law.upper * law.is_constant)
            setpoints = np.clip(start.setpoints + leaning, law.lower, law.upper)
            self._set_out(Offer(setpoints, np.minimum(budgets_kw, self._problem.available_kw)))

    def _set_out(self, offer: Offer) -> None:
        """A local search from budgets that would beat the best so far."""
        self._adversary.jump_to(self._adversary.offer, self._adversary.followers[:0], None)
        leader = Leader(self._problem, self._goal, 0.6, self._lp)
        try:
            approach(self._adversary, offer, survey=True)
            press(self._adversary, leader, 4)
            self._peaks.append(self._climb(leader, 7 if self._large else 12, 1e-2))
        except Unsolvable:
            self._adversary.start_over()

    def _search_warm(self, memory: Memory) -> None:
        for peak in memory.peaks:
            # A rival matters only if the best has fallen to within its reach.
            if self._large and self._peaks and self._peaks[0].worth_kw > 1.1 * peak.worth_kw:
                self._resting.append(peak)
                continue
            self._resume(peak)
            leader = Leader(self._problem, self._goal, 0.15, self._lp)
            press(self._adversary, leader, 2)
            self._peaks.append(self._climb(leader, 2 if self._peaks else 3, 1e-2))
        # A range that falls this far has met other limits, and its peaks say little about these.
        best_kw = max(peak.worth_kw for peak in self._peaks)
        self._warm = self._goal.ray is not None or best_kw >= 0.5 * memory.peaks[0].worth_kw

    def _rule_out(self) -> LinearBound | None:
        """Bound the linear model, and search once more where it still sees a wider range."""
        best = max(self._peaks, key=lambda peak: peak.worth_kw)
        bound = LinearBound(self._problem, self._adversary.model, self._goal, best.offer.budgets_kw)
        known = self._memory.certificates[-4:] if self._warm and self._memory else []
        if not (cuts := [*known, *self._trail]):
            return bound
        for certificate in known:
            bound.rule_out(certificate)
        effort = (1, 0) if self._warm else (8, 1) if self._large else (25, 4)
        hope = bound.tighten(self._pool(cuts), best.offer, *effort)
        if hope is None or self._warm or self._goal.ray is not None or self._stop.passed:
            return bound
        new = all(abs(hope.up_share - peak.offer.up_share) > 0.1 for peak in self._peaks)
        if new and self._goal.worth(hope.budgets_kw) > 1.02 * best.worth_kw:
            self._set_out(hope)
        return bound

    def _pool(self, cuts: list[Cuts]) -> Cuts:
        """The latest few rankings of each follower; in `q` mode there is only one."""
        pool = Cuts.join(cuts[::-1])
        rank = np.array([np.count_nonzero(pool.key[:k] == key) for k, key in enumerate(pool.key)])
        return pool[
            np.flatnonzero(rank % 3 == 0 if self._point.law.follows_power.any() else rank == 0)
        ]

    def _resume(self, peak: Peak) -> None:
        adversary, law = self._adversary, self._point.law
        if adversary.offer is peak.offer and adversary.followers is peak.followers:
            return
        adversary.jump_to(peak.offer, peak.followers, peak.rows)
        budgets_kw = peak.offer.budgets_kw
        if self._goal.ray is not None:
            budgets_kw = self._goal.ray * budgets_kw.sum()
        offer = Offer(
            np.clip(peak.offer.setpoints, law.lower, law.upper),
            self._goal.fit(np.minimum(budgets_kw, self._problem.available_kw)),
        )
        approach(adversary, offer, survey=peak.rows is None)

    def _climb(self, leader: Leader, steps: int, tolerance: float) -> Peak:
        adversary = self._adversary
        best_kw = max((peak.worth_kw for peak in self._peaks), default=0.0)
        worth_kw = widen(adversary, leader, steps, tolerance, self._stop, 0.7 * best_kw)
        self._trail += [Cuts.at(*entry) for entry in leader.take_trail() if len(entry[0])]
        return Peak(
            worth_kw, adversary.offer, adversary.followers, leader.reach, adversary.screen.rows
        )
