"""Where a feeder's buses lie: on its map, and along its lines."""

import math
from functools import cache

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.results.snapshot import NO_PARENT, Geography, bus_of
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.syntax import quoted

_KM = {
    "mi": 1.609344,
    "kf": 0.3048,
    "km": 1.0,
    "m": 1e-3,
    "me": 1e-3,
    "ft": 3.048e-4,
    "in": 2.54e-5,
    "cm": 1e-5,
    "mm": 1e-6,
}
"""By the first two letters, which is all that OpenDSS reads of a unit."""
_LEAST_LENGTH = 1e-9
"""Of switches and transformers too, so that every bus is further out than its parent."""


def read_geography(engine: Engine, point: OperatingPoint) -> Geography:
    """Links come from the admittance matrix, so an open switch is none."""
    network, names = point.network, point.network.bus_names
    label = {name: at for at, name in enumerate(names)}
    first, second = (network.bus[nodes] for nodes in network.admittance.nonzero())
    links = np.unique(np.c_[first, second][first < second], axis=0)
    lengths, in_km = _line_lengths(engine)
    weights = [lengths.get(frozenset((names[a], names[b])), 0.0) for a, b in links.tolist()]
    graph = coo_array((np.add(weights, _LEAST_LENGTH), tuple(links.T)), (len(names),) * 2)

    sources = {_bus(*engine.properties(name, "bus1")) for name in engine.elements("Vsource")}
    roots = [label[bus] for bus in sorted(sources) if bus in label] or [0]
    distance, parent, _ = dijkstra(
        graph.tocsr(), directed=False, indices=roots, return_predecessors=True, min_only=True
    )
    # An island that only a current source feeds has no way to a root.
    distance[np.isinf(distance)] = 0.0
    order = np.argsort(distance, kind="stable")
    place = np.argsort(order)
    in_tree = (parent[links] == links[:, ::-1]).any(axis=1)

    branches = network.branches
    # A table with gaps is often saved with "nan" in them, which OpenDSS takes.
    coordinates = {bus: xy for bus, xy in engine.coordinates().items() if np.isfinite(xy).all()}
    device_bus = dict(zip(branches.device, network.bus[branches.nodes.max(axis=1)], strict=True))
    return Geography(
        buses=tuple(names[at] for at in order),
        parent=tuple(int(place[at]) if at >= 0 else NO_PARENT for at in parent[order]),
        loops=tuple(map(tuple, place[links[~in_tree]].tolist())),
        distance=tuple(distance[order].round(4).tolist()),
        distance_unit="km" if in_km else None,
        xy=tuple(coordinates.get(names[at]) for at in order),
        inverter_bus={
            point.resources.names[at]: int(place[device_bus[at]]) for at in point.inverters.index
        },
    )


def _line_lengths(engine: Engine) -> tuple[dict[frozenset[str], float], bool]:
    """By pair of buses, and whether in km: they are if most of the lines have a unit."""

    @cache
    def unit_of(code: str) -> float | None:
        return _km(engine.command(f"? {quoted(f'LineCode.{code}.units')}")) if code else None

    lines: dict[frozenset[str], tuple[float, float | None]] = {}
    for line in engine.elements("Line"):
        keys = ("bus1", "bus2", "length", "units", "linecode", "switch")
        *ends, length, unit, code, switch = engine.properties(line, *keys)
        if not switch.lower().startswith(("y", "t")) and 0 < float(length) < math.inf:
            lines[frozenset(map(_bus, ends))] = float(length), _km(unit) or unit_of(code)
    in_km = 2 * sum(km is not None for _, km in lines.values()) > len(lines)
    lengths = {ends: size * (km or 0.0) if in_km else size for ends, (size, km) in lines.items()}
    return lengths, in_km


def _km(unit: str) -> float | None:
    return _KM.get(unit.strip().lower()[:2])


def _bus(connection: str) -> str:
    return bus_of(connection.lower())
