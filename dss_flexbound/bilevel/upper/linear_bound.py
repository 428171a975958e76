"""An upper bound on the range of the linear model, for modes without a voltage loop.

For a fixed range, any split of any follower gives a cut: a row that is linear in the setpoints. If
a weighted sum of cuts is violated even by the setpoints that suit it best, that range is out of
reach, and so are all wider ones. So the duals of one linear programme rule out a whole region of
the (Δp+, Δp−) plane. The next programme is solved at the best point that is left. Stopping early,
or leaving followers out, only loosens the bound. The programmes, their cuts and the surveyed rows
are capped in number, so the work grows in proportion to the resources.
"""

from dataclasses import dataclass, replace

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.knapsack import Knapsacks, all_optima
from dss_flexbound.bilevel.lp import WarmLp
from dss_flexbound.bilevel.objective import Objective
from dss_flexbound.bilevel.problem import SIGN, Columns, Decision, FollowerIds, Problem
from dss_flexbound.bilevel.upper.staircase import Staircase, sum_ramps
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
        shared = np.broadcast_to(setpoints.astype(np.float32), (len(ids), len(setpoints)))
        return Cuts(ids, shared, weight)


@dataclass(frozen=True)
class _Linear(Columns):
    """Cuts in the linear model, signed by their bounds."""

    cuts: Cuts
    base: Floats
    """The excess with no dispatch and no reactive power."""
    by_move: Floats
    """By each resource's kW in the follower's direction, with the inverters' kvar held."""
    by_kvar: Floats


class LinearBound:
    def __init__(
        self, problem: Problem, model: AcModel, objective: Objective, found_kw: Floats
    ) -> None:
        point, law = problem.point, problem.point.law
        self._problem, self._objective, self._law = problem, objective, law
        self._jacobian, self._inverters = model.at_operating_point, point.inverters.index
        self._kvar_per_kw = model.devices.kvar_per_kw(0 * law.upper)
        self._idle_kvar = law.by_setpoint(point.resources.p_kw[self._inverters], np.ones(1))
        self._factors = np.flatnonzero(law.follows_power)
        """The inverters that hold a power factor."""
        points = int(np.clip(tuning.BOUND_GRID_WORK // (len(self._factors) + 1), 300, 1000))
        self._stairs = Staircase(problem.available_kw, 1.5 * found_kw.sum(), points)
        self._certificates: list[Cuts] = []
        self._tried: list[Decision] = []

    @property
    def candidate(self) -> Decision | None:
        """A start for a search: the best point, if a programme near it has nearly been met."""
        range_kw = self.best()[1]
        near = (
            e for e in self._tried[::-1] if abs(e.range_kw - range_kw).sum() < range_kw.sum() / 5
        )
        return next((Decision(each.setpoints, range_kw) for each in near), None)

    @property
    def certificates(self) -> list[Cuts]:
        """Those that have ruled something out, with the ones that the bound needs most last."""
        return [self._certificates[k] for k in self._stairs.by_need(self._objective)]

    def best(self) -> tuple[float, Floats]:
        """The bound, and the widest grid point behind it."""
        return self._stairs.best(self._objective)

    def rule_out(self, cuts: Cuts) -> None:
        """Lower the staircase to where the weighted sum of these cuts cannot be met."""
        self._rule_out(self._linear(cuts), cuts.weight)

    def tighten(self, known: list[Cuts], found: Decision, programmes: int, surveys: int) -> None:
        """Cutting planes, from the `known` cuts. A survey looks for new followers among all."""
        lp, centre, has_kinks = WarmLp(), found.setpoints, len(self._factors) > 0
        close_kw = (1 + tuning.BOUND_CLOSE) * self._objective.value(found.range_kw)
        if self.best()[0] <= close_kw:
            return
        pool = self._linear(_heaviest(known, has_kinks))
        for left in reversed(range(programmes)):
            bound_kw, range_kw = self.best()
            if bound_kw <= close_kw:
                break
            setpoints, excess, duals = self._least_excess(lp, pool, range_kw)
            there = Decision(setpoints, range_kw)
            self._tried += [there] * int(excess < 5 * tuning.NEAR_PU)
            if excess > tuning.ACCURACY_PU:
                self._rule_out(pool, duals)
                if self.best()[0] < bound_kw or not np.array_equal(self.best()[1], range_kw):
                    continue
            if not left:
                break
            fresh = pool[:0]
            if has_kinks:  # Without a power factor, a follower has only one ranking.
                # Ranking between the last solutions keeps the cutting planes from swinging about.
                centre = (centre + setpoints) / 2
                each = pool[np.unique(pool.cuts.ids.number, return_index=True)[1]]
                fresh = self._violated(each, Decision(centre, range_kw))
                fresh = fresh if len(fresh) else self._violated(each, there)
            if not len(fresh) and surveys:
                fresh, surveys = self._violated(self._survey(there), there), surveys - 1
            if not len(fresh):
                break
            pool = _Linear.join([pool, fresh])

    def _rule_out(self, pool: _Linear, weight: Floats) -> None:
        """The sum is constant + slope·setpoints, and each has a part from each direction's grid."""
        if not (weight > 0).any():
            return
        pool, weight = pool[weight > 0], weight[weight > 0] / weight.sum()
        law, factors, resources = self._law, self._factors, self._inverters[self._factors]
        middle, half = (law.upper + law.lower) / 2, (law.upper - law.lower) / 2
        idle = (weight @ pool.by_kvar) * self._idle_kvar
        fixed = np.delete(np.abs(idle) * half, factors).sum()
        up, down = (np.zeros((len(g), len(factors) + 1), np.float32) for g in self._stairs.grid)
        up[0] = np.r_[
            idle[factors], weight @ pool.base + idle @ middle - fixed - tuning.ACCURACY_PU
        ]
        column = np.full(pool.by_move.shape[1], -1)
        column[resources] = np.arange(len(factors))
        for direction, (grid, out) in enumerate(zip(self._stairs.grid, (up, down), strict=True)):
            own = pool.cuts.ids.direction == direction
            part = pool[own]
            gain = self._gain(part, part.cuts.setpoints)
            slope = np.zeros((2, *gain.shape))
            slope[0] = self._gain(part, middle)
            slope[1][:, resources] = SIGN[direction] * part.by_kvar[:, factors]
            slope *= weight[own, None]
            size = self._problem.headroom_kw[direction] * (gain > 0)
            sum_ramps(grid, np.argsort(-gain, axis=1), size, slope, column, out)
        if self._stairs.lower(up, down, half[factors]):
            self._certificates.append(replace(pool.cuts, weight=weight))

    def _least_excess(
        self, lp: WarmLp, pool: _Linear, range_kw: Floats
    ) -> tuple[Floats, float, Floats]:
        """The setpoints that bring the worst cut lowest, its excess, and the cuts' duals."""
        constant, rows = self._cut_rows(pool, range_kw)
        unit = np.maximum(np.maximum(self._law.upper, -self._law.lower), 1e-9)
        matrix = np.full((len(rows), len(unit) + 1), -1, np.float32)
        np.multiply(rows, unit * _PER_PU, out=matrix[:, :-1])
        best = lp.solve(
            cost=np.r_[np.zeros(len(unit)), -1.0],
            lower=np.r_[self._law.lower / unit, -1.0],
            upper=np.r_[self._law.upper / unit, np.inf],
            rows=matrix,
            bounds=-constant * _PER_PU,
            names=np.arange(len(rows)),
        )
        return best.x[:-1] * unit, best.x[-1] / _PER_PU, best.duals

    def _violated(self, pool: _Linear, at: Decision) -> _Linear:
        """The few cuts of these followers that the decision breaks most."""
        pool = replace(pool, cuts=Cuts.at(pool.cuts.ids, at.setpoints, np.zeros(len(pool))))
        constant, rows = self._cut_rows(pool, at.range_kw)
        excess = constant + rows @ at.setpoints
        count = min(tuning.BOUND_FRESH, np.count_nonzero(excess > 5 * tuning.ACCURACY_PU))
        return pool[np.argsort(-excess)[:count]]

    def _survey(self, at: Decision) -> _Linear:
        """Of each direction and bound, the customers' followers that the decision breaks most."""
        problem, point, ratio = self._problem, self._problem.point, self._kvar_per_kw.copy()
        ratio[self._inverters] = self._law.by_power(at.setpoints)
        moved = np.zeros((1, len(ratio)), complex)
        moved.imag[0, self._inverters] = (
            at.setpoints * self._idle_kvar - point.resources.q_kvar[self._inverters]
        )
        rows = problem.surveyed_rows
        idle = problem.monitored.present[rows] + self._jacobian.linear_change(moved, ratio)[0, rows]
        excess = SIGN * idle[:, None, None] - problem.limit[rows]
        # Only those that are nearest to each bound without any dispatch.
        near = np.unique(np.argsort(-excess.max(axis=1), axis=0)[: tuning.BOUND_SURVEYED // 2])
        by_kw = self._jacobian.sensitivities(rows[near], ratio)[0]
        swing = all_optima(by_kw, problem.headroom_kw, at.range_kw).value
        value = np.full(problem.limit.shape, -np.inf)
        for d, bound in np.ndindex(2, 2):
            value[rows[near], d, bound] = excess[near, d, bound] + swing[d, d ^ bound]
        ids = FollowerIds.worst_first(value, 0.0).leading(tuning.ADDED)
        return self._linear(Cuts.at(ids, at.setpoints, np.zeros(len(ids))))

    def _cut_rows(self, pool: _Linear, range_kw: Floats) -> tuple[Floats, Floats]:
        """Each cut's excess as constant + row·setpoints."""
        direction, gain = pool.cuts.ids.direction, self._gain(pool, pool.cuts.setpoints)
        move_kw = Knapsacks(gain, self._problem.headroom_kw[direction]).fill(range_kw[direction])
        response = self._idle_kvar
        if len(self._factors):
            dp_kw = move_kw.take(self._inverters, axis=1) * SIGN[direction, None]
            response = response + self._law.follows_power * dp_kw
        return pool.base + np.einsum("ij,ij->i", pool.by_move, move_kw), pool.by_kvar * response

    def _gain(self, pool: _Linear, setpoints: Floats) -> Floats:
        """Of each resource's kW in the follower's direction, with kvar that follows the power."""
        if not len(self._factors):
            return pool.by_move
        gain, way = pool.by_move.copy(), SIGN[pool.cuts.ids.direction, None]
        gain[:, self._inverters] += pool.by_kvar * self._law.by_power(setpoints) * way
        return gain

    def _linear(self, cuts: Cuts) -> _Linear:
        ids, point, sign = cuts.ids, self._problem.point, SIGN[cuts.ids.bound]
        rows, place = np.unique(ids.row, return_inverse=True)
        by_kw, by_kvar = self._jacobian.sensitivities(rows, self._kvar_per_kw)
        by_move = by_kw[place] * (sign * SIGN[ids.direction])[:, None]
        by_kvar = by_kvar[place] * sign[:, None]
        base = sign * point.monitored.present[ids.row] - self._problem.limit[ids.at]
        base -= by_kvar @ point.resources.q_kvar[self._inverters]
        return _Linear(cuts, base, by_move, by_kvar)


def _heaviest(known: list[Cuts], has_kinks: bool) -> Cuts:
    """The cuts that have weighed most: of each follower the latest, or with kinks every third."""
    known = known[::-1]
    number = np.concatenate([cuts.ids.number for cuts in known])
    share = np.concatenate([cuts.weight / cuts.weight.sum() for cuts in known])
    order = np.argsort(number, kind="stable")
    first = np.searchsorted(number[order], number[order])
    age = np.arange(len(order)) - first
    # A cut that is left out hands its weight to the one that stands for it.
    heir = order[first + (age - age % 3) * has_kinks]
    total = np.bincount(heir, share[order], len(order))
    kept = np.zeros(len(order), dtype=bool)
    kept[np.argsort(-total)[: min(tuning.BOUND_CUTS, np.count_nonzero(total))]] = True
    parts = np.split(kept, np.cumsum([len(cuts) for cuts in known[:-1]], dtype=int))
    return Cuts.join([cuts[part] for cuts, part in zip(known, parts, strict=True)])
