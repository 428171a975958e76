"""Kernels of a dense dual simplex: min cost·x with rows·x + slacks = bounds, all within a box.

Variable j < n is a column, and n + i the slack of row i. `basis` names the m basic variables, and
`side` is 1 for others at their lower bound, −1 at their upper, and 0 for those that cannot move.
A basic slack gives the basis's inverse a unit column, so `inverse` holds only the columns of the k
`active` rows, each as a row. `columns` is the transpose of `rows`. Sums are in double precision.
"""

import numpy as np

from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.compiled import kernel

FEASIBLE = 1e-8
"""By how much a basic variable may leave its box."""
_LEAST_PIVOT, _LEAST_FIRST_PIVOT = 1e-9, 1e-6
_PIVOT_SHARE = 1e-2
_FAR = 1e30


@kernel
def add_rows(matrix: Floats, which: Ints, weights: Floats, count: int, out: Floats) -> None:
    """out += weights[:count] @ matrix[which[:count]], four rows to a pass."""
    for r in range(0, count, 4):
        r1, r2, r3 = min(r + 1, count - 1), min(r + 2, count - 1), min(r + 3, count - 1)
        a0, a1, a2, a3 = matrix[which[r]], matrix[which[r1]], matrix[which[r2]], matrix[which[r3]]
        w0, w1 = weights[r], weights[r1] * (r1 > r)
        w2, w3 = weights[r2] * (r2 > r1), weights[r3] * (r3 > r2)
        for j in range(matrix.shape[1]):
            out[j] += w0 * a0[j] + w1 * a1[j] + w2 * a2[j] + w3 * a3[j]


@kernel
def _solve(
    inverse: Floats, active: Ints, k: int, basis: Ints, n: int, right: Floats, out: Floats
) -> None:
    """The basis's inverse times `right`."""
    for p in range(len(basis)):
        out[p] = right[basis[p] - n] if basis[p] >= n else 0.0
    for r in range(k):
        weight = right[active[r]]
        for p in range(len(basis)):
            out[p] += weight * inverse[r, p]


@kernel
def _exchange(
    inverse: Floats, active: Ints, k: int, basis: Ints, n: int, at: int, new: int, column: Floats
) -> int:
    """Put variable `new`, whose solved column is given, at a place of the basis. Returns k."""
    m = len(basis)
    if new >= n:
        r = 0
        while active[r] != new - n:
            r += 1
        k -= 1
        active[r] = active[k]
        for p in range(m):
            inverse[r, p] = inverse[k, p]
    if basis[at] >= n:
        for p in range(m):
            inverse[k, p] = 0.0
        inverse[k, at], active[k] = 1.0, basis[at] - n
        k += 1
    for r in range(k):
        factor = inverse[r, at] / column[at]
        for p in range(m):
            inverse[r, p] -= factor * column[p]
        inverse[r, at] = factor
    basis[at] = new
    return k


@kernel
def factorise(
    columns: Floats, cost: Floats, wanted: Ints, inverse: Floats, active: Ints, basis: Ints
) -> int:
    """Make a basis without a negative dual, of as many `wanted` variables as fit. Returns k."""
    n, m = columns.shape
    k, right, column = m - m, np.empty(m), np.empty(m)  # A literal 0 would compile callees twice.
    for p in range(m):
        basis[p] = n + p
    for j in range(n):
        if not wanted[j]:
            continue
        for p in range(m):
            right[p] = columns[j, p]
        _solve(inverse, active, k, basis, n, right, column)
        at, largest = -1, _LEAST_FIRST_PIVOT
        for p in range(m):
            if basis[p] >= n and not wanted[basis[p]] and abs(column[p]) > largest:
                at, largest = p, abs(column[p])
        if at >= 0:
            k = _exchange(inverse, active, k, basis, n, at, j, column)
    while True:
        worst, least = -1, 0.0
        for r in range(k):
            dual = 0.0
            for p in range(m):
                dual -= inverse[r, p] * cost[basis[p]]
            if dual < least:
                worst, least = r, dual
        if worst < 0:
            return k
        # That row's slack takes the place of the column that has the least effect on the duals.
        at, largest = -1, 0.0
        for p in range(m):
            column[p] = inverse[worst, p]
            if basis[p] < n and abs(column[p]) > largest:
                at, largest = p, abs(column[p])
        k = _exchange(inverse, active, k, basis, n, at, n + active[worst], column)


@kernel
def _long_step(ratio: Floats, drop: Floats, slope: float, guess: float, order: Ints) -> int:
    """Select the first breakpoint, by `ratio`, at which the `drop`s have used up the slope.

    Returns its place in `order`, where those that are passed come before it; −1 if there is none.
    """
    reach = guess
    while True:
        total = 0.0
        for j in range(len(ratio)):
            total += drop[j] * (ratio[j] <= reach)
        if total >= slope:
            break
        if not reach < _FAR:
            return -1
        reach *= 8
    low, high = 0, 0
    for j in range(len(ratio)):
        order[high] = j
        high += ratio[j] <= reach
    while high - low > 1:
        middle = (low + high) // 2
        pivot, order[middle] = order[middle], order[high - 1]
        split, total, limit = low, 0.0, ratio[pivot]
        for place in range(low, high - 1):
            j = order[place]
            is_before = ratio[j] < limit
            order[place], order[split] = order[split], j
            split += is_before
            total += drop[j] * is_before
        order[high - 1] = order[split]
        order[split] = pivot
        if total >= slope:
            high = split
        elif total + drop[pivot] >= slope or split == high - 1:
            return split
        else:
            low, slope = split + 1, slope - total - drop[pivot]
    return low


@kernel
def _steady_pivot(ratio: Floats, alpha: Floats, order: Ints, passed: int) -> int:
    """Go back to the last breakpoint whose pivot is not tiny beside the others. As `_long_step`."""
    least = 0.0
    for place in range(passed):
        least = max(least, _PIVOT_SHARE * abs(alpha[order[place]]))
    if abs(alpha[order[passed]]) >= least:
        return passed
    new, kept = -1, 0
    for place in range(passed):
        j = order[place]
        if abs(alpha[j]) >= least and (new < 0 or ratio[j] > ratio[new]):
            new = j
    for place in range(passed):
        order[kept] = order[place]
        kept += ratio[order[place]] < ratio[new]
    order[kept] = new
    return kept


@kernel
def iterate(
    rows: Floats,
    columns: Floats,
    lower: Floats,
    upper: Floats,
    x: Floats,
    reduced: Floats,
    side: Floats,
    inverse: Floats,
    active: Ints,
    k: int,
    basis: Ints,
    residual: Floats,
    most: int,
) -> int:
    """Up to `most` iterations from a dual feasible basis, which x misses by `residual`.

    Returns their number, or −1 if a row cannot be met.
    """
    m, n = rows.shape
    alpha, ratio, drop = np.empty(n + m), np.empty(n + m), np.empty(n + m)
    column, norm, order = np.empty(m), np.empty(m), np.empty(n + m + 1, np.int64)
    step = 1e-6
    for iteration in range(most):
        _solve(inverse, active, k, basis, n, residual, column)
        for p in range(m):
            x[basis[p]] += column[p]
            norm[p] = basis[p] >= n

        # Dual steepest edge, with exact norms, chooses the variable that leaves.
        for r in range(k):
            for p in range(m):
                norm[p] += inverse[r, p] * inverse[r, p]
        at, steepest, miss = -1, 0.0, 0.0
        for p in range(m):
            j = basis[p]
            beyond = max(x[j] - upper[j], lower[j] - x[j])
            if beyond > FEASIBLE and beyond * beyond > steepest * norm[p]:
                at, steepest, miss = p, beyond * beyond / norm[p], beyond
        if at < 0:
            return iteration
        old = basis[at]
        sign = 1.0 if x[old] > upper[old] else -1.0

        for j in range(n + m):
            alpha[j] = 0.0
        for r in range(k):
            column[r] = alpha[n + active[r]] = sign * inverse[r, at]
        if old >= n:
            active[k], column[k] = old - n, sign
        add_rows(rows, active, column, k + (old >= n), alpha)
        for j in range(n + m):
            rate = alpha[j] * side[j]
            ratio[j] = abs(reduced[j]) / rate if rate > _LEAST_PIVOT else np.inf
            drop[j] = rate * (upper[j] - lower[j])
        passed = _long_step(ratio, drop, miss - FEASIBLE / 2, 2 * step + 1e-13, order)
        if passed < 0:
            return -1
        passed = _steady_pivot(ratio, alpha, order, passed)
        new = order[passed]
        step = ratio[new]
        for j in range(n + m):
            reduced[j] -= step * alpha[j]
        reduced[new], reduced[old] = 0.0, -sign * step

        if new < n:
            for p in range(m):
                residual[p] = columns[new, p]
        else:
            for p in range(m):
                residual[p] = p == new - n
        _solve(inverse, active, k, basis, n, residual, column)
        k = _exchange(inverse, active, k, basis, n, at, new, column)

        # Those that were passed flip, and the old one goes to its bound. The basis makes up for it.
        order[passed], side[new], side[old] = old, 0.0, sign * (upper[old] > lower[old])
        for p in range(m):
            residual[p] = 0.0
        for place in range(passed + 1):
            j = order[place]
            there = upper[j] if side[j] > 0 else lower[j]
            drop[place], x[j], side[j] = x[j] - there, there, -side[j]
        if old >= n:
            residual[old - n] = drop[passed]
        add_rows(columns, order, drop, passed + (old < n), residual)
    return most
