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
    assert sacks.solve(budgets).value == pytest.approx(expected)
    assert (gain * split).sum(axis=1) == pytest.approx(expected)
    assert (split >= 0).all() and (split <= room).all()
    assert (split.sum(axis=1) <= budget + 1e-9).all()


@pytest.mark.parametrize("seed", range(20))
def test_the_dual_variable_closes_the_duality_gap(seed):
    gain, (room, _), (budget, _) = random_case(seed)
    dual_variable = Knapsacks(gain, room).solve(np.full(len(gain), budget)).dual
    dual = dual_variable * budget + np.maximum(gain - dual_variable[:, None], 0) @ room
    assert dual == pytest.approx([by_lp(row, room, budget) for row in gain])


@pytest.mark.parametrize("seed", range(20))
def test_all_four_followers_of_a_row(seed):
    gain, room, budgets = random_case(seed)
    expected = [
        [[by_lp(sign * row, room[way], budgets[way]) for row in gain] for sign in (1, -1)]
        for way in range(2)
    ]
    assert all_optima(gain, room, budgets).value == pytest.approx(np.array(expected), abs=1e-4)


def test_the_budget_that_reaches_a_value():
    sacks = Knapsacks(np.array([[1.0, -5.0, 3.0]] * 4), np.array([4.0, 9.0, 2.0]))
    found = sacks.reach(np.array([-1.0, 3.0, 7.0, 11.0]))
    assert found.split.sum(axis=1) == pytest.approx([0, 1, 3, 6])
    assert found.dual == pytest.approx([3, 3, 1, 0])


def by_sorting(gain, room, budget):
    order = np.argsort(-gain)
    size = room[order] * (gain[order] > 0)
    split = np.empty_like(room)
    split[order] = np.clip(budget - np.cumsum(size) + size, 0, size)
    return split


@pytest.mark.parametrize("share", [0, 0.002, 0.1, 0.5, 1])
def test_selection_agrees_with_a_sort_where_gains_are_skewed_and_nearly_tied(share):
    rng = np.random.default_rng(0)
    level = rng.choice(rng.lognormal(-10, 2, 30) * rng.choice([1, 1, -1], 30), (6, 3000))
    gain, room = level * rng.normal(1, 1e-4, level.shape), rng.uniform(0, 5, (2, 3000))
    budgets = share * room.sum(axis=1)
    split = Knapsacks(gain, room[0]).fill(np.full(6, budgets[0]))
    assert split == pytest.approx(np.array([by_sorting(g, room[0], budgets[0]) for g in gain]))
    expected = [
        [[s * g @ by_sorting(s * g, room[way], budgets[way]) for g in gain] for s in (1, -1)]
        for way in range(2)
    ]
    found = all_optima(gain, room, budgets).value
    assert found == pytest.approx(np.array(expected), rel=1e-5, abs=1e-9)
