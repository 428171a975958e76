"""Sites: the devices behind each meter."""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.model.network import GROUND
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.settings.resource_rows import RowFinder

NO_SITE = -1
_PHASES = ("1", "2", "3")


@dataclass(frozen=True)
class Sites:
    """The sites that have a device which takes part. Net power is nominal, and positive out."""

    names: tuple[str, ...]
    buses: tuple[str, ...]
    """Of each one's first device."""
    of_resource: Ints
    """`NO_SITE` where nothing behind the meter takes part."""
    low_kw: Floats
    high_kw: Floats
    """By resource. A customer may switch off what takes part, so its range takes in zero."""
    p_kw: Floats

    @staticmethod
    def of(point: OperatingPoint) -> "Sites":
        resources, options = point.resources, point.options
        find, takes_part = RowFinder(options.resources or ()), options.participation()
        places = _places(point)
        rows = map(find, resources.names)
        given = [(row and row.site) or place for row, place in zip(rows, places, strict=True)]
        moves = np.array([takes_part(name) for name in resources.names], dtype=bool)
        first: dict[str, int] = {}
        for k in np.flatnonzero(moves).tolist():
            first.setdefault(given[k].casefold(), k)
        number = {key: k for k, key in enumerate(first)}
        return Sites(
            names=tuple(given[k] for k in first.values()),
            buses=tuple(places[k].partition(".")[0] for k in first.values()),
            of_resource=np.array([number.get(name.casefold(), NO_SITE) for name in given]),
            low_kw=np.where(moves, resources.p_min_kw.clip(max=0), resources.p_kw),
            high_kw=np.where(moves, resources.p_max_kw.clip(min=0), resources.p_kw),
            p_kw=resources.p_kw,
        )

    def net_kw(self, p_kw: Floats) -> Floats:
        """By site, from the power of each resource."""
        return np.bincount(self.of_resource + 1, p_kw, len(self.names) + 1)[1:].astype(float)

    def powers_at(self, net_kw: Floats) -> Floats:
        """By resource, for each site's net power. Its devices go equally far into their ranges."""
        least_kw, span_kw = self.net_kw(self.low_kw), self.net_kw(self.high_kw - self.low_kw)
        share = ((net_kw - least_kw) / np.where(span_kw > 0, span_kw, 1)).clip(0, 1)
        return self.low_kw + np.append(share, 0)[self.of_resource] * (self.high_kw - self.low_kw)

    @property
    def capacity_kw(self) -> Floats:
        """(export or import, site): the most that its devices can do."""
        return np.array([self.net_kw(self.high_kw), -self.net_kw(self.low_kw)]).clip(0)

    @property
    def forced_kw(self) -> Floats:
        """(export or import, site): what it cannot avoid, through devices that take no part."""
        return np.array([self.net_kw(self.low_kw), -self.net_kw(self.high_kw)]).clip(0)

    @property
    def served_kw(self) -> Floats:
        """The least limits that let each site draw its present demand, with its own PV off."""
        demand_kw = -self.net_kw(np.minimum(self.p_kw, self.low_kw.clip(0)))
        return np.maximum(self.forced_kw, [0 * demand_kw, demand_kw])


def _places(point: OperatingPoint) -> list[str]:
    """Each resource's bus and phases, such as 634.1.2. A neutral is no phase."""
    network = point.network
    nodes: list[set[str]] = [set() for _ in point.resources.names]
    ends = zip(network.branches.device.tolist(), network.branches.nodes.tolist(), strict=True)
    for device, pair in ends:
        if device < len(nodes):
            nodes[device].update(network.node_names[node] for node in pair if node != GROUND)
    places = []
    for names in nodes:
        buses, _, numbers = zip(*(name.rpartition(".") for name in sorted(names)), strict=True)
        places.append(".".join([buses[0], *([n for n in numbers if n in _PHASES] or numbers)]))
    return places
