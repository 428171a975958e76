"""The local search in which the leader may also narrow each device's own range."""

from dataclasses import replace

import numpy as np

from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.bilevel.lp import WarmLp
from dss_flexbound.bilevel.objective import Deadline, Objective
from dss_flexbound.bilevel.problem import Decision, Problem
from dss_flexbound.bilevel.upper.leader import Leader
from dss_flexbound.bilevel.upper.local_search import approach, widen


def narrow(working: WorkingSet, objective: Objective, plain: Decision, stop: Deadline) -> Leader:
    """Start from the best decision without device limits, and leave `working` at a wider one."""
    least = working.problem.point.options.min_device_share
    start = with_shares(working.problem, objective, plain, least)
    return search_shares(working, objective, start, least, stop)[0]


def with_shares(problem: Problem, objective: Objective, plain: Decision, least: float) -> Decision:
    """A start with device limits, from a decision that has none."""
    used = plain.range_kw / np.maximum(problem.available_kw, 1e-12)
    # Where the devices' limits add up to the range, the total stops mattering, and the problem is
    # nearly convex. Such an envelope is the better start, if the least share allows one.
    envelope = least <= 2 * used
    share = np.where(envelope, np.clip(2 * used, max(least, 0.02), 1.0), 1.0)
    range_kw = np.where(envelope, share * problem.available_kw, plain.range_kw)
    shares = np.repeat(share[:, None], problem.headroom_kw.shape[1], axis=1)
    return replace(plain, range_kw=objective.fit(range_kw), shares=shares)


def search_shares(
    working: WorkingSet, objective: Objective, start: Decision, least: float, stop: Deadline
) -> tuple[Leader, float]:
    """Widen `start` with no share below `least`. Returns the leader and the value that it found."""
    working.jump_to(start)
    approach(working, start, survey=True)
    leader = Leader(
        working.problem, objective, 0.4, WarmLp(), growth=2.5, like=start, least_share=least
    )
    return leader, widen(working, leader, *working.effort.device_search, stop)
