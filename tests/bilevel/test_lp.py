"""The dual simplex against SciPy's HiGHS, and its kernels against NumPy."""

import numpy as np
import pytest
from scipy.optimize import linprog

from dss_flexbound.bilevel import lp, simplex
from dss_flexbound.core.errors import SolverError


@pytest.fixture
def no_highs(monkeypatch):
    monkeypatch.setattr(lp, "_highs_optimum", lambda *_: pytest.fail("The simplex gave up."))


def programme(rng, kind):
    """Like the leader's: boxed columns, and an unbounded last one that eases all rows."""
    m, n = rng.integers(1, 40), rng.integers(1, 120)
    rows, cost, bounds = rng.normal(size=(m, n)), rng.normal(size=n), rng.normal(size=m)
    lower, upper = -rng.random(n), rng.random(n)
    if kind == "whole":  # Ties everywhere, and fixed columns.
        rows, cost, bounds, lower, upper = map(np.round, (rows, cost, bounds, lower, upper))
    if kind == "twins":
        rows, bounds = (
            rows[rng.integers(m, size=m) // 3][:, rng.integers(n, size=n) // 3],
            0 * bounds,
        )
    if kind == "low rank":
        rows = rows[:, :2] @ rng.normal(size=(min(n, 2), n)) + 1e-4 * rows
        cost[3:] = 0
    if kind == "scaled":
        rows *= 10 ** rng.uniform(-5, 2, n) * 10 ** rng.uniform(-2, 1, (m, 1))
    rows = np.c_[rows, -np.ones(m)].astype(np.float32).astype(float)
    return np.r_[cost, -1e4], np.r_[lower, 0], np.r_[upper, np.inf], rows, bounds


def assert_optimal(best, cost, lower, upper, rows, bounds):
    value = -linprog(-cost, rows, bounds, bounds=np.c_[lower, upper]).fun
    assert cost @ best.x == pytest.approx(value, rel=1e-6, abs=1e-6)
    assert (rows @ best.x <= bounds + 1e-7).all()
    assert ((lower <= best.x) & (best.x <= upper)).all()
    gain = cost - best.duals @ rows
    dual_value = best.duals @ bounds + gain @ np.where(gain > 0, upper.clip(max=1e3), lower)
    assert (best.duals >= 0).all()
    assert dual_value == pytest.approx(value, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("kind", ["plain", "whole", "twins", "low rank", "scaled"])
def test_cold_extended_and_changed_programmes_reach_the_optimum(kind, no_highs):
    for seed in range(15):
        rng, warm = np.random.default_rng(seed), lp.WarmLp()
        *box, rows, bounds = programme(rng, kind)
        names, half = np.arange(len(rows)), len(rows) // 2
        best = warm.solve(*box, rows[:half], bounds[:half], names[:half])
        assert_optimal(best, *box, rows[:half], bounds[:half])
        assert_optimal(warm.extend(rows[half:], bounds[half:], names[half:]), *box, rows, bounds)
        kept = rng.permutation(names)[: half + 1]
        box[0][:-1] += rng.normal(size=len(box[0]) - 1).round()
        changed = *box, rows[kept], bounds[kept] - 0.5
        assert_optimal(warm.solve(*changed, kept), *changed)


def test_weights_that_add_up_to_one_need_no_upper_bound(no_highs):
    rows, bounds = np.array([[0.0, 4, 2], [1, 1, 1], [-1, -1, -1]]), np.array([3.0, 1, -1])
    cost = np.array([0.0, 6, 4])
    best = lp.WarmLp().solve(cost, np.zeros(3), np.full(3, np.inf), rows, bounds, np.arange(3))
    assert best.x == pytest.approx([0, 0.5, 0.5])
    assert best.duals[0] == pytest.approx(1)


def test_the_same_rows_in_another_order_take_no_iteration(monkeypatch):
    *box, rows, bounds = programme(np.random.default_rng(0), "plain")
    warm, names, counts, iterate = lp.WarmLp(), np.arange(len(rows)), [], simplex.iterate
    monkeypatch.setattr(simplex, "iterate", lambda *a: counts.append(iterate(*a)) or counts[-1])
    warm.solve(*box, rows, bounds, names)
    warm.solve(*box, rows[::-1], bounds[::-1], names[::-1])
    assert counts[0] > 0
    assert counts[1:] == [0]


def test_a_long_solve_is_factorised_anew(monkeypatch, no_highs):
    monkeypatch.setattr(lp, "_ITERATIONS", 5)
    given = programme(np.random.default_rng(0), "plain")
    assert_optimal(lp.WarmLp().solve(*given, np.arange(len(given[-1]))), *given)


def test_an_answer_that_fails_the_check_goes_to_highs(monkeypatch):
    monkeypatch.setattr(simplex, "iterate", lambda *_: 0)
    given = programme(np.random.default_rng(0), "plain")
    assert_optimal(lp.WarmLp().solve(*given, np.arange(len(given[-1]))), *given)


def one_column(upper, slope, bound):
    given = [1.0], [0.0], [upper], [[slope]], [bound], [0]
    return lp.WarmLp().solve(*map(np.array, given))


def test_an_optimum_beyond_the_artificial_box_is_found():
    assert one_column(np.inf, 1.0, 5e6).x == pytest.approx([5e6])


@pytest.mark.parametrize(
    ("given", "reason"), [((1.0, 1.0, -1.0), "Infeasible"), ((np.inf, -1.0, 1.0), "Unbounded")]
)
def test_a_programme_without_an_optimum_is_refused(given, reason):
    with pytest.raises(SolverError, match=reason):
        one_column(*given)


@pytest.mark.parametrize("count", range(7))
def test_rows_are_added_as_in_numpy(count):
    rng = np.random.default_rng(count)
    matrix, which = rng.random((9, 21), np.float32), rng.integers(9, size=8)
    weights, out = rng.normal(size=8), np.ones(21)
    simplex.add_rows(matrix, which, weights, count, out)
    assert out == pytest.approx(1 + weights[:count] @ matrix[which[:count]], abs=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_the_long_step_passes_what_a_sort_would(seed):
    rng = np.random.default_rng(seed)
    ratio, drop, order = rng.random(200), rng.random(200), np.empty(201, np.int64)
    slope, ranked = rng.uniform(0, drop.sum()), np.argsort(ratio)
    passed = simplex._long_step(ratio, drop, slope, 1e-3, order)
    assert passed == np.searchsorted(np.cumsum(drop[ranked]), slope)
    assert order[passed] == ranked[passed]
    assert set(order[:passed]) == set(ranked[:passed])
    assert simplex._long_step(ratio, drop, 201.0, 1e-3, order) == -1


@pytest.mark.parametrize("seed", range(10))
def test_any_wanted_variables_give_an_inverse_without_a_negative_dual(seed):
    rng, m, n = np.random.default_rng(seed), 12, 20
    columns, cost = rng.random((n, m), np.float32), np.r_[-rng.random(n), np.zeros(m)]
    inverse, active, basis = np.empty((m + 1, m)), np.empty(m + 1, np.int64), np.empty(m, np.int64)
    k = simplex.factorise(columns, cost, rng.integers(2, size=n + m), inverse, active, basis)
    expected = np.linalg.inv(np.c_[columns.T, np.eye(m)][:, basis])
    assert k == np.count_nonzero(basis < n) > 0
    assert inverse[:k] == pytest.approx(expected[:, active[:k]].T, abs=1e-9)
    assert (cost[basis] @ expected <= 1e-9).all()
