"""The sites' knapsacks, against a linear programme."""

import numpy as np
import pytest
from scipy.optimize import linprog

from dss_flexbound.operating_envelopes.box import site_knapsacks
from dss_flexbound.operating_envelopes.sharing import Sharing


@pytest.mark.parametrize("seed", range(40))
def test_each_site_gets_the_optimum_and_its_slope(seed):
    rng = np.random.default_rng(seed)
    site = rng.integers(0, 3, 9)
    member = 1.0 * (site == np.arange(3)[:, None])
    ends_kw = rng.uniform(0, 5, (2, 9)) * [[-1], [1]] * (rng.random((2, 9)) < 0.8)
    gain, room_kw = rng.normal(size=(1, 9)), rng.uniform(0.1, 6, (2, 3))
    order = np.argsort(site, kind="stable")
    starts = np.searchsorted(site[order], np.arange(4))
    dp_kw, by_limit = np.zeros((1, 9)), np.zeros((1, 2, 3), np.float32)
    site_knapsacks(gain, 0 * gain, ends_kw, order, starts, room_kw, dp_kw, by_limit)

    best = linprog(-gain[0], np.vstack([member, -member]), room_kw.ravel(), bounds=ends_kw.T)
    assert dp_kw[0] == pytest.approx(best.x, abs=1e-7)
    assert by_limit.ravel() == pytest.approx(-best.ineqlin.marginals, abs=1e-6)


def test_a_level_fills_the_sites_up_to_their_capacities():
    low_kw, high_kw = np.array([[0, 0, 0.0], [3, 0, 0]]), np.array([[1, 5, 9.0], [9, 9, 9]])
    equal = Sharing(low_kw, high_kw, np.ones((2, 3)), np.ones(2))
    assert equal.limits(np.array([9.0, 5.0])) == pytest.approx(np.array([[1, 4, 4], [3, 1, 1]]))
    proportional = Sharing(low_kw, high_kw, high_kw, np.ones(2))
    assert proportional.limits(np.array([3.0, 27.0]))[0] == pytest.approx([0.2, 1, 1.8])
