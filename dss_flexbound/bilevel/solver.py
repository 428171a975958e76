"""The fast method: search from several starts, then check the best offer in OpenDSS."""

import math
import time
from contextlib import suppress

import numpy as np
from threadpoolctl import ThreadpoolController

from dss_flexbound.bilevel.acmodel import AcModel
from dss_flexbound.bilevel.adversary import ROUGH, Adversary, Unsolvable
from dss_flexbound.bilevel.check import passes, secure
from dss_flexbound.bilevel.goal import Deadline, Goal, OutOfTime
from dss_flexbound.bilevel.judge import judge
from dss_flexbound.bilevel.leader import Leader
from dss_flexbound.bilevel.linearmodel import FixedPointModel
from dss_flexbound.bilevel.lp import WarmLp
from dss_flexbound.bilevel.memory import Memory
from dss_flexbound.bilevel.narrowing import narrow
from dss_flexbound.bilevel.outcome import Standing, result_of
from dss_flexbound.bilevel.problem import ACCURACY_PU, Offer, Problem
from dss_flexbound.bilevel.risk import relax_what_is_at_risk
from dss_flexbound.bilevel.search import approach, widen
from dss_flexbound.bilevel.starts import Explorer
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError, SolverError
from dss_flexbound.core.plant import GuardedPlant, Plant
from dss_flexbound.core.result import Result

_WORTH_NARROWING = 1.002


class FastSolver:
    """Solves one feeder again and again, each time starting from what it learnt the last."""

    def __init__(self) -> None:
        self._memory: Memory | None = None
        self._blas = ThreadpoolController()

    def solve(self, plant: Plant, up_share: float | None = None) -> Result:
        """With `up_share`, Δp+ is that share of the width."""
        plant = GuardedPlant.of(plant)
        point = plant.point
        memory = self._memory if self._memory and self._memory.fits(point) else None
        kind = FixedPointModel if point.options.linear else AcModel
        try:
            with self._blas.limit(limits=1):
                model = kind(point, memory.network_for(point) if memory else None)
                attempt = _Attempt(plant, model, Goal.of(point.options, up_share), memory)
                with suppress(OutOfTime):
                    attempt.run()
        except (Unsolvable, np.linalg.LinAlgError) as error:
            raise SolverError(
                "The power flow has no stable solution around the operating point. "
                "Look for an overloaded or a floating part of the feeder."
            ) from error
        self._memory = attempt.explorer.memory()
        if model.is_exact or not attempt.best.passed:
            return result_of(attempt.best, plant, attempt.goal, attempt.bound_kw, attempt.deadline)
        offer = attempt.best.offer
        return judge(plant, offer.setpoints, offer.budgets_kw, attempt.bound_kw)


class _Attempt:
    """One solve. Whenever it is cut short, `best` holds what has passed the check."""

    def __init__(self, plant: Plant, model: AcModel, goal: Goal, memory: Memory | None) -> None:
        limit_s = plant.point.options.time_limit_s or math.inf
        self.goal, self.deadline = goal, Deadline(plant.point.solved_at + limit_s)
        self._plant, self._problem = plant, Problem(plant.point)
        self._adversary = Adversary(self._problem, model, self.deadline)
        self.explorer = Explorer(self._adversary, goal, memory)
        self.best = Standing.of(self._adversary, "unverified")
        self.bound_kw: float | None = None

    def run(self) -> None:
        relax_what_is_at_risk(self._adversary)
        present = self._problem.point.law.present()
        whole_kw = self.goal.fit(self._problem.available_kw)
        if self._all_available_is_secure(present):
            return
        stop = self.deadline
        if math.isfinite(stop.at):
            started = time.perf_counter()
            self._hold(self.explorer.last_setpoints())
            stop = Deadline(stop.at - 1.5 * (time.perf_counter() - started))
            if stop.passed and self.best.passed:
                raise OutOfTime
        closest = Offer(present, np.zeros(2))
        try:
            leader = self.explorer.search(stop)
            closest = Offer(self._adversary.offer.setpoints, np.zeros(2))
            hoped_kw = self.goal.worth(self._adversary.offer.budgets_kw)
            enough = (
                self._secure(leader) and self.goal.worth(self.best.offer.budgets_kw) >= hoped_kw / 2
            )
        except Unsolvable:
            # The search has met a voltage collapse. The operating point is known to stand.
            self._adversary.start_over()
            enough = False
        if not enough:
            self._hold(present)
        if not self.best.passed:
            approach(self._adversary, closest, survey=True)
            self.best = Standing.of(self._adversary, "infeasible")
        if self._problem.point.options.min_device_share == 1:
            self.bound_kw = self.explorer.bound_kw
        elif self.best.passed and not np.allclose(self.best.offer.budgets_kw, whole_kw):
            with suppress(Unsolvable):
                self._secure(
                    narrow(self._adversary, self.goal, self.best.offer, stop), _WORTH_NARROWING
                )

    def _all_available_is_secure(self, setpoints: Floats) -> bool:
        """Where nothing binds, the inverters are left as they are."""
        adversary, point = self._adversary, self._problem.point
        whole = Offer(setpoints, self.goal.fit(self._problem.available_kw))
        if self.explorer.expects_limits:
            return False
        with suppress(Unsolvable, ConvergenceError):
            adversary.face(whole, ROUGH)
            evenly = point.watch.excess(adversary.probes.values).max(initial=0) <= ACCURACY_PU
            if evenly and passes(adversary, self._plant, whole):
                self.best = Standing.of(adversary, "secure")
                self.bound_kw = None if point.law.has_droop else self.goal.worth(whole.budgets_kw)
        return self.best.passed

    def _hold(self, setpoints: Floats) -> bool:
        """Find and check the range of setpoints that stay as they are."""
        start = Offer(setpoints, self.goal.fit(0.03 * self._problem.available_kw))
        approach(self._adversary, start, survey=True)
        widen(self._adversary, Leader(self._problem, self.goal, 0.0, WarmLp()), 15, 1e-3)
        return self._secure(None)

    def _secure(self, leader: Leader | None, least_gain: float = 1.0) -> bool:
        if not secure(self._adversary, self._plant, self.goal, leader):
            return False
        found = Standing.of(self._adversary, "secure")
        worth = self.goal.worth(found.offer.budgets_kw)
        if not self.best.passed or worth >= least_gain * self.goal.worth(
            self.best.offer.budgets_kw
        ):
            self.best = found
        return True
