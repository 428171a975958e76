"""The global search. The width has several local optima, so local searches start in several places.

A cold search starts from a narrow range, and from ranges that lie far to each side. A warm one
starts from the local optima of the interval before.
"""

from dataclasses import replace

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.working_set import Unsolvable, WorkingSet
from dss_flexbound.bilevel.lp import WarmLp
from dss_flexbound.bilevel.objective import Deadline, Objective
from dss_flexbound.bilevel.problem import Decision
from dss_flexbound.bilevel.upper.leader import Leader
from dss_flexbound.bilevel.upper.linear_bound import Cuts, LinearBound
from dss_flexbound.bilevel.upper.local_search import approach, fit_setpoints, widen
from dss_flexbound.bilevel.upper.neighbourhoods import GroupedLp, neighbourhoods
from dss_flexbound.bilevel.upper.warm_start import LocalOptimum, WarmStart
from dss_flexbound.core.arrays import Floats


class Multistart:
    """Leaves the working set at the best decision that it can find."""

    def __init__(
        self,
        working: WorkingSet,
        objective: Objective,
        last: WarmStart | None,
        start: Decision | None = None,
    ) -> None:
        """A cold search begins at `start`, and moves the controls too if that has steps."""
        self._start, self._steps = start, start.steps if start else None
        self._working, self._problem, self._objective = working, working.problem, objective
        self._point, self._effort = working.problem.point, working.effort
        law = self._point.law
        self._free = np.flatnonzero(law.upper > law.lower)
        self._lp = last.lp if last and not isinstance(last.lp, GroupedLp) else WarmLp()
        if len(self._free) > tuning.MANY_INVERTERS:
            self._lp = GroupedLp(neighbourhoods(self._point)[self._free])
        self._whole_kw = objective.value(objective.fit(self._problem.available_kw))
        self._warm = last if last and last.serves(self._point, objective) else None
        self._optima: list[LocalOptimum] = []
        self._passed_over: list[LocalOptimum] = []
        self._cuts: list[Cuts] = []
        self._bound: LinearBound | None = None
        self._stop = Deadline()
        self._has_bound = not self._point.law.has_droop and self._point.options.controls == "frozen"
        self.bound_kw: float | None = None

    @property
    def expects_limits(self) -> bool:
        """Whether the last range was so far from all that is available that this one is too."""
        return bool(self._warm and self._warm.optima[0].value_kw < 0.7 * self._whole_kw)

    def last_setpoints(self) -> Floats:
        law = self._point.law
        last = self._warm.optima[0].decision.setpoints if self._warm else law.present()
        return np.clip(last, law.lower, law.upper)

    def search(self, stop: Deadline) -> Leader:
        """Returns the leader that found the decision. At `stop` it settles for what it has."""
        self._stop = stop
        if self._warm:
            self._search_warm(self._warm)
        if not self._warm:
            self._search_cold()
        self._optima.sort(key=lambda optimum: -optimum.value_kw)
        if self._has_bound and not stop.passed:
            self._tighten_bound(tuning.LOOSE_BOUND_HOPE)
        self._resume(self._optima[0])
        if tuning.MANY_INVERTERS < len(self._free) <= tuning.MOST_FREE_INVERTERS:
            self._lp = WarmLp()
        leader = self._leader(self._optima[0].radius)
        if not self._warm:
            self._optima[0] = self._widen(leader, *self._effort.last_search)
        return leader

    def warm_start(self) -> WarmStart:
        """For the next interval: the best local optimum, and its rivals that lie elsewhere."""
        kept: list[LocalOptimum] = []
        for each in self._optima + self._passed_over:
            known = any(abs(each.decision.up_share - k.decision.up_share) < 0.1 for k in kept)
            if not kept or (each.value_kw >= tuning.RIVAL_SHARE * kept[0].value_kw and not known):
                slack = self._problem.target[each.followers.ids.at] - each.followers.at_most
                tightest = each.followers[np.argsort(slack)[: tuning.REMEMBERED]]
                kept.append(replace(each, followers=tightest, rows=None))
        point, reduced = self._point, self._working.model.reduced
        searched_at = self._warm.searched_at if self._warm else point
        certificates = self._bound.certificates if self._bound else []
        return WarmStart(point, reduced, self._objective, searched_at, kept, self._lp, certificates)

    def _search_cold(self) -> None:
        law, objective, available_kw = self._point.law, self._objective, self._problem.available_kw
        setpoints = np.where(law.follows_voltage & ~law.is_unscaled, law.upper, law.present())
        # In a town, the whole range may fall on one feeder.
        first_kw = tuning.FIRST_SHARE * available_kw / max(1, self._problem.breadth / 2)
        start = Decision(setpoints, objective.fit(first_kw))
        approach(self._working, self._start or start, survey=True)
        knows_side = self._start and self._steps is None and self._working.model.is_large
        leader = self._leader(tuning.STEP_RADIUS if knows_side else 0.5, growth=2.0)
        has_choice = (law.upper > law.lower).any() or self._steps is not None
        is_only = objective.ray is not None or not has_choice or bool(knows_side)
        # With constant kvar the bound is tight, and on a large feeder its best point is the best
        # start. The first search then only has to find the followers that matter.
        is_tight = self._working.model.is_large and self._has_bound and law.is_constant.all()
        steps, tolerance = self._effort.first_search
        steps = tuning.SCOUTING_STEPS if is_tight and not is_only else steps
        self._optima.append(self._widen(leader, steps, tolerance))
        if is_only:
            return
        enough_kw = 0.999 * self._whole_kw
        if is_tight:
            enough_kw = self._tighten_bound(tuning.BOUND_HOPE) / tuning.BOUND_HOPE
        for share in tuning.UP_SHARES if self._steps is None else tuning.STEP_UP_SHARES:
            best_kw = max(each.value_kw for each in self._optima)
            if self._stop.passed or best_kw >= enough_kw:
                break
            good = (e.decision for e in self._optima if e.value_kw > best_kw / tuning.BOUND_HOPE)
            if any(abs(each.up_share - share) < self._effort.same_side for each in good):
                continue
            ray = np.array([share, 1 - share])
            range_kw = ray * 1.2 * max(best_kw, 0.01 * self._whole_kw) / objective.value(ray)
            # Absorbing makes room above the present voltages, and injecting makes room below.
            inject = (law.upper - law.neutral) * (law.is_constant | law.is_unscaled)
            leaning = 0.4 * (law.lower - law.neutral if share > 0.5 else inject)
            leant = np.clip(setpoints + leaning, law.lower, law.upper)
            self._search_from_beyond(
                Decision(leant, np.minimum(range_kw, available_kw), steps=self._steps)
            )

    def _search_from_beyond(self, start: Decision) -> None:
        """A local search from a range that would beat the best so far."""
        self._working.jump_to(self._working.decision)
        leader = self._leader(0.6)
        try:
            approach(self._working, start, survey=True)
            fit_setpoints(self._working, leader, tuning.FITTING_STEPS)
            self._optima.append(self._widen(leader, *self._effort.first_search))
        except Unsolvable:
            self._working.start_over()

    def _search_warm(self, last: WarmStart) -> None:
        for old in last.optima:
            best_kw = max((each.value_kw for each in self._optima), default=0.0)
            # A rival matters only if the best has fallen to within its reach.
            if best_kw > 1.1 * old.value_kw and self._working.model.is_large:
                self._passed_over.append(old)
                continue
            self._resume(old)
            radius = tuning.WARM_RADIUS + tuning.RADIUS_PER_PU * max(self._working.worst_excess, 0)
            leader = self._leader(min(radius, 0.5), growth=2.0)
            self._optima.append(self._widen(leader, *self._effort.warm_search, best_kw))
        # A range that has shrunk so has met other limits, of which the old optima say little.
        best_kw = max(each.value_kw for each in self._optima)
        if self._objective.ray is None and best_kw < tuning.SHRUNK * last.optima[0].value_kw:
            self._warm = None

    def _tighten_bound(self, hope: float) -> float:
        """Bound the linear model's range, from the followers that bound in the searches.

        If that is `hope` times the best range, a search starts from the bound's best point.
        """
        best, effort = self._optima[0], self._effort
        if not (bound := self._bound):
            model, found_kw = self._working.model, best.decision.range_kw
            bound = self._bound = LinearBound(self._problem, model, self._objective, found_kw)
        known = self._warm.certificates[-4:] if self._warm else []
        for certificate in known:
            bound.rule_out(certificate)
        if cuts := [*known, *self._cuts]:
            work = (1, 0) if self._warm else (effort.bound_programmes, effort.bound_surveys)
            bound.tighten(cuts, best.decision, *work)
        self.bound_kw = bound.best()[0]
        is_cold = not (self._warm or self._start or self._stop.passed)
        if is_cold and bound.candidate and self.bound_kw > hope * best.value_kw:
            self._search_from_beyond(bound.candidate)
            self._optima.sort(key=lambda optimum: -optimum.value_kw)
        return self.bound_kw

    def _resume(self, old: LocalOptimum) -> None:
        working, law, objective = self._working, self._point.law, self._objective
        if working.decision is old.decision and working.followers is old.followers:
            return
        working.jump_to(old.decision, old.followers, old.rows)
        range_kw = old.decision.range_kw
        range_kw = range_kw if objective.ray is None else objective.ray * range_kw.sum()
        decision = replace(
            old.decision,
            setpoints=np.clip(old.decision.setpoints, law.lower, law.upper),
            range_kw=objective.fit(np.minimum(range_kw, self._problem.available_kw)),
        )
        approach(working, decision, survey=old.rows is None)

    def _leader(self, radius: Floats | float, growth: float = 1.4) -> Leader:
        return Leader(
            self._problem, self._objective, radius, self._lp, growth=growth, like=self._start
        )

    def _widen(
        self, leader: Leader, steps: int, tolerance: float, rival_kw: float = 0.0
    ) -> LocalOptimum:
        working = self._working
        value_kw = widen(working, leader, steps, tolerance, self._stop, rival_kw)
        self._cuts += [Cuts.at(s.binding, at, s.duals) for at, s in leader.history if len(s.duals)]
        return LocalOptimum(
            value_kw, working.decision, working.followers, leader.radius, working.screen.rows
        )
