"""The iteration between the three steps, and its record."""

import math
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.results.result import DualityRecord, Ending, FollowerName, Iteration, Span
from dss_flexbound.duality import steps
from dss_flexbound.duality.leader import GAP, Decision, solve_leader
from dss_flexbound.duality.problem import Follower, Problem, UpperDecision

_LEADER_S = 20.0
"""For each global solve, where the user sets no time limit."""
_LEADER_SHARE = 0.25
"""Of the time that is left, where there is a limit."""


@dataclass(frozen=True)
class Outcome:
    offer: UpperDecision
    record: DualityRecord
    followers: tuple[Follower, ...]
    """Those that the leader faced last."""
    bound_kw: float | None


def solve(problem: Problem, up_share: float | None = None) -> Outcome:
    """Add violated followers to the leader's problem until none is left, or time runs out."""
    run = _Run(problem, up_share)
    with suppress(steps.OutOfTime):
        run.iterate()
    return run.outcome()


class _Run:
    """Whenever it is cut short, `_offer` is the widest that no follower can break, or nothing."""

    def __init__(self, problem: Problem, up_share: float | None) -> None:
        point = problem.point
        self._problem = problem
        self._up_share = problem.up_share(up_share)
        self._deadline = point.solved_at + (point.options.time_limit_s or math.inf)
        self._offer = UpperDecision(
            np.clip(point.law.present(), problem.lower, problem.upper), np.zeros(2)
        )
        self._limits_kw: dict[Follower, float] = {}
        self._followers: list[Follower] = []
        self._iterations: list[Iteration] = []
        self._bounds_kw: list[float] = []
        self._ending: Ending = "time_limit"

    def iterate(self) -> None:
        problem = self._problem
        worst = steps.worst_case(problem, deadline=self._deadline)
        self._limits_kw, added = worst.limits_kw, worst.critical
        while True:
            decision = self._lead(added)
            if decision.offer is None:
                if decision.proved:
                    self._ending = "infeasible"
                else:
                    whole = UpperDecision(self._offer.setpoints, problem.available_kw)
                    self._keep_if_wider(whole, problem.followers())
                return
            violated = steps.feasibility_check(problem, decision.offer, deadline=self._deadline)
            # A follower that the leader has faced can be past its limit only by rounding.
            added = _worst_of_each_kind(
                {each: pu for each, pu in violated.items() if each not in self._followers}
            )
            if not added:
                if decision.proved or self._worth(decision.offer) >= self._worth(self._offer):
                    self._offer = decision.offer
                # An earlier leader, with fewer followers, may have proved what this one could not.
                near_kw = (1 - GAP) * min(self._bounds_kw, default=math.inf)
                proved = decision.proved or self._worth(self._offer) >= near_kw
                self._ending = "optimal" if proved else "unproved"
                return
            self._keep_if_wider(decision.offer, list(violated))

    def outcome(self) -> Outcome:
        problem, names = self._problem, self._problem.point.monitored.names
        by_node: dict[str, Floats] = {}
        for each, limit_kw in self._limits_kw.items():
            budgets_kw = by_node.setdefault(names[each.row], problem.available_kw)
            budgets_kw[each.direction] = min(budgets_kw[each.direction], limit_kw)
        record = DualityRecord(
            ending=self._ending,
            worst_case=_span(np.min(list(by_node.values()), axis=0)) if by_node else None,
            worst_case_by_node={name: _span(kw) for name, kw in by_node.items()},
            iterations=tuple(self._iterations),
            deliverable=_span(steps.deliverable_kw(problem, self._offer)),
        )
        bound_kw = min(self._bounds_kw, default=None)
        return Outcome(self._offer, record, tuple(self._followers), bound_kw)

    def _lead(self, added: Iterable[Follower]) -> Decision:
        left_s = self._deadline - time.perf_counter()
        if left_s <= 0:
            raise steps.OutOfTime
        self._followers += added
        limit_s = _LEADER_SHARE * left_s if math.isfinite(left_s) else _LEADER_S
        decision = solve_leader(self._problem, self._followers, limit_s, self._up_share)
        names = map(self._problem.name_of, added)
        self._iterations.append(
            Iteration(
                added=tuple(FollowerName(name=n, direction=d, limit=s) for n, d, s in names),
                range=_span(decision.offer.budgets_kw) if decision.offer else None,
                solver_seconds=decision.seconds,
                gap=decision.gap,
            )
        )
        if decision.bound_kw is not None:
            self._bounds_kw.append(decision.bound_kw)
        return decision

    def _keep_if_wider(self, offer: UpperDecision, violated: list[Follower]) -> None:
        """Cut an offer back until it holds, to have a range if the time runs out."""
        at_rest = UpperDecision(offer.setpoints, np.zeros(2))
        if steps.feasibility_check(self._problem, at_rest, violated, self._deadline):
            return
        budgets_kw = steps.allowed_kw(self._problem, offer, violated, self._deadline)
        if self._up_share is not None:
            ray = np.array([self._up_share, 1 - self._up_share])
            budgets_kw = ray * (budgets_kw[ray > 0] / ray[ray > 0]).min()
        self._offer = max(self._offer, UpperDecision(offer.setpoints, budgets_kw), key=self._worth)

    def _worth(self, offer: UpperDecision) -> float:
        return float(self._problem.weights @ offer.budgets_kw)


def _worst_of_each_kind(violated: dict[Follower, float]) -> tuple[Follower, ...]:
    """At most four: neighbours fail together, and every follower slows the global solver."""
    rising = sorted(violated, key=violated.__getitem__)
    return tuple({(each.direction, each.side): each for each in rising}.values())


def _span(budgets_kw: Floats) -> Span:
    return Span(dp_plus_kw=budgets_kw[0], dp_minus_kw=0.0 - budgets_kw[1])
