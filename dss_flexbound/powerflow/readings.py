"""The monitored quantities and their gradients, from the change of the kept nodes' voltages."""

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.core.compiled import kernel
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.powerflow.blocks import new_blocks, unpack, unpack_into
from dss_flexbound.powerflow.boundary import BoundaryReading
from dss_flexbound.powerflow.lanes import LANES, full, get, put, sqrt
from dss_flexbound.powerflow.reduction import ReducedNetwork
from dss_flexbound.powerflow.substitution import ComplexRows


def complex_rows(matrix: csr_array, precision: DTypeLike) -> ComplexRows:
    values = matrix.data.view(float).reshape(-1, 2).astype(precision)
    return ComplexRows(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), values)


class Readings:
    """The watched phasors are those of the monitored rows, and then those of their divisors.

    If they are `frozen`, a phasor changes only along its direction at the operating point.
    """

    def __init__(
        self, point: OperatingPoint, reduced: ReducedNetwork, precision: DTypeLike, frozen: bool
    ) -> None:
        self._matrix = matrix = reduced.watched
        self._divided, self._frozen = reduced.divided, frozen
        self.count = count = len(point.monitored.names)
        driven = reduced.phasor_matrix @ point.network.volts
        self.at_rest = np.r_[point.monitored.phasors(point.network.volts), driven[count:]]
        self._boundaries = [
            BoundaryReading(group, rows.start, point.network.volts, reduced)
            for group, rows in point.monitored.spans()
            if group.boundary
        ]
        # Their slope is along the real axis, and hardly any of it comes from the source.
        self._real_rows = np.flatnonzero(point.monitored.is_boundary)
        self.at_rest[self._real_rows], driven[self._real_rows] = 1.0, 0.0
        self.by_source = (driven * np.exp(-1j * np.angle(self.at_rest))).real[:count]
        self._base = np.stack([self.at_rest, driven], axis=1).view(float).astype(precision)
        self.watched = complex_rows(matrix, precision)
        self._with_divisor = np.stack([np.arange(count), np.full(count, -1)], axis=1)
        self._with_divisor[self._divided, 1] = np.arange(count, len(driven))

    def change(self, x: Floats, lane: int = 0) -> Complexes:
        """Of the watched phasors, in one lane of the first block."""
        return self._matrix @ x[0, :-2, lane].astype(float).view(complex)

    def phasors(self, x: Floats) -> Complexes:
        """In the first lane."""
        change, at_rest = self.change(x), self.at_rest
        change[self._real_rows] = 0.0
        return at_rest * (1 + (change / at_rest).real) if self._frozen else at_rest + change

    def values(self, x: Floats, source: Floats, out: Floats) -> None:
        """Fill `out`, which is (dispatches, monitored rows)."""
        sizes = new_blocks(len(x), len(self._base), x.dtype)
        _sizes(self.watched, self._base, self._frozen, x, source, sizes)
        unpack_into(sizes, out)
        if len(self._divided):
            out[:, self._divided] /= unpack(sizes[:, self.count :].copy(), len(out))
        for each in self._boundaries:
            out[:, each.row] = each.values(x, source)[: len(out)]

    def gradients(self, x: Floats, source: Floats, rows: Ints) -> tuple[Floats, Floats]:
        """Of each lane's own row: by the kept nodes' voltages, and directly by the source."""
        seeds, direct = np.zeros(x.shape, x.dtype), np.zeros(len(x) * LANES)
        both = self._with_divisor[rows]
        _gradients(self.watched, self._base, self._frozen, x, source, both, seeds, direct)
        for each in self._boundaries:
            each.gradients(x, source, rows, seeds, direct)
        return seeds, direct[: len(rows)]

    def projected(self, x: Floats, along: Floats, out: Floats) -> None:
        """Fill `out` with the change of each monitored phasor along the given unit phasor."""
        parts = new_blocks(len(x), self.count, x.dtype)
        _projections(self.watched, along, x, parts)
        unpack_into(parts, out)


@kernel
def _projections(watched: ComplexRows, along: Floats, x: Floats, out: Floats) -> None:
    starts, columns, values = watched
    for block in range(len(x)):
        for row in range(out.shape[1]):
            re = im = full(x, 0)
            for e in range(starts[row], starts[row + 1]):
                j = block * x.shape[1] + 2 * columns[e]
                re += values[e, 0] * get(x, j) - values[e, 1] * get(x, j + 1)
                im += values[e, 0] * get(x, j + 1) + values[e, 1] * get(x, j)
            put(out, block * out.shape[1] + row, along[row, 0] * re + along[row, 1] * im)


@kernel
def _sizes(
    watched: ComplexRows, base: Floats, frozen: bool, x: Floats, source: Floats, out: Floats
) -> None:
    """`base` is (rows, 4): the phasor at the operating point, and the part that sources drive."""
    starts, columns, values = watched
    for block in range(len(x)):
        for row in range(len(base)):
            re = im = full(x, 0)
            for e in range(starts[row], starts[row + 1]):
                j = block * x.shape[1] + 2 * columns[e]
                re += values[e, 0] * get(x, j) - values[e, 1] * get(x, j + 1)
                im += values[e, 0] * get(x, j + 1) + values[e, 1] * get(x, j)
            re0, im0 = base[row, 0], base[row, 1]
            if frozen:
                stretch = (re0 * re + im0 * im) / (re0 * re0 + im0 * im0)
                re, im = re0 * stretch, im0 * stretch
            re += re0 + base[row, 2] * get(source, block)
            im += im0 + base[row, 3] * get(source, block)
            put(out, block * len(base) + row, sqrt(re * re + im * im))


@kernel
def _gradients(
    watched: ComplexRows,
    base: Floats,
    frozen: bool,
    x: Floats,
    source: Floats,
    rows: Ints,
    seeds: Floats,
    direct: Floats,
) -> None:
    """`rows` is (dispatches, 2): the row, and its divisor or −1."""
    starts, columns, values = watched
    for k in range(len(direct)):
        block, lane, own = k // LANES, k % LANES, k if k < len(rows) else len(rows) - 1
        over = under = 1.0
        # The quotient rule needs both sizes, so a quotient reads its divisor once more, first.
        for turn in range(0 if rows[own, 1] >= 0 else 1, 3 if rows[own, 1] >= 0 else 2):
            row, re, im = rows[own, 0 if turn == 1 else 1], 0.0, 0.0
            for e in range(starts[row], starts[row + 1]):
                a, b = x[block, 2 * columns[e], lane], x[block, 2 * columns[e] + 1, lane]
                re += values[e, 0] * a - values[e, 1] * b
                im += values[e, 0] * b + values[e, 1] * a
            re0, im0 = base[row, 0], base[row, 1]
            if frozen:
                stretch = (re0 * re + im0 * im) / (re0 * re0 + im0 * im0)
                re, im = re0 * stretch, im0 * stretch
            re += re0 + base[row, 2] * source[block, 0, lane]
            im += im0 + base[row, 3] * source[block, 0, lane]
            size = (re * re + im * im) ** 0.5
            if turn == 0:
                under = size
                continue
            weight = (1.0 if turn == 1 else -over / under) / under
            weight /= size if size > 1e-12 else 1e-12
            over, re, im = size, re * weight, im * weight
            direct[k] += re * base[row, 2] + im * base[row, 3]
            for e in range(starts[row], starts[row + 1]):
                seeds[block, 2 * columns[e], lane] += re * values[e, 0] + im * values[e, 1]
                seeds[block, 2 * columns[e] + 1, lane] += im * values[e, 0] - re * values[e, 1]
