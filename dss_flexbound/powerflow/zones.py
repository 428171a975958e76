"""A large network as zones, such as the feeders of a town, that meet only at a few hub buses.

A value in a zone feels the resources of all other zones only through the hub's voltages. So the
sensitivities are block diagonal, plus a part whose rank is twice the number of the hub's nodes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from dss_flexbound.core.arrays import Floats, Ints

NO_ZONE = -1
MOST_RESOURCES = 1600
"""Of a zone. With fewer than three such zones, whole rows are as cheap."""
_MOST_HUB_BUSES = 16


@dataclass(frozen=True)
class Zones:
    hub: Ints
    """Its nodes."""
    of_node: Ints

    @property
    def count(self) -> int:
        return int(self.of_node.max()) + 1

    def of(self, touched: csr_array) -> Ints:
        """For each row of a matrix over nodes, the one zone that it touches, or `NO_ZONE`."""
        entries = touched.tocoo()
        zone = self.of_node[entries.col]
        row, zone = entries.row[zone != NO_ZONE], zone[zone != NO_ZONE]
        found = np.full(touched.shape[0], NO_ZONE)
        found[row] = zone
        found[row[found[row] != zone]] = NO_ZONE
        return found


def zones_of(links: csr_array, bus: Ints, resources: Floats) -> Zones | None:
    """`links` joins nodes, each with its bus and its number of resources. None if none split off.

    The largest part loses its centre to the hub until all are small. A mesh that does not fall
    apart so stays one zone.
    """
    if resources.sum() <= 2 * MOST_RESOURCES:
        return None
    bus, entries = np.unique(bus, return_inverse=True)[1], links.tocoo()
    weight, is_hub = np.bincount(bus, resources), np.zeros(bus.max() + 1, dtype=bool)
    one, other = bus[entries.row], bus[entries.col]
    while True:
        left = ~(is_hub[one] | is_hub[other])
        graph = csr_array((np.ones(left.sum()), (one[left], other[left])), (len(weight),) * 2)
        part = connected_components(graph, directed=False)[1]
        sizes = np.bincount(part, weight * ~is_hub)
        if sizes.max() <= MOST_RESOURCES or is_hub.sum() == _MOST_HUB_BUSES:
            break
        is_hub[_centre(graph, 1.0 * weight, int(np.argmax(part == sizes.argmax())))] = True
    if sizes.max() > resources.sum() / 2:
        return None
    zone_of_part, zone, filled = np.empty(len(sizes), dtype=int), 0, 0.0
    for k in np.argsort(-sizes, kind="stable").tolist():  # Small parts share a zone.
        if filled and sizes[k] and filled + sizes[k] > MOST_RESOURCES:
            zone, filled = zone + 1, 0.0
        zone_of_part[k], filled = zone, filled + sizes[k]
    return Zones(np.flatnonzero(is_hub[bus]), np.where(is_hub, NO_ZONE, zone_of_part[part])[bus])


def _centre(graph: csr_array, weight: Floats, start: int) -> int:
    """The bus that splits a spanning tree of its part into pieces of at most half its weight."""
    order, parent = breadth_first_order(graph, start, directed=False)
    below, parents = weight.tolist(), parent.tolist()
    for bus in order[:0:-1].tolist():
        below[parents[bus]] += below[bus]
    return int(order[np.array(below)[order] > below[start] / 2][-1])
