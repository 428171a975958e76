"""The proof's arithmetic, against NumPy and an LP solver."""

from itertools import product

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from dss_flexbound.proof.factors import Factors
from dss_flexbound.proof.knapsacks import Cut, Knapsack
from dss_flexbound.proof.limits import Projections
from dss_flexbound.proof.rectangles import Rectangles
from dss_flexbound.proof.region import _products

seeds = pytest.mark.parametrize("seed", range(6))


def rectangles(rng, count, size):
    mid = rng.normal(size=2 * count).view(complex)
    return Rectangles(mid, rng.uniform(0, size, 2 * count).view(complex))


def corners(of):
    return [of.mid + a * of.radius.real + 1j * b * of.radius.imag for a in (-1, 1) for b in (-1, 1)]


@seeds
def test_a_knapsack_with_a_cut_is_bounded_closely_from_above(seed):
    rng = np.random.default_rng(seed)
    size, counted = rng.uniform(0, 2, 15), 1.0 * (rng.random(15) < 0.7)
    knapsack = Knapsack(size, counted, 0.4 * size @ counted)
    gain, normal = rng.normal(size=(2, 12, 15))
    floor = rng.uniform(-2, 9, 12)
    found = knapsack.most(gain, 1e-9, Cut(normal, floor))
    bounds = np.c_[0 * size, size]
    for g, n, least, bound in zip(gain, normal, floor, found, strict=True):
        best = linprog(-g, [counted, -n], [knapsack.total, -least], bounds=bounds)
        expected = -best.fun if best.success else -np.inf
        assert expected - 1e-9 <= bound <= expected + 1e-3
    plain = [-linprog(-g, [counted], [knapsack.total], bounds=bounds).fun for g in gain]
    assert knapsack.most(gain, 1e-9) == pytest.approx(plain, abs=1e-8)
    assert (knapsack.most(gain, 1.0) >= np.array(plain) - 1e-9).all()


@seeds
def test_rows_times_intervals(seed):
    rng = np.random.default_rng(seed)
    mid = sparse.random_array((7, 20), density=0.3, format="csr", rng=rng) * -1
    radius = sparse.csr_array((rng.random(mid.nnz), mid.indices, mid.indptr), mid.shape)
    rows, found = rng.normal(size=(5, 20)).astype(np.float32), np.empty((2, 5, 7))
    places = mid.indptr.astype(np.uint32), mid.indices.astype(np.uint32)
    _products(rows, *places, mid.data, radius.data, *found)
    assert found == pytest.approx(np.array([rows @ mid.T, np.abs(rows) @ radius.T]))


@seeds
def test_factors_solve_as_numpy_does(seed):
    rng = np.random.default_rng(seed)
    matrix = sparse.random_array((30, 30), density=0.15, rng=rng) + sparse.eye_array(30) / 10
    for columns in (rng.normal(size=30), rng.normal(size=(30, 9))):
        expected = np.linalg.solve(matrix.toarray(), columns)
        assert Factors(matrix.tocsr()).solve(columns) == pytest.approx(expected, rel=1e-7)


@seeds
def test_a_product_of_rectangles_holds_every_product(seed):
    rng = np.random.default_rng(seed)
    one, other = rectangles(rng, 50, 1.0), rectangles(rng, 50, 1.0)
    found = one * other
    roomy = Rectangles(found.mid, found.radius + 1e-12 * (1 + 1j))
    assert all(roomy.holds(Rectangles.of(a * b)) for a, b in product(corners(one), corners(other)))


@seeds
def test_a_phasor_that_keeps_all_projections_keeps_its_limits(seed):
    rng = np.random.default_rng(seed)
    reach = rectangles(rng, 20, 0.6)
    lower, upper = np.abs(reach.mid) - 0.2, np.abs(reach.mid) + 0.2
    limits = Projections.beyond(reach, lower, upper, rng.random(20) < 0.5)
    spots = reach.mid + (rng.uniform(-1, 1, (3000, 40)) * reach.radius.view(float)).view(complex)
    broken = np.zeros((*spots.shape, 2), dtype=bool)
    for row, bound, factor, limit in zip(*vars(limits).values(), strict=True):
        broken[:, row, bound] |= (factor * spots[:, row]).real > limit
    truly = np.stack([np.abs(spots) > upper, np.abs(spots) < lower], axis=2)
    assert truly.any(axis=(0, 1)).all()
    assert broken[truly].all()
