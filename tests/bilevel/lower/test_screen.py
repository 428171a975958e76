"""The screen's estimates, against followers that are solved."""

import numpy as np
import pytest

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.rows import ImpliedRows
from dss_flexbound.bilevel.lower.splits import SolvedSplits
from dss_flexbound.bilevel.problem import Decision, FollowerIds

DECISION = Decision(np.zeros(2), np.array([300.0, 100.0]))


@pytest.fixture
def working(two_lines):
    working = two_lines()
    working.update(DECISION, tuning.EXACT)
    return working


def potential(working, *solved):
    splits = SolvedSplits.of(working.samples, *solved)
    return working.potential(splits, np.arange(6)).copy(), splits.worst_seen()


def test_the_regret_of_the_even_split_is_the_half_that_went_elsewhere(working):
    far = working.problem.monitored.names.index("far.1")
    assert potential(working)[0][far, 0, 0] == pytest.approx(tuning.REGRET_FACTOR * 150e-4, 1e-3)


def test_no_follower_gets_beyond_its_estimate(working):
    more, seen = potential(working)
    everyone = working.solve(FollowerIds.worst_first(seen, -np.inf))
    assert len(everyone) == 24
    assert (everyone.value <= (seen + more)[everyone.ids.at] + 1e-6).all()


def test_implied_rows_move_as_their_slopes_say(two_lines):
    working = two_lines()
    working.update(DECISION, tuning.EXACT)
    working.estimate(SolvedSplits.of(working.samples), np.arange(6), 1.0)
    implied, there = working.screen.rows, Decision(np.array([40.0, -70.0]), np.array([350.0, 20.0]))
    assert isinstance(implied, ImpliedRows) and len(implied) == 24
    expected = implied[np.arange(24)].excess_at(DECISION, there)
    assert np.abs(expected - implied.excess).max() > 1e-3
    assert implied.excess_at(DECISION, there) == pytest.approx(expected, abs=1e-7)


def test_one_solved_phase_clears_its_twins(working):
    rows = [working.problem.monitored.names.index(f"far.{phase}") for phase in (1, 2, 3)]
    twins = FollowerIds.of(np.array(rows), 0, 0)
    potential(working)
    assert len(working.screen.distinct(twins)) == 1
    assert potential(working, working.solve(twins[:1]))[0][twins.at] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("v_max_pu", "clear"), [(1.0290, True), (1.0284, False)])
def test_the_working_set_finds_a_follower_that_no_sample_shows(two_lines, v_max_pu, clear):
    # All 300 kW at `far` give 1.02872 pu, and the even split only 1.0147.
    working = two_lines(v_max_pu=v_max_pu)
    working.update(DECISION, tuning.EXACT)
    assert working.clears(np.arange(6), thorough=False) == clear
