"""Sparse LU by rounds of buses that do not touch each other.

Each round removes about half of a radial feeder, so a solve is some twenty sparse products
however deep the feeder is, and serves many right-hand sides at once.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Floats, Ints

Graph = dict[int, set[int]]

_DENSE_ENTRIES = 10_000


def operator(matrix: csr_array, precision: DTypeLike) -> csr_array:
    """The matrix in the form that multiplies fastest, which is dense for a small one."""
    if matrix.shape[0] * matrix.shape[1] <= _DENSE_ENTRIES:
        return matrix.toarray().astype(precision)
    return matrix.tocsr().astype(precision)


def bus_graph(matrix: csr_array, bus: Ints) -> Graph:
    """The neighbours of each bus in a matrix over nodes."""
    entries = matrix.tocoo()
    size = int(bus.max()) + 1
    links = np.unique(bus[entries.row].astype(np.int64) * size + bus[entries.col])
    graph: Graph = {label: set() for label in np.unique(bus).tolist()}
    for one, other in zip((links // size).tolist(), (links % size).tolist(), strict=True):
        if one != other:
            graph[one].add(other)
            graph[other].add(one)
    return graph


def remove_round(graph: Graph, candidates: Iterable[int], most_neighbours: int) -> list[int]:
    """Take buses that do not touch each other out of `graph`, joining their neighbours."""
    removed: list[int] = []
    touched: set[int] = set()
    for label in sorted(candidates, key=lambda label: len(graph[label])):
        if label in touched or len(graph[label]) > most_neighbours:
            continue
        neighbours = graph.pop(label)
        for other in neighbours:
            graph[other] |= neighbours
            graph[other] -= {label, other}
        touched |= neighbours
        removed.append(label)
    return removed


def invert_blocks(matrix: csr_array, block: Ints) -> csr_array:
    """Invert a block-diagonal matrix; `block` labels its rows, and equal labels are adjacent."""
    opens = np.r_[True, block[1:] != block[:-1]]
    number, first = np.cumsum(opens) - 1, np.flatnonzero(opens)
    place = np.arange(len(block)) - first[number]
    size = np.diff(np.r_[first, len(block)])[number]
    widest = int(size.max())
    dense = np.tile(np.eye(widest, dtype=matrix.dtype), (len(first), 1, 1))
    dense[number, place, place] = 0
    entries = matrix.tocoo()
    dense[number[entries.row], place[entries.row], place[entries.col]] = entries.data
    inside = np.arange(widest) < size[:, None]
    columns = first[number][:, None] + np.arange(widest)
    return csr_array(
        (np.linalg.inv(dense)[number, place][inside], columns[inside], np.r_[0, np.cumsum(size)]),
        shape=matrix.shape,
    )


@dataclass(frozen=True)
class _Round:
    start: int
    stop: int
    forward: csr_array
    backward: csr_array


class BlockLU:
    """The factors of a real matrix whose rows stand in order of elimination.

    They are worked out in double precision, where the cancellation is, and kept in `precision`.
    """

    def __init__(
        self, matrix: csr_array, block: Ints, round_sizes: Sequence[int], precision: DTypeLike
    ) -> None:
        self._plain: list[_Round] = []
        self._transposed: list[_Round] = []
        start = 0
        for size in round_sizes:
            stop = start + size
            top, bottom = matrix[:size], matrix[size:]
            pivots = invert_blocks(top[:, :size], block[start:stop])
            coupling = top[:, size:]
            lower, upper = bottom[:, :size] @ pivots, pivots @ coupling
            matrix = bottom[:, size:] - lower @ coupling
            plain = lower, sparse.hstack([pivots, -upper], format="csr")
            transposed = upper.T, sparse.vstack([pivots, -lower], format="csr").T
            for rounds, parts in ((self._plain, plain), (self._transposed, transposed)):
                rounds.append(_Round(start, stop, *(operator(part, precision) for part in parts)))
            start = stop
        self._core_start = start
        self._core = np.linalg.inv(matrix.toarray()).astype(precision)

    def solve(self, columns: Floats, transposed: bool = False) -> Floats:
        """Overwrite `columns`, which is (rows, right-hand sides), with the solutions."""
        rounds = self._transposed if transposed else self._plain
        for step in rounds:
            columns[step.stop :] -= step.forward @ columns[step.start : step.stop]
        core = self._core.T if transposed else self._core
        columns[self._core_start :] = core @ columns[self._core_start :]
        for step in reversed(rounds):
            columns[step.start : step.stop] = step.backward @ columns[step.start :]
        return columns
