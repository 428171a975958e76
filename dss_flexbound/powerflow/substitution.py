"""Solves with the factors, for blocks of right-hand sides.

A block over nodes has each node's real part and then its imaginary part. A last node stands for
the ground, and is zero in every solution.
"""

from typing import NamedTuple

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.compiled import kernel
from dss_flexbound.powerflow.lanes import LANES, Indices, any_lane, full, get, put, transpose


class Factors(NamedTuple):
    """(1 + L)·P⁻¹·(1 + U). Each entry is a 2-by-2 matrix, stored by rows."""

    starts: Indices
    later: Indices
    """For each node, the rows of its column of L, which are the columns of its row of U."""
    lower: Floats
    pivots: Floats
    upper: Floats


class ComplexRows(NamedTuple):
    """A sparse complex matrix; `values` is (entries, real and imaginary part)."""

    starts: Indices
    columns: Indices
    values: Floats


class Slope(NamedTuple):
    """A sparse matrix over pairs of terminals, whose entries are as in `Factors`."""

    starts: Indices
    columns: Indices
    values: Floats


class Injections(NamedTuple):
    """The currents of one kW and of one kvar at each resource."""

    starts: Indices
    """Of each resource's branches."""
    ends: Indices
    """(branches, 2): nodes."""
    amps: Floats
    """(branches, 4): the real and imaginary part for a kW, and then for a kvar."""


@kernel
def substitute(factors: Factors, x: Floats) -> None:
    """Overwrite one block with its solutions."""
    starts, later, lower, pivots, upper = factors
    count = len(pivots)
    for k in range(count):
        re, im = get(x, 2 * k), get(x, 2 * k + 1)
        if any_lane(re != 0) | any_lane(im != 0):
            for e in range(starts[k], starts[k + 1]):
                j = 2 * later[e]
                put(x, j, get(x, j) - lower[e, 0] * re - lower[e, 1] * im)
                put(x, j + 1, get(x, j + 1) - lower[e, 2] * re - lower[e, 3] * im)
            put(x, 2 * k, pivots[k, 0] * re + pivots[k, 1] * im)
            put(x, 2 * k + 1, pivots[k, 2] * re + pivots[k, 3] * im)
    for back in range(count):
        node = np.uint32(count - 1 - back)
        re, im = get(x, 2 * node), get(x, 2 * node + 1)
        for e in range(starts[node], starts[node + 1]):
            a, b = get(x, 2 * later[e]), get(x, 2 * later[e] + 1)
            re -= upper[e, 0] * a + upper[e, 1] * b
            im -= upper[e, 2] * a + upper[e, 3] * b
        put(x, 2 * node, re)
        put(x, 2 * node + 1, im)
    put(x, 2 * count, 0)
    put(x, 2 * count + 1, 0)


@kernel
def respond(
    factors: Factors,
    slope: Slope,
    ends: Indices,
    amps: Floats,
    state: Floats,
    x: Floats,
    image: Floats,
) -> None:
    """Add the currents amps − slope·state between `ends` to those in `x`, and solve in place.

    `image` gets the voltages between the ends.
    """
    starts, columns, values = slope
    for block in range(len(x)):
        nodes, first = x[block], block * len(ends)
        for k in range(len(ends)):
            re, im = get(amps, 2 * (first + k)), get(amps, 2 * (first + k) + 1)
            for e in range(starts[k], starts[k + 1]):
                j = 2 * (first + columns[e])
                re -= values[e, 0] * get(state, j) + values[e, 1] * get(state, j + 1)
                im -= values[e, 2] * get(state, j) + values[e, 3] * get(state, j + 1)
            one, other = 2 * ends[k, 0], 2 * ends[k, 1]
            put(nodes, one, get(nodes, one) + re)
            put(nodes, one + 1, get(nodes, one + 1) + im)
            if other < len(nodes) - 2:
                put(nodes, other, get(nodes, other) - re)
                put(nodes, other + 1, get(nodes, other + 1) - im)
        substitute(factors, nodes)
        for k in range(len(ends)):
            one, other = 2 * ends[k, 0], 2 * ends[k, 1]
            put(image, 2 * (first + k), get(nodes, one) - get(nodes, other))
            put(image, 2 * (first + k) + 1, get(nodes, one + 1) - get(nodes, other + 1))


@kernel
def inject(injections: Injections, p_kw: Floats, q_kvar: Floats, x: Floats) -> None:
    """Add the currents of one block of the resources' powers to `x`."""
    starts, ends, amps = injections
    for k in range(len(p_kw)):
        for e in range(starts[k], starts[k + 1]):
            for part in range(2):
                current = amps[e, part] * get(p_kw, k) + amps[e, 2 + part] * get(q_kvar, k)
                one, other = 2 * ends[e, 0] + part, 2 * ends[e, 1] + part
                put(x, one, get(x, one) + current)
                put(x, other, get(x, other) - current)


@kernel
def sensitivity_rows(
    transposed: Factors,
    watched: ComplexRows,
    rows: Indices,
    along: Floats,
    injections: Injections,
    kvar_per_kw: Floats,
    inverters: Indices,
    x: Floats,
    found: Floats,
    by_kw: Floats,
    by_kvar: Floats,
) -> None:
    """The derivatives of each row's phasor, projected on its unit phasor in `along`.

    `x` and `found` are room to work in: a block over nodes, and one of twice the resources
    and the inverters.
    """
    starts, columns, values = watched
    branch_starts, ends, amps = injections
    count = len(kvar_per_kw)
    for first in range(0, len(rows), LANES):
        lanes = min(LANES, len(rows) - first)
        for k in range(len(x)):
            put(x, k, 0)
        for lane in range(lanes):
            row, re, im = rows[first + lane], along[first + lane, 0], along[first + lane, 1]
            for e in range(starts[row], starts[row + 1]):
                x[2 * columns[e], lane] = re * values[e, 0] + im * values[e, 1]
                x[2 * columns[e] + 1, lane] = im * values[e, 0] - re * values[e, 1]
        substitute(transposed, x)
        for k in range(count):
            by_p = by_q = full(x, 0)
            for e in range(branch_starts[k], branch_starts[k + 1]):
                one, other = 2 * ends[e, 0], 2 * ends[e, 1]
                a, b = get(x, one) - get(x, other), get(x, one + 1) - get(x, other + 1)
                by_p += amps[e, 0] * a + amps[e, 1] * b
                by_q += amps[e, 2] * a + amps[e, 3] * b
            put(found, k, by_p + kvar_per_kw[k] * by_q)
            put(found, count + k, by_q)
        for k in range(len(inverters)):
            put(found, 2 * count + k, get(found, count + inverters[k]))
        for table, start in ((by_kw, 0 * count), (by_kvar, 2 * count)):
            width = table.shape[1]
            tiled = width - width % LANES if lanes == LANES else 0
            for k in range(0, tiled, LANES):
                transpose(found, (start + k) * LANES, LANES, table, first * width + k, width)
            for lane in range(lanes):
                for k in range(tiled, width):
                    table[first + lane, k] = found[start + k, lane]
