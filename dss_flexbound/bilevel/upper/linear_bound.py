"""An upper bound on the range of the linear model, for modes without a voltage loop.

For a fixed range, any split of any follower gives a cut: a row that is linear in the setpoints. If
a weighted sum of cuts is violated even by the setpoints that suit it best, that range is out of
reach, and so are all wider ones. So the duals of one linear programme rule out a whole region of
the (Δp+, Δp−) plane. The next programme is solved at the best point that is left. Stopping early,
or leaving followers out, only loosens the bound.
"""

from dataclasses import dataclass, replace

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.knapsack import Knapsacks, all_optima
from dss_flexbound.bilevel.lp import WarmLp
from dss_flexbound.bilevel.objective import Objective
from dss_flexbound.bilevel.problem import SIGN, Columns, Decision, FollowerIds, Problem
from dss_flexbound.core.arrays import Floats
from dss_flexbound.powerflow.model import AcModel

_PER_PU = 1e3


@dataclass(frozen=True)
class Cuts(Columns):
    """Followers, each with the setpoints under which it ranks the resources, and its weight."""

    ids: FollowerIds
    setpoints: Floats
    weight: Floats

    @staticmethod
    def at(ids: FollowerIds, setpoints: Floats, weight: Floats) -> "Cuts":
        return Cuts(ids, np.tile(setpoints.astype(np.float32), (len(ids), 1)), weight)


class LinearBound:
    """The ranges that have not been ruled out, as a staircase on a grid."""

    def __init__(
        self, problem: Problem, model: AcModel, objective: Objective, found_kw: Floats
    ) -> None:
        point = problem.point
        self._problem, self._objective, self._law = problem, objective, point.law
        self._jacobian, self._inverters = model.at_operating_point, point.inverters.index
        self._kvar_per_kw = model.devices.kvar_per_kw(0 * point.law.upper)
        self._idle_kvar = self._law.by_setpoint(point.resources.p_kw[self._inverters], np.ones(1))
        points = int(np.clip(tuning.BOUND_GRID_WORK // (len(self._inverters) + 1), 300, 1000))
        self._grid = [_grid(most, 1.5 * found_kw.sum(), points) for most in problem.available_kw]
        self._ceiling = np.full(len(self._grid[0]), len(self._grid[1]))
        """For each Δp+, the first −Δp− that is ruled out."""
        self.certificates: list[Cuts] = []
        """Those that have ruled something out."""

    def best(self) -> tuple[float, Floats]:
        """The bound, and the widest grid point behind it."""
        up, down = self._grid
        if not len(left := np.flatnonzero(self._ceiling > 0)):
            return 0.0, np.zeros(2)
        beyond = np.c_[up.take(left + 1, mode="clip"), down.take(self._ceiling[left], mode="clip")]
        value = self._objective.fit(beyond) @ self._objective.weights
        k = left[value.argmax()]
        return float(value.max()), self._objective.fit(
            np.array([up[k], down[self._ceiling[k] - 1]])
        )

    def rule_out(self, cuts: Cuts) -> None:
        """Lower the staircase to where the weighted sum of these cuts cannot be met.

        That sum is constant + slope·setpoints, and each has one part from each direction's grid.
        """
        if not len(cuts := cuts[cuts.weight > 0]):
            return
        weight, inverters = cuts.weight / cuts.weight.sum(), self._inverters
        base, by_kw, by_kvar = self._linear(cuts.ids)
        constant: list[Floats] = [np.zeros(len(grid)) for grid in self._grid]
        slope: list[Floats] = [np.zeros((len(grid), len(inverters)), "f4") for grid in self._grid]
        constant[0] += weight @ base - tuning.ACCURACY_PU
        slope[0] += (weight @ by_kvar) * self._idle_kvar
        ramps = zip(cuts.ids.direction, *self._sacks(cuts, by_kw, by_kvar).ramps(), strict=True)
        for k, (direction, start_kw, size_kw) in enumerate(ramps):
            grid, scale = self._grid[direction], weight[k] * SIGN[direction]
            order = np.argsort(start_kw + size_kw / 2)
            totals = (np.cumsum(np.r_[0, each[order]]) for each in (size_kw, by_kw[k] * size_kw))
            constant[direction] += scale * np.interp(grid, *totals)  # type: ignore[call-overload]
            if self._law.follows_power.any():
                moved = np.subtract.outer(grid, start_kw[inverters], dtype=np.float32)
                moved.clip(0, size_kw[inverters].astype(np.float32), out=moved)
                moved *= (scale * by_kvar[k] * self._law.follows_power).astype(np.float32)
                slope[direction] += moved
        self._lower_ceiling(constant, slope, cuts)

    def tighten(self, known: list[Cuts], found: Decision, programmes: int, surveys: int) -> None:
        """Cutting planes, from the `known` cuts. A survey looks for new followers among all."""
        lp, centre, has_kinks = WarmLp(), found.setpoints, self._law.follows_power.any()
        # The latest few rankings of each follower. Without a power factor it has only one.
        pool = Cuts.join(known[::-1])
        age = np.tril(pool.ids.number[:, None] == pool.ids.number, -1).sum(axis=1)
        pool = pool[age % 3 == 0 if has_kinks else age == 0]
        for _ in range(programmes):
            bound_kw, range_kw = self.best()
            if bound_kw <= (1 + tuning.BOUND_CLOSE) * self._objective.value(found.range_kw):
                break
            setpoints, excess, pool = self._least_excess(lp, pool, range_kw)
            if excess > tuning.ACCURACY_PU:
                self.rule_out(pool)
                if self.best()[0] < bound_kw or not np.array_equal(self.best()[1], range_kw):
                    continue
            # Ranking between the last solutions keeps the cutting planes from swinging about.
            ids, centre, there = (
                pool.ids.unique(),
                (centre + setpoints) / 2,
                Decision(setpoints, range_kw),
            )
            fresh = self._violated(ids, Decision(centre, range_kw)) if has_kinks else pool[:0]
            fresh = fresh if len(fresh) else self._violated(ids, there)
            if not len(fresh) and surveys:
                fresh, surveys = self._violated(self._survey(there), there), surveys - 1
            if not len(fresh):
                break
            pool = Cuts.join([pool, fresh])

    def _lower_ceiling(self, constant: list[Floats], slope: list[Floats], cuts: Cuts) -> None:
        """For each Δp+, bisect for the first −Δp− at which no setpoints bring the sum to zero."""
        middle = (self._law.upper + self._law.lower).astype(np.float32) / 2
        half = (self._law.upper - self._law.lower).astype(np.float32) / 2
        constant = [c + s @ middle for c, s in zip(constant, slope, strict=True)]
        low, high = np.zeros_like(self._ceiling), self._ceiling.copy()
        tried = high - 1
        while len(todo := np.flatnonzero(low < high)):
            at = tried[todo]
            out = constant[0][todo] + constant[1][at] > np.abs(slope[0][todo] + slope[1][at]) @ half
            high[todo[out]], low[todo[~out]] = at[out], at[~out] + 1
            tried = (low + high) // 2
        if (high < self._ceiling).any():
            self.certificates.append(cuts)
        self._ceiling = np.minimum.accumulate(high)

    def _least_excess(self, lp: WarmLp, cuts: Cuts, range_kw: Floats) -> tuple[Floats, float, Cuts]:
        """The setpoints that bring the worst cut lowest, its excess, and the cuts with duals."""
        constant, rows = self._cut_rows(cuts, range_kw)
        unit = np.maximum(np.maximum(self._law.upper, -self._law.lower), 1e-9)
        best = lp.solve(
            cost=np.r_[np.zeros(len(unit)), -1.0],
            lower=np.r_[self._law.lower / unit, -1.0],
            upper=np.r_[self._law.upper / unit, np.inf],
            rows=np.c_[rows * unit * _PER_PU, -np.ones(len(rows))],
            bounds=-constant * _PER_PU,
            names=np.arange(len(rows)),
        )
        return best.x[:-1] * unit, best.x[-1] / _PER_PU, replace(cuts, weight=best.duals)

    def _violated(self, ids: FollowerIds, at: Decision) -> Cuts:
        """The few cuts of these followers that the decision breaks most."""
        cuts = Cuts.at(ids, at.setpoints, np.zeros(len(ids)))
        constant, rows = self._cut_rows(cuts, at.range_kw)
        excess = constant + rows @ at.setpoints
        return cuts[
            np.argsort(-excess)[: min(8, np.count_nonzero(excess > 5 * tuning.ACCURACY_PU))]
        ]

    def _survey(self, at: Decision) -> FollowerIds:
        """Of each direction and bound, the customers' followers that the decision breaks most."""
        problem, point, ratio = self._problem, self._problem.point, self._kvar_per_kw.copy()
        ratio[self._inverters] = self._law.by_power(at.setpoints)
        moved_kvar = at.setpoints * self._idle_kvar - point.resources.q_kvar[self._inverters]
        value = np.full(problem.limit.shape, -np.inf)
        for rows in np.array_split(problem.surveyed_rows, 1 + len(problem.surveyed_rows) // 128):
            by_kw, by_kvar = self._jacobian.sensitivities(rows, ratio)
            idle = problem.monitored.present[rows] + by_kvar @ moved_kvar
            swing = all_optima(by_kw, problem.headroom_kw, at.range_kw).value
            for d, bound in np.ndindex(2, 2):
                value[rows, d, bound] = SIGN[bound] * idle + swing[d, d ^ bound]
        return FollowerIds.worst_first(value - problem.limit, 0.0).leading(tuning.ADDED)

    def _cut_rows(self, cuts: Cuts, range_kw: Floats) -> tuple[Floats, Floats]:
        """Each cut's excess as constant + row·setpoints."""
        (base, by_kw, by_kvar), direction = self._linear(cuts.ids), cuts.ids.direction
        dp_kw = self._sacks(cuts, by_kw, by_kvar).fill(range_kw[direction]) * SIGN[direction, None]
        response = self._idle_kvar + self._law.follows_power * dp_kw[:, self._inverters]
        return base + np.einsum("ij,ij->i", by_kw, dp_kw), by_kvar * response

    def _sacks(self, cuts: Cuts, by_kw: Floats, by_kvar: Floats) -> Knapsacks:
        direction, gain = cuts.ids.direction, by_kw.copy()
        gain[:, self._inverters] += by_kvar * self._law.by_power(cuts.setpoints)
        return Knapsacks(gain * SIGN[direction, None], self._problem.headroom_kw[direction])

    def _linear(self, ids: FollowerIds) -> tuple[Floats, Floats, Floats]:
        """Signed by the bound: the excess with no reactive power, and its slopes by kW and kvar."""
        point, sign = self._problem.point, SIGN[ids.bound]
        slopes = self._jacobian.sensitivities(ids.row, self._kvar_per_kw)
        by_kw, by_kvar = (slope * sign[:, None] for slope in slopes)
        base = sign * point.monitored.present[ids.row] - self._problem.limit[ids.at]
        return base - by_kvar @ point.resources.q_kvar[self._inverters], by_kw, by_kvar


def _grid(most_kw: float, fine_kw: float, points: int) -> Floats:
    """Fine as far as the range is likely to reach, and coarse beyond."""
    fine_kw = min(most_kw, max(fine_kw, 1e-4 * most_kw))
    coarse = np.geomspace(fine_kw, most_kw, 30) if most_kw > fine_kw else np.zeros(0)
    return np.unique(np.r_[np.linspace(0, fine_kw, points), coarse])
