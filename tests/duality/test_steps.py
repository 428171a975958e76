from itertools import permutations

import numpy as np
import pytest
from small_feeders import MIXED, two_bus

from dss_flexbound.duality.followers import Choices
from dss_flexbound.duality.problem import DOWN, SIGN, UP, V_MAX, V_MIN, UpperDecision, problem_of
from dss_flexbound.duality.steps import feasibility_check, worst_case

GAMMA = np.tan(np.arccos(0.9))


@pytest.mark.parametrize(
    ("mode", "up_kw", "down_kw"),
    [
        # With R = X, a limit is reached where Δp + q = ±500.
        ("pf", 500 * (1 - GAMMA) / (1 + GAMMA), 100 + (400 - 500 * GAMMA) / (1 - GAMMA)),
        ("q", (500 - 0.48 * 500) / 1.48, 100 + (400 - 500 * 0.48) / 0.52),
        ("voltvar", 500, 500),
    ],
)
def test_worst_case_limits_by_hand(hold, mode, up_kw, down_kw):
    """Up, the PV moves and its q grows. Down, the load moves its 100 kW first, then the PV."""
    worst = worst_case(problem_of(hold(two_bus(x_ohm=10, kva=1500), mode=mode).point))
    assert [(f.direction, f.side) for f in worst.critical] == [(UP, V_MAX), (DOWN, V_MIN)]
    assert [worst.limits_kw[f] for f in worst.critical] == pytest.approx([up_kw, down_kw], abs=0.1)


@pytest.mark.parametrize("mode", ["pf", "q", "voltvar"])
def test_followers_match_brute_force(hold, mode):
    """Every corner of a follower's choices fills some devices, one after another."""
    problem = problem_of(hold(MIXED, mode=mode, linear=True, load_flex=0).point)
    watch, offer = (
        problem.point.monitored,
        UpperDecision(0.7 * problem.upper, np.array([500.0, 300.0])),
    )
    seen = {UP: [], DOWN: []}
    for way, room_kw in enumerate(problem.room_kw):
        for count in range(5):
            for order in map(list, permutations(np.flatnonzero(room_kw), count)):
                dp_kw = np.zeros(len(room_kw))
                filled_kw = np.minimum(np.cumsum(room_kw[order]), offer.budgets_kw[way])
                dp_kw[order] = SIGN[way] * np.diff(filled_kw, prepend=0)
                v_pu = problem.linear.voltages(dp_kw, offer.setpoints)
                seen[way].append([v_pu - watch.upper, watch.lower - v_pu])
    expected = {f: np.max(seen[f.direction], axis=0)[f.side, f.row] for f in problem.followers()}
    choices = [Choices(problem, way, offer.setpoints) for way in (UP, DOWN)]
    found = {
        f: choices[f.direction].reply(f, offer.budgets_kw[f.direction]).excess_pu for f in expected
    }
    assert found == pytest.approx(expected, abs=1e-8)
    violated = {f: pu for f, pu in expected.items() if pu > 1e-7}
    assert violated
    assert feasibility_check(problem, offer) == pytest.approx(violated, abs=1e-8)
