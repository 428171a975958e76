"""The voltage unbalance of three-phase buses: the negative sequence over the positive one."""

from collections import defaultdict
from itertools import permutations

import numpy as np

from dss_flexbound.core.arrays import Complexes, Ints
from dss_flexbound.core.model.monitored import Group, Quantity
from dss_flexbound.core.model.network import Network, node_matrix
from dss_flexbound.core.results.snapshot import bus_of
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.terms import Condition
from dss_flexbound.opendss.monitored.reader import Reader
from dss_flexbound.opendss.monitored.voltage import choose_watched
from dss_flexbound.opendss.network.customers import Voltage, watched_voltages
from dss_flexbound.opendss.notes import listed, note
from dss_flexbound.opendss.syntax import quoted

UNBALANCE = Quantity(
    "unbalance",
    ("unbalance", "unbalance"),
    place="bus",
    unit="%",
    digits=2,
    explanation="Unbalance is a bus's negative-sequence voltage over its positive-sequence one.",
    can_reverse=True,
)
_POSITIVE = np.exp(2j * np.pi / 3) ** np.arange(3) / 3
"""V₁ = (Va + a·Vb + a²·Vc)/3. The conjugate weights give V₂. Neither depends on the neutral."""
_BETWEEN_PHASES = 1.5
"""A nominal voltage above this multiple of the bus's base lies between two phases."""
_LEAST_POSITIVE_PU = 0.3
_MOST_UNBALANCE = 0.3
"""A high leg, another leg and their neutral come to 0.38, and a split-phase service to 1."""


class Unbalance(Reader):
    """The details of each row are its three nodes, in the order of the phases' rotation."""

    quantities = (UNBALANCE,)
    _voltages: list[Voltage] | None = None

    def read(self, network: Network, options: Options) -> tuple[list[Group], list[str]]:
        if options.max_unbalance is None:
            return [], []
        if self._voltages is None:
            self._voltages, _ = watched_voltages(self._engine, self._layout, network)
        rows, *_ = choose_watched(self._layout, self._voltages, options)
        watched = {bus_of(self._voltages[row].name) for row in rows}
        volts = np.append(network.volts, 0)
        found = {
            bus: _three_phases(nodes, volts / base)
            for (bus, base), nodes in _phase_nodes(self._voltages).items()
            if bus in watched and len(nodes) >= 3
        }
        others = [bus for bus, nodes in found.items() if not nodes]
        remark = "Unbalance not watched, because the phases are no three-phase system"
        notes = note(remark, others, "unwatched")
        if not (buses := {bus: nodes for bus, nodes in found.items() if nodes}):
            idle = "--max-unbalance has no effect: no watched bus has three phases."
            return [], [*notes, Condition(idle, "unwatched", ["max_unbalance"])]
        group = _group(buses, volts, options.max_unbalance)
        worst_first = sorted(zip(group.measure(network.volts), buses, strict=True), reverse=True)
        limit, rule = options.max_unbalance, "" if options.strict else ", and may get no worse"
        if over := {bus: f"{bus} ({ratio:.2%})" for ratio, bus in worst_first if ratio > limit}:
            text = f"Already beyond the unbalance limit{rule}: {listed([*over.values()])}."
            notes.append(Condition(text, "loosened_limits", over))
        return [group], notes


def _phase_nodes(voltages: list[Voltage]) -> dict[tuple[str, float], set[int]]:
    """By bus and base, the nodes that may be phases. On a corner-grounded delta, ground is."""
    nodes: dict[tuple[str, float], set[int]] = defaultdict(set)
    for each in voltages:
        is_between = each.nominal_volts > _BETWEEN_PHASES * each.base_volts
        nodes[bus_of(each.name), each.base_volts].update(each.nodes[: 1 + is_between])
    return nodes


def _three_phases(nodes: set[int], v_pu: Complexes) -> list[int]:
    """The most balanced three nodes, ordered so that V₁ is the larger sequence; or none."""
    orders = np.array(list(permutations(sorted(nodes), 3)))
    positive, negative = np.abs(v_pu[orders] @ _POSITIVE), np.abs(v_pu[orders] @ _POSITIVE.conj())
    ratio = np.where(positive > _LEAST_POSITIVE_PU, negative / np.maximum(positive, 1e-9), np.inf)
    return orders[ratio.argmin()].tolist() if ratio.min() < _MOST_UNBALANCE else []


def _group(buses: dict[str, list[int]], volts: Complexes, limit: float) -> Group:
    """Both sequences are in units of the present |V₁|, so that the divisor starts at 1."""
    names = tuple(buses)
    nodes: Ints = np.array(list(buses.values()))
    weights = _POSITIVE / np.abs(volts[nodes] @ _POSITIVE)[:, None]
    positive = node_matrix(nodes, weights, len(volts) - 1)
    remark = (
        "With phases a, b and c, and h = 1 at 120 degrees, the unbalance is the smaller\n"
        "of |a + h*b + h*h*c| and |a + h*h*b + h*c| over the larger."
    )
    return Group(
        quantity=UNBALANCE,
        names=names,
        matrix=positive.conj(),
        divisor=positive,
        lower=np.full(len(names), -1.0),
        upper=np.full(len(names), limit),
        details=tuple(buses.values()),
        question=lambda row: (remark, [f"Set Bus={quoted(names[row])}", "Voltages"]),
    )
