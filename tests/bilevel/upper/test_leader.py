"""The leader's programme on rows made by hand. Only the second inverter has kvar to spare."""

import math

import numpy as np
import pytest

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.rows import Rows
from dss_flexbound.bilevel.lp import WarmLp
from dss_flexbound.bilevel.objective import Objective
from dss_flexbound.bilevel.problem import Decision, FollowerIds
from dss_flexbound.bilevel.upper.leader import Leader

MOST_KVAR = math.sqrt(2010**2 - 2000**2)
START, MOST_KW, NONE = Decision(np.zeros(2), np.zeros(2)), np.full(2, 2000.0), Rows.none(2)
# Up: 1e-4·(Δp+ + q) ≤ 0.05. Down: 2e-4·(−Δp−) − 1e-4·q ≤ 0.04. So absorbing gains on balance.
ROWS = Rows(
    FollowerIds.of(0, np.arange(2), np.arange(2)),
    excess=np.array([-0.05, -0.04]),
    by_variable=np.array([[0, 1e-4], [0, -1e-4]]),
    by_range=np.array([1e-4, 2e-4]),
)


@pytest.fixture
def step(two_lines):
    def take(radius=1.0, objective=None, solved=ROWS, estimated=NONE, at=START, most_kw=MOST_KW):
        leader = Leader(two_lines().problem, objective or Objective(np.ones(2)), radius, WarmLp())
        return leader.step(at, solved, estimated, most_kw)

    return take


@pytest.mark.parametrize("radius", [0.0, 0.25, 1.0])
def test_it_absorbs_as_far_as_its_trust_region_goes(step, radius):
    taken, kvar = step(radius), -radius * MOST_KVAR
    assert taken.decision.setpoints == pytest.approx([0, kvar])
    assert taken.decision.range_kw == pytest.approx([500 - kvar, 200 + kvar / 2], abs=0.2)


def test_the_duals_are_the_kw_that_a_pu_is_worth(step):
    taken = step(0.25)
    assert (taken.binding.direction.tolist(), taken.duals) == ([0, 1], pytest.approx([1e4, 5e3]))


def test_a_weight_turns_the_setpoint_round(step):
    assert step(objective=Objective(np.array([0.5, 1.5]))).decision.setpoints[1] > 0.99 * MOST_KVAR


def test_on_a_ray_both_directions_are_equal(step):
    taken = step(objective=Objective(np.ones(2), np.full(2, 0.5)))
    assert taken.decision.range_kw == pytest.approx([300, 300])


def test_an_estimated_row_enters_once_it_is_violated(step):
    taken = step(0.0, solved=ROWS[:1], estimated=ROWS[1:])
    assert taken.decision.range_kw == pytest.approx([500, 200])


def test_with_the_range_held_it_reports_what_it_cannot_mend(step):
    at = Decision(np.zeros(2), np.array([900.0, 0.0]))
    taken = step(solved=ROWS[:1].moved(START, at), at=at, most_kw=None)
    assert taken.shortfall_pu == pytest.approx(0.04 - 1e-4 * MOST_KVAR)


@pytest.mark.parametrize(("up_kw", "radius"), [(550.0, 0.01), (700.0, 0.32)])
def test_the_trust_region_grows_sooner_than_much_range_is_lost(step, monkeypatch, up_kw, radius):
    monkeypatch.setattr(tuning, "OWN_INVERTER_SHARE", 2.0)  # As if many inverters had a part.
    at = Decision(np.zeros(2), np.array([up_kw, 200.0]))
    taken = step(0.01, solved=ROWS.moved(START, at), at=at)
    assert taken.decision.setpoints[1] == pytest.approx(-radius * MOST_KVAR)
