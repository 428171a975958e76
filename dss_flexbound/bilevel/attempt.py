"""One search and its check, on one plant: with the controls where that plant holds them."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.check.guards import passes
from dss_flexbound.bilevel.check.judge import judge
from dss_flexbound.bilevel.check.live_controls import LiveControls
from dss_flexbound.bilevel.check.outcome import Outcome, holds_at_tightest, result_of
from dss_flexbound.bilevel.check.risk import Risk
from dss_flexbound.bilevel.lower.control_logic import ControlLogic
from dss_flexbound.bilevel.lower.moves import Changes
from dss_flexbound.bilevel.lower.splits import SolvedSplits
from dss_flexbound.bilevel.lower.working_set import Unsolvable, WorkingSet
from dss_flexbound.bilevel.lp import WarmLp
from dss_flexbound.bilevel.narrowing import narrow_in_stages
from dss_flexbound.bilevel.objective import Deadline, Objective, OutOfTime
from dss_flexbound.bilevel.problem import Decision, Problem
from dss_flexbound.bilevel.repair import secure
from dss_flexbound.bilevel.upper.device_limits import search_shares
from dss_flexbound.bilevel.upper.leader import Leader
from dss_flexbound.bilevel.upper.local_search import approach, widen
from dss_flexbound.bilevel.upper.multistart import Multistart
from dss_flexbound.bilevel.upper.warm_start import WarmStart
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.core.results.result import Result
from dss_flexbound.powerflow.fixed_point import FixedPointModel
from dss_flexbound.powerflow.model import AcModel
from dss_flexbound.powerflow.reduction import ReducedNetwork


@dataclass(frozen=True)
class Setting:
    """What the attempts of one solve share."""

    objective: Objective
    deadline: Deadline
    undispatched: Floats | None
    """How far errors alone take each monitored value."""
    logic: ControlLogic
    errors: Changes | None = None
    """Those that do so."""


class Attempt:
    """Whenever it is cut short, `best` holds what has passed the check."""

    def __init__(
        self,
        plant: Plant,
        setting: Setting,
        reduced: ReducedNetwork | None = None,
        last: WarmStart | None = None,
        start: Decision | None = None,
    ) -> None:
        monitored = replace(plant.point.monitored, undispatched=setting.undispatched)
        point = replace(plant.point, monitored=monitored)
        model = (FixedPointModel if point.options.linear else AcModel)(point, reduced)
        self.plant, self.problem, self._setting = plant, Problem(point), setting
        self._objective, self._present = setting.objective, point.law.present()
        self._whole_kw = setting.objective.fit(self.problem.available_kw)
        self.working = WorkingSet(self.problem, model, setting.deadline, setting.errors)
        self._narrowed = start if start and start.shares is not None else None
        if self._narrowed:  # Without its device limits, it holds for far less.
            start = Decision(self._narrowed.setpoints, self._narrowed.range_kw / 4)
        self.multistart = Multistart(self.working, setting.objective, last, start)
        self.best = self._at_rest = Outcome.of(self.working, "unverified")
        self._bound_kw: float | None = None
        self._live: LiveControls | None = None

    @property
    def value_kw(self) -> float:
        """The objective of the best checked decision; −∞ without one."""
        return self._objective.value(self.best.decision.range_kw) if self.best.passed else -np.inf

    @property
    def has_everything(self) -> bool:
        return self.best.passed and np.allclose(self.best.decision.range_kw, self._whole_kw)

    def result(self) -> Result:
        if self.working.model.is_exact or not self.best.passed:
            return result_of(self.best, self._objective, self._bound_kw, self._setting.deadline)
        decision = self.best.decision
        return judge(self.plant, decision.setpoints, decision.range_kw, self._bound_kw)

    def run(self) -> "Attempt":
        with suppress(OutOfTime):
            if self.problem.point.options.controls == "live" and len(self._setting.logic.rows):
                self._live = LiveControls(self.working, self.plant, self._setting.logic)
                if self.problem.monitored.temporary_pu:
                    self._setting.logic.take_up(self.working.model)
                    effect = np.abs(self._setting.logic.effect).max(axis=0)
                    self.problem.allow_temporary_limits(effect > tuning.REGULATED_PU)
            if not self._all_available_is_secure():
                self._search()
        return self

    def rest(self, risk: Risk | None) -> None:
        """Offer no range at all, if OpenDSS keeps the limits under the worst errors."""
        point, monitored = self.problem.point, self.problem.monitored
        still_kw = 0 * point.resources.p_kw
        if risk:  # It includes second solutions, which the flows below may not reach.
            excess = monitored.excess(np.array([risk.highest, risk.lowest]))
            limits = monitored.is_promised & ~monitored.is_delivery
            if monitored.strict and excess[:, limits].max() > 3 * tuning.ACCURACY_PU:
                return
        reactions = (False, True) if point.options.controls == "live" else (False,)
        with suppress(ConvergenceError):
            for (error_kw, source), controls in product(
                risk.errors if risk else [(still_kw, 0.0)], reactions
            ):
                values = self.plant.flow(
                    still_kw,
                    self._present,
                    controls=controls,
                    error_kw=error_kw,
                    source_error=source,
                ).values
                if monitored.excess(values)[monitored.is_promised].max() > 3 * tuning.ACCURACY_PU:
                    return
            is_still = point.options.controls == "frozen" and not risk
            holds = point.options.controls == "live" or is_still or not point.controls
            self.best = replace(
                self._at_rest,
                status="secure",
                binding=self.best.binding,
                holds_after_controls=holds,
            )

    def adopt(self, decision: Decision) -> None:
        """Take a decision that has been proved, with the followers that come closest under it."""
        self.working.jump_to(decision)
        self.working.update(decision, tuning.EXACT)
        self.working.add_violated(survey=True)
        self.working.clears(self.problem.surveyed_rows, thorough=True)
        self._accept()

    def _search(self) -> None:
        working, point, stop = self.working, self.problem.point, self._setting.deadline
        if math.isfinite(stop.at):
            # Have a checked range in hand, and keep time for one more check.
            started = stop.now()
            self._hold(self.multistart.last_setpoints())
            stop = replace(stop, at=stop.at - 1.5 * (stop.now() - started))
            if stop.passed and self.best.passed:
                raise OutOfTime
        if working.model.is_large and self._from_narrowed(stop) and not self.has_everything:
            return
        closest, hoped_kw = self._present, np.inf
        try:
            working.review = None
            leader = self.multistart.search(stop)
            closest, hoped_kw = (
                working.decision.setpoints,
                self._objective.value(working.decision.range_kw),
            )
            if self._live:
                hoped_kw = self._with_live_controls(self._live, leader, stop)
            else:
                self._secure(leader)
                self._go_back(leader.incumbent)
        except Unsolvable:  # The search has met a voltage collapse. The operating point stands.
            working.start_over()
        # Volt-var starts from its steepest curves, which can push a node further out of limits.
        steep = point.law.has_droop and point.monitored.already_out() and not working.model.is_large
        if self.value_kw < hoped_kw / 2 or steep:
            self._hold(self._present)
        if not self.best.passed:
            working.review = None
            approach(working, Decision(closest, np.zeros(2)), survey=True)
            self.best = Outcome.of(working, "infeasible")
        if point.options.min_device_share == 1:
            self._bound_kw = None if self._live else self.multistart.bound_kw
        else:
            another = partial(Attempt, setting=self._setting, reduced=working.model.reduced)
            narrow_in_stages(self, another, self._secure, self._objective, stop)
            if not (working.model.is_large or self.has_everything):
                self._from_narrowed(stop)

    def _go_back(self, incumbent: Decision | None) -> None:
        """Where loads jump at a limit, a step just past it can cost far more than it gained."""
        if incumbent and self._objective.value(incumbent.range_kw) > tuning.SETBACK * self.value_kw:
            approach(self.working, incumbent, survey=False)
            self._secure(None)

    def _from_narrowed(self, stop: Deadline) -> bool:
        """Go on from a start that has device limits. Says whether a checked range is in hand."""
        if not self._narrowed:
            return False
        least, gain = self.problem.point.options.min_device_share, tuning.NARROWING_GAIN
        try:
            leader, kw = search_shares(self.working, self._objective, self._narrowed, least, stop)
            if kw > gain * self.value_kw:
                self._secure(leader, gain)
        except Unsolvable:
            self.working.start_over()
            return False
        return self.best.passed

    def _with_live_controls(self, live: LiveControls, leader: Leader, stop: Deadline) -> float:
        """Go on from the best decision for frozen controls. Returns the most that was hoped for."""
        working, objective = self.working, self._objective
        frozen_kw, live.may_stop = objective.value(working.decision.range_kw), False
        working.review, holds = live.review, live.review(survey=True)
        if holds or not working.model.is_large or working.worst_excess < tuning.LARGE_STEP_PU:
            if not holds:
                leader.radius = np.maximum(leader.radius, 0.2)
                widen(working, leader, *working.effort.first_search, stop)
            live.may_stop = True
            self._secure(leader)
        enough_kw, little_kw, nothing_kw = frozen_kw * np.array(tuning.LIVE_SHARES)
        if self.value_kw >= enough_kw:
            return frozen_kw

        start = Decision(self._present, objective.fit(tuning.FIRST_SHARE * self._whole_kw))
        live.may_stop = True
        live.forbid_steps(tuning.LARGE_STEP_PU)
        working.jump_to(start)
        approach(working, start, survey=True)
        radius, growth = (0.1, 1.5) if working.model.is_large else (0.3, 2.0)
        leader = Leader(self.problem, objective, radius, WarmLp(), growth=growth)
        hoped_kw = widen(working, leader, *working.effort.last_search, stop)
        if hoped_kw > max(self.value_kw, nothing_kw):
            self._secure(leader)
        if self.value_kw < little_kw:
            live.forbid_steps(0.0)
            working.review = None
            working.jump_to(start)
            leader = Multistart(working, objective, None, start).search(stop)
            hoped_kw, working.review = objective.value(working.decision.range_kw), live.review
            if hoped_kw > self.value_kw:
                self._secure(leader)
        return hoped_kw

    def _all_available_is_secure(self) -> bool:
        """Where nothing binds, the inverters are left as they are."""
        if self.multistart.expects_limits:
            return False
        working, whole = self.working, Decision(self._present, self._whole_kw)
        aim = self.problem.aim.copy()
        with suppress(Unsolvable, ConvergenceError):
            working.update(whole, tuning.ROUGH)
            even = SolvedSplits.of(working.samples).worst_seen() - self.problem.limit
            if even.max() <= tuning.ACCURACY_PU and passes(working, self.plant, whole, self._live):
                self._accept()
                if not self.problem.point.law.has_droop:
                    self._bound_kw = self._objective.value(self._whole_kw)
        bands = self._setting.logic.rows
        self.problem.aim[bands] = self.problem.target[bands] = aim[bands]
        return self.best.passed

    def _hold(self, setpoints: Floats) -> None:
        """Find and check the range of setpoints that stay as they are."""
        start = Decision(
            setpoints, self._objective.fit(tuning.FIRST_SHARE * self.problem.available_kw)
        )
        self.working.review = self._live.review if self._live else None
        approach(self.working, start, survey=True)
        widen(self.working, Leader(self.problem, self._objective, 0.0, WarmLp()), 15, 1e-3)
        self._secure(None)

    def _secure(self, leader: Leader | None, least_gain: float = 1.0) -> None:
        if not secure(self.working, self.plant, self._objective, leader, self._live, self.value_kw):
            return
        if self._objective.value(self.working.decision.range_kw) >= least_gain * self.value_kw:
            self._accept()

    def _accept(self) -> None:
        """Take the working set's decision, which has just passed the check."""
        point, self.best = self.problem.point, Outcome.of(self.working, "secure")
        holds = point.options.controls == "live" or not point.controls
        # Chosen positions are not where the controls would rest, so they have to be held.
        is_open = not holds and point.options.controls == "frozen"
        if is_open and self.working.model.is_exact and not point.held_controls:
            with suppress(Unsolvable, ConvergenceError):
                holds = LiveControls(self.working, self.plant, self._setting.logic).hold()
            holds = holds and holds_at_tightest(self.best, self.plant)
        self.best = replace(self.best, holds_after_controls=holds)
