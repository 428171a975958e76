"""The network, Kron-reduced to its devices' buses and the junctions between them.

Everything here maps changes from the operating point.
"""

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Ints
from dss_flexbound.core.model.monitored import Monitored
from dss_flexbound.core.model.network import GROUND, Network
from dss_flexbound.powerflow.elimination import (
    Elimination,
    Graph,
    bus_graph,
    invert_blocks,
    remove_round,
)
from dss_flexbound.powerflow.substitution import Factors, Slope
from dss_flexbound.powerflow.zones import zones_of

_DENSE_BUSES = 24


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
        self.block_rows = 2 * count + 2
        """Of a block over the kept nodes and the ground."""
        self.ends = place[nodes].astype(np.uint32, order="C")
        """(pairs, 2): kept nodes, where the ground comes after the last."""
        self.watched = csr_array((watched @ expand)[:, order], dtype=complex)
        """From the kept nodes' voltages to the phasors of `phasor_matrix`."""
        sources = [each.boundary for each in monitored.groups if each.boundary]
        parts = [part for each in sources for part in (each.terminals, -each.admittance)]
        self.at_boundary = csr_array((sparse.vstack([watched[:0], *parts]) @ expand)[:, order])
        """The same to the voltages at the boundary, and then to the currents."""
        ends = self.ends[self.pair_of_branch].astype(int)
        branch, end = np.nonzero(ends < count)
        device = network.branches.device
        self.terminals = csr_array(
            (np.ones(len(end)), (device[branch], ends[branch, end])),
            shape=(device.max(initial=-1) + 1, count),
        )
        """(device, kept node): where each is connected."""
        share = 1 / self.terminals.sum(axis=1).clip(1)
        self.zones = zones_of(entries, bus[order], share @ self.terminals)

    def factorise(self, slope: Slope, precision: DTypeLike) -> tuple[Factors, Factors]:
        """Factorise the Jacobian Y − Aᵀ·D·A, where D = ∂i/∂u over the pairs, and its transpose."""
        rows = np.repeat(self.ends, np.diff(slope.starts), axis=0).astype(np.int64)
        columns, ground = self.ends[slope.columns].astype(np.int64), self.block_rows // 2 - 1
        entry, one, other = np.nonzero((rows != ground)[:, :, None] & (columns != ground)[:, None])
        places = self._elimination.places(rows[entry, one], columns[entry, other])
        values = slope.values[entry] * np.where(one == other, 1.0, -1.0)[:, None]
        entries, cells = self._admittance.copy(), 4 * places[:, None] + np.arange(4)
        np.subtract.at(entries.ravel(), cells.ravel(), values.ravel())
        return self._elimination.factorise(entries, precision)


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
