"""The paper's three steps: the worst case, the ideal case and the feasibility check."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.duality.followers import TOLERANCE_PU, Choices
from dss_flexbound.duality.problem import DOWN, UP, V_MAX, Follower, Problem, UpperDecision

_SAME_KW = 1e-6


class OutOfTime(Exception):
    """The deadline passed before every follower was solved."""


@dataclass(frozen=True)
class WorstCase:
    limits_kw: dict[Follower, float]
    """The budget that each follower allows under the setpoints that help it most."""
    critical: tuple[Follower, ...]
    """For each direction, the one that allows least."""


def worst_case(
    problem: Problem, followers: Sequence[Follower] | None = None, deadline: float = math.inf
) -> WorstCase:
    """Step 1, for all followers or for these. `deadline` is on `time.perf_counter`'s clock."""

    @cache
    def choices(direction: int, side: int) -> Choices:
        boosts = (side == V_MAX) & ~problem.point.law.follows_voltage
        setpoints = np.where(boosts, problem.upper, problem.lower)
        return Choices(problem, direction, setpoints, choose_q=True)

    limits_kw = {
        each: choices(each.direction, each.side).limit_kw(each)
        for each in _in_time(problem, followers, deadline)
    }
    critical = []
    for direction in sorted({each.direction for each in limits_kw}):
        own = {each: kw for each, kw in limits_kw.items() if each.direction == direction}
        least_kw = min(own.values())
        # Many may allow nothing, or everything. Take the one that gets furthest.
        tied = [each for each, kw in own.items() if kw <= least_kw + _SAME_KW]
        excess_pu = [
            choices(direction, each.side).reply(each, least_kw).excess_pu
            for each in _in_time(problem, tied, deadline)
        ]
        critical.append(tied[int(np.argmax(excess_pu))])
    return WorstCase(limits_kw, tuple(critical))


def feasibility_check(
    problem: Problem,
    offer: UpperDecision,
    followers: Sequence[Follower] | None = None,
    deadline: float = math.inf,
) -> dict[Follower, float]:
    """Step 3, for all followers or for these: the ones that break their limit, and how far [pu]."""
    choices = [Choices(problem, direction, offer.setpoints) for direction in (UP, DOWN)]
    excess_pu = {
        each: choices[each.direction].reply(each, offer.budgets_kw[each.direction]).excess_pu
        for each in _in_time(problem, followers, deadline)
    }
    return {each: excess for each, excess in excess_pu.items() if excess > TOLERANCE_PU}


def allowed_kw(
    problem: Problem, offer: UpperDecision, violated: Sequence[Follower], deadline: float = math.inf
) -> Floats:
    """The offer's budgets, cut back to what these followers allow under its setpoints."""
    choices = [Choices(problem, direction, offer.setpoints) for direction in (UP, DOWN)]
    budgets_kw = offer.budgets_kw.copy()
    for each in _in_time(problem, violated, deadline):
        limit_kw = choices[each.direction].limit_kw(each)
        budgets_kw[each.direction] = min(budgets_kw[each.direction], limit_kw)
    return budgets_kw


def deliverable_kw(problem: Problem, offer: UpperDecision) -> Floats:
    """The part of each budget that the devices can give under the offer's setpoints."""
    return np.array(
        [
            Choices(problem, direction, offer.setpoints).deliverable_kw(budget_kw)
            for direction, budget_kw in enumerate(offer.budgets_kw)
        ]
    )


def _in_time(
    problem: Problem, followers: Sequence[Follower] | None, deadline: float
) -> Iterator[Follower]:
    for follower in problem.followers() if followers is None else followers:
        if time.perf_counter() > deadline:
            raise OutOfTime
        yield follower
