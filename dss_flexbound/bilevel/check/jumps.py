"""The guard for devices that jump: every solution that a split can have must keep the limits.

Where a second solution breaks one, there are two remedies. Either the jump happens, and the broken
quantity's target is lowered by the miss. Or the devices are kept so far from their edge that they
come back: where the edge lies beyond the limits, where that is less to ask of their own voltage, or
where no range could meet the lower target.
"""

from dataclasses import dataclass, replace

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.frontier import between, trace
from dss_flexbound.bilevel.lower.splits import SolvedSplits
from dss_flexbound.bilevel.lower.working_set import Unsolvable, WorkingSet
from dss_flexbound.bilevel.problem import SIGN, FollowerIds, Problem
from dss_flexbound.core.arrays import Bools, Floats, Ints
from dss_flexbound.powerflow.second_solutions import Dispatches, SecondSolutions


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
            miss = self._miss(pushed.values, direction[pushed.which])
            is_lost = np.isnan(pushed.values[:, 0])
            is_lost |= (pushed.jumped & solutions.latent).any(axis=(1, 2))
            if not len(broken := np.flatnonzero(is_lost | (miss > 0).any(axis=(1, 2)))):
                continue
            own, before = flows[pushed.which[broken]], self.target.copy()
            clear_pu = solutions.clearance_pu(own, pushed.push_pu, pushed.jumped[broken])
            for place, k in enumerate(broken):
                way, jumped = direction[pushed.which[k]], pushed.jumped[k]
                rows = self.problem.voltage_rows_at(jumped.any(axis=0))
                wanted = self.reached[:, way] - miss[k]
                may_jump = not (is_lost[k] or (jumped & solutions.jumps.beyond).any())
                may_jump &= (wanted >= self.least[:, 0])[miss[k] > 0].all()
                if not len(rows) or (may_jump and miss[k, rows].max() <= clear_pu[place]):
                    row, bound = np.nonzero(miss[k] > 0)
                    self._lower(FollowerIds.of(row, way, bound), wanted[row, bound], jumped)
                else:
                    push_pu, flow = pushed.push_pu * jumped, own[np.array([place])]
                    self._keep_clear(solutions, flow, way, push_pu, clear_pu[place])
            if (self.target == before).all():
                raise Unsolvable  # No watched voltage can keep those devices from jumping.
            return False
        return True

    def _miss(self, values: Floats, direction: Ints) -> Floats:
        """(flow, row, bound): how far values pass both the aim and their follower; else 0."""
        aim = self.problem.aim[:, : self.target.shape[1]]
        miss = np.zeros((*values.shape, 2), values.dtype)
        most = np.maximum(aim + 2 * tuning.ACCURACY_PU, self.reached + tuning.ACCURACY_PU)
        for way, bound in np.ndindex(self.target.shape[1:]):
            flows = np.flatnonzero(direction == way)
            flow, row = np.nonzero(SIGN[bound] * values[flows] > most[:, way, bound])
            at = flows[flow], row
            miss[*at, bound] = SIGN[bound] * values[at] - aim[row, way, bound]
        return miss

    def _keep_clear(
        self,
        solutions: SecondSolutions,
        flow: Dispatches,
        direction: int,
        push_pu: Floats,
        clear_pu: float,
    ) -> None:
        """Move the voltages at some devices `clear_pu` away from where one flow has them.

        `push_pu` (edge, branch) is zero but for those devices. All get the same margin from their
        limits. Where neither a narrower range nor the setpoints could give that, their swing is
        cut instead, which keeps the edge out of reach.
        """
        jumped = push_pu != 0
        rows = self.problem.voltage_rows_at(jumped.any(axis=0))
        bound = int(jumped[0].any() == (push_pu.sum() > 0))
        ends, depth_pu = self.reached[rows].max(axis=1), np.abs(push_pu[jumped])
        gain = depth_pu.max() / max(ends.sum(axis=1).max(), depth_pu.max())
        if by_swing := (depth_pu != solutions.least_pu[jumped]).any():
            # Each step away from the edge also shortens the swing.
            short_pu = (depth_pu - np.abs(solutions.distance_pu(flow.du)[0, jumped])).max()
            clear_pu = min(clear_pu, (short_pu + tuning.BINDS_PU) / (1 + gain))
        ids, least = FollowerIds.of(rows, direction, bound), self.least[rows, 0]
        aim = self.problem.aim[ids.at]
        wanted = aim - (aim - SIGN[bound] * flow.values[0, rows]).min() - clear_pu
        lacking_pu = (least[:, bound] - wanted).max()
        if by_swing and lacking_pu > solutions.model.lift_pu[jumped.any(axis=0)].min():
            wanted = np.maximum(wanted, least[:, bound])
            narrower = ends[:, 1 - bound] - lacking_pu * (1 + gain) / gain
            for way in range(self.target.shape[1]):
                far = FollowerIds.of(rows, way, 1 - bound)
                self._lower(far, np.maximum(narrower, least[:, 1 - bound]), jumped)
        self._lower(ids, wanted, jumped)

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
    overshoot_pu = overshoot_of(working, known)
    if not _bears(working, known, known, overshoot_pu):
        return False
    if not len(others := _other_laterals(working, solutions.deepest_pu(overshoot_pu))):
        return True
    known = Followers.join([known, others])
    return _bears(working, others, known, overshoot_of(working, known))


def bears_peaks_at_jumps(working: WorkingSet) -> bool:
    """Whether the limits also hold under splits that only just make a device jump, or just not.

    A quantity can peak there, which no slope shows. Such splits lie on its Pareto frontier against
    the device's voltage.
    """
    problem, solutions = working.problem, working.second_solutions
    if not (solutions.exist and solutions.jumps.within.any()):
        return True
    known = Followers.join([working.samples, working.followers])
    overshoot_pu = overshoot_of(working, known)
    splits, rows = SolvedSplits.of(known), np.flatnonzero(problem.monitored.is_promised)
    edges = _reachable_edges(working, known, deepest_pu := solutions.deepest_pu(overshoot_pu))
    if not len(edges):
        return True
    possible = np.full(problem.aim.shape, -np.inf)
    possible[rows] = (splits.worst_seen() + working.potential(splits, rows) - problem.aim)[rows]
    close = working.screen.distinct(FollowerIds.worst_first(possible, -deepest_pu.max()))
    close = close[problem.rank_by_kind(close) < tuning.PEAK_ROWS]
    node, edge = np.nonzero(close.direction[:, None] == edges.ids.direction)
    if not len(node):
        return True
    own = working.solve(close)
    corners = trace(working, own[node], edges[edge])[0]
    peaks = [
        _peak(working, close[k : k + 1], path, overshoot_pu)
        for k, path in zip(node, corners, strict=True)
        if np.ptp(path, axis=0).any()
    ]
    if not peaks:
        return True
    return _bears(working, Followers.join(peaks), Followers.join([known, own]), overshoot_pu)


def _peak(
    working: WorkingSet, one: FollowerIds, corners: Floats, overshoot_pu: Floats
) -> Followers:
    """The splits on a path of (corner, move) where a follower's value is worst, on either solution.

    The path is sampled. Where the value drops after a sample, that gap is sampled again.
    """
    solutions, last = working.second_solutions, len(corners) - 1

    def tried(at: Floats) -> tuple[Followers, Floats]:
        points = working.sample(one.direction.repeat(len(at)), between(corners[None], at[None])[0])
        flows = dispatches_of(working.problem, points)
        both = np.array([points.values, *solutions.other_values(flows, overshoot_pu)])
        return points, np.nan_to_num(SIGN[one.bound] * both[:, :, one.row[0]], nan=1.0).max(axis=0)

    at = np.linspace(0, last, tuning.PEAK_POINTS)
    points, values = tried(at)
    # A line through the two samples on either side of a gap says how high its inside can be.
    padded = np.pad(values, 1, mode="edge")
    most = np.maximum(2 * padded[1:-2] - padded[:-3], 2 * padded[2:-1] - padded[3:])
    gap, best = int(most.argmax()), points[np.argsort(values)[-1:]]
    if most[gap] <= working.problem.aim[one.at][0]:
        return best
    points, values = tried(np.linspace(at[gap], at[gap + 1], tuning.PEAK_POINTS))
    return Followers.join([best, points[np.argsort(values)[-1:]]])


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


def overshoot_of(working: WorkingSet, splits: Followers) -> Floats:
    flows = dispatches_of(working.problem, splits)
    return working.second_solutions.overshoot_pu(flows, splits.q_kvar)


def dispatches_of(problem: Problem, splits: Followers) -> Dispatches:
    dp_kw, source = problem.moves.change(splits.move, SIGN[splits.ids.direction])
    return Dispatches(dp_kw, source, splits.du, splits.values)


def _other_laterals(working: WorkingSet, overshoot_pu: Floats) -> Followers:
    """Splits that, with those of the working set, take each device near an edge to its worst.

    The closer a device comes to its edge, the closer to its worst must a known split take it.
    """
    problem, solutions = working.problem, working.second_solutions
    found = [working.samples, working.followers]
    edge_pu = _by_row(problem, solutions, solutions.resting_distance_pu)
    near_pu = _by_row(problem, solutions, solutions.resting_distance_pu - overshoot_pu)
    rows = problem.voltage_rows_at(overshoot_pu.max(axis=0) > 0)
    while len(rows):
        splits = SolvedSplits.of(*found)
        potential = working.potential(splits, rows)
        possible = splits.worst_seen() + potential
        allowed_pu = (tuning.LATERAL_SHARE * (edge_pu - possible)).clip(tuning.LATERAL_PU, 1.0)
        left_pu = np.full_like(potential, -np.inf)
        left_pu[rows] = np.where(possible > near_pu, potential - allowed_pu, -np.inf)[rows]
        for each in found[2:]:
            left_pu[each.ids.at] = -np.inf
        if not len(ids := working.outsiders(left_pu, 0.0)):
            break
        rows, ids = np.unique(ids.row), working.screen.distinct(ids)
        found.append(working.solve(ids[:: 1 + len(ids) // (8 * len(found))]))
    return Followers.join([working.samples[:0], *found[2:]])


def _by_row(problem: Problem, solutions: SecondSolutions, distance_pu: Floats) -> Floats:
    """(row, 1, bound): the signed voltage once a device there has moved so far (edge, branch)."""
    found = np.full((len(problem.aim), 2), np.inf)
    row, branch = problem.rows_by_branch.nonzero()
    for bound, each in enumerate(np.where(solutions.jumps.all, distance_pu, np.inf)[::-1]):
        present = SIGN[bound] * problem.monitored.present[row]
        np.minimum.at(found[:, bound], row, present + each[branch])
    return found[:, None]


def _reachable_edges(working: WorkingSet, known: Followers, overshoot_pu: Floats) -> Followers:
    """The splits that take the devices with the largest jumps within the limits to either side.

    Their gains are those of the voltage across each device, which need not be a watched one.
    """
    model, solutions = working.model, working.second_solutions
    distance_pu, found = solutions.distance_pu(known.du), [known[:0]]
    for direction, edge in np.ndindex(2, 2):
        own, reach_pu = distance_pu[known.ids.direction == direction, edge], overshoot_pu[edge]
        is_crossed = (own.min(axis=0) < reach_pu) & (own.max(axis=0) > -reach_pu)
        branches = np.flatnonzero(is_crossed & solutions.jumps.within[edge])
        branches = branches[np.argsort(-solutions.kva[edge, branches])][: tuning.PEAK_JUMPS]
        if not len(pairs := np.unique(model.reduced.pair_of_branch[branches]).repeat(2)):
            continue
        sides, ways = np.resize(SIGN, len(pairs)), np.full(len(pairs), direction)
        by_kw, by_kvar = model.pair_sensitivities(pairs, sides + 0j)
        gain = working.problem.moves.gain(by_kw, by_kvar, sides, SIGN[direction])
        found.append(replace(working.sample(ways, working.best_moves(gain, ways)), gain=gain))
    return Followers.join(found)
