import numpy as np
import pytest

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.curvature import possible_sags


@pytest.mark.parametrize("distance_rows", [1, 5])
def test_the_kernel_is_the_formula(distance_rows):
    rng = np.random.default_rng(0)
    r, x = rng.uniform(0, 1e-3, (2, 5, 37))
    gamma, dual = rng.uniform(-0.5, 0.5, 37), rng.uniform(0, 5e-4, 5)
    kw = rng.uniform(0, 200, (distance_rows, 37))
    curved = tuning.CURVATURE_FACTOR * (r**2 + x**2) * (1 + gamma**2) * kw**2
    expected = np.maximum(curved - np.abs(r + gamma * x - dual[:, None]) * kw, 0)
    assert 0 < np.count_nonzero(expected) < expected.size
    assert possible_sags(r + gamma * x, x, gamma, dual, kw) == pytest.approx(expected, abs=1e-6)
