"""Which voltages can be watched: those that a customer on each bus would get."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dss_flexbound.core.arrays import Bools
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.network import GROUND, Network
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.network.bases import checked_bases
from dss_flexbound.opendss.network.layout import Layout
from dss_flexbound.opendss.network.neutrals import Neutrals
from dss_flexbound.opendss.network.supplies import agree, supplies_of
from dss_flexbound.opendss.notes import note

_PHASE_PU = 0.3
"""An open phase is watched too if devices or windings feed more than this back into it."""
_HIGH_LEG_PU = 1.4
_ROUNDED = 1.01
"""A base of 0.208 kV stands for 120 V, and twice that is 240 V, not 240.2."""
_ROOT_3 = math.sqrt(3)
_REMARKS = {
    "neutral": "Phases are judged against the bus's neutral, not against earth, at",
    "high leg": "The high leg of a four-wire delta is judged between phases at",
    "corner": "A corner-grounded delta is judged between phases at",
}


class Voltage(NamedTuple):
    """The magnitude of the voltage between two nodes of one bus."""

    name: str
    nodes: tuple[int, int]
    """Among the energised nodes; the second may be ground."""
    numbers: tuple[int, int]
    """The same nodes, as the model numbers them on their bus."""
    nominal_volts: float
    base_volts: float
    """Of the bus, line to neutral."""

    @property
    def level_kv(self) -> float:
        """The base line to line, to four digits."""
        return float(f"{self.base_volts * _ROOT_3 / 1e3:.4g}")


def watched_voltages(
    engine: Engine, layout: Layout, network: Network
) -> tuple[list[Voltage], list[str]]:
    """And notes on what is read differently from plain OpenDSS. The circuit is not changed."""
    reading = _Reading(engine, layout, network)
    found = reading.plain + [each for bus in reading.buses for each in reading.at(bus)]
    if not found:
        raise InputError(
            "There is no voltage to watch: no bus with a device is near its voltage base. "
            "Check the source, the transformers' ratings and `VoltageBases`."
        )
    for kind, buses in reading.special.items():
        reading.notes += note(_REMARKS[kind], buses)
    return sorted(found, key=lambda each: (each.name.count("."), each.nodes[0])), reading.notes


class _Reading:
    def __init__(self, engine: Engine, layout: Layout, network: Network) -> None:
        supplies = supplies_of(engine, layout, network)
        conductors = supplies.conductors
        terminals = network.branches.nodes
        occupied = set(network.bus[terminals[terminals != GROUND]].tolist())
        skipped = {source.bus for source in conductors.sources} - occupied
        bases, self.notes = checked_bases(engine, network, supplies, skipped, layout.assumed_bases)
        self.buses = [bus for bus, base in enumerate(bases) if base and bus not in skipped]
        self._conductors, self._supplies, self._bases = conductors, supplies, bases
        self._bus_names, self._volts = network.bus_names, [*network.volts.tolist(), 0j]
        self._numbers = [*(int(name.rpartition(".")[2]) for name in layout.names), 0]
        base = np.array([volts or np.inf for volts in bases])[network.bus]
        self._neutrals = Neutrals(conductors, supplies, network, self._numbers, base)
        # An open phase can still be live through the devices on it.
        stray = ~self._neutrals.is_return & (np.abs(network.volts) > _PHASE_PU * base)
        stray &= ~conductors.unfed[:-1]
        label = conductors.label
        stray &= (np.bincount(label)[label] > 1)[:-1] | (np.array(self._numbers[:-1]) <= 3)
        is_phase, is_plain = supplies.phase[:-1] | stray, self._plain_buses(network)
        self.buses = [bus for bus in self.buses if not is_plain[bus]]
        live = supplies.connected[:-1] | (np.abs(network.volts) > _PHASE_PU * base)
        nodes = np.flatnonzero(is_phase & is_plain[network.bus] & live)
        self.plain = [
            Voltage(layout.names[node], (node, GROUND), (self._numbers[node], 0), volts, volts)
            for node, volts in zip(nodes.tolist(), base[nodes].tolist(), strict=True)
        ]
        """The voltages of most buses; `buses` are the others."""
        self._phases: dict[int, list[int]] = defaultdict(list)
        for node in np.flatnonzero(is_phase & ~is_plain[network.bus]).tolist():
            self._phases[int(network.bus[node])].append(node)
        self.special: dict[str, list[str]] = defaultdict(list)
        """The buses of each kind in `_REMARKS`."""

    def at(self, bus: int) -> Iterator[Voltage]:
        base = self._bases[bus]
        for first, second, ratio, plain in self._pairs(bus):
            is_live = abs(self._volts[first] - self._volts[second]) > _PHASE_PU * ratio * base
            if is_live or self._conductors.is_supplied(first, second):
                numbers = self._numbers[first], self._numbers[second]
                name = f"{self._bus_names[bus]}.{numbers[0]}" + ("" if plain else f".{numbers[1]}")
                yield Voltage(name, (first, second), numbers, ratio * base, base)

    def _plain_buses(self, network: Network) -> Bools:
        """Where each phase is judged against earth, and against nothing else."""
        supplies, neutrals = self._supplies, self._neutrals
        plain = np.zeros(len(self._bases), dtype=bool)
        for bus in self.buses:
            plain[bus] = not (supply := supplies.of(bus)) or supply.kind not in _REMARKS
        plain[list(neutrals.of_bus)] = False
        others = [node for node, returns in neutrals.returns_of.items() if returns != {GROUND}]
        plain[network.bus[others]] = False
        return plain & ~supplies.floating

    def _pairs(self, bus: int) -> Iterator[tuple[int, int, float, bool]]:
        """Two nodes, their nominal voltage over the base, and whether the first alone names it."""
        phases = sorted(self._phases[bus], key=self._numbers.__getitem__)
        neutral, supply = self._neutrals.of_bus.get(bus, GROUND), self._supplies.of(bus)
        kind, line = (supply.kind, supply.line_ratio) if supply else ("wye", _ROOT_3)
        if supply and kind == "high leg" and agree(supply.base_volts, self._bases[bus], _ROUNDED):
            line *= supply.base_volts / self._bases[bus]
        between = [(first, second, line, False) for first, second in combinations(phases, 2)]
        if neutral == GROUND and self._supplies.floating[bus] and kind != "corner":
            yield from between
            earthed = self._supplies.zone[bus] in self._supplies.earthed
            for node in phases:
                for other in sorted(self._neutrals.returns_of.get(node, ())):
                    if earthed or other != GROUND:
                        yield node, other, 1.0, other == GROUND
            return
        high = []
        if kind == "high leg":
            least = _HIGH_LEG_PU * self._bases[bus]
            high = [node for node in phases if self._conductors.span((node, neutral)) > least]
        if phases and (high or kind == "corner"):
            self.special[kind].append(self._bus_names[bus])
            yield from between
        if phases and neutral != GROUND and kind != "corner":
            self.special["neutral"].append(self._bus_names[bus])
        for node in phases:
            returns = self._neutrals.returns_of.get(node, set())
            ratio = _ROOT_3 if node in high or kind == "corner" else 1.0
            back = neutral
            if back == GROUND and len(returns) == 1 and self._conductors.earthed[min(returns)]:
                back = min(returns)  # The phase's devices have an earth electrode of their own.
            if kind == "corner" and neutral != GROUND:
                first, second = sorted((node, neutral), key=self._numbers.__getitem__)
                yield first, second, ratio, False
            elif node not in high or not between or back in returns:
                yield node, back, ratio, True
            for other in sorted(returns - {back}):
                yield node, other, ratio, False
