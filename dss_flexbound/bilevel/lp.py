"""Dense linear programmes, each started from the basis of the one before.

A dual simplex solves them, and each answer is checked by its residuals and its duality gap. HiGHS
takes those that fail the check, and those with whole variables. The matrix is rounded to single
precision, in which the followers' slopes come anyway.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dss_flexbound.bilevel import simplex, tuning
from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.errors import SolverError

_BOX = 1e6
"""Stands for an infinite bound. An answer that rests on it is not accepted."""
_NO_BOUND = 1e30
_PERTURBATION = 1e-10
"""Of each cost, so that no two breakpoints coincide."""
_TOLERANCE = 1e-7
"""On the rows, and on the duality gap as a share of one plus the value."""
_ITERATIONS, _FACTORISATIONS = 1000, 20


@dataclass(frozen=True)
class Optimum:
    x: Floats
    duals: Floats
    """What a unit of each row's bound is worth; ≥ 0."""


class WarmLp:
    """max cost·x with rows·x ≤ bounds and lower ≤ x ≤ upper. The columns keep their meaning."""

    def __init__(self) -> None:
        self._names: Ints = np.zeros(0, np.int64)
        self._is_basic: Ints = np.zeros(0, np.int64)
        """Of the last programme's columns, and then of its rows' slacks."""

    def solve(
        self, cost: Floats, lower: Floats, upper: Floats, rows: Floats, bounds: Floats, names: Ints
    ) -> Optimum:
        """`names` tells which rows are those of the last programme."""
        count = len(cost)
        is_basic = np.concatenate([np.zeros(count, np.int64), np.ones(len(names), np.int64)])
        if len(self._is_basic) - len(self._names) == count:
            active = set(self._names[self._is_basic[count:] == 0].tolist())
            is_basic[:count] = self._is_basic[:count] * (upper > lower)
            is_basic[count:] = [name not in active for name in names.tolist()]
        self._cost, self._lower, self._upper = cost, lower, upper
        self._rows, self._bounds = np.ascontiguousarray(rows, np.float32), bounds
        self._names, self._is_basic = names, is_basic
        return self._run()

    def extend(self, rows: Floats, bounds: Floats, names: Ints) -> Optimum:
        """Solve the last programme again, with more rows."""
        self._rows = np.concatenate([self._rows, rows], dtype=np.float32)
        self._bounds = np.concatenate([self._bounds, bounds])
        self._names = np.concatenate([self._names, names])
        self._is_basic = np.concatenate([self._is_basic, np.ones(len(names), np.int64)])
        return self._run()

    def _run(self) -> Optimum:
        programme = self._cost, self._lower, self._upper, self._rows, self._bounds
        return dual_simplex(*programme, self._is_basic) or _highs_optimum(*programme)


def dual_simplex(
    cost: Floats, lower: Floats, upper: Floats, rows: Floats, bounds: Floats, is_basic: Ints
) -> Optimum | None:
    """None if no answer passes the check. `is_basic` gives the first basis, and takes the last."""
    (m, n), columns = rows.shape, np.ascontiguousarray(rows.T)
    low = np.concatenate([np.maximum(lower, -_BOX), np.zeros(m)])
    high = np.concatenate([np.minimum(upper, _BOX), np.full(m, _NO_BOUND)])
    # A column that nothing else decides goes to the end of its box that is nearer to zero.
    inwards = np.where(low[:n] + high[:n] < 0, -_PERTURBATION, _PERTURBATION)
    price = np.zeros(n + m)
    inwards *= 1 + np.arange(n) * 0.6180339887 % 1
    inverse, active = np.empty((min(m, n) + 1, m)), np.empty(m + 1, np.int64)
    basis = np.empty(m, np.int64)
    for number in range(_FACTORISATIONS):
        # A long run may be going round among ties, so they are broken more firmly.
        price[:n] = inwards * 10.0 ** min(number, 4) - cost
        k = simplex.factorise(columns, price, is_basic, inverse, active, basis)
        reduced = price.copy()
        reduced[n + active[:k]] = np.maximum(-inverse[:k] @ price[basis], 0)
        reduced[:n] += _times(reduced[n:], rows)
        x, side = np.where(reduced < 0, high, low), np.where(reduced < 0, -1.0, 1.0) * (high > low)
        x[basis] = side[basis] = reduced[basis] = 0
        residual = bounds - _times(x[:n], columns)
        state = x, reduced, side, inverse, active, k, basis, residual
        iterations = simplex.iterate(rows, columns, low, high, *state, _ITERATIONS)
        is_basic[:] = 0
        is_basic[basis] = 1
        best = Optimum(x[:n].clip(low[:n], high[:n]), reduced[n:].clip(0))
        slack, gain = bounds - _times(best.x, columns), -price[:n] - _times(best.duals, rows)
        # A reduced cost that is mere rounding does not count against the whole artificial box.
        room = np.where(gain > 0, high[:n], low[:n]) - best.x
        room[(np.abs(room) > _BOX / 2) & (np.abs(gain) < _TOLERANCE)] = 0
        gap = gain @ room + best.duals @ slack
        if (slack >= -_TOLERANCE).all() and gap <= _TOLERANCE * (1 + abs(cost @ best.x)):
            return best if np.abs(best.x).max() < _BOX else None
        if iterations <= 0:
            break
    return None


def _times(weights: Floats, matrix: Floats) -> Floats:
    """weights @ matrix in double precision, without a copy of the matrix."""
    out, which = np.zeros(matrix.shape[1]), np.flatnonzero(weights)
    simplex.add_rows(matrix, which, weights[which], len(which), out)
    return out


def integer_optimum(
    cost: Floats, lower: Floats, upper: Floats, rows: Floats, bounds: Floats, count: int
) -> Floats | None:
    """The same programme with its first `count` variables whole; None if no solution is found."""
    import highspy

    highs = _highs(cost, lower, upper, rows, bounds)
    whole = np.full(count, highspy.HighsVarType.kInteger)
    highs.changeColsIntegrality(count, np.arange(count, dtype=np.int32), whole)
    for heuristic in ("rins", "rens", "root_reduced_cost", "feasibility_jump"):
        highs.setOptionValue(f"mip_heuristic_run_{heuristic}", False)  # They took most of the time.
    highs.setOptionValue("presolve", "off")
    highs.setOptionValue("simplex_scale_strategy", 0)
    highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)  # Devex
    highs.setOptionValue("mip_rel_gap", tuning.ROUNDING_GAP)
    highs.setOptionValue("mip_max_nodes", tuning.ROUNDING_NODES)
    highs.run()
    solution = highs.getSolution()
    return np.array(solution.col_value) if solution.value_valid else None


def _highs_optimum(
    cost: Floats, lower: Floats, upper: Floats, rows: Floats, bounds: Floats
) -> Optimum:
    import highspy

    for solver in ("simplex", "ipm"):
        highs = _highs(cost, lower, upper, rows, bounds)
        highs.setOptionValue("solver", solver)
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            found = highs.getSolution()
            return Optimum(np.array(found.col_value), np.maximum(-np.array(found.row_dual), 0))
    reason = highs.modelStatusToString(highs.getModelStatus())
    raise SolverError(f"HiGHS could not solve the leader's linear programme: {reason}.")


def _highs(cost: Floats, lower: Floats, upper: Floats, rows: Floats, bounds: Floats) -> Any:
    import highspy

    highs: Any = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.addVars(len(cost), lower, upper)
    highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), -cost)
    filled = np.abs(rows) > 1e-7
    starts = np.r_[0, np.cumsum(filled.sum(axis=1))][:-1].astype(np.int32)
    columns = np.broadcast_to(np.arange(rows.shape[1], dtype=np.int32), rows.shape)[filled]
    free = np.full(len(bounds), -np.inf)
    highs.addRows(len(bounds), free, bounds, len(columns), starts, columns, rows[filled])
    return highs
