"""The buses of a model: which nodes each stands for, and its voltage base."""

import math
from collections import defaultdict
from dataclasses import dataclass

from dss_flexbound.glm.model import GlmModel, Object
from dss_flexbound.glm.names import Names

TRIPLEX_NODES = ("triplex_node", "triplex_meter", "triplex_load")
NODES = ("node", "meter", "load", "capacitor", "substation", *TRIPLEX_NODES)
ANGLES_DEG = {"A": 0.0, "B": -120.0, "C": 120.0}
DELTA_PAIRS = {"A": "AB", "B": "BC", "C": "CA"}
_NUMBERS = {"A": "1", "B": "2", "C": "3", "1": "1", "2": "2", "N": "0"}
_SAME_LEVEL = math.log(1.15)


@dataclass(frozen=True)
class Bus:
    name: str
    base_volts: float
    """Line to neutral."""

    def at(self, conductors: str) -> str:
        """As OpenDSS writes it: "AC" gives "name.1.3"."""
        return ".".join([self.name, *(_NUMBERS[conductor] for conductor in conductors)])


def live_phases(item: Object, key: str = "phases") -> str:
    phases = "".join(phase for phase in item.phases(key) if phase in "ABC")
    if not phases:
        raise item.error(key, "names no phase. Give A, B or C")
    return phases


def conductors(item: Object) -> str:
    """The two legs of a split phase, or else the phases."""
    return "12" if item.kind.startswith("triplex") or "S" in item.phases() else live_phases(item)


def root(node: Object) -> Object:
    """A child is the same electrical point as its parent."""
    seen = {node}
    while "parent" in node and (parent := node.target("parent")).kind in NODES:
        if parent in seen:
            raise node.error("parent", "leads back to itself. Remove one of the parents")
        seen.add(node := parent)
    return node


def ends(link: Object) -> tuple[Object, Object]:
    return root(link.target("from", *NODES)), root(link.target("to", *NODES))


def find_buses(
    model: GlmModel, swings: list[Object], ratios: dict[Object, float]
) -> dict[Object, Bus]:
    """The bus of each node that links join to a swing node.

    `ratios` has each link's voltage at its `to` end over that at its `from` end.
    """
    neighbours = defaultdict(list)
    for link, ratio in ratios.items():
        start, end = ends(link)
        neighbours[start].append((end, ratio))
        neighbours[end].append((start, 1 / ratio))
    bases = {root(swing): swing.positive("nominal_voltage", "V") for swing in swings}
    reached = list(bases)
    for node in reached:
        for other, ratio in neighbours[node]:
            if other not in bases:
                bases[other] = _base_volts(other, bases[node] * ratio)
                reached.append(other)
    nodes = model.of_kind(*NODES)
    names = Names().claim_all(node for node in nodes if node in bases)
    buses = {node: Bus(name, bases[node]) for node, name in names.items()}
    return {node: buses[top] for node in nodes if (top := root(node)) in buses}


def _base_volts(node: Object, by_ratios: float) -> float:
    """Models often give 480 V for a 277 V node, so `nominal_voltage` counts only if it fits."""
    stated = node.real("nominal_voltage", "V")
    for volts in (stated, stated / math.sqrt(3)):
        if volts > 0 and abs(math.log(volts / by_ratios)) < _SAME_LEVEL:
            return volts
    if not 1e-3 < by_ratios < 1e7:
        raise node.place.error(f"{node} is at {by_ratios:g} V. Check the transformers' voltages.")
    return by_ratios
