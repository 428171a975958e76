"""The voltages that customers get: which of them are watched, and the limits of each."""

import math
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Bools, Floats, Ints
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.monitored import Group, Quantity
from dss_flexbound.core.model.network import Network, node_matrix
from dss_flexbound.core.results.snapshot import bus_of
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.settings.places import level_kv, names_buses
from dss_flexbound.opendss.monitored.reader import Reader
from dss_flexbound.opendss.network.customers import Voltage, watched_voltages
from dss_flexbound.opendss.network.layout import Layout
from dss_flexbound.opendss.notes import listed
from dss_flexbound.opendss.syntax import quoted

VOLTAGE = Quantity("voltage", ("v_max", "v_min"), place="node", unit="pu")
_SAME_LEVEL = 0.01


class Voltages(Reader):
    quantities = (VOLTAGE,)
    _known: tuple[list[Voltage], csr_array, list[str]] | None = None
    _last: tuple[Options, Group] | None = None

    def read(self, network: Network, options: Options) -> tuple[list[Group], list[str]]:
        if self._known is None:
            voltages, notes = watched_voltages(self._engine, self._layout, network)
            nodes = np.array([each.nodes for each in voltages])
            to_pu = np.array([1, -1]) / np.array([each.nominal_volts for each in voltages])[:, None]
            self._known = voltages, node_matrix(nodes, to_pu, len(network.volts)), notes
        voltages, matrix, notes = self._known
        if self._last and self._last[0] == options:
            return [self._last[1]], notes
        rows, lower, upper = choose_watched(self._layout, voltages, options)
        chosen = tuple(voltages[row] for row in rows)
        names = tuple(each.name for each in chosen)
        group = Group(VOLTAGE, names, matrix[rows], lower, upper, details=chosen)
        self._last = options, replace(group, question=lambda row: _question(chosen[row]))
        return [self._last[1]], notes


def _question(voltage: Voltage) -> tuple[str, list[str]]:
    """OpenDSS prints each node against earth, so a remark says which two nodes to subtract."""
    bus, (first, second) = quoted(voltage.name.partition(".")[0]), voltage.numbers
    remark = f"The voltage is that of node {first}, in pu of {voltage.nominal_volts:.6g} V."
    if second:
        remark += f"\nSubtract the phasor of node {second} from it, then take the magnitude."
    base = f"SetkVBase bus={bus} kVLN={voltage.nominal_volts / 1e3:.10g}"
    return remark, [base, f"Set Bus={bus}", "puVoltages"]


def choose_watched(
    layout: Layout, voltages: list[Voltage], options: Options
) -> tuple[Ints, Floats, Floats]:
    """The positions in `voltages` of the watched ones, and their lower and upper limits."""
    names = [each.name for each in voltages]
    lower, upper = np.full(len(names), options.v_min_pu), np.full(len(names), options.v_max_pu)
    chosen = np.full(len(names), not options.watch)
    if options.watch or options.ignore or options.limits:
        places = _Places(layout, voltages)
        for place in options.watch:
            chosen |= places.find(place)
        for place in options.ignore:
            chosen &= ~places.find(place)
        for limit in sorted(options.limits, key=lambda limit: names_buses(limit.where)):
            there = places.find(limit.where)
            lower[there] = limit.v_min_pu or lower[there]
            upper[there] = limit.v_max_pu or upper[there]
        if places.faults:
            raise InputError("\n".join(dict.fromkeys(places.faults)))
    if not chosen.any():
        raise InputError("No node is left to watch. Watch more places, or ignore fewer.")
    if crossed := [names[row] for row in np.flatnonzero(chosen & (lower >= upper))]:
        raise InputError(
            f"The lower voltage limit is not below the upper one at {listed(crossed)}. "
            "Give both limits for that place, the lower one first."
        )
    return np.flatnonzero(chosen), lower[chosen], upper[chosen]


class _Places:
    """Finds the nodes of a place. One that the model lacks is a fault, lest a typo pass unseen."""

    def __init__(self, layout: Layout, voltages: list[Voltage]) -> None:
        self._layout, self._names = layout, [each.name for each in voltages]
        self._kv = np.array([each.level_kv for each in voltages])
        self.faults: list[str] = []

    def find(self, place: str) -> Bools:
        if names_buses(place):
            return self._named(place)
        kv = level_kv(place)
        return self._customers() if kv is None else self._level(kv)

    def _customers(self) -> Bools:
        layout = self._layout
        buses = {
            bus_of(layout.engine_names[node])
            for device in layout.devices
            for node in device.conductors
            if node >= 0
        }
        return np.array([bus_of(name) in buses for name in self._names])

    def _level(self, kv: float) -> Bools:
        for line_kv in (kv, kv * math.sqrt(3)):
            if (found := np.abs(self._kv - line_kv) <= _SAME_LEVEL * line_kv).any():
                return found
        levels = ", ".join(f"{level:g}kV" for level in np.unique(self._kv)[::-1])
        self.faults.append(f"No node is at {kv:g}kV. The levels, line to line, are {levels}.")
        return found

    def _named(self, place: str) -> Bools:
        pattern = place.casefold().removeprefix("bus:")
        glob = pattern.replace("[", "[[]").replace("?", "[?]")

        def fits(node: str) -> bool:
            node = node.casefold()
            return fnmatchcase(node, glob) or fnmatchcase(bus_of(node), glob)

        found = np.array([fits(name) for name in self._names])
        if not found.any():  # A phase that is only watched against others, as a high leg is.
            ends = ((bus_of(name), name.split(".")[1:]) for name in self._names)
            found = np.array([any(fits(f"{bus}.{n}") for n in each) for bus, each in ends])
        # A bus that is dead for now is no typo.
        buses = map(bus_of, self._layout.engine_names)
        if not found.any() and not any(map(fits, buses)):
            self.faults.append(
                f"No bus or watched node is named {place!r}. Nodes look like '{self._names[0]}'; "
                "a place may also be `customers` or a level such as 4.16kV."
            )
        return found
