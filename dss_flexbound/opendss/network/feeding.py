"""Which of an engine's nodes a source can reach. It takes no solution, only the wiring."""

from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from dss_flexbound.core.arrays import Bools, Ints
from dss_flexbound.opendss.devices.element import DEVICE_KINDS
from dss_flexbound.opendss.engines.engine import Engine, Wirings

KINDS = (
    *DEVICE_KINDS,
    *("IndMach012", "Capacitor", "Reactor", "Transformer", "AutoTrans", "Line", "Fault"),
)
_COUPLERS = ("Vsource", "UPFC", "VSConverter", "GICTransformer", "GICLine", "GICsource")
_LAST: WeakKeyDictionary[Engine, tuple[bytes, Ints]] = WeakKeyDictionary()
"""The last answer of `_conducting`, and the pattern of Y that it was for."""


def other_sources(engine: Engine) -> list[str]:
    """What can feed a part of the model without a Vsource."""
    inverters = (*engine.elements("Storage"), *engine.elements("PVSystem"))
    forming = (n for n in inverters if engine.properties(n, "controlmode")[0].upper() == "GFM")
    return [*engine.elements("Isource"), *forming]


def without_source(engine: Engine) -> tuple[Bools, Bools]:
    """The nodes that nothing couples to a source, and those that no conductor leads to one."""
    pattern = csr_array(engine.admittance() != 0)
    islands = connected_components(pattern, directed=False)[1], _conducting(engine, pattern)
    if not any(each.any() for each in islands):
        return islands[0] > 0, islands[1] > 0
    sources = [*engine.elements("Vsource"), *other_sources(engine)]
    fed = [node for name in sources for node in engine.wiring(name).nodes.ravel() if node >= 0]
    return ~np.isin(islands[0], islands[0][fed]), ~np.isin(islands[1], islands[1][fed])


def _conducting(engine: Engine, pattern: csr_array) -> Ints:
    """The island of each node, without the coupling between the conductors of a line."""
    key = pattern.indptr.tobytes() + pattern.indices.tobytes()
    if engine not in _LAST or _LAST[engine][0] != key:
        links = [_coupled(engine.wirings(kind)) for kind in KINDS + _COUPLERS if kind != "Line"]
        links.append(closed_conductors(engine.wirings("Line"))[0].T)
        ends = np.concatenate(links)
        _LAST[engine] = key, components(ends[ends.min(axis=1) >= 0], pattern.shape[0])
    return _LAST[engine][1]


def _coupled(wirings: Wirings) -> Ints:
    """(pairs, 2): the nodes between which an element has any admittance."""
    sizes, entries = wirings.sizes, np.flatnonzero(wirings.admittance)
    owner = np.searchsorted((sizes**2).cumsum(), entries, side="right")
    places = np.divmod(entries - ((sizes**2).cumsum() - sizes**2)[owner], sizes[owner])
    return wirings.nodes[(sizes.cumsum() - sizes)[owner] + np.array(places)].T


def closed_conductors(wirings: Wirings) -> tuple[Ints, Ints]:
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
