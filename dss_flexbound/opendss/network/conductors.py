"""How the energised nodes are wired: the conductors that join them, and the windings on them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from dss_flexbound.core.arrays import Bools, Complexes, Ints
from dss_flexbound.core.model.network import GROUND, Network
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.network.layout import Layout, factorised
from dss_flexbound.opendss.syntax import items, numbers

_SERIES_DROP = 0.3
"""A reactor or capacitor that takes a larger share of its buses' voltage is a shunt."""


@dataclass(frozen=True)
class Winding:
    """One winding of a transformer, or a voltage source."""

    element: str
    bus: int
    ends: list[tuple[int, int]]
    """The two nodes of each phase; a star point comes second."""
    volts: float
    """Rated, across each pair of ends."""
    delta: bool = False


class Conductors:
    """Arrays have an entry for each energised node, and a last one for ground."""

    def __init__(self, engine: Engine, layout: Layout, network: Network) -> None:
        self._engine, self._layout = engine, layout
        self.sources = [w for name in engine.elements("Vsource") for w in self._source(name)]
        self.transformers = [
            list(self._windings(name))
            for kind in ("Transformer", "AutoTrans")
            for name in engine.elements(kind)
        ]
        self._wired_to_earth: list[int] = []
        links, earthed = self._links(network.volts)
        self.label = components(links, len(network.volts) + 1)
        """The same for all nodes along one conductor."""
        self.earthed = self.along(earthed)
        self.distributed = np.bincount(self.label)[self.label] > 1
        """Whether a line leads to the node, if only as a neutral that starts at earth."""
        self.distributed[self._wired_to_earth] = True
        self.no_load_volts = np.append(self._without_devices(network), 0)
        """Here a neutral is near zero, however far the customers displace it."""

    def along(self, nodes: list[int]) -> Bools:
        """Whether each node is on the same conductor as one of these."""
        return np.isin(self.label, self.label[nodes])

    def span(self, ends: tuple[int, int]) -> float:
        """The voltage between two nodes at no load."""
        return float(abs(self.no_load_volts[ends[0]] - self.no_load_volts[ends[1]]))

    def _links(self, volts: Complexes) -> tuple[list[tuple[int, int]], list[int]]:
        """The pairs of nodes that are joined in series, and the nodes that are led to earth."""
        renumbered, bus = self._layout.renumbered.tolist(), self._layout.bus
        peak = np.zeros(len(self._layout.bus_names))
        np.maximum.at(peak, bus, np.abs(volts))
        links, earthed = [], []
        for kind in ("Line", "Reactor", "Capacitor"):
            for name in self._engine.elements(kind):
                wiring = self._engine.wiring(name)
                if len(wiring.nodes) < 2:
                    continue
                closed = wiring.admittance.diagonal(wiring.nodes.shape[1]).tolist()
                for near, far, siemens in zip(*wiring.nodes.tolist(), closed, strict=True):
                    a, b = renumbered[near], renumbered[far]
                    if not siemens or a == b:
                        continue
                    if GROUND in (a, b):
                        earthed += [max(a, b)] if kind != "Capacitor" else []
                        self._wired_to_earth += [max(a, b)] * (kind == "Line" and len(closed) > 1)
                    elif bus[a] != bus[b] and (
                        kind == "Line"
                        or abs(volts[a] - volts[b]) < _SERIES_DROP * peak[bus[[a, b]]].max()
                    ):
                        links.append((a, b))
        return links, earthed

    def _source(self, name: str) -> Iterator[Winding]:
        first, second = self._layout.renumbered[self._engine.wiring(name).nodes].tolist()
        volts, phases = 1e3 * float(*self._engine.properties(name, "basekv")), len(first)
        if phases > 1:
            volts /= 2 * math.sin(math.pi / phases)
        if (node := max(first)) != GROUND:
            ends = list(zip(first, second, strict=True))
            yield Winding(name, int(self._layout.bus[node]), ends, volts)

    def _windings(self, name: str) -> Iterator[Winding]:
        wiring = self._engine.wiring(name)
        kvs, connections = self._engine.properties(name, "kvs", "conns")
        phases, terminals = wiring.phases, self._layout.renumbered[wiring.nodes].tolist()
        for nodes, kv, connection in zip(terminals, numbers(kvs), items(connections), strict=False):
            delta = phases > 1 and connection.lower().startswith(("d", "ll"))
            if delta:
                ends = [(nodes[k], nodes[(k + 1) % max(phases, 3)]) for k in range(phases)]
            else:
                star = GROUND if name.startswith("AutoTrans.") else nodes[phases]
                ends = [(node, star) for node in nodes[:phases]]
            volts = 1e3 * kv / (math.sqrt(3) if phases > 1 and not delta else 1)
            if (node := max(map(max, ends))) != GROUND and 0 < volts < math.inf:
                yield Winding(name, int(self._layout.bus[node]), ends, volts, delta)

    def _without_devices(self, network: Network) -> Complexes:
        """The sources' terminals keep their voltages."""
        held = np.zeros(len(network.volts) + 1, dtype=bool)
        held[[node for source in self.sources for ends in source.ends for node in ends]] = True
        free = ~held[:-1]
        volts = np.where(free, 0, network.volts)
        if free.any():
            rows = network.admittance[free]
            volts[free] = factorised(csr_array(rows[:, free])).solve(-(rows @ volts))
        return volts


def components(links: list[tuple[int, int]], count: int) -> Ints:
    """A label for each of `count` things, which linked ones share."""
    first, second = np.array(links, dtype=int).reshape(-1, 2).T
    graph = coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(graph, directed=False)[1]
