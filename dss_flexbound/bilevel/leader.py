"""One step of the leader: a linear programme over the setpoints and both budgets.

    max  weights·budgets − penalty·t
    s.t. bound + by_setpoint·Δsetpoints + by_budget·Δbudget ≤ target + t    for each follower

Each setpoint has a move limit of its own, which shrinks when it turns back.
"""

from dataclasses import dataclass, replace

import numpy as np

from dss_flexbound.bilevel.goal import Goal
from dss_flexbound.bilevel.lp import Optimum, WarmLp
from dss_flexbound.bilevel.problem import ACCURACY_PU, Offer, Problem, way_of
from dss_flexbound.bilevel.rows import Bundle, Rows
from dss_flexbound.core.arrays import Floats, Ints

_ROW_SCALE = 1e3
_BUDGET_SCALE = 100.0
_MOST_ROUNDS, _ENTERING, _ENTRY_PU = 5, 20, 2e-4
_SLIGHT_PU, _INSIDE_PU = 2e-3, 1e-3
_CUT_STEPS = 3
_PENALTY = 1e4
_THRIFT = 1e-3
"""The price of reactive power, just enough to keep it from setpoints that gain nothing."""


@dataclass(frozen=True)
class Step:
    offer: Offer
    shortfall_pu: float
    """t: by how much the followers miss their targets even so."""
    binding: Ints
    """The keys of the rows with a dual, the largest first."""
    loss_kw: float
    """What the followers' present excess costs, at those duals."""


class Leader:
    """Proposes offers, each within move limits of the one before."""

    def __init__(self, problem: Problem, goal: Goal, reach: Floats | float, lp: WarmLp) -> None:
        law = problem.point.law
        self.problem, self.goal, self._lp = problem, goal, lp
        self._entered = np.zeros(0, dtype=np.int64)
        self._bundle = Bundle(_CUT_STEPS if law.is_pf.any() else 0)
        self._trail: list[tuple[Ints, Floats, Floats]] = []
        self._free = np.flatnonzero(law.upper > law.lower)
        self._lower, self._upper = law.lower[self._free], law.upper[self._free]
        self._unit = np.maximum(-self._lower, self._upper)
        self._unit_kw = max(problem.available_kw.sum(), 1e-9) / _BUDGET_SCALE
        kvar = self._unit * law.kvar_per_unit[self._free]
        self._thrift = _THRIFT * kvar / max(kvar.sum(), 1e-9)
        self.reach = np.full(len(self._free), reach)
        """The move limits, as shares of each setpoint's largest size."""
        self._held = not self.reach.any()
        self.growth = 1.4
        """The move limit of the budgets, as a factor."""
        self._retreat = np.where(law.is_q[self._free], 0.85, 0.6)
        """Followers are nearly linear in a constant q, and have kinks in the other setpoints."""
        self._last_move = np.zeros(len(self._free))

    def step(self, offer: Offer, solved: Rows, estimated: Rows, most_kw: Floats | None) -> Step:
        """`estimated` rows enter the programme only as its solutions violate them.

        Without `most_kw` the budgets stay, and the step brings the worst excess down.
        """
        if most_kw is not None:
            # An estimate is too rough to give up range for; it can only forbid making it worse.
            estimated = replace(estimated, excess=np.minimum(estimated.excess, 0))
        least_kw = offer.budgets_kw * (most_kw is None)
        most_kw = offer.budgets_kw if most_kw is None else most_kw
        self._free_up(solved[solved.excess > ACCURACY_PU])
        waiting = ~np.isin(estimated.key, solved.key)
        entering = waiting & np.isin(estimated.key, self._entered)
        earlier = self._bundle.at(offer, solved)
        rows = Rows.join([solved, earlier, estimated[entering]])
        # With nothing left to gain, aim inside the limits: a step along them always overshoots.
        whole = np.array_equal(offer.budgets_kw, self.goal.fit(self.problem.available_kw))
        best = self._solve(offer, rows, offer.budgets_kw, most_kw, _INSIDE_PU) if whole else None
        if best is None or best.x[-1] > 0:
            best = self._solve(offer, rows, least_kw, most_kw)
        if 0 < rows.excess.max(initial=0) < _SLIGHT_PU:
            best = self._hold_plateau(best, offer, rows, least_kw, most_kw)
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            waiting &= ~entering
            proposal = self._offer_of(offer, best.x, most_kw)
            excess = np.where(waiting, estimated.excess_at(offer, proposal), -np.inf)
            worst = np.argsort(-excess)[:_ENTERING]
            entering = np.zeros_like(waiting)
            entering[worst] = excess[worst] > best.x[-1] / _ROW_SCALE + _ENTRY_PU
            if not rounds_left or not entering.any():
                break
            best = self._lp.extend(*self._scaled(estimated[entering]))
            rows = Rows.join([rows, estimated[entering]])
        self._adapt(best.x[:-3])
        duals = best.duals[len(best.duals) - len(rows) :] * _ROW_SCALE * self._unit_kw
        self._entered = rows.key[duals > 0]
        exact = len(solved) + len(earlier)
        self._bundle.keep(offer, rows[np.arange(exact)], duals[:exact] > 0)
        self._trail.append((self._entered, offer.setpoints, duals[duals > 0]))
        loss_kw = float(duals @ np.maximum(rows.excess - ACCURACY_PU, 0))
        costliest = np.argsort(-duals[duals > 0])
        return Step(proposal, best.x[-1] / _ROW_SCALE, self._entered[costliest], loss_kw)

    def _hold_plateau(
        self, best: Optimum, offer: Offer, rows: Rows, least_kw: Floats, most_kw: Floats
    ) -> Optimum:
        """Once a follower has used all that helps it, a slight excess costs much of the range.

        Moving the setpoints further than their limits allow is then the smaller risk.
        """
        worth_kw = self.goal.worth(offer.budgets_kw)
        for _ in range(3):
            kept_kw = self.goal.worth(self._offer_of(offer, best.x, most_kw).budgets_kw)
            if kept_kw >= 0.9 * worth_kw or np.median(np.r_[self.reach, 0]) in (0, 1):
                break
            self.scale_reach(2.5)
            best = self._solve(offer, rows, least_kw, most_kw)
        return best

    def repair(self, offer: Offer, solved: Rows) -> Step:
        """Narrow the range, or move only the few setpoints on which a violated follower hangs."""
        reach, last_move = self.reach, self._last_move
        self.reach = np.zeros_like(reach)
        self._free_up(solved[solved.excess > ACCURACY_PU / 2])
        step = self.step(offer, solved, solved[np.zeros(0, dtype=np.int64)], offer.budgets_kw)
        self.reach, self._last_move = reach, last_move
        return step

    def _scaled(self, rows: Rows) -> tuple[Floats, Floats, Ints]:
        count = len(self._free)
        matrix = np.zeros((len(rows), count + 3))
        matrix[:, :count] = rows.by_setpoint[:, self._free] * self._unit
        matrix[np.arange(len(rows)), count + way_of(rows.key)] = rows.by_budget * self._unit_kw
        matrix *= _ROW_SCALE
        matrix[:, -1] = -1.0
        return matrix, -rows.excess * _ROW_SCALE, rows.names

    def _solve(
        self, offer: Offer, rows: Rows, least_kw: Floats, most_kw: Floats, inside_pu: float = 0.0
    ) -> Optimum:
        here = offer.setpoints[self._free]
        matrix, bounds, names = self._scaled(rows)
        if self.goal.ray is not None:
            across = self.goal.ray[::-1] * [1, -1]
            row, off = np.r_[0 * here, across, 0], across @ offer.budgets_kw / self._unit_kw
            matrix, bounds = np.vstack([row, -row, matrix]), np.r_[-off, off, bounds]
            names = np.r_[-1, -2, names]
        lower = np.r_[
            np.maximum((self._lower - here) / self._unit, -self.reach),
            (least_kw - offer.budgets_kw) / self._unit_kw,
            -inside_pu * _ROW_SCALE,
        ]
        upper = np.r_[
            np.minimum((self._upper - here) / self._unit, self.reach),
            (most_kw - offer.budgets_kw) / self._unit_kw,
            np.inf,
        ]
        cost = np.r_[-self._thrift * here / self._unit, self.goal.weights, -_PENALTY]
        return self._lp.solve(cost, lower, upper, matrix, bounds, names)

    def _offer_of(self, offer: Offer, x: Floats, most_kw: Floats) -> Offer:
        setpoints = offer.setpoints.copy()
        moved = setpoints[self._free] + x[:-3] * self._unit
        setpoints[self._free] = np.clip(moved, self._lower, self._upper)
        budgets_kw = np.maximum(offer.budgets_kw + x[-3:-1] * self._unit_kw, 0)
        budgets_kw = np.where(budgets_kw > most_kw * (1 - 1e-12), most_kw, budgets_kw)
        return Offer(setpoints, self.goal.fit(budgets_kw))

    def take_trail(self) -> list[tuple[Ints, Floats, Floats]]:
        """For each step since the last call: the followers that bound, the setpoints, the duals."""
        trail, self._trail = self._trail, []
        return trail

    def scale_reach(self, factor: float) -> None:
        self.reach = np.clip(self.reach * factor, 1e-5 * (self.reach > 0), 1.0)

    def _free_up(self, violated: Rows) -> None:
        """A follower that hangs on one setpoint, its own inverter's, may move that one far."""
        if not len(violated) or not len(self._free) or self._held:
            return
        pull = np.abs(violated.by_setpoint[:, self._free]) * self._unit
        own, strongest = pull.argmax(axis=1), pull.max(axis=1) + 1e-30
        needed = 2 * violated.excess / strongest
        alone = (strongest > 0.05 * pull.sum(axis=1)) & (needed < 1)
        np.maximum.at(self.reach, own[alone], needed[alone])

    def _adapt(self, move: Floats) -> None:
        turn = move * self._last_move
        pressing = (turn > 0) & (np.abs(move) > 0.99 * self.reach)
        self.reach = np.minimum(
            self.reach * np.select([turn < 0, pressing], [self._retreat, 1.4], 1.0), 1.0
        )
        self._last_move = np.where(move != 0, move, self._last_move)
