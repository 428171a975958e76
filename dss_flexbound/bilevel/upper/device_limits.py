"""The search in which the leader may also narrow each device's own range."""

from dataclasses import replace

import numpy as np

from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.bilevel.objective import Deadline, Objective
from dss_flexbound.bilevel.problem import Decision
from dss_flexbound.bilevel.upper.leader import Leader
from dss_flexbound.bilevel.upper.local_search import approach, widen
from dss_flexbound.bilevel.upper.lp import WarmLp


def narrow(working: WorkingSet, objective: Objective, plain: Decision, stop: Deadline) -> Leader:
    """Start from the best decision without device limits, and leave `working` at a wider one."""
    problem = working.problem
    least = problem.point.options.min_device_share
    used = plain.range_kw / np.maximum(problem.available_kw, 1e-12)
    # Where the devices' limits add up to the range, the total stops mattering, and the problem is
    # nearly convex. Such an envelope is the better start, if the least share allows one.
    envelope = least <= 2 * used
    share = np.where(envelope, np.clip(2 * used, max(least, 0.02), 1.0), 1.0)
    range_kw = np.where(envelope, share * problem.available_kw, plain.range_kw)
    shares = np.repeat(share[:, None], problem.headroom_kw.shape[1], axis=1)
    start = replace(plain, range_kw=objective.fit(range_kw), shares=shares)
    working.jump_to(start)
    approach(working, start, survey=True)
    leader = Leader(problem, objective, 0.4, WarmLp(), growth=2.5, like=start)
    widen(working, leader, *working.effort.device_search, stop)
    return leader
