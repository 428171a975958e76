"""An upper bound on the range of the linear model, in `pf` and `q` modes.

For fixed budgets, any split of any follower gives a row that is linear in the setpoints. If a
weighted sum of such rows is violated even by the setpoints that suit it best, those budgets are
out of reach, and so are all wider ones. One set of weights, the duals of one linear programme,
rules out a whole region of the (Δp+, Δp−) plane in this way. The next programme is solved at the
best point that is left. Stopping early, or leaving followers out, only loosens the bound.
"""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.bilevel.goal import Goal
from dss_flexbound.bilevel.lower.knapsack import Knapsacks, all_optima
from dss_flexbound.bilevel.problem import SIGN, Offer, Problem, row_of, side_of, way_of
from dss_flexbound.bilevel.upper.lp import WarmLp
from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.powerflow.model import AcModel

_ROW_SCALE = 1e3
_SLACK_PU = 1e-5
_CLOSE = 0.005
_GRID_WORK = 400_000


@dataclass(frozen=True)
class Cuts:
    """Followers that rank the resources as they would under given setpoints."""

    key: Ints
    setpoints: Floats
    weight: Floats

    def __getitem__(self, which: Ints) -> "Cuts":
        return Cuts(self.key[which], self.setpoints[which], self.weight[which])

    @staticmethod
    def at(key: Ints, setpoints: Floats, weight: Floats) -> "Cuts":
        return Cuts(key, np.tile(setpoints.astype(np.float32), (len(key), 1)), weight)

    @staticmethod
    def join(parts: "list[Cuts]") -> "Cuts":
        columns = zip(*((part.key, part.setpoints, part.weight) for part in parts), strict=True)
        return Cuts(*(np.concatenate(column) for column in columns))


class LinearBound:
    """The budgets that have not been ruled out, as a staircase on a grid."""

    def __init__(self, problem: Problem, model: AcModel, goal: Goal, found_kw: Floats) -> None:
        point = problem.point
        self._problem, self._goal, self._law = problem, goal, point.law
        self._jacobian, self._inverters = model.at_operating_point, point.inverters.index
        self._kvar_per_kw = model.devices.kvar_per_kw(0 * point.law.upper)
        self._idle_kvar = self._law.by_setpoint(point.resources.p_kw[self._inverters], np.ones(1))
        points = int(np.clip(_GRID_WORK // (len(self._inverters) + 1), 300, 1000))
        self._grid = [_grid(most, 1.5 * found_kw.sum(), points) for most in problem.available_kw]
        self._ceiling = np.full(len(self._grid[0]), len(self._grid[1]))
        """For each Δp+, the first −Δp− that is ruled out."""
        self.certificates: list[Cuts] = []
        """Those that have ruled something out."""

    def best(self) -> tuple[float, Floats]:
        """The bound, and the widest grid point behind it."""
        up, down = self._grid
        open_at = np.flatnonzero(self._ceiling > 0)
        if not len(open_at):
            return 0.0, np.zeros(2)
        above = (
            np.minimum(open_at + 1, len(up) - 1),
            np.minimum(self._ceiling[open_at], len(down) - 1),
        )
        worth = self._goal.fit(np.c_[up[above[0]], down[above[1]]]) @ self._goal.weights
        k = int(worth.argmax())
        inside = np.array([up[open_at[k]], down[self._ceiling[open_at[k]] - 1]])
        return float(worth[k]), self._goal.fit(inside)

    def rule_out(self, cuts: Cuts) -> None:
        """Lower the staircase to where the weighted sum of these cuts cannot be met."""
        cuts = cuts[np.flatnonzero(cuts.weight > 0)]
        if not len(cuts.key):
            return
        weight = cuts.weight / cuts.weight.sum()
        base, by_kw, by_kvar = self._linear(cuts.key)
        sacks, way = self._sacks(cuts, by_kw, by_kvar), way_of(cuts.key)
        constant: list[Floats] = [np.zeros(len(grid)) for grid in self._grid]
        slope: list[Floats] = [
            np.zeros((len(grid), len(self._inverters)), np.float32) for grid in self._grid
        ]
        constant[0] += weight @ base - _SLACK_PU
        slope[0] += (weight @ by_kvar) * self._idle_kvar
        for k, (start, room) in enumerate(zip(*sacks.ramps(), strict=True)):
            grid, scale = self._grid[way[k]], weight[k] * SIGN[way[k]]
            order = np.argsort(start + room / 2)
            gained = np.cumsum((by_kw[k] * room)[order])
            constant[way[k]] += scale * np.interp(
                grid, np.cumsum(np.r_[0, room[order]]), np.r_[0, gained]
            )
            if self._law.follows_power.any():
                spend = np.subtract.outer(grid, start[self._inverters], dtype=np.float32)
                np.maximum(spend, 0, out=spend)
                np.minimum(spend, room[self._inverters].astype(np.float32), out=spend)
                spend *= (scale * by_kvar[k] * self._law.follows_power).astype(np.float32)
                slope[way[k]] += spend
        self._lower_ceiling(constant, slope, cuts)

    def tighten(self, pool: Cuts, found: Offer, programmes: int, surveys: int) -> Offer | None:
        """Solve up to that many programmes. Returns the last offer that none of them ruled out."""
        lp, centre, hope = WarmLp(), found.setpoints, None
        for _ in range(programmes):
            bound, budgets_kw = self.best()
            if bound <= (1 + _CLOSE) * self._goal.worth(found.budgets_kw):
                break
            setpoints, excess, pool = self._least_excess(lp, pool, budgets_kw)
            if excess > _SLACK_PU:
                self.rule_out(pool)
                if self.best()[0] < bound or not np.array_equal(self.best()[1], budgets_kw):
                    continue
            hope = Offer(setpoints, budgets_kw)
            keys = np.unique(pool.key)
            # Ranking between the last solutions keeps the cutting planes from swinging about.
            centre = (centre + setpoints) / 2
            fresh = (
                self._violated(keys, Offer(centre, budgets_kw))
                if self._law.follows_power.any()
                else None
            )
            if fresh is None or not len(fresh.key):
                fresh = self._violated(keys, hope)
            if not len(fresh.key) and surveys:
                surveys -= 1
                fresh = self._violated(self._survey(hope), hope)
            if not len(fresh.key):
                break
            pool = Cuts.join([pool, fresh])
        return hope

    def _lower_ceiling(self, constant: list[Floats], slope: list[Floats], cuts: Cuts) -> None:
        middle = (self._law.upper + self._law.lower).astype(np.float32) / 2
        half = (self._law.upper - self._law.lower).astype(np.float32) / 2
        constant = [c + s @ middle for c, s in zip(constant, slope, strict=True)]
        low, high = np.zeros_like(self._ceiling), self._ceiling.copy()
        probe = high - 1
        while len(todo := np.flatnonzero(low < high)):
            at = probe[todo]
            out = constant[0][todo] + constant[1][at] > np.abs(slope[0][todo] + slope[1][at]) @ half
            high[todo[out]], low[todo[~out]] = at[out], at[~out] + 1
            probe = (low + high) // 2
        if (high < self._ceiling).any():
            self.certificates.append(cuts)
        self._ceiling = np.minimum.accumulate(high)

    def _least_excess(
        self, lp: WarmLp, cuts: Cuts, budgets_kw: Floats
    ) -> tuple[Floats, float, Cuts]:
        """The setpoints that bring the worst cut lowest, its excess, and the cuts with duals."""
        constant, rows = self._cut_rows(cuts, budgets_kw)
        unit = np.maximum(np.maximum(self._law.upper, -self._law.lower), 1e-9)
        best = lp.solve(
            cost=np.r_[np.zeros(len(unit)), -1.0],
            lower=np.r_[self._law.lower / unit, -1.0],
            upper=np.r_[self._law.upper / unit, np.inf],
            rows=np.c_[rows * unit * _ROW_SCALE, -np.ones(len(rows))],
            bounds=-constant * _ROW_SCALE,
            names=np.arange(len(rows)),
        )
        return (
            best.x[:-1] * unit,
            best.x[-1] / _ROW_SCALE,
            Cuts(cuts.key, cuts.setpoints, best.duals),
        )

    def _violated(self, key: Ints, offer: Offer) -> Cuts:
        cuts = Cuts.at(key, offer.setpoints, np.zeros(len(key)))
        constant, rows = self._cut_rows(cuts, offer.budgets_kw)
        excess = constant + rows @ offer.setpoints
        return cuts[np.argsort(-excess)[: min(8, np.count_nonzero(excess > 5 * _SLACK_PU))]]

    def _survey(self, offer: Offer) -> Ints:
        """The customers' followers that `offer` breaks most."""
        problem, rows = self._problem, self._problem.customer_rows
        ratio = self._kvar_per_kw.copy()
        ratio[self._inverters] = self._law.by_power(offer.setpoints)
        moved_kvar = (
            offer.setpoints * self._idle_kvar - problem.point.resources.q_kvar[self._inverters]
        )
        excess = np.empty((len(rows), 4))
        for start in range(0, len(rows), 128):
            block = rows[start : start + 128]
            by_kw, by_kvar = self._jacobian.sensitivities(block, ratio)
            idle = problem.point.monitored.present[block] + by_kvar @ moved_kvar
            swing = all_optima(by_kw, problem.room_kw, offer.budgets_kw).value
            for way, side in np.ndindex(2, 2):
                excess[start : start + 128, 2 * way + side] = (
                    SIGN[side] * idle + swing[way, way ^ side]
                )
        key = 4 * rows[:, None] + np.arange(4)
        worst = np.argsort(problem.limit[key] - excess, axis=0)[:3]
        return np.take_along_axis(key, worst, axis=0).ravel()

    def _cut_rows(self, cuts: Cuts, budgets_kw: Floats) -> tuple[Floats, Floats]:
        """Each cut's excess as constant + row·setpoints."""
        base, by_kw, by_kvar = self._linear(cuts.key)
        way = way_of(cuts.key)
        dp_kw = self._sacks(cuts, by_kw, by_kvar).spend(budgets_kw[way]) * SIGN[way][:, None]
        response = self._idle_kvar + self._law.follows_power * dp_kw[:, self._inverters]
        return base + np.einsum("ij,ij->i", by_kw, dp_kw), by_kvar * response

    def _sacks(self, cuts: Cuts, by_kw: Floats, by_kvar: Floats) -> Knapsacks:
        way, gain = way_of(cuts.key), by_kw.copy()
        gain[:, self._inverters] += by_kvar * self._law.by_power(cuts.setpoints)
        return Knapsacks(gain * SIGN[way][:, None], self._problem.room_kw[way])

    def _linear(self, key: Ints) -> tuple[Floats, Floats, Floats]:
        """Signed by side: the excess with no reactive power, and its slopes."""
        point, rows, sign = self._problem.point, row_of(key), SIGN[side_of(key)]
        slopes = self._jacobian.sensitivities(rows, self._kvar_per_kw)
        by_kw, by_kvar = (slope * sign[:, None] for slope in slopes)
        base = sign * point.monitored.present[rows] - self._problem.limit[key]
        return base - by_kvar @ point.resources.q_kvar[self._inverters], by_kw, by_kvar


def _grid(most_kw: float, fine_kw: float, points: int) -> Floats:
    """Fine as far as the range is likely to reach, and coarse beyond."""
    fine_kw = min(most_kw, max(fine_kw, 1e-4 * most_kw))
    coarse = np.geomspace(fine_kw, most_kw, 30) if most_kw > fine_kw else np.zeros(0)
    return np.unique(np.r_[np.linspace(0, fine_kw, points), coarse])
