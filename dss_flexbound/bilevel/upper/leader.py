"""One step of the leader: a linear programme over the setpoints and both budgets.

    max  weights·budgets − penalty·t
    s.t. bound + by_decision·Δsetpoints + by_budget·Δbudget ≤ target + t    for each follower

Each setpoint has a move limit of its own, which shrinks when it turns back.
"""

from dataclasses import dataclass, replace

import numpy as np

from dss_flexbound.bilevel.goal import Goal
from dss_flexbound.bilevel.problem import ACCURACY_PU, Offer, Problem, way_of
from dss_flexbound.bilevel.upper.lp import Optimum, WarmLp
from dss_flexbound.bilevel.upper.rows import Bundle, Rows
from dss_flexbound.core.arrays import Floats, Ints

_ROW_SCALE = 1e3
_BUDGET_SCALE = 100.0
_MOST_ROUNDS, _ENTERING, _ENTRY_PU = 5, 20, 2e-4
_SLIGHT_PU, _INSIDE_PU = 2e-3, 1e-3
_CUT_STEPS = 3
_PENALTY = 1e4
_ROOM_WORTH = 1e-3
"""Of a device's room against the range's: enough that none is narrowed for nothing."""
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

    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        reach: Floats | float,
        lp: WarmLp,
        narrowing: bool = False,
    ) -> None:
        law = problem.point.law
        self.problem, self.goal, self._lp = problem, goal, lp
        self._entered = np.zeros(0, dtype=np.int64)
        curved = problem.is_current.any()
        self._bundle = Bundle(_CUT_STEPS if curved or law.follows_power.any() else 0)
        self._trail: list[tuple[Ints, Floats, Floats]] = []
        self._unit_kw = max(problem.available_kw.sum(), 1e-9) / _BUDGET_SCALE
        rooms = problem.room_kw.ravel()[: problem.room_kw.size * narrowing] / self._unit_kw
        lower = np.r_[law.lower, np.where(rooms > 0, problem.point.options.min_device_share, 1.0)]
        upper = np.r_[law.upper, np.ones_like(rooms)]
        self._free = np.flatnonzero(upper > lower)
        self._is_share = self._free >= len(law.lower)
        self._lower, self._upper = lower[self._free], upper[self._free]
        self._unit = np.maximum(-self._lower, self._upper)
        kvar = self._unit * np.r_[law.kvar_per_unit, 0 * rooms][self._free]
        self._thrift = _THRIFT * kvar / max(kvar.sum(), 1e-9)
        way = (self._free - len(law.lower)) // problem.room_kw.shape[1]
        self._rooms = np.r_[0 * law.lower, rooms][self._free] * (way == np.arange(2)[:, None])
        """(way, decision): the room that each share stands for."""
        self.reach = np.full(len(self._free), reach)
        """The move limits, as shares of each setpoint's largest size."""
        self._held = not self.reach.any()
        self._may_rise = np.ones(len(self._free), dtype=bool)
        self.growth = 1.4
        """The move limit of the budgets, as a factor."""
        self._retreat = np.where(
            np.r_[law.is_constant & ~curved, rooms >= 0][self._free], 0.85, 0.6
        )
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
        whole = offer.shares is None and np.array_equal(
            offer.budgets_kw, self.goal.fit(self.problem.available_kw)
        )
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
        self.reach, self._may_rise = 1.0 * self._is_share, ~self._is_share
        self._free_up(solved[solved.excess > ACCURACY_PU / 2])
        step = self.step(offer, solved, Rows.none(len(offer.decisions)), offer.budgets_kw)
        self.reach, self._last_move = reach, last_move
        self._may_rise[:] = True
        return step

    def _scaled(self, rows: Rows) -> tuple[Floats, Floats, Ints]:
        count = len(self._free)
        matrix = np.zeros((len(rows), count + 3))
        matrix[:, :count] = rows.by_decision[:, self._free] * self._unit
        matrix[np.arange(len(rows)), count + way_of(rows.key)] = rows.by_budget * self._unit_kw
        matrix *= _ROW_SCALE
        matrix[:, -1] = -1.0
        return matrix, -rows.excess * _ROW_SCALE, rows.names

    def _solve(
        self, offer: Offer, rows: Rows, least_kw: Floats, most_kw: Floats, inside_pu: float = 0.0
    ) -> Optimum:
        here = offer.decisions[self._free]
        matrix, bounds, names = self._scaled(rows)
        if self.goal.ray is not None:
            across = self.goal.ray[::-1] * [1, -1]
            row, off = np.r_[0 * here, across, 0], across @ offer.budgets_kw / self._unit_kw
            matrix, bounds = np.vstack([row, -row, matrix]), np.r_[-off, off, bounds]
            names = np.r_[-1, -2, names]
        if offer.shares is not None:
            spare = (self.problem.room_under(offer).sum(axis=1) - offer.budgets_kw) / self._unit_kw
            deliverable = np.c_[-self._rooms, np.eye(2), np.zeros(2)]
            matrix, bounds = np.vstack([deliverable, matrix]), np.r_[spare, bounds]
            names = np.r_[-(2**40), -(2**41), names]
        lower = np.r_[
            np.maximum((self._lower - here) / self._unit, -self.reach),
            (least_kw - offer.budgets_kw) / self._unit_kw,
            -inside_pu * _ROW_SCALE,
        ]
        upper = np.r_[
            np.minimum((self._upper - here) / self._unit, self.reach * self._may_rise),
            (most_kw - offer.budgets_kw) / self._unit_kw,
            np.inf,
        ]
        worth = _ROOM_WORTH * self._rooms.sum(axis=0) - self._thrift * here / self._unit
        cost = np.r_[worth, self.goal.weights, -_PENALTY]
        return self._lp.solve(cost, lower, upper, matrix, bounds, names)

    def _offer_of(self, offer: Offer, x: Floats, most_kw: Floats) -> Offer:
        decisions = offer.decisions.copy()
        moved = decisions[self._free] + x[:-3] * self._unit
        decisions[self._free] = np.clip(moved, self._lower, self._upper)
        setpoints, shares = np.split(decisions, [len(offer.setpoints)])
        moved_to = Offer(
            setpoints, offer.budgets_kw, shares.reshape(2, -1) if len(shares) else None
        )
        most_kw = np.minimum(most_kw, self.problem.room_under(moved_to).sum(axis=1))
        budgets_kw = np.maximum(offer.budgets_kw + x[-3:-1] * self._unit_kw, 0)
        budgets_kw = np.where(budgets_kw > most_kw * (1 - 1e-12), most_kw, budgets_kw)
        return replace(moved_to, budgets_kw=self.goal.fit(budgets_kw))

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
        pull = np.abs(violated.by_decision[:, self._free]) * self._unit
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
