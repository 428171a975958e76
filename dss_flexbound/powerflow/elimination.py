"""Sparse LU: first the radial parts, and then rounds of buses that do not touch each other.

The order and the places of the entries are worked out once for each network.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.compiled import kernel
from dss_flexbound.powerflow.lanes import Indices
from dss_flexbound.powerflow.substitution import Factors

Graph = dict[int, set[int]]


def bus_graph(matrix: csr_array, bus: Ints) -> Graph:
    """The neighbours of each bus in a matrix over nodes."""
    entries, size = matrix.tocoo(), int(bus.max()) + 1
    one, other = bus[entries.row], bus[entries.col]
    apart = one != other
    links = csr_array((np.ones(apart.sum()), (one[apart], other[apart])), (size, size))
    links = links + links.T
    starts, neighbours = links.indptr.tolist(), links.indices.tolist()
    labels = np.flatnonzero(np.bincount(bus)).tolist()
    return {label: set(neighbours[starts[label] : starts[label + 1]]) for label in labels}


def remove_round(graph: Graph, candidates: Iterable[int], most_neighbours: int) -> Graph:
    """Take buses that do not touch each other out of `graph`, joining their neighbours."""
    removed: Graph = {}
    touched: set[int] = set()
    for label in sorted(candidates, key=lambda label: len(graph[label])):
        if label in touched or len(graph[label]) > most_neighbours:
            continue
        neighbours = graph.pop(label)
        for other in neighbours:
            graph[other] |= neighbours
            graph[other] -= {label, other}
        touched |= neighbours
        removed[label] = neighbours
    return removed


def remove_leaves(graph: Graph) -> Graph:
    """Take out all that hangs radially, from the ends inwards, which causes no fill."""
    removed: Graph = {}
    leaves = [label for label, neighbours in graph.items() if len(neighbours) <= 1]
    for label in leaves:
        removed[label] = graph.pop(label)
        for other in removed[label]:
            graph[other].remove(label)
            if len(graph[other]) == 1:
                leaves.append(other)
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


class Elimination:
    """An order of the nodes, and room for the factors of any matrix that joins buses as given.

    An entry is a real 2-by-2 matrix, which acts on a node's real and imaginary part.
    """

    def __init__(self, graph: Graph, bus: Ints) -> None:
        """Empties `graph`. `bus` labels each node."""
        later = remove_leaves(graph)
        while graph:
            later |= remove_round(graph, list(graph), min(map(len, graph.values())) + 1)
        rank = np.zeros(max(later) + 1, dtype=np.int64)
        rank[list(later)] = np.arange(len(later))
        self.order = np.argsort(rank[bus], kind="stable")
        """The nodes, first to last. All else here counts them in this order."""
        starts = np.cumsum([0, *(len(others) + 1 for others in later.values())])
        joined = rank[[each for label, others in later.items() for each in (label, *others)]]
        links = csr_array((np.ones(len(joined)), joined, starts), (len(later), len(later)))
        rank = rank[bus[self.order]]
        pattern = sparse.triu(links[rank][:, rank], 1, format="csr")
        pattern.sort_indices()
        self._starts = pattern.indptr.astype(np.uint32)
        self._later = pattern.indices.astype(np.uint32)
        self._keys = np.repeat(np.arange(len(bus)), np.diff(pattern.indptr)) * len(bus)
        self._keys += pattern.indices
        self.entry_count = len(bus) + 2 * pattern.nnz

    def places(self, rows: Ints, columns: Ints) -> Ints:
        """Of these entries: the diagonal comes first, then the upper and the lower triangle."""
        count = len(self.order)
        keys = np.minimum(rows, columns).astype(np.int64) * count + np.maximum(rows, columns)
        beside = count + np.searchsorted(self._keys, keys) + len(self._keys) * (rows > columns)
        return np.where(rows == columns, rows, beside)

    def factorise(self, entries: Floats, precision: DTypeLike) -> tuple[Factors, Factors]:
        """The factors of the matrix and of its transpose; `entries` (places, 4) is overwritten.

        They are worked out in double precision, where the cancellation is.
        """
        if not _factorise(self._starts, self._later, entries):
            raise np.linalg.LinAlgError("Singular matrix")
        plain = entries.astype(precision)
        turned = plain.copy()
        turned[:, 1], turned[:, 2] = plain[:, 2], plain[:, 1]
        count, middle = len(self.order), len(self.order) + len(self._later)
        pivots, upper, lower = slice(count), slice(count, middle), slice(middle, None)
        return (
            Factors(self._starts, self._later, plain[lower], plain[pivots], plain[upper]),
            Factors(self._starts, self._later, turned[upper], turned[pivots], turned[lower]),
        )


@kernel
def _multiply(entries: Floats, target: Any, left: Any, right: Any, subtract: bool) -> None:
    """Put the product of two entries into a third, or take it away from that."""
    a, b, c, d = entries[left, 0], entries[left, 1], entries[left, 2], entries[left, 3]
    e, f, g, h = entries[right, 0], entries[right, 1], entries[right, 2], entries[right, 3]
    product = a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h
    for k in range(4):
        entries[target, k] = entries[target, k] - product[k] if subtract else product[k]


@kernel
def _factorise(starts: Indices, later: Indices, entries: Floats) -> bool:
    count = len(starts) - 1
    upper, lower = count, count + len(later)
    take, keep = count > 0, count < 0  # Literals would each compile a `_multiply` of their own.
    for k in range(count):
        a, b, c, d = entries[k, 0], entries[k, 1], entries[k, 2], entries[k, 3]
        determinant = a * d - b * c
        if determinant == 0:
            return False
        entries[k, 0], entries[k, 1] = d / determinant, -b / determinant
        entries[k, 2], entries[k, 3] = -c / determinant, a / determinant
        for e in range(starts[k], starts[k + 1]):
            _multiply(entries, upper + e, k, upper + e, keep)
        for e in range(starts[k], starts[k + 1]):
            node = np.int64(later[e])
            _multiply(entries, node, lower + e, upper + e, take)
            place = np.int64(starts[node])
            for other in range(e + 1, starts[k + 1]):
                while later[place] != later[other]:
                    place += 1
                _multiply(entries, upper + place, lower + e, upper + other, take)
                _multiply(entries, lower + place, lower + other, upper + e, take)
            _multiply(entries, lower + e, lower + e, k, keep)
    return True
