"""How the energised nodes are wired: the conductors that join them, and the windings on them."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from dss_flexbound.core.arrays import Bools, Complexes, Ints
from dss_flexbound.core.model.network import GROUND, Network
from dss_flexbound.opendss.engines.engine import Engine, Wirings
from dss_flexbound.opendss.network.layout import Layout, factorised
from dss_flexbound.opendss.syntax import items, numbers

_SERIES_DROP = 0.3
"""A reactor or capacitor that takes a larger share of its buses' voltage is a shunt."""


class Winding(NamedTuple):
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
            each for kind in ("Transformer", "AutoTrans") for each in self._transformers(kind)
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
        self.no_load_phasors: list[complex] = self.no_load_volts.tolist()

    def along(self, nodes: list[int]) -> Bools:
        """Whether each node is on the same conductor as one of these."""
        return np.isin(self.label, self.label[nodes])

    def span(self, ends: tuple[int, int]) -> float:
        """The voltage between two nodes at no load."""
        return abs(self.no_load_phasors[ends[0]] - self.no_load_phasors[ends[1]])

    def _links(self, volts: Complexes) -> tuple[Ints, list[int]]:
        """The pairs of nodes that are joined in series, and the nodes that are led to earth."""
        bus = self._layout.bus
        peak = np.zeros(len(self._layout.bus_names))
        np.maximum.at(peak, bus, np.abs(volts))
        links, earthed = [], []
        for kind in ("Line", "Reactor", "Capacitor"):
            ends, conductors = _closed_conductors(self._engine.wirings(kind))
            a, b = self._layout.renumbered[ends]
            grounded = (a == GROUND) != (b == GROUND)
            if kind != "Capacitor":
                earthed += np.maximum(a, b)[grounded].tolist()
            series = (np.minimum(a, b) != GROUND) & (bus[a] != bus[b])
            if kind == "Line":
                self._wired_to_earth = np.maximum(a, b)[grounded & (conductors > 1)].tolist()
            else:
                highest = np.maximum(peak[bus[a]], peak[bus[b]])
                series &= np.abs(volts[a] - volts[b]) < _SERIES_DROP * highest
            links.append(np.c_[a, b][series])
        return np.concatenate(links), earthed

    def _source(self, name: str) -> Iterator[Winding]:
        first, second = self._layout.renumbered[self._engine.wiring(name).nodes].tolist()
        volts, phases = 1e3 * float(*self._engine.properties(name, "basekv")), len(first)
        if phases > 1:
            volts /= 2 * math.sin(math.pi / phases)
        if (node := max(first)) != GROUND:
            ends = list(zip(first, second, strict=True))
            yield Winding(name, int(self._layout.bus[node]), ends, volts)

    def _transformers(self, kind: str) -> Iterator[list[Winding]]:
        wirings = self._engine.wirings(kind)
        nodes, end = self._layout.renumbered[wirings.nodes].tolist(), 0
        counts = np.c_[wirings.phases, wirings.conductors, wirings.sizes].tolist()
        for name, (phases, count, size) in zip(wirings.names, counts, strict=True):
            terminals = [nodes[k : k + count] for k in range(end, end + size, count)]
            end += size
            yield list(self._windings(name, phases, terminals))

    def _windings(self, name: str, phases: int, terminals: list[list[int]]) -> Iterator[Winding]:
        ratings = _ratings(phases, *self._engine.properties(name, "kvs", "conns"))
        for nodes, (volts, delta) in zip(terminals, ratings, strict=False):
            if delta:
                ends = [(nodes[k], nodes[(k + 1) % max(phases, 3)]) for k in range(phases)]
            else:
                star = GROUND if name.startswith("AutoTrans.") else nodes[phases]
                ends = [(node, star) for node in nodes[:phases]]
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


@lru_cache(maxsize=256)
def _ratings(phases: int, kvs: str, connections: str) -> list[tuple[float, bool]]:
    """Of each winding: the voltage across a phase, and whether it is a delta."""
    deltas = (phases > 1 and each.lower().startswith(("d", "ll")) for each in items(connections))
    return [
        (1e3 * kv / (math.sqrt(3) if phases > 1 and not delta else 1), delta)
        for kv, delta in zip(numbers(kvs), deltas, strict=False)
    ]


def _closed_conductors(wirings: Wirings) -> tuple[Ints, Ints]:
    """Of elements with two terminals: (2, conductors) nodes, and each one's element's count."""
    sizes, counts = wirings.sizes, wirings.conductors * (wirings.sizes > wirings.conductors)
    owner = np.repeat(np.arange(len(sizes)), counts)
    k = np.arange(len(owner)) - (counts.cumsum() - counts)[owner]
    near, count = (sizes.cumsum() - sizes)[owner] + k, counts[owner]
    across = ((sizes**2).cumsum() - sizes**2)[owner] + (count + k) * sizes[owner] + k
    closed = wirings.admittance[across] != 0
    return wirings.nodes[np.array([near, near + count])][:, closed], count[closed]


def components(links: Ints, count: int) -> Ints:
    """A label for each of `count` things, which linked ones share."""
    first, second = links.T
    graph = coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(graph, directed=False)[1]
