"""The staircase and its kernels, against plain NumPy."""

import numpy as np
import pytest

from dss_flexbound.bilevel.objective import Objective
from dss_flexbound.bilevel.upper.staircase import Staircase, sum_ramps

EVEN = Objective(np.ones(2))


@pytest.mark.parametrize("seed", range(10))
def test_the_ramps_add_up_as_in_numpy(seed):
    rng, grid = np.random.default_rng(seed), np.array([0, 0.5, 1, 2, 2.2, 5, 30])
    order, slope = np.argsort(rng.random((4, 9)), axis=1), rng.normal(size=(2, 4, 9))
    size, column = rng.integers(4, size=(4, 9)) / 2, np.array([-1, 0, -1, -1, 1, 2, -1, -1, -1])
    out = np.zeros((len(grid), 4), np.float32)
    out[0] = first = rng.normal(size=4)
    sum_ramps(grid, order, size, slope, column, out)
    place = np.argsort(order, axis=1)
    start = (size[:, None] * (place[:, None] < place[:, :, None])).sum(axis=2)
    move = (grid[:, None, None] - start).clip(0, size)
    expected = np.c_[(move * slope[1]).sum(axis=1)[:, column >= 0], (move * slope[0]).sum((1, 2))]
    assert out == pytest.approx(first + expected, abs=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_the_bound_is_one_cell_beyond_the_widest_point_that_is_left(seed):
    rng, stairs = np.random.default_rng(seed), Staircase(np.full(2, 20.0), 20.0, 21)
    up, down = (np.outer(grid, [*rng.normal(size=3) / 10, 1]).astype("f4") for grid in stairs.grid)
    up[:, -1] = (1 + rng.random()) * up[:, -1] - 10.3
    half, total = rng.random(3), up[:, None] + down
    widest = np.argwhere(total[..., -1] <= np.abs(total[..., :-1]) @ half).sum(axis=1).max()
    assert stairs.lower(up, down, half)
    assert not stairs.lower(up, down, half)
    bound_kw, range_kw = stairs.best(EVEN)
    assert (bound_kw, range_kw.sum()) == (widest + 2, widest)


def test_a_proof_that_a_later_one_covers_is_needed_least():
    stairs = Staircase(np.full(2, 20.0), 20.0, 21)
    for direction, most_kw in ((0, 3.5), (1, 15.5), (1, 9.5)):
        parts = np.zeros((2, 21, 1), np.float32)
        parts[direction, :, 0] = stairs.grid[direction] - most_kw
        stairs.lower(*parts, np.zeros(0))
    assert stairs.best(EVEN)[0] == 4 + 10
    assert stairs.by_need(EVEN) == [1, 2, 0]
