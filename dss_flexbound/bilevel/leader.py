"""One step of the leader: a linear programme over the setpoints and both budgets.

    max  weights·budgets − penalty·t
    s.t. bound + by_setpoint·Δsetpoints + by_budget·Δbudget ≤ target + t    for each follower

Each setpoint has a move limit of its own, which shrinks when it turns back.
"""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.bilevel.followers import Followers
from dss_flexbound.bilevel.goal import Goal
from dss_flexbound.bilevel.lp import WarmLp
from dss_flexbound.bilevel.problem import Offer, Problem, way_of
from dss_flexbound.core.arrays import Floats, Ints

_ROW_SCALE = 1e3
_BUDGET_SCALE = 100.0
_PENALTY = 1e4
_THRIFT = 1e-3
"""The price of reactive power, just enough to keep it from setpoints that gain nothing."""


@dataclass(frozen=True)
class Step:
    offer: Offer
    shortfall_pu: float
    """t: by how much the followers miss their targets even so."""
    duals: Floats
    """By follower, in kW of weighted range per pu."""


class Leader:
    """Proposes offers, each within move limits of the one before."""

    def __init__(self, problem: Problem, goal: Goal, reach: Floats | float, lp: WarmLp) -> None:
        law = problem.point.law
        self.problem, self.goal, self._lp = problem, goal, lp
        self._trail: list[tuple[Ints, Floats, Floats]] = []
        self._free = np.flatnonzero(law.upper > law.lower)
        self._lower, self._upper = law.lower[self._free], law.upper[self._free]
        self._unit = np.maximum(-self._lower, self._upper)
        self._unit_kw = max(problem.available_kw.sum(), 1e-9) / _BUDGET_SCALE
        kvar = self._unit * law.kvar_per_unit[self._free]
        self._thrift = _THRIFT * kvar / max(kvar.sum(), 1e-9)
        self.reach = np.full(len(self._free), reach)
        """The move limits, as shares of each setpoint's largest size."""
        self._last_move = np.zeros(len(self._free))

    def step(self, offer: Offer, followers: Followers, most_kw: Floats) -> Step:
        count, here = len(self._free), offer.setpoints[self._free]
        rows = np.zeros((len(followers), count + 3))
        rows[:, :count] = followers.by_setpoint[:, self._free] * self._unit
        way = way_of(followers.key)
        rows[np.arange(len(way)), count + way] = followers.by_budget * self._unit_kw
        rows *= _ROW_SCALE
        rows[:, -1] = -1.0
        slack = self.problem.target[followers.key] - followers.bound
        lower = np.r_[
            np.maximum((self._lower - here) / self._unit, -self.reach),
            -offer.budgets_kw / self._unit_kw,
            0.0,
        ]
        upper = np.r_[
            np.minimum((self._upper - here) / self._unit, self.reach),
            (most_kw - offer.budgets_kw) / self._unit_kw,
            np.inf,
        ]
        cost = np.r_[-self._thrift * here / self._unit, self.goal.weights, -_PENALTY]
        bounds, names = slack * _ROW_SCALE, followers.key
        if self.goal.ray is not None:
            across = self.goal.ray[::-1] * [1, -1]
            row, off = np.r_[np.zeros(count), across, 0], across @ offer.budgets_kw / self._unit_kw
            rows, bounds = np.vstack([rows, row, -row]), np.r_[bounds, -off, off]
            names = np.r_[names, -1, -2]
        best = self._lp.solve(cost, lower, upper, rows, bounds, names)

        move = best.x[:count]
        self._adapt(move)
        setpoints = offer.setpoints.copy()
        setpoints[self._free] = np.clip(here + move * self._unit, self._lower, self._upper)
        budgets_kw = np.clip(offer.budgets_kw + best.x[count:-1] * self._unit_kw, 0, most_kw)
        budgets_kw = self.goal.fit(
            np.where(budgets_kw > most_kw * (1 - 1e-12), most_kw, budgets_kw)
        )
        duals = best.duals[: len(followers)] * _ROW_SCALE * self._unit_kw
        self._trail.append((followers.key[duals > 0], offer.setpoints, duals[duals > 0]))
        return Step(Offer(setpoints, budgets_kw), best.x[-1] / _ROW_SCALE, duals)

    def take_trail(self) -> list[tuple[Ints, Floats, Floats]]:
        """For each step since the last call: the followers that bound, the setpoints, the duals."""
        trail, self._trail = self._trail, []
        return trail

    def scale_reach(self, factor: float) -> None:
        self.reach = np.clip(self.reach * factor, 1e-5 * (self.reach > 0), 1.0)

    def _adapt(self, move: Floats) -> None:
        turn = move * self._last_move
        pressing = (turn > 0) & (np.abs(move) > 0.99 * self.reach)
        self.reach = np.minimum(self.reach * np.select([turn < 0, pressing], [0.6, 1.4], 1.0), 1.0)
        self._last_move = np.where(move != 0, move, self._last_move)
