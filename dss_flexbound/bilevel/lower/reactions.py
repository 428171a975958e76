"""The worst that a split can do once regulators and capacitors have reacted.

A step does most harm where a split only just sets it off, and spends the rest on the node. So for a
monitored value y and a control's reading s, the candidates lie on the Pareto frontier of y against
s: the solutions of the knapsack with gains ∂y + μ·∂s, for μ from 0 to ∞. Along that frontier the
controls are simulated, and y is taken after their steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.control_logic import ControlLogic
from dss_flexbound.bilevel.lower.frontier import CORNERS, between, trace
from dss_flexbound.bilevel.lower.joint_steps import JointSteps
from dss_flexbound.bilevel.lower.rows import Rows
from dss_flexbound.bilevel.lower.suspects import Pairs, Suspects
from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.bilevel.problem import SIGN, Columns, FollowerIds, Problem
from dss_flexbound.core.arrays import Bools, Floats, Ints

_FIRST_BATCH, _BATCH_VALUES = 4, 600_000
_SETPOINT_SHARE = 0.01
"""Of their span: so small a change of the setpoints costs next to no range."""
_NO_LIMIT_PU = 10.0
_BROKEN_ROWS = 6
"""Solved followers that get a frontier at once, if steps after their own split break a limit."""


@dataclass(frozen=True)
class Cases(Columns):
    """The worst point on each pair's frontier."""

    pairs: Pairs
    excess: Floats
    """Over the limit, after the reaction."""
    at_edge: Floats
    """The move."""
    move: Floats
    """A little way inside the stretch of the frontier on which the controls take these steps."""
    after: Floats
    """(case, monitored row): the values that are expected after that move."""
    steps: Floats
    """(case, control): those that are expected; NaN if the controls hunt."""
    rows: Rows
    """For the leader: the Lagrangian y + μ·s, in which the edge moves with the decision."""
    safe_reading: Floats
    """Signed by the edge: how far the reading may go before a step breaks the limit."""
    is_stop_cheaper: Bools
    """Whether stopping short of that step costs less range than making it harmless."""

    def one_for_each_follower(self) -> "Cases":
        return self[np.sort(np.unique(self.pairs.ids.number, return_index=True)[1])]


class Reactions:
    """Finds those cases for the present decision of a working set."""

    def __init__(self, problem: Problem, logic: ControlLogic) -> None:
        self._problem, self.logic, monitored = problem, logic, problem.monitored
        self.limit = np.repeat(np.c_[monitored.upper, -monitored.lower][:, None], 2, axis=1)
        self.limit[~monitored.is_promised] = np.inf
        self.limit[monitored.is_waived] = np.inf
        self._is_phasor = np.arange(len(self.limit)) >= monitored.voltage_count
        self._is_phasor &= ~monitored.is_boundary & ~monitored.is_delivery
        self.correction = np.zeros(self.limit.shape)
        """For all followers: how much more than this model OpenDSS has shown."""
        self._joint = FollowerIds.none()
        """Followers that fared worst, the last time, where several controls only just step."""
        self.tracked = Pairs.none()

    def worst(
        self, working: WorkingSet, *, survey: bool, thorough: bool, enough_pu: float = np.inf
    ) -> Cases | None:
        """The cases of the tracked pairs; with `survey`, also of all that the screen suspects.

        If `thorough`, it goes on until every suspect is traced or cleared, and steps of several
        controls at once are sought. It ends early once a case's excess is over `enough_pu`.
        """
        pairs, suspects, done = self.tracked, None, list[Cases]()
        if survey:
            suspects = Suspects(working, self.logic, self.limit - self.correction, self._is_phasor)
            if suspects.leading:
                pairs = Pairs.join([pairs, *suspects.leading, self._broken_at_own_split(working)])
        traced = Pairs.none()
        for number in count(1):
            pairs = Pairs.join([traced, pairs]).unique()[len(traced) :]
            if not len(pairs):
                break
            self.logic.take_up(working.model)
            parts, traced = [], Pairs.join([traced, pairs])
            for part in _batches(working, pairs, small_first=enough_pu < np.inf):
                working.deadline.enforce()
                parts.append(self._follow(working, part, suspects if thorough else None))
                if parts[-1].excess.max() > enough_pu:
                    return parts[-1]
            done.append(found := Cases.join(parts))
            pairs = self._faring_worse(found)
            # A decision that is broken already comes back after its repair.
            if suspects and thorough and all(c.excess.max() <= tuning.ACCURACY_PU for c in done):
                pairs = Pairs.join([pairs, suspects.remaining(min(2**number, 16))])
            elif not survey or number >= tuning.REACTION_ROUNDS:
                break
        if not done:
            return None
        cases = Cases.join(done)
        cases = cases[np.argsort(-cases.excess)]
        cases = Cases.join([cases, *self._with_further_steps(working, cases, thorough)])
        cases = cases[np.argsort(-cases.excess)]
        # Steps come and go as the decision moves, so a pair that has been tight is kept in mind.
        tight = cases[cases.excess > -3 * tuning.NEAR_PU].one_for_each_follower()
        self.tracked = Pairs.join([tight.pairs, self.tracked]).unique()[: tuning.TRACKED_PAIRS]
        return cases

    def _faring_worse(self, found: Cases) -> Pairs:
        """Each case shows every row, and one that fares worse there gets a frontier of its own."""
        direction = found.pairs.ids.direction
        excess = self.excess_of(found.after, direction).reshape(len(found), -1)
        excess[found.excess <= -1] = -1
        row, bound = np.divmod(excess.argmax(axis=1), 2)
        worse = excess.max(axis=1) > np.maximum(found.excess, -tuning.NEAR_PU) + tuning.ACCURACY_PU
        return replace(found.pairs, ids=FollowerIds.of(row, direction, bound))[worse]

    def _with_further_steps(self, working: WorkingSet, cases: Cases, thorough: bool) -> list[Cases]:
        """Worse cases in which several controls only just step."""
        logic, near, found = self.logic, -3 * tuning.NEAR_PU, []
        step_pu = np.abs(logic.effect[:, cases.pairs.ids.row]).max(axis=0)
        is_near = (cases.excess + step_pu > near) & ~np.isnan(cases.steps).any(axis=1)
        starts = cases[is_near].one_for_each_follower()
        # Rows that share their worst split and the effect of each step need only one search.
        ids = starts.pairs.ids
        effect = (logic.effect[:, ids.row].T / tuning.NEAR_PU).round()
        alike = np.c_[ids.direction, ids.bound, effect, starts.move > 0]
        is_first = np.isin(np.arange(len(ids)), np.unique(alike, True, axis=0)[1])
        starts = starts[ids.among(self._joint) | (thorough & is_first)]
        if len(logic.rows) < 2 or not len(starts):
            return []
        directions, place = np.unique(starts.pairs.ids.direction, return_inverse=True)
        ends = [starts.pairs.ids, FollowerIds.of(logic.rows, directions[:, None], 0)]
        solved, count = working.solve(FollowerIds.join(ends)), len(logic.rows)
        for k in range(len(starts)):
            working.deadline.enforce()
            case, node = starts[k : k + 1], solved[k : k + 1]
            bands = solved[len(starts) + place[k] * count + np.arange(count)]
            limit = (self.limit - self.correction)[node.ids.at].item()
            least = limit + max(case.excess[0], near) + tuning.AGREEMENT_PU
            if point := JointSteps(working, logic, node, bands.gain).climb(case.move[0], least):
                split, excess = point.split, np.array([point.value - limit])
                by_setpoint = (node.by_kvar + point.mu @ bands.by_kvar) * split.response
                rows = working.rows_of(
                    node.ids, excess, node.gain + point.mu @ bands.gain, by_setpoint
                )
                after, move = split.values + point.steps @ logic.effect, split.move
                rest = after, point.steps[None], rows, case.safe_reading, np.zeros(1, bool)
                found.append(Cases(case.pairs, excess, move, move, *rest))
        self._joint = FollowerIds.join([self._joint[:0], *(each.pairs.ids for each in found)])
        return found

    def excess_of(self, values: Floats, direction: Ints) -> Floats:
        """(case, row, bound), over the limits that hold after the reaction."""
        limit = (self.limit - self.correction).transpose(1, 0, 2)[direction]
        return values[:, :, None] * SIGN - limit

    def _broken_at_own_split(self, working: WorkingSet) -> Pairs:
        """Solved followers that the steps after their own worst split take past the limit."""
        logic, followers, ids = self.logic, working.followers, working.followers.ids
        readings, effect = followers.values[:, logic.rows], logic.effect[:, ids.row]
        shift = logic.worst_shift(readings, (SIGN[ids.bound] * effect).T)[0]
        excess = followers.value + shift - (self.limit - self.correction)[ids.at]
        excess[shift <= tuning.ACCURACY_PU] = -np.inf
        worst = np.argsort(-excess)[: min(np.sum(excess > 0), _BROKEN_ROWS)]
        outside = readings[worst, :, None] * SIGN - logic.edges
        band, edge = np.divmod(outside.reshape(len(worst), logic.edges.size).argmax(axis=1), 2)
        return Pairs(ids[worst], band, edge)

    def _follow(self, working: WorkingSet, pairs: Pairs, suspects: Suspects | None) -> Cases:
        """The worst point on each pair's frontier. It clears what it can of the `suspects`."""
        logic, ids, each = self.logic, pairs.ids, np.arange(len(pairs))
        ends = FollowerIds.join(
            [ids, FollowerIds(logic.rows[pairs.band], ids.direction, pairs.edge)]
        )
        _, first, place = np.unique(ends.number, True, True)
        solved = working.solve(ends[first])
        node, band = solved[place[: len(pairs)]], solved[place[len(pairs) :]]
        moves, slopes = trace(working, node, band)
        corners = working.sample(np.repeat(ids.direction, moves.shape[1]), np.concatenate(moves))
        values = corners.values.reshape(*moves.shape[:2], -1)
        own = SIGN[ids.bound, None] * values[each, :, ids.row]
        limit = np.minimum((self.limit - self.correction)[ids.at], _NO_LIMIT_PU)[:, None]
        own = own - limit
        readings, effect = values[:, :, logic.rows], SIGN[ids.bound] * logic.effect[:, ids.row]

        is_temporary = self._problem.monitored.temporary_pu is not None
        is_phasor = self._is_phasor[ids.row, None]

        def reaction(at: Floats) -> tuple[Floats, Floats]:
            """The excess at (pair, point) places along the frontier, and the steps behind it."""
            there = between(readings, at).reshape(at.size, -1)
            shift, steps = logic.worst_shift(there, effect.T.repeat(at.shape[1], axis=0))
            shift, steps = shift.reshape(at.shape), steps.reshape(*at.shape, -1)
            # Under a split, a phasor may grow with a tap's ratio, whatever the step does at rest.
            grown = np.abs(steps * logic.tap_step).max(axis=2) * limit
            excess = between(own, at) + np.where(is_phasor, np.fmax(abs(shift), grown), shift)
            # With no step, the ordinary follower covers it, unless that has temporary limits.
            excess = np.where(steps.any(axis=2) | (is_temporary & ~is_phasor), excess, -1.0)
            hunts = np.isnan(steps).any(axis=2)
            return np.where(hunts, tuning.HUNTING_PU, excess.clip(-1)), steps

        last, width = moves.shape[1] - 1, 1 / tuning.FRONTIER_POINTS
        grid = np.tile(np.arange(0, last + width / 2, width), (len(pairs), 1))
        excess, steps = reaction(grid)
        best = excess.argmax(axis=1)
        zoom = np.clip(grid[each, best, None] + width * np.linspace(-1, 1, 33), 0, last)
        zoomed, at = reaction(zoom)[0], grid[each, best, None]
        worst, at_edge = (
            zoomed.max(axis=1),
            between(moves, zoom[each, zoomed.argmax(axis=1), None]),
        )

        # The same steps a point further on, or else a point back, are safe from rounding.
        same = (steps == steps[each, best][:, None]).all(axis=2)
        onward, back = (same[each, np.clip(best + k, 0, grid.shape[1] - 1)] for k in (1, -1))
        inside = np.clip(at + width * np.select([onward, back], [1, -1], 0)[:, None], 0, last)
        after = between(values, inside)[:, 0] + np.nan_to_num(steps[each, best]) @ logic.effect

        mu = slopes[each, np.minimum(at[:, 0], last - 1).astype(int)] * (best > 0)
        response = between(corners.response.reshape(*moves.shape[:2], -1), at)[:, 0]
        gain, by_kvar = (
            node.gain + mu[:, None] * band.gain,
            node.by_kvar + mu[:, None] * band.by_kvar,
        )
        rows = working.rows_of(ids, worst, gain, by_kvar * response)

        bad = (excess > tuning.ACCURACY_PU).argmax(axis=1)
        reading = SIGN[pairs.edge, None] * between(readings[each, :, pairs.band], grid)
        edge, step = (
            logic.edges[pairs.band, pairs.edge],
            np.abs(logic.own_effect[pairs.band]) + 1e-12,
        )
        stair = edge + step * np.floor((reading[:, 0] - edge) / step)
        safe = np.maximum(np.where(bad > 0, reading[each, bad - 1], stair), edge)
        by_control = np.nan_to_num(steps[each, bad], nan=1.0) * effect.T
        can_stop = by_control[each, logic.control[pairs.band]] > by_control.max(axis=1).clip(0) / 2
        can_stop |= (hunts := np.isnan(steps[each, bad]).any(axis=1))
        can_stop &= safe > SIGN[pairs.edge] * working.idle[logic.rows[pairs.band]]
        stop_kw = (band.value - safe) / np.maximum(
            band.dual,
            np.maximum(band.value - SIGN[pairs.edge] * working.idle[band.ids.row], 1e-12)
            / working.decision.range_kw[ids.direction].clip(1e-9),
        )
        # A slight miss is for the setpoints to mend, even where a narrower range would not.
        law = self._problem.point.law
        by_setpoints = np.abs(rows.by_variable[:, : len(law.lower)]) @ (law.upper - law.lower)
        is_slight = worst < np.minimum(tuning.BINDS_PU, _SETPOINT_SHARE * by_setpoints)
        cheaper = can_stop & (hunts | (stop_kw * rows.by_range < worst)) & ~is_slight
        if suspects:
            suspects.clear(pairs, worst, values)
        move = between(moves, inside)[:, 0]
        return Cases(
            pairs, worst, at_edge[:, 0], move, after, steps[each, best], rows, safe, cheaper
        )


def _batches(working: WorkingSet, pairs: Pairs, *, small_first: bool) -> Iterator[Pairs]:
    """Every corner of a frontier holds a whole power flow, so only so many are traced at once."""
    most = max(_FIRST_BATCH, _BATCH_VALUES // (CORNERS * len(working.idle)))
    start = 0
    while start < len(pairs):
        size = min(most, _FIRST_BATCH + 3 * start) if small_first else most
        yield pairs[start : (start := start + size)]
