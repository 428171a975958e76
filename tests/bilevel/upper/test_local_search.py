"""The search, against the two-bus power flow in closed form."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

from dss_flexbound.bilevel.lp import WarmLp
from dss_flexbound.bilevel.objective import Deadline, Objective
from dss_flexbound.bilevel.problem import Decision
from dss_flexbound.bilevel.upper.leader import Leader
from dss_flexbound.bilevel.upper.local_search import approach, fit_setpoints, widen
from dss_flexbound.bilevel.upper.multistart import Multistart

MOST_KVAR, EVEN = math.sqrt(2010**2 - 2000**2), Objective(np.ones(2))


def ends_kw(kvar):
    def far_pu(kw):
        a, b = 1e-4 * (kw + kvar), 1e-4 * (kw - kvar)
        return math.sqrt(0.5 + a + math.sqrt(0.25 + a - b * b))

    up, down = (brentq(lambda kw, v=v: far_pu(kw) - v, -1000, 1000) for v in (1.05, 0.95))
    return np.array([up, -down])


def test_with_the_setpoints_held_it_finds_where_the_limits_are_met(two_lines):
    working = two_lines()
    approach(working, Decision(np.zeros(2), np.full(2, 50.0)), survey=True)
    widen(working, Leader(working.problem, EVEN, 0.0, WarmLp()), 20, 1e-4)
    assert working.decision.range_kw == pytest.approx(ends_kw(0), rel=2e-3)


def test_fitting_absorbs_under_a_range_that_is_too_high(two_lines):
    working = two_lines()
    approach(working, Decision(np.zeros(2), np.array([900.0, 0.0])), survey=True)
    fit_setpoints(working, Leader(working.problem, EVEN, 0.6, WarmLp()), 4)
    assert working.decision.setpoints[1] == pytest.approx(-MOST_KVAR)


@pytest.mark.parametrize("weights", [(1, 1), (0.6, 1.4), (1.4, 0.6)])
def test_the_starts_reach_the_best_of_all_setpoints(two_lines, weights):
    working, objective = two_lines(), Objective(np.array(weights))
    Multistart(working, objective, None).search(Deadline())
    best = max(objective.value(ends_kw(kvar)) for kvar in np.linspace(-MOST_KVAR, MOST_KVAR, 41))
    assert objective.value(working.decision.range_kw) == pytest.approx(best, rel=3e-3)
