"""Which voltages are watched: phase nodes, or pairs of them where nothing holds them to ground."""

import math
from itertools import combinations

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Bools, Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.network import Network
from dss_flexbound.opendss.engine import Engine
from dss_flexbound.opendss.layout import Layout, factorised
from dss_flexbound.opendss.notes import listed

_PHASE_PU = 0.3
"""Neutrals, and open phases that only pick up a voltage, lie below this."""
_FLOATING_RATIO = 30.0


def watched_voltages(
    engine: Engine, layout: Layout, network: Network
) -> tuple[tuple[str, ...], csr_array]:
    """The names, and the matrix that takes node voltages to them in pu."""
    sources = {
        engine.properties(source, "bus1")[0].lower().partition(".")[0]
        for source in engine.elements("Vsource")
    }
    bases = engine.base_volts()
    buses = layout.bus_names.tolist()
    if missing := [bus for bus in buses if bases[bus] <= 0 and bus not in sources]:
        raise InputError(
            f"There is no voltage base at bus {listed(missing)}. After the last element, add "
            "`Set VoltageBases=[...]` with the line-to-line kV levels, and `CalcVoltageBases`."
        )
    base = np.array([bases[bus] or np.inf for bus in buses])[network.bus]
    is_phase = np.abs(network.volts) > _PHASE_PU * base
    floating = _floating(network, is_phase, base)[network.bus]
    wanted = np.array([bus not in sources for bus in buses])[network.bus]

    singles = np.flatnonzero(wanted & is_phase & ~floating).tolist()
    names = [layout.names[node] for node in singles]
    entries = [(row, node, 1 / base[node]) for row, node in enumerate(singles)]
    for first, second in _phase_pairs(layout, wanted & floating):
        scale = 1 / (math.sqrt(3) * base[first])
        if abs(network.volts[first] - network.volts[second]) * scale > _PHASE_PU:
            entries += [(len(names), first, scale), (len(names), second, -scale)]
            names.append(f"{layout.names[first]}.{layout.names[second].rpartition('.')[2]}")
    if not names:
        raise InputError(
            "There is no voltage to watch: only the source bus is energised, or the voltage "
            "bases are far too high. Check the lines, the switches and `VoltageBases`."
        )
    rows, nodes, weights = zip(*entries, strict=True)
    return tuple(names), csr_array((weights, (rows, nodes)), shape=(len(names), len(base)))


def _phase_pairs(layout: Layout, chosen: Bools) -> list[tuple[int, int]]:
    """Without a ground, magnitude cannot tell a neutral, so nodes 1 to 3 count as the phases."""
    by_bus: dict[int, dict[int, int]] = {}
    for node in np.flatnonzero(chosen).tolist():
        number = int(layout.names[node].rpartition(".")[2])
        by_bus.setdefault(int(layout.bus[node]), {})[number] = node
    pairs: list[tuple[int, int]] = []
    for nodes in by_bus.values():
        phases = sorted(number for number in nodes if number <= 3)
        numbers = phases if len(phases) > 1 else sorted(nodes)
        pairs += combinations([nodes[number] for number in numbers], 2)
    return pairs


def _floating(network: Network, is_phase: Bools, base: Floats) -> Bools:
    """The buses that current into ground moves far more than current between their phases."""
    bus, y = network.bus, network.admittance
    count = np.bincount(bus, is_phase)
    fed = is_phase & (count[bus] > 1)
    direction = fed * np.exp(1j * np.angle(network.volts))
    total = np.bincount(bus, direction.real) + 1j * np.bincount(bus, direction.imag)
    between = fed * (direction - (total / np.maximum(count, 1))[bus])
    currents = np.column_stack([fed, between]) / base[:, None]
    response = np.zeros((len(count), 2))
    np.maximum.at(response, bus[is_phase], np.abs(factorised(y).solve(currents))[is_phase])
    return (response[:, 0] > _FLOATING_RATIO * response[:, 1]) & (count > 1)
