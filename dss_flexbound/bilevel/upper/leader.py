"""One step of the leader: a linear programme over the setpoints and the range.

    max   weights·Δrange − PENALTY·t
    s.t.  excess + by_variable·Δvariables + by_range·Δrange ≤ t    for each follower
          |Δvariable| ≤ its trust radius

The variables are the setpoints; with device limits, each device's share of its headroom; and with
chosen controls, their steps. In the programme they are shares of their largest size, the range is
in percent of what is available, and rows are in 0.001 pu. Two small terms break ties: reactive
power costs THRIFT, and headroom is worth HEADROOM_VALUE. With device limits, further rows keep each
setpoint within the reactive room that its inverter's shares leave.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.rows import Estimates, Rows
from dss_flexbound.bilevel.lower.working_set import Unsolvable
from dss_flexbound.bilevel.lp import Optimum, WarmLp
from dss_flexbound.bilevel.objective import Objective
from dss_flexbound.bilevel.problem import SIGN, Decision, FollowerIds, Problem
from dss_flexbound.bilevel.upper.bundle import Bundle
from dss_flexbound.core.arrays import Floats, Ints

_PER_PU = 1e3
_ROOM_ROWS = -(10**9)
"""The names of the rows for reactive room count down from here."""


@dataclass(frozen=True)
class Step:
    decision: Decision
    shortfall_pu: float
    """t: by how much the followers miss their targets even so."""
    binding: FollowerIds
    """Those whose rows have a dual, the largest first."""
    duals: Floats
    """Theirs, in kW per pu."""
    loss_kw: float
    """What the followers' present excess costs, at those duals."""


class Leader:
    """Proposes decisions, each within a trust region around the one before."""

    def __init__(
        self,
        problem: Problem,
        objective: Objective,
        radius: Floats | float,
        lp: WarmLp,
        *,
        growth: float = 1.4,
        like: Decision | None = None,
        least_share: float | None = None,
    ) -> None:
        """With a `radius` of 0 only the range moves. `widen` lets it grow by `growth` a step.

        It decides on shares and on steps too if the decision that it is `like` has them.
        No share falls below `least_share`, which is by default that of the options.
        """
        law, self.growth = problem.point.law, growth
        self.problem, self.objective, self._lp = problem, objective, lp
        self._unit_kw = max(problem.available_kw.sum(), 1e-9) / 100
        sizes = problem.headroom_kw.ravel()[: 0 if not like or like.shares is None else None]
        steps = problem.step_bounds[:, : 0 if not like or like.steps is None else None]
        least = problem.point.options.min_device_share if least_share is None else least_share
        self._least_share = least
        self._widest = problem.setpoint_bounds(least if len(sizes) else None)
        lower = np.r_[self._widest[0], np.where(sizes > 0, least, 1.0), steps[0]]
        upper = np.r_[self._widest[1], 1 + 0 * sizes, steps[1]]
        self._free = free = np.flatnonzero(upper > lower)
        kind = np.repeat(np.arange(3), [len(law.lower), len(sizes), steps.shape[1]])[free]
        self._lower, self._upper, self._is_share = lower[free], upper[free], kind == 1
        self._neutral = np.r_[law.neutral, 0 * sizes, 0 * steps[0]][free]
        self._unit = np.maximum(self._neutral - self._lower, self._upper - self._neutral).clip(
            max=np.where(kind == 2, tuning.STEP_UNIT, np.inf)
        )
        kvar = self._unit * np.r_[law.kvar_per_unit, 0 * sizes, 0 * steps[0]][free]
        self._thrift = tuning.THRIFT * kvar / max(kvar.sum(), 1e-9)
        direction = (free - len(law.lower)) // problem.headroom_kw.shape[1]
        size_kw = np.r_[0 * law.lower, sizes, 0 * steps[0]][free]
        self._headroom = size_kw * (direction == np.c_[:2]) / self._unit_kw
        """(direction, variable): what each share stands for."""

        self.radius = np.full(len(free), radius)
        self._is_held, self._is_repairing = not self.radius.any(), False
        self._may_rise = np.ones(len(free), dtype=bool)
        self._last_move = np.zeros(len(free))
        # Followers are nearly linear in a constant q, and have kinks in the other setpoints.
        has_currents = problem.monitored.can_reverse.any()
        smooth = np.r_[law.is_constant & ~has_currents, sizes >= 0, steps[0] < np.inf][free]
        self._cut = np.where(smooth, tuning.RADIUS_CUT_SMOOTH, tuning.RADIUS_CUT)
        self._bundle = Bundle(tuning.BUNDLE_STEPS * bool(has_currents or law.follows_power.any()))
        self._bound_last = FollowerIds.none()
        self.incumbent: Decision | None = None
        """The widest decision from which it has stepped with no follower far past its target."""
        self.history: list[tuple[Floats, Step]] = []
        """Each step, with the setpoints from which it was taken."""

    def step(
        self, here: Decision, solved: Rows, estimated: Estimates, most_kw: Floats | None
    ) -> Step:
        """Solve the programme. `estimated` rows enter only as its solutions violate them.

        Without `most_kw` the range stays, and the step brings the worst excess down.
        """
        best_kw = self.objective.value(self.incumbent.range_kw) if self.incumbent else 0.0
        is_sound = solved.excess.max(initial=0) <= tuning.BINDS_PU
        if is_sound and self.objective.value(here.range_kw) > best_kw:
            self.incumbent = here
        least_kw = here.range_kw * (most_kw is None)
        most_kw = here.range_kw if most_kw is None else most_kw
        self._free_own_inverters(solved[solved.excess > tuning.ACCURACY_PU])
        waiting = ~estimated.ids.among(solved.ids)
        entering = waiting & estimated.ids.among(self._bound_last)
        exact = Rows.join([solved, self._bundle.at(here, solved)])
        entered = [exact, estimated[entering]]
        best = self._solve(here, Rows.join(entered), least_kw, most_kw)
        # A follower that has used up the resources that hurt it hardly falls with the range. So a
        # trust region that is too small to mend it would cost most of the range.
        while not self._is_repairing and self._is_cramped(here, best):
            self.scale_radius(2.0)
            best = self._solve(here, Rows.join(entered), least_kw, most_kw)
        for rounds_left in reversed(range(tuning.LAZY_ROUNDS)):
            waiting &= ~entering
            proposal = self._decision_of(here, best.x, most_kw)
            excess = np.where(waiting, estimated.excess_at(here, proposal), -np.inf)
            worst = np.argsort(-excess)[: tuning.LAZY_ROWS * self.problem.breadth]
            entering = np.zeros_like(waiting)
            entering[worst] = excess[worst] > best.x[-1] / _PER_PU + tuning.LAZY_PU
            if not rounds_left or not entering.any():
                break
            entered.append(estimated[entering])
            best = self._lp.extend(*self._scaled(entered[-1]))
        ids = FollowerIds.join([rows.ids for rows in entered])
        excess = np.concatenate([rows.excess for rows in entered])
        self._adapt_radius(best.x[:-3])
        duals = best.duals[len(best.duals) - len(ids) :] * _PER_PU * self._unit_kw
        self._bundle.keep(here, exact, duals[: len(exact)] > 0)
        binding = np.argsort(-duals, kind="stable")[: np.count_nonzero(duals)]
        loss_kw = float(duals @ np.maximum(excess - tuning.ACCURACY_PU, 0))
        # A start may have setpoints that only narrower devices could hold; no search ends there.
        is_fair = np.allclose(here.setpoints, self._fair(here).setpoints)
        shortfall_pu = best.x[-1] / _PER_PU if is_fair else np.inf
        step = Step(proposal, shortfall_pu, ids[binding], duals[binding], loss_kw)
        self._bound_last = step.binding
        self.history.append((here.setpoints, step))
        return step

    def repair(self, here: Decision, solved: Rows) -> Step:
        """Narrow the range or the shares, or move the few setpoints on which a violation hangs."""
        radius, last_move = self.radius, self._last_move
        self.radius, self._may_rise = 1.0 * self._is_share, ~self._is_share
        self._is_repairing = True
        self._free_own_inverters(solved[solved.excess > tuning.ACCURACY_PU / 2])
        step = self.step(here, solved, Rows.none(len(here.variables)), here.range_kw)
        self.radius, self._last_move = radius, last_move
        self._may_rise[:], self._is_repairing = True, False
        return step

    def scale_radius(self, factor: float) -> None:
        self.radius = np.clip(self.radius * factor, 1e-5 * (self.radius > 0), 1.0)

    def _is_cramped(self, here: Decision, best: Optimum) -> bool:
        lost_kw = -self.objective.value(best.x[-3:-1]) * self._unit_kw
        is_costly = lost_kw > tuning.CRAMPED_LOSS * self.objective.value(here.range_kw)
        return (
            is_costly and not self._is_held and 0 < np.median(self.radius) < tuning.CRAMPED_RADIUS
        )

    def _scaled(self, rows: Rows) -> tuple[Floats, Floats, Ints]:
        """The matrix over (variables, Δp+, −Δp−, t), its right-hand side, and the rows' names.

        A row that keeps its name keeps its place in the basis from which the next solve starts.
        """
        count = len(self._free)
        matrix = np.empty((len(rows), count + 3), np.float32)
        scale = (self._unit * _PER_PU).astype(np.float32)
        np.multiply(self._free_slopes(rows), scale, out=matrix[:, :count])
        matrix[:, count:] = 0.0, 0.0, -1.0
        by_range = rows.by_range * (self._unit_kw * _PER_PU)
        matrix[np.arange(len(rows)), count + rows.ids.direction] = by_range
        if not np.isfinite(matrix).all():  # The power flow's Jacobian is singular there.
            raise Unsolvable
        # A follower's further rows, from the bundle, are named after their place.
        names, (numbers, first) = -5 - np.arange(len(rows)), np.unique(rows.ids.number, True)
        names[first] = numbers
        return matrix, -rows.excess * _PER_PU, names

    def _free_slopes(self, rows: Rows) -> Floats:
        slopes = rows.by_variable
        return slopes if len(self._free) == slopes.shape[1] else slopes.take(self._free, axis=1)

    def _solve(self, here: Decision, rows: Rows, least_kw: Floats, most_kw: Floats) -> Optimum:
        now, range_now = here.variables[self._free], here.range_kw / self._unit_kw
        parts: list[tuple[Any, ...]] = []
        if here.shares is not None:  # The range is no more than the devices' limits add up to.
            spare = self.problem.headroom_under(here).sum(axis=1) / self._unit_kw - range_now
            parts.append((np.c_[-self._headroom, np.eye(2), np.zeros(2)], spare, [-3, -4]))
            parts += self._reactive_room(here.setpoints, here.shares)
        if self.objective.ray is not None:
            across = self.objective.ray[::-1] * [1, -1]
            row, off = np.r_[0 * now, across, 0], across @ range_now
            parts.append(([row, -row], [-off, off], [-1, -2]))
        matrix, bounds, names = self._scaled(rows)
        if parts:
            joined = zip(*parts, (matrix, bounds, names), strict=True)
            matrix, bounds, names = map(np.concatenate, joined)
        down = np.maximum((self._lower - now) / self._unit, -self.radius)
        up = np.minimum((self._upper - now) / self._unit, self.radius * self._may_rise)
        down, up = np.where(now > self._upper, up, down), np.where(now < self._lower, down, up)
        lower = np.r_[down, least_kw / self._unit_kw - range_now, 0.0]
        upper = np.r_[up, most_kw / self._unit_kw - range_now, np.inf]
        thrift = self._thrift * (now - self._neutral) / self._unit
        value = tuning.HEADROOM_VALUE * self._headroom.sum(axis=0) - thrift
        cost = np.r_[value, self.objective.weights, -tuning.PENALTY]
        return self._lp.solve(cost, lower, upper, matrix, bounds, names)

    def _reactive_room(self, setpoints: Floats, shares: Floats) -> Iterator[tuple[Any, ...]]:
        """Rows ±setpoint ≤ bound(share), for inverters that may meet that bound in this step.

        The bound is curved. Its chords to both ends of the share's trust region lie within it.
        """
        problem, count, width = self.problem, len(setpoints), len(self._free)
        column, radius = np.full(count + shares.size, -1), np.zeros(count + shares.size)
        kept = np.flatnonzero(self._free < len(column))
        column[self._free[kept]], radius[self._free[kept]] = kept, self.radius[kept]
        share_radius = radius[count:].reshape(shares.shape).clip(1e-4)
        ends = (shares + np.multiply.outer(SIGN, share_radius)).clip(self._least_share, 1.0)
        index, outwards = problem.point.inverters.index, -SIGN[:, None]
        reach = outwards * setpoints + radius[:count] * np.abs(self._widest).max(axis=0)
        for direction in range(2):
            # Either direction alone sets a peak power, and the setpoint must fit beside both.
            only, own = (
                np.eye(2)[direction, :, None],
                column[count:].reshape(2, -1)[direction, index],
            )
            now, *far = (outwards * problem.setpoint_bounds(s * only) for s in (shares, *ends))
            matters = (far[0] < np.minimum(reach, outwards * self._widest)) & (own >= 0)
            for end in range(2):
                run = (ends[end] - shares)[direction, index]
                side, k = np.nonzero(matters & (np.abs(run) > 1e-9))
                matrix, at = np.zeros((len(k), width + 3), np.float32), np.arange(len(k))
                unit = self._unit[column[k]]
                matrix[at, column[k]] = -SIGN[side]
                matrix[at, own[k]] = (now - far[end])[side, k] / run[k] / unit
                spare = (now - outwards * setpoints)[side, k].clip(0) / unit
                yield matrix, spare, _ROOM_ROWS - (8 * k + 4 * direction + 2 * end + side)

    def _fair(self, decision: Decision) -> Decision:
        """With setpoints that each inverter can hold over the whole of its limits."""
        bounds = self.problem.setpoint_bounds(decision.shares)
        return replace(decision, setpoints=np.clip(decision.setpoints, *bounds))

    def _decision_of(self, here: Decision, x: Floats, most_kw: Floats) -> Decision:
        variables = here.variables.copy()
        moved = variables[self._free] + x[:-3] * self._unit
        variables[self._free] = np.clip(moved, self._lower, self._upper)
        there = self._fair(here.with_variables(variables))
        most_kw = np.minimum(most_kw, self.problem.headroom_under(there).sum(axis=1))
        range_kw = np.maximum(here.range_kw + x[-3:-1] * self._unit_kw, 0)
        range_kw = np.where(range_kw > most_kw * (1 - 1e-12), most_kw, range_kw)
        return replace(there, range_kw=self.objective.fit(range_kw))

    def _free_own_inverters(self, violated: Rows) -> None:
        """A follower that hangs on one setpoint, its own inverter's, may move that one far."""
        if not len(violated) or not len(self._free) or self._is_held:
            return
        pull = np.abs(self._free_slopes(violated)) * self._unit
        own, strongest = pull.argmax(axis=1), pull.max(axis=1) + 1e-30
        needed = 2 * violated.excess / strongest
        alone = (strongest > tuning.OWN_INVERTER_SHARE * pull.sum(axis=1)) & (needed < 1)
        np.maximum.at(self.radius, own[alone], needed[alone])

    def _adapt_radius(self, move: Floats) -> None:
        """A variable's radius shrinks when it turns back, and grows while it presses on."""
        turn = move * self._last_move
        pressing = (turn > 0) & (np.abs(move) > 0.99 * self.radius)
        factor = np.select([turn < 0, pressing], [self._cut, tuning.RADIUS_GROWTH], 1.0)
        self.radius = np.minimum(self.radius * factor, 1.0)
        self._last_move = np.where(move != 0, move, self._last_move)
