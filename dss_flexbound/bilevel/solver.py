"""The fast method: search from several starts, then check the best decision in OpenDSS."""

import math
import time
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
from threadpoolctl import ThreadpoolController

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.check.judge import judge
from dss_flexbound.bilevel.check.outcome import Outcome, result_of
from dss_flexbound.bilevel.check.repair import passes, secure
from dss_flexbound.bilevel.check.risk import Risk, risk_of
from dss_flexbound.bilevel.lower.working_set import Unsolvable, WorkingSet
from dss_flexbound.bilevel.objective import Deadline, Objective, OutOfTime
from dss_flexbound.bilevel.problem import Decision, Problem
from dss_flexbound.bilevel.upper.device_limits import narrow
from dss_flexbound.bilevel.upper.leader import Leader
from dss_flexbound.bilevel.upper.local_search import approach, widen
from dss_flexbound.bilevel.upper.lp import WarmLp
from dss_flexbound.bilevel.upper.multistart import Multistart
from dss_flexbound.bilevel.upper.warm_start import WarmStart
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError, SolverError
from dss_flexbound.core.model.monitored import Monitored
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.core.results.promise import at_risk_of, promising
from dss_flexbound.core.results.result import Result
from dss_flexbound.powerflow.fixed_point import FixedPointModel
from dss_flexbound.powerflow.model import AcModel
from dss_flexbound.powerflow.reduction import ReducedNetwork

_OWN_SETTINGS = (
    "No setpoints in the chosen mode were found that keep the limits. The model's own inverter "
    "settings do, so this is their range, as with `--setpoints model`."
)


class FastSolver:
    """Solves one feeder again and again, each time starting from what it learnt the last."""

    def __init__(self) -> None:
        self._last: WarmStart | None = None
        self._blas = ThreadpoolController()

    def solve(self, plant: Plant, up_share: float | None = None) -> Result:
        """With `up_share`, Δp+ is that share of the width."""
        try:
            with self._blas.limit(limits=1):
                return self._solve(plant, up_share)
        except (Unsolvable, np.linalg.LinAlgError) as error:
            raise SolverError(
                "The power flow has no stable solution around the operating point. "
                "Look for an overloaded or a floating part of the feeder."
            ) from error

    def _solve(self, plant: Plant, up_share: float | None) -> Result:
        point, options = plant.point, plant.point.options
        last = self._last if self._last and self._last.fits(point) else None
        reduced = last.network_for(point) if last else None
        reduced = reduced or ReducedNetwork(point.network, point.monitored)
        objective = Objective.of(options, up_share)
        deadline = Deadline(point.solved_at + (options.time_limit_s or math.inf))
        risk = None
        if point.uncertainty:
            with suppress(OutOfTime):  # The attempt then ends at once, and is `unverified`.
                risk = risk_of(plant.with_own_settings(), reduced, deadline)
        promised = point.monitored
        if risk and not options.strict:
            at_risk = at_risk_of(point.monitored, risk.highest, risk.lowest)
            promised = promising(point.monitored, at_risk)

        attempt = _Attempt(plant, promised, reduced, objective, deadline, last)
        attempt.run()
        result = attempt.outcome()
        self._last = attempt.multistart.warm_start()
        if result.status != "infeasible" or options.setpoints == "unity":
            return result
        if options.setpoints != "model":
            attempt = _Attempt(
                plant.with_own_settings(), promised, reduced, objective, deadline, None
            )
            attempt.run()
        if attempt.best.status == "infeasible":
            attempt.rest(risk)
        own = attempt.outcome()
        if not own.passed:
            return result
        remarks = [_OWN_SETTINGS] * (options.setpoints != "model")
        return own.model_copy(update={"notes": (*remarks, *own.notes)})


class _Attempt:
    """One solve. Whenever it is cut short, `best` holds what has passed the check."""

    def __init__(
        self,
        plant: Plant,
        promised: Monitored,
        reduced: ReducedNetwork,
        objective: Objective,
        deadline: Deadline,
        last: WarmStart | None,
    ) -> None:
        point = replace(plant.point, monitored=promised)
        model = (FixedPointModel if point.options.linear else AcModel)(point, reduced)
        self.objective, self.deadline = objective, deadline
        self._plant, self._problem = plant, Problem(point)
        self._working = WorkingSet(self._problem, model, self.deadline)
        self.multistart = Multistart(self._working, objective, last)
        self.best = self._at_rest = Outcome.of(self._working, "unverified")
        self.bound_kw: float | None = None

    def outcome(self) -> Result:
        if self._working.model.is_exact or not self.best.passed:
            return result_of(self.best, self._plant, self.objective, self.bound_kw, self.deadline)
        decision = self.best.decision
        return judge(self._plant, decision.setpoints, decision.range_kw, self.bound_kw)

    def rest(self, risk: Risk | None) -> None:
        """Offer no range at all, if OpenDSS keeps the limits under the worst errors."""
        point = self._problem.point
        monitored, still_kw = point.monitored, 0 * point.resources.p_kw
        reactions = (False, True) if point.options.controls == "live" else (False,)
        errors = risk.errors if risk else [(still_kw, 0.0)]
        with suppress(ConvergenceError):
            for (error_kw, source), controls in product(errors, reactions):
                flow = self._plant.flow(
                    still_kw,
                    point.law.present(),
                    controls=controls,
                    error_kw=error_kw,
                    source_error=source,
                )
                if (
                    monitored.excess(flow.values)[monitored.is_promised].max()
                    > 3 * tuning.ACCURACY_PU
                ):
                    return
            self.best = replace(self._at_rest, status="secure", binding=self.best.binding)

    def run(self) -> None:
        with suppress(OutOfTime):
            self._search()

    def _search(self) -> None:
        present = self._problem.point.law.present()
        whole_kw = self.objective.fit(self._problem.available_kw)
        if self._all_available_is_secure(present):
            return
        stop = self.deadline
        if math.isfinite(stop.at):
            started = time.perf_counter()
            self._hold(self.multistart.last_setpoints())
            stop = Deadline(stop.at - 1.5 * (time.perf_counter() - started))
            if stop.passed and self.best.passed:
                raise OutOfTime
        closest = Decision(present, np.zeros(2))
        try:
            leader = self.multistart.search(stop)
            closest = Decision(self._working.decision.setpoints, np.zeros(2))
            hoped_kw = self.objective.value(self._working.decision.range_kw)
            enough = (
                self._secure(leader)
                and self.objective.value(self.best.decision.range_kw) >= hoped_kw / 2
            )
        except Unsolvable:
            # The search has met a voltage collapse. The operating point is known to stand.
            self._working.start_over()
            enough = False
        # Volt-var starts from its steepest curves, which can push a node further out of limits.
        point = self._problem.point
        steep = point.law.has_droop and point.monitored.already_out()
        if not enough or (steep and not self._working.model.is_large):
            self._hold(present)
        if not self.best.passed:
            approach(self._working, closest, survey=True)
            self.best = Outcome.of(self._working, "infeasible")
        if self._problem.point.options.min_device_share == 1:
            self.bound_kw = self.multistart.bound_kw
        elif self.best.passed and not np.allclose(self.best.decision.range_kw, whole_kw):
            with suppress(Unsolvable):
                self._secure(
                    narrow(self._working, self.objective, self.best.decision, stop),
                    tuning.NARROWING_GAIN,
                )

    def _all_available_is_secure(self, setpoints: Floats) -> bool:
        """Where nothing binds, the inverters are left as they are."""
        working, point = self._working, self._problem.point
        whole = Decision(setpoints, self.objective.fit(self._problem.available_kw))
        if self.multistart.expects_limits:
            return False
        with suppress(Unsolvable, ConvergenceError):
            working.update(whole, tuning.ROUGH)
            evenly = (
                point.monitored.excess(working.samples.values).max(initial=0) <= tuning.ACCURACY_PU
            )
            if evenly and passes(working, self._plant, whole):
                self.best = Outcome.of(working, "secure")
                self.bound_kw = (
                    None if point.law.has_droop else self.objective.value(whole.range_kw)
                )
        return self.best.passed

    def _hold(self, setpoints: Floats) -> bool:
        """Find and check the range of setpoints that stay as they are."""
        start = Decision(
            setpoints, self.objective.fit(tuning.FIRST_SHARE * self._problem.available_kw)
        )
        approach(self._working, start, survey=True)
        widen(self._working, Leader(self._problem, self.objective, 0.0, WarmLp()), 15, 1e-3)
        return self._secure(None)

    def _secure(self, leader: Leader | None, least_gain: float = 1.0) -> bool:
        if not secure(self._working, self._plant, self.objective, leader):
            return False
        found = Outcome.of(self._working, "secure")
        value = self.objective.value(found.decision.range_kw)
        if not self.best.passed or value >= least_gain * self.objective.value(
            self.best.decision.range_kw
        ):
            self.best = found
        return True
