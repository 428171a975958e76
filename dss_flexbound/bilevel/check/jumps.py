"""The guard for devices that jump: every solution that a split can have must keep the limits.

Where a second solution breaks one, there are two remedies. A jump within the voltage limits may
happen, and the broken quantity's target is lowered by the miss. Otherwise, and where no range could
meet that target, the devices are kept so far from their edge that they come back.
"""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.frontier import between, trace
from dss_flexbound.bilevel.lower.splits import SolvedSplits
from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.bilevel.problem import SIGN, FollowerIds, Problem
from dss_flexbound.core.arrays import Bools, Floats, Ints
from dss_flexbound.powerflow.second_solutions import Dispatches, Pushed, SecondSolutions


@dataclass(frozen=True)
class Targets:
    """The followers' targets under one decision. Arrays are (row, direction, bound), and signed."""

    problem: Problem
    target: Floats
    """Lowered in place."""
    reached: Floats
    """The value of each follower, as far as it is known."""
    least: Floats
    """The value with no range at all, below which a target cannot be met without setpoints."""

    def allow_for(
        self,
        solutions: SecondSolutions,
        flows: Dispatches,
        direction: Ints,
        overshoot_pu: Floats,
    ) -> bool:
        """Whether all second solutions of these flows keep the limits. If not, targets fall."""
        for pushed in solutions.after_pushes(flows, overshoot_pu):
            ways = direction[pushed.which]
            miss = self._miss(pushed.values, ways)
            is_lost = np.isnan(miss).any(axis=(1, 2))
            is_lost |= (pushed.jumped & solutions.latent).any(axis=(1, 2))
            broken = (miss > 0).any(axis=(1, 2)) | is_lost
            wanted = self.reached[:, ways].transpose(1, 0, 2) - miss
            is_met = (wanted >= self.least[:, 0]) | ~(miss > 0)
            may_jump = is_met.all(axis=(1, 2)) & ~is_lost
            may_jump &= ~(pushed.jumped & solutions.jumps.beyond).any(axis=(1, 2))
            kept = np.flatnonzero(broken & ~may_jump & pushed.jumped.any(axis=(1, 2)))
            left = self._keep_clear(solutions, flows, pushed, kept, ways) if len(kept) else kept
            for k in np.union1d(np.setdiff1d(np.flatnonzero(broken), kept), left):
                self.absorb(miss[k], ways[k], pushed.jumped[k])
            if broken.any():
                return False
        return True

    def absorb(self, miss: Floats, direction: int, jumped: Bools) -> None:
        """Lower the targets of one direction by a (row, bound) array of misses."""
        rows, bounds = np.nonzero(miss > 0)
        ids = FollowerIds.of(rows, direction, bounds)
        self._lower(ids, self.reached[ids.at] - miss[rows, bounds], jumped)

    def _miss(self, values: Floats, direction: Ints) -> Floats:
        """(flow, row, bound): how far values pass both the aim and their follower; else 0."""
        signed = values[:, :, None] * SIGN
        aim, reached = (
            each[:, direction].transpose(1, 0, 2) for each in (self.problem.aim, self.reached)
        )
        is_over = (signed > aim + 2 * tuning.ACCURACY_PU) & (signed > reached + tuning.ACCURACY_PU)
        return (signed - aim) * is_over

    def _keep_clear(
        self,
        solutions: SecondSolutions,
        flows: Dispatches,
        pushed: Pushed,
        which: Ints,
        direction: Ints,
    ) -> Ints:
        """Give the voltages at the devices that stay over a common margin from their limits.

        Where neither a narrower range nor the setpoints could give that, their swing is cut to
        keep the edge out of reach. Returns the flows in which no such voltage is watched.
        """
        jumped, own, unwatched = pushed.jumped[which], flows[pushed.which[which]], []
        bound = int(pushed.push_pu[0].any() == (pushed.push_pu.sum() > 0))
        needed_pu = solutions.clearance_pu(own, pushed.push_pu, jumped)
        for k, way in enumerate(direction[which]):
            if not len(rows := self.problem.voltage_rows_at(jumped[k].any(axis=0))):
                unwatched.append(which[k])
                continue
            ids = FollowerIds.of(rows, way, bound)
            aim, value = self.problem.aim[ids.at], SIGN[bound] * own.values[k, rows]
            wanted, least = aim - (aim - value).min() - needed_pu[k], self.least[rows, 0, bound]
            by_swing = np.abs(pushed.push_pu) != solutions.least_pu
            lift_pu = solutions.lift_pu[jumped[k].any(axis=0)].min()
            if by_swing[jumped[k]].any() and (least - wanted).max() > lift_pu:
                gain = solutions.gain[jumped[k].any(axis=0)].max()
                lacking_pu = (least - wanted).max() / gain - (value - least).max().clip(0)
                wanted = np.maximum(wanted, least)
                far = FollowerIds.of(rows[:, None], np.arange(self.target.shape[1]), 1 - bound)
                top = self.reached[rows, :, 1 - bound].max(axis=1).repeat(self.target.shape[1])
                narrower = np.maximum(top - lacking_pu, self.least[far.row, 0, 1 - bound])
                if lacking_pu > 0:
                    self._lower(far, narrower, jumped[k])
            self._lower(ids, wanted, jumped[k])
        return np.array(unwatched, dtype=int)

    def _lower(self, ids: FollowerIds, wanted: Floats, jumped: Bools) -> None:
        lower = wanted < self.target[ids.at]
        self.target[ids[lower].at] = wanted[lower]
        self.problem.jumps_behind |= dict.fromkeys(ids.number[lower].tolist(), jumped)


def bears_jumps(working: WorkingSet) -> bool:
    """Whether the second solutions of the tight splits keep the limits."""
    solutions = working.second_solutions
    if not solutions.exist:
        return True
    known = Followers.join([working.samples, working.followers])
    overshoot_pu = solutions.overshoot_pu(known.du, known.q_kvar)
    if not _bears(working, known, known, overshoot_pu):
        return False
    if not len(others := _other_laterals(working, solutions.deepest_pu(overshoot_pu))):
        return True
    known = Followers.join([known, others])
    return _bears(working, others, known, solutions.overshoot_pu(known.du, known.q_kvar))


def bears_peaks_at_jumps(working: WorkingSet) -> bool:
    """Whether the limits also hold under splits that only just make a device jump, or just not.

    A quantity can peak there, which no slope shows. Such splits lie on its Pareto frontier against
    the device's voltage.
    """
    problem, solutions = working.problem, working.second_solutions
    if not (solutions.exist and solutions.jumps.within.any()):
        return True
    known = Followers.join([working.samples, working.followers])
    overshoot_pu = solutions.overshoot_pu(known.du, known.q_kvar)
    splits, rows = SolvedSplits.of(known), np.flatnonzero(problem.monitored.is_promised)
    edges = _reachable_edges(working, known, deepest_pu := solutions.deepest_pu(overshoot_pu))
    if not len(edges):
        return True
    possible = np.full(problem.aim.shape, -np.inf)
    possible[rows] = (splits.worst_seen() + working.potential(splits, rows) - problem.aim)[rows]
    close = working.screen.distinct(FollowerIds.worst_first(possible, -deepest_pu.max()))
    close = close[problem.rank_by_kind(close) < tuning.PEAK_ROWS]
    node, edge = np.nonzero(close.direction[:, None] == edges.direction)
    if not len(node):
        return True
    own = working.solve(close)
    corners = trace(working, own[node], working.solve(edges)[edge])[0]
    at = np.linspace(0, corners.shape[1] - 1, tuning.PEAK_POINTS)[None]
    peaks = []
    for k, moves in zip(node, between(corners, at.repeat(len(node), axis=0)), strict=True):
        points = working.sample(close.direction[k].repeat(len(moves)), moves)
        inner = solutions.values_if_pulled_back(dispatches_of(problem, points), overshoot_pu)
        values = SIGN[close.bound[k]] * np.array([points.values, inner])[:, :, close.row[k]]
        peaks.append(points[np.unique(np.nan_to_num(values, nan=np.inf).argmax(axis=1))])
    return _bears(working, Followers.join(peaks), Followers.join([known, own]), overshoot_pu)


def _bears(working: WorkingSet, tried: Followers, known: Followers, overshoot_pu: Floats) -> bool:
    """`known` are the splits that show how far each follower gets."""
    problem, followers = working.problem, working.followers
    working.deadline.enforce()
    reached = SolvedSplits.of(known).worst_seen()
    # A target is for the working set's follower, which may stand short of a jump that another took.
    reached[followers.ids.at] = np.minimum(followers.at_most, reached[followers.ids.at])
    targets = Targets(problem, problem.target, reached, problem.at_rest + tuning.ROUNDING_PU)
    flows, direction = dispatches_of(problem, tried), tried.ids.direction
    return targets.allow_for(working.second_solutions, flows, direction, overshoot_pu)


def dispatches_of(problem: Problem, splits: Followers) -> Dispatches:
    dp_kw, source = problem.moves.change(splits.move, SIGN[splits.ids.direction])
    return Dispatches(dp_kw, source, splits.du, splits.values)


def _other_laterals(working: WorkingSet, overshoot_pu: Floats) -> Followers:
    """Splits that, with those of the working set, take each device near an edge to its worst."""
    problem, solutions = working.problem, working.second_solutions
    found = [working.samples, working.followers]
    rows = np.intersect1d(problem.voltage_rows_at(overshoot_pu.any(axis=0)), problem.surveyed_rows)
    room_pu = _room_to_edges(problem, solutions, overshoot_pu)
    while True:
        splits = SolvedSplits.of(*found)
        potential = working.potential(splits, rows)
        left_pu = np.full_like(potential, -np.inf)
        is_near = (splits.worst_seen() + potential > room_pu)[rows]
        left_pu[rows] = np.where(is_near, potential[rows], -np.inf)
        for each in found[2:]:
            left_pu[each.ids.at] = -np.inf
        if not len(ids := working.outsiders(left_pu, tuning.LATERAL_PU)):
            return Followers.join([working.samples[:0], *found[2:]])
        rows, ids = np.unique(ids.row), working.screen.distinct(ids)
        found.append(working.solve(ids[:: 1 + len(ids) // (8 * len(found))]))


def _room_to_edges(problem: Problem, solutions: SecondSolutions, overshoot_pu: Floats) -> Floats:
    """(row, 1, bound): the signed voltage from which an overshoot takes a device there over."""
    room_pu = np.full((len(problem.aim), 2), np.inf)
    row, branch = problem.rows_by_branch.nonzero()
    for bound in range(2):
        left_pu = (solutions.resting_distance_pu - overshoot_pu)[1 - bound]
        left_pu = np.where(solutions.jumps.all[1 - bound], left_pu, np.inf)
        present = SIGN[bound] * problem.monitored.present[row]
        np.minimum.at(room_pu[:, bound], row, present + left_pu[branch])
    return room_pu[:, None]


def _reachable_edges(working: WorkingSet, known: Followers, overshoot_pu: Floats) -> FollowerIds:
    """Followers that take the largest jumps within the limits across their edges."""
    problem, solutions = working.problem, working.second_solutions
    distance_pu = solutions.distance_pu(known.du)
    found = [FollowerIds.none()]
    for direction, edge in np.ndindex(2, 2):
        own = distance_pu[known.ids.direction == direction, edge]
        is_crossed = (own.min(axis=0) < overshoot_pu[edge]) & (
            own.max(axis=0) > -overshoot_pu[edge]
        )
        branches = np.flatnonzero(is_crossed & solutions.jumps.within[edge])
        for branch in branches[np.argsort(-solutions.kva[edge, branches])][: tuning.PEAK_JUMPS]:
            rows = problem.voltage_rows_at(np.arange(own.shape[1]) == branch)[:1]
            is_past = own[:, branch].max() < overshoot_pu[edge, branch]
            bounds = [1 - edge, edge] if is_past or own[0, branch] < 0 else [1 - edge]
            found.append(FollowerIds.of(rows[:, None], direction, np.array(bounds)))
    return FollowerIds.join(found).unique()
