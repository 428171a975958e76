"""Keeps the worst splits clear of load models that jump just beyond the voltage limits.

Once such a load has jumped, it can hold its own voltage beyond the limit. It takes a wide swing to
push it over: that of volt-var inverters as they settle, or any on a small feeder. Device
limits, chosen taps and a limit on the boundary's kvar put whole laterals at the limit together, and
then a short one does too.
"""

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.frontier import between, trace
from dss_flexbound.bilevel.lower.splits import SolvedSplits
from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.bilevel.problem import SIGN, FollowerIds
from dss_flexbound.core.arrays import Ints

_LOADS, _FRONTIER_POINTS = 3, 65


def may_jump(working: WorkingSet) -> bool:
    model, point = working.model, working.problem.point
    is_crowded = working.decision.shares is not None or point.options.controls == "optimal"
    is_crowded |= point.options.max_boundary_kvar is not None
    swings = point.law.has_droop or not model.is_large or is_crowded
    return bool(model.is_exact and swings and model.devices.jumps.beyond.any())


def clear_of_jumps(working: WorkingSet) -> bool:
    """Whether no tight split has such a second solution. If one has, its targets are lowered."""
    model, problem = working.model, working.problem
    if not _currents_bear_jumps(working):
        return False
    if not may_jump(working):
        return True
    near = working.followers[working.excess > -tuning.JUMP_REACH_PU]
    if not len(splits := Followers.join([near, *_other_laterals(working)])):
        return True
    dp_kw, source = problem.moves.change(splits.move, SIGN[splits.ids.direction])
    needed_pu = model.jump_margin_pu(dp_kw, splits.du, tuning.JUMP_REACH_PU, source)
    for k in np.flatnonzero(needed_pu):
        row, direction, bound = (each[k] for each in splits.ids.at)
        value, target = SIGN[bound] * splits.values[k], problem.target[:, direction, bound]
        slack = problem.aim[:, direction, bound] - value
        lateral = slack < slack[row] + tuning.SAME_LATERAL_PU
        lateral[problem.monitored.voltage_count :] = False
        # What stands on its limit without any dispatch is not this lateral's doing.
        lateral &= value - SIGN[bound] * working.idle > needed_pu[k]
        target[lateral] = np.minimum(value - needed_pu[k], target)[lateral]
        needed_pu[k] *= lateral.any()
    return not needed_pu.any()


def _currents_bear_jumps(working: WorkingSet) -> bool:
    """On a small feeder, whether the quantities other than voltage keep their limits as loads jump.

    They can peak where a split only just sets a jump off, which no slope shows. Such splits lie on
    their frontier against the load's voltage.
    """
    model, problem, monitored = working.model, working.problem, working.problem.monitored
    rows = np.flatnonzero(monitored.is_promised)[monitored.voltage_count :]
    if model.is_large or not (model.is_exact and len(rows) and model.devices.jumps.within.any()):
        return True
    splits = SolvedSplits.of(working.samples, working.followers)
    possible = splits.worst_seen() + working.potential(splits, rows) - problem.aim
    ids = FollowerIds.worst_first(possible[rows], -tuning.JUMP_REACH_PU).leading(2)
    loads, bounds = _closest_to_jumps(working)
    if not len(ids) or not len(loads):
        return True
    direction, bound = ids.direction[:, None], ids.bound[:, None]
    own = working.solve(FollowerIds.of(rows[ids.row, None], direction, bound + 0 * bounds))
    corners = trace(working, own, working.solve(FollowerIds.of(loads, direction, bounds)))[0]
    at = np.tile(np.linspace(0, corners.shape[1] - 1, _FRONTIER_POINTS), (len(own), 1))
    moves = np.concatenate(between(corners, at))
    values = working.sample(own.ids.direction.repeat(_FRONTIER_POINTS), moves).values
    values = values.reshape(*at.shape, -1)[np.arange(len(own)), :, own.ids.row]
    peak = (SIGN[own.ids.bound, None] * values).max(axis=1)
    excess = peak - problem.aim[own.ids.at]
    # The target is for the working set's follower, which may stand short of a jump that `own` took.
    held = np.full(problem.target.shape, np.inf)
    held[working.followers.ids.at] = working.followers.value
    value, at_most = np.minimum([own.value, own.at_most], held[own.ids.at])
    broken = (excess > 2 * tuning.ACCURACY_PU) & (peak > at_most + tuning.ACCURACY_PU)
    np.minimum.at(problem.target, own.ids[broken].at, (value - excess)[broken])
    return not broken.any()


def _closest_to_jumps(working: WorkingSet) -> tuple[Ints, Ints]:
    """Voltage rows at loads with a jump within the limits, each with the bound that leads to it."""
    point, within = working.problem.point, working.model.devices.jumps.within
    matrix, found = abs(point.monitored.groups[0].matrix), []
    for bound, jumping in enumerate(within[::-1]):
        terminals = np.zeros(len(point.network.volts) + 1)
        terminals[point.network.branches.nodes[jumping]] = 1
        rows = np.flatnonzero(matrix @ terminals[:-1])
        found.append(rows[np.argsort(-SIGN[bound] * working.idle[rows])[:_LOADS]])
    return np.concatenate(found), np.repeat([0, 1], [len(each) for each in found])


def _other_laterals(working: WorkingSet) -> list[Followers]:
    """Splits that, with those of the working set, come close to each tight customer's worst."""
    found: list[Followers] = []
    rows = working.problem.surveyed_rows
    for _ in range(tuning.LATERAL_ROUNDS):
        splits = SolvedSplits.of(working.samples, working.followers, *found)
        potential = working.potential(splits, rows)
        possible = np.full_like(potential, -np.inf)
        possible[rows] = (splits.worst_seen() - working.problem.target + potential)[rows]
        possible[potential <= tuning.SAME_LATERAL_PU] = -np.inf
        if not len(ids := working.outsiders(possible, -tuning.JUMP_REACH_PU)):
            break
        rows = np.unique(ids.row)
        found.append(working.solve(ids[:: 1 + len(ids) // 8]))
    return found
