"""Keeps the worst splits clear of load models that jump just beyond the voltage limits.

Once such a load has jumped, it can hold its own voltage beyond the limit. It takes a wide swing to
push it over: that of volt-var inverters as they settle, or any on a small feeder. Device
limits and chosen taps put whole laterals at the limit together, and then a short one does too.
"""

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.splits import SolvedSplits
from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.bilevel.problem import SIGN


def clear_of_jumps(working: WorkingSet) -> bool:
    """Whether no tight split has such a second solution. If one has, its targets are lowered."""
    model, problem = working.model, working.problem
    is_crowded = working.decision.shares is not None or problem.point.options.controls == "optimal"
    may_jump = problem.point.law.has_droop or not model.is_large or is_crowded
    if not (model.is_exact and may_jump and model.devices.jumps.beyond.any()):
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
