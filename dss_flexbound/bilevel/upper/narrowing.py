"""The search in which the leader may also narrow each device's own range."""

import numpy as np

from dss_flexbound.bilevel.goal import Deadline, Goal
from dss_flexbound.bilevel.lower.working_set import Adversary
from dss_flexbound.bilevel.problem import Offer
from dss_flexbound.bilevel.upper.leader import Leader
from dss_flexbound.bilevel.upper.lp import WarmLp
from dss_flexbound.bilevel.upper.search import approach, widen


def narrow(adversary: Adversary, goal: Goal, plain: Offer, stop: Deadline) -> Leader:
    """Start from the best offer without narrowing, and leave the adversary at a wider one."""
    problem = adversary.problem
    least = problem.point.options.min_device_share
    used = plain.budgets_kw / np.maximum(problem.available_kw, 1e-12)
    # Where the devices' limits can add up to the range, the budget stops mattering, and the problem
    # is nearly convex. Such an envelope is the better start, if the floor allows one.
    envelope = least <= 2 * used
    share = np.where(envelope, np.clip(2 * used, max(least, 0.02), 1.0), 1.0)
    budgets_kw = np.where(envelope, share * problem.available_kw, plain.budgets_kw)
    shares = np.repeat(share[:, None], problem.room_kw.shape[1], axis=1)
    start = Offer(plain.setpoints, goal.fit(budgets_kw), shares)
    adversary.jump_to(start, adversary.followers[:0], None)
    approach(adversary, start, survey=True)
    leader = Leader(problem, goal, 0.4, WarmLp(), narrowing=True)
    leader.growth = 2.5
    widen(adversary, leader, *((9, 1e-2) if adversary.model.is_large else (25, 2e-3)), stop)
    return leader
