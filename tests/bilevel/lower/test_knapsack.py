import numpy as np
import pytest
from scipy.optimize import linprog

from dss_flexbound.bilevel.lower.knapsack import Knapsacks, all_optima


def by_lp(gain, room, budget):
    bounds = [(0, r) for r in room]
    return -linprog(-gain, A_ub=[np.ones(len(gain))], b_ub=[budget], bounds=bounds).fun


def random_case(seed):
    rng = np.random.default_rng(seed)
    items = rng.integers(1, 15)
    # Rounding gives ties, zero gains and resources without room.
    gain = np.round(rng.normal(size=(4, items)), 1)
    room = np.round(rng.uniform(-0.5, 3, size=(2, items)).clip(0), 1)
    return gain, room, rng.choice([0, 0.3, 0.7, 1.2], size=2) * room.sum(axis=1)


@pytest.mark.parametrize("seed", range(20))
def test_split_and_value_are_those_of_the_lp(seed):
    gain, (room, _), (budget, _) = random_case(seed)
    sacks, budgets = Knapsacks(gain, room), np.full(len(gain), budget)
    split, expected = sacks.fill(budgets), [by_lp(row, room, budget) for row in gain]
    assert sacks.value(budgets) == pytest.approx(expected)
    assert (gain * split).sum(axis=1) == pytest.approx(expected)
    assert (split >= 0).all() and (split <= room).all()
    assert (split.sum(axis=1) <= budget + 1e-9).all()


@pytest.mark.parametrize("seed", range(20))
def test_the_dual_variable_closes_the_duality_gap(seed):
    gain, (room, _), (budget, _) = random_case(seed)
    dual_variable = Knapsacks(gain, room).dual(np.full(len(gain), budget))
    dual = dual_variable * budget + np.maximum(gain - dual_variable[:, None], 0) @ room
    assert dual == pytest.approx([by_lp(row, room, budget) for row in gain])


@pytest.mark.parametrize("seed", range(20))
def test_all_four_followers_from_one_sort(seed):
    gain, room, budgets = random_case(seed)
    expected = [
        [[by_lp(sign * row, room[way], budgets[way]) for row in gain] for sign in (1, -1)]
        for way in range(2)
    ]
    assert all_optima(gain, room, budgets).value == pytest.approx(np.array(expected), abs=1e-4)


def test_the_budget_that_reaches_a_value():
    sacks = Knapsacks(np.array([[1.0, -5.0, 3.0]] * 4), np.array([4.0, 9.0, 2.0]))
    assert sacks.total_for(np.array([-1.0, 3.0, 7.0, 11.0])) == pytest.approx([0, 1, 3, np.inf])
