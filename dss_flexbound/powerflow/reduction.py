"""The network, Kron-reduced to its devices' buses and the junctions between them.

Everything here maps changes from the operating point. A complex vector over terminal pairs or
watched quantities is stored as its real parts followed by its imaginary parts.
"""

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.model.monitored import Monitored
from dss_flexbound.core.model.network import GROUND, Network
from dss_flexbound.powerflow.elimination import (
    Elimination,
    Graph,
    bus_graph,
    invert_blocks,
    remove_round,
)
from dss_flexbound.powerflow.substitution import Factors

_DENSE_BUSES = 24


def real_form(matrix: csr_array) -> csr_array:
    """The real matrix that acts on [Re x; Im x] as `matrix` acts on x."""
    result = sparse.block_array(
        [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], format="csr"
    )
    result.eliminate_zeros()
    return result


class ReducedNetwork:
    """Y·δV = Aᵀ·δi on the kept nodes, for currents δi injected between pairs of terminals."""

    def __init__(self, network: Network, monitored: Monitored) -> None:
        divided = [(each, rows) for each, rows in monitored.spans() if each.divisor is not None]
        self.phasor_matrix = watched = sparse.vstack(
            [monitored.matrix, *(each.divisor for each, _ in divided)], "csr"
        )
        """From node voltages to the monitored phasors, and then to their divisors."""
        self.divided: Ints = np.r_[np.zeros(0, int), *(rows for _, rows in divided)]
        """The monitored rows that have a divisor."""
        nodes, self.pair_of_branch = np.unique(network.branches.nodes, axis=0, return_inverse=True)
        self.incidence = _incidence(nodes, len(network.volts))
        graph = bus_graph(network.admittance, network.bus)
        passive = set(graph) - set(network.bus[nodes[nodes != GROUND]].tolist())
        admittance, expand, kept = _kron_reduce(network, graph, passive)
        bus = network.bus[kept]

        self._elimination = Elimination(graph, bus)
        order, count = self._elimination.order, len(bus)
        entries = admittance[order][:, order].tocoo()
        self._admittance = np.zeros((self._elimination.entry_count, 4))
        re, im = entries.data.real, entries.data.imag
        self._admittance[self._elimination.places(entries.row, entries.col)] = np.c_[
            re, -im, im, re
        ]
        place = np.full(len(network.volts) + 1, count)
        place[kept[order]] = np.arange(count)
        self.node_count = count
        self.ends = place[nodes].astype(np.uint32)
        """(pairs, 2): kept nodes, where the ground comes after the last."""
        self.watched = csr_array((watched @ expand)[:, order])
        interleaved = (order[:, None] + [0, count]).ravel()
        self.to_pairs = real_form(self.incidence @ expand)[:, interleaved]
        self.from_pairs = self.to_pairs.T.tocsr()
        self.to_watched = real_form(watched @ expand)[:, interleaved]

    def factorise(self, device_slope: csr_array, precision: DTypeLike) -> tuple[Factors, Factors]:
        """Factorise the Jacobian Y − Aᵀ·D·A, where D = ∂i/∂u over the pairs, and its transpose."""
        part, entries = (
            (self.from_pairs @ device_slope @ self.to_pairs).tocoo(),
            self._admittance.copy(),
        )
        places = self._elimination.places(part.row // 2, part.col // 2)
        entries[places, 2 * (part.row % 2) + part.col % 2] -= part.data
        return self._elimination.factorise(entries, precision)

    def magnitude_gradients(
        self, rows: Ints, re: Floats, im: Floats, precision: DTypeLike
    ) -> Floats:
        """A column for each row: ∂|y|/∂V of that watched quantity, whose phasor y is given."""
        matrix = self.to_watched
        parts = np.r_[rows, rows + matrix.shape[0] // 2]
        weight = np.r_[re, im] / np.tile(np.maximum(np.hypot(re, im), 1e-12), 2)
        counts = matrix.indptr[parts + 1] - matrix.indptr[parts]
        part = np.repeat(np.arange(len(parts)), counts)
        entries = (matrix.indptr[parts] - np.cumsum(counts) + counts)[part] + np.arange(len(part))
        gradients = np.zeros((matrix.shape[1], len(rows)), precision)
        places = matrix.indices[entries], part % max(len(rows), 1)
        np.add.at(gradients, places, (matrix.data[entries] * weight[part]).astype(precision))
        return gradients


def _incidence(nodes: Ints, node_count: int) -> csr_array:
    pair, end = np.nonzero(nodes != GROUND)
    return csr_array((1.0 - 2 * end, (pair, nodes[pair, end])), shape=(len(nodes), node_count))


def _kron_reduce(
    network: Network, graph: Graph, passive: set[int]
) -> tuple[csr_array, csr_array, Ints]:
    """Remove the passive buses that cause no fill. Returns Y, the map to all nodes, those kept."""
    admittance, bus = csr_array(network.admittance), network.bus
    nodes = np.arange(len(bus))
    expand = sparse.eye_array(len(bus), dtype=complex, format="csr")
    while len(graph) > _DENSE_BUSES and (removed := remove_round(graph, passive, 2)):
        passive = passive - set(removed)
        leaves = np.isin(bus, list(removed))
        gone, kept = np.flatnonzero(leaves), np.flatnonzero(~leaves)
        gone = gone[np.argsort(bus[gone], kind="stable")]
        top, bottom = admittance[gone], admittance[kept]
        follow = -(invert_blocks(top[:, gone], bus[gone]) @ top[:, kept])
        admittance = bottom[:, kept] + bottom[:, gone] @ follow
        expand = expand[:, kept] + expand[:, gone] @ follow
        bus, nodes = bus[kept], nodes[kept]
    return admittance, expand, nodes
