"""How the energised nodes are wired: the conductors that join them, and the windings on them."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Bools, Complexes, Ints
from dss_flexbound.core.model.network import GROUND, Network
from dss_flexbound.opendss.engines.engine import Engine, Wirings
from dss_flexbound.opendss.network.feeding import closed_conductors, components, without_source
from dss_flexbound.opendss.network.layout import OPEN_SIEMENS, Layout, factorised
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
    closed: list[bool]
    """Of each phase: whether no conductor of it is open."""
    delta: bool = False


class Conductors:
    """Arrays have an entry for each energised node, and a last one for ground."""

    def __init__(self, engine: Engine, layout: Layout, network: Network) -> None:
        self._engine, self._layout = engine, layout
        self.sources = [w for name in engine.elements("Vsource") for w in self._source(name)]
        self.transformers = [
            each for kind in ("Transformer", "AutoTrans") for each in self._transformers(kind)
        ]
        self.no_load_volts = np.append(self._without_devices(network), 0)
        """Here a neutral is near zero, however far the customers displace it."""
        self.no_load_phasors: list[complex] = self.no_load_volts.tolist()
        self._wired_to_earth: list[int] = []
        links, earthed = self._links(network.volts)
        self.label = components(links, len(network.volts) + 1)
        """The same for all nodes along one conductor."""
        self.earthed = self.along(earthed)
        self.distributed = np.bincount(self.label)[self.label] > 1
        """Whether a line leads to the node, if only as a neutral that starts at earth."""
        self.distributed[self._wired_to_earth] = True
        self.driven, self._circuit = self._trace(earthed)
        """The ends of each phase of the sources, and of the windings that they drive."""
        self._is_driven = self.along([n for ends in self.driven for n in ends if n != GROUND])
        self.unfed = np.zeros(len(self.label), dtype=bool)
        """Whether no conductor, winding or device leads from the node to a source."""
        if not self._is_driven[:-1].all():
            self.unfed[:-1] = without_source(engine)[1][layout.live]
        del self._engine, self._layout  # The layout keeps this, and must not keep an engine alive.

    def is_supplied(self, first: Ints | int, second: Ints | int) -> Bools:
        """Whether closed conductors and windings lead from both nodes to a source.

        No voltage enters this, so it also holds for a pair whose voltage has collapsed.
        """
        driven = self._is_driven[first] | self._is_driven[second]
        is_pair = self.label[first] != self.label[second]
        return (self._circuit[first] == self._circuit[second]) & driven & is_pair

    def along(self, nodes: list[int]) -> Bools:
        """Whether each node is on the same conductor as one of these."""
        return np.isin(self.label, self.label[nodes])

    def span(self, ends: tuple[int, int]) -> float:
        """The voltage between two nodes at no load."""
        return abs(self.no_load_phasors[ends[0]] - self.no_load_phasors[ends[1]])

    def _trace(self, earthed: list[int]) -> tuple[list[tuple[int, int]], Ints]:
        """The driven pairs of ends; and for each node, a label of what they and the earth join.

        A winding with both ends on one such circuit drives the other windings on its core.
        """
        label, driven, reached = self.label.tolist(), list[tuple[int, int]](), set[int]()
        parent = list(range(len(label)))

        def circuit(node: int) -> int:
            root = label[node]
            while parent[root] != root:
                parent[root] = parent[parent[root]]
                root = parent[root]
            return root

        def drive(pairs: list[tuple[int, int]]) -> None:
            driven.extend(pairs)
            for a, b in pairs:
                parent[circuit(a)] = circuit(b)
                reached.update(label[node] for node in (a, b) if node != GROUND)

        def is_fed(a: int, b: int) -> bool:
            return circuit(a) == circuit(b) and (label[a] in reached or label[b] in reached)

        def stars(cores: list[list[tuple[int, int]]]) -> list[tuple[int, int]]:
            """An unearthed star point is held by three phases."""
            held: dict[tuple[int, int], dict[int, tuple[int, int]]] = defaultdict(dict)
            for a, b in (pair for core in cores for pair in core):
                if label[a] in reached and circuit(a) != circuit(b):
                    held[label[b], circuit(a)][label[a]] = a, b
            return [next(iter(each.values())) for each in held.values() if len(each) > 2]

        for node in earthed:
            parent[circuit(node)] = circuit(GROUND)
        drive([pair for each in self.sources for pair in compress(each.ends, each.closed)])
        cores = [
            [w.ends[k] for w in windings if w.closed[k] and len({label[n] for n in w.ends[k]}) > 1]
            for windings in self.transformers
            for k in range(len(windings[0].ends) if windings else 0)
        ]
        while cores:
            waiting = []
            for core in cores:
                if feeding := [pair for pair in core if is_fed(*pair)]:
                    drive([pair for pair in core if pair != feeding[0]])
                else:
                    waiting.append(core)
            if len(waiting) == len(cores):
                if not (found := stars(waiting)):
                    break
                for a, b in found:
                    parent[circuit(b)] = circuit(a)
            cores = waiting
        return driven, np.array([circuit(node) for node in range(len(label))])

    def _is_in_series(self, a: Ints, b: Ints, volts: Complexes) -> Bools:
        """Whether a reactor or capacitor between these nodes leaves most of the voltage."""
        bus, peak = self._layout.bus, np.zeros(len(self._layout.bus_names))
        np.maximum.at(peak, bus, np.abs(volts[: len(bus)]))
        return np.abs(volts[a] - volts[b]) < _SERIES_DROP * np.maximum(peak[bus[a]], peak[bus[b]])

    def _links(self, volts: Complexes) -> tuple[Ints, list[int]]:
        """The pairs of nodes that are joined in series, and the nodes that are led to earth."""
        bus = self._layout.bus
        links, earthed = [], []
        for kind in ("Line", "Reactor", "Capacitor"):
            ends, conductors = closed_conductors(self._engine.wirings(kind))
            a, b = self._layout.renumbered[ends]
            grounded = (a == GROUND) != (b == GROUND)
            if kind != "Capacitor":
                earthed += np.maximum(a, b)[grounded].tolist()
            series = (np.minimum(a, b) != GROUND) & (bus[a] != bus[b])
            if kind == "Line":
                self._wired_to_earth = np.maximum(a, b)[grounded & (conductors > 1)].tolist()
            else:
                at_no_load = self._is_in_series(a, b, self.no_load_volts)
                series &= at_no_load | self._is_in_series(a, b, volts)
            links.append(np.c_[a, b][series])
        return np.concatenate(links), earthed

    def _source(self, name: str) -> Iterator[Winding]:
        wiring = self._engine.wiring(name)
        first, second = self._layout.renumbered[wiring.nodes].tolist()
        conducts = np.abs(wiring.admittance.diagonal()) > OPEN_SIEMENS
        closed = (conducts[: len(first)] & conducts[len(first) :]).tolist()
        volts, phases = 1e3 * float(*self._engine.properties(name, "basekv")), len(first)
        if phases > 1:
            volts /= 2 * math.sin(math.pi / phases)
        if (node := max(first)) != GROUND:
            ends = list(zip(first, second, strict=True))
            yield Winding(name, int(self._layout.bus[node]), ends, volts, closed)

    def _transformers(self, kind: str) -> Iterator[list[Winding]]:
        wirings = self._engine.wirings(kind)
        nodes, end = self._layout.renumbered[wirings.nodes].tolist(), 0
        counts = np.c_[wirings.phases, wirings.conductors, wirings.sizes].tolist()
        closed = (np.abs(_diagonals(wirings)) > OPEN_SIEMENS).tolist()
        for name, (phases, count, size) in zip(wirings.names, counts, strict=True):
            spans = (slice(k, k + count) for k in range(end, end + size, count))
            terminals = [(nodes[span], closed[span]) for span in spans]
            end += size
            yield list(self._windings(name, phases, terminals))

    def _windings(
        self, name: str, phases: int, terminals: list[tuple[list[int], list[bool]]]
    ) -> Iterator[Winding]:
        """Each terminal has the nodes of its conductors, and whether they are closed."""
        ratings = _ratings(phases, *self._engine.properties(name, "kvs", "conns"))
        for (nodes, closed), (volts, delta) in zip(terminals, ratings, strict=False):
            pairs = [(k, (k + 1) % max(phases, 3) if delta else phases) for k in range(phases)]
            if name.startswith("AutoTrans.") and not delta:
                nodes, closed = [*nodes[:phases], GROUND], [*closed[:phases], True]
            ends = [(nodes[i], nodes[j]) for i, j in pairs]
            if (node := max(map(max, ends))) != GROUND and 0 < volts < math.inf:
                whole = [closed[i] and closed[j] for i, j in pairs]
                yield Winding(name, int(self._layout.bus[node]), ends, volts, whole, delta)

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


def _diagonals(wirings: Wirings) -> Complexes:
    """The self admittance of each conductor, in the order of `wirings.nodes`."""
    sizes = wirings.sizes
    owner = np.repeat(np.arange(len(sizes)), sizes)
    k = np.arange(len(owner)) - (sizes.cumsum() - sizes)[owner]
    return wirings.admittance[((sizes**2).cumsum() - sizes**2)[owner] + k * (sizes[owner] + 1)]
