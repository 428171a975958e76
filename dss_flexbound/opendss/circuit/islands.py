"""Parts of a model that no source reaches. OpenDSS can give them NaN, or keep them alive on PV."""

from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dss_flexbound.core.arrays import Bools, Ints
from dss_flexbound.opendss.controls.positions import INVERTER_KINDS, followers_of
from dss_flexbound.opendss.devices.element import DEVICE_KINDS
from dss_flexbound.opendss.engines.engine import Engine, Wirings
from dss_flexbound.opendss.network.conductors import closed_conductors, components
from dss_flexbound.opendss.network.layout import OPEN_SIEMENS
from dss_flexbound.opendss.syntax import array, edit_command, items

_KINDS = (
    *DEVICE_KINDS,
    *("IndMach012", "Capacitor", "Reactor", "Transformer", "AutoTrans", "Line", "Fault"),
)
_COUPLERS = ("Vsource", "UPFC", "VSConverter", "GICTransformer", "GICLine")
_ATTACHED = {
    "RegControl": {"transformer": "Transformer."},
    "CapControl": {"capacitor": "Capacitor.", "element": ""},
    "SwtControl": {"switchedobj": ""},
    **{kind: {"monitoredobj": ""} for kind in ("Fuse", "Recloser", "Relay")},
    **{
        kind: {"element": ""}
        for kind in ("StorageController", "GenDispatcher", "Monitor", "EnergyMeter", "Sensor")
    },
}
"""The properties that name an element, and the class that such a name leaves out."""
_GENERATING = tuple(f"{kind}." for kind in DEVICE_KINDS if kind != "Load")
_LAST: WeakKeyDictionary[Engine, tuple[bytes, Ints]] = WeakKeyDictionary()
"""The last answer of `_conducting`, and the pattern of Y that it was for."""


def cut_off_elements(engine: Engine) -> list[str]:
    """Devices first. Call this after a solve, which need not have converged.

    An open phase beside live ones keeps its loads and branches, which carry what is induced in it.
    """
    apart, unfed = (np.append(each, False) for each in _without_source(engine))
    kinds = _KINDS if apart.any() else DEVICE_KINDS if unfed.any() else ()
    found = []
    for name in (name for kind in kinds for name in engine.elements(kind)):
        wiring, dead = engine.wiring(name), unfed if name.startswith(_GENERATING) else apart
        nodes = wiring.nodes.ravel()
        closed = np.abs(wiring.admittance).max(axis=1) > OPEN_SIEMENS
        if dead[nodes].any() and dead[nodes[closed & (nodes >= 0)]].all():
            found.append(name)
    return found


def has_live_island(engine: Engine) -> bool:
    """Whether the last solve left a voltage where no source reaches."""
    is_live, (apart, unfed) = np.abs(engine.volts()) > 1e-3, _without_source(engine)
    if (is_live & apart).any():
        return True
    is_live = np.append(is_live & unfed, False)
    names = (name for kind in _GENERATING if is_live.any() for name in engine.elements(kind[:-1]))
    return any(is_live[engine.terminal(name).nodes].any() for name in names)


def leaving_out(engine: Engine, elements: list[str]) -> list[str]:
    """The commands that disable these elements, and the controls and meters on them."""
    gone = {name.lower() for name in elements}
    commands, attached = [], []
    for kind, targets in _ATTACHED.items():
        for name in engine.elements(kind):
            pairs = zip(targets.values(), engine.properties(name, *targets), strict=True)
            if any((prefix + target).lower() in gone for prefix, target in pairs):
                attached.append(name)
    for name in (name for kind in INVERTER_KINDS for name in engine.elements(kind)):
        member, prefix, followers = "DERList", "", followers_of(engine, name)
        if name.startswith("ExpControl."):  # EPRI's engine hides its DERList, and crashes on it.
            member, prefix = "PVSystemList", "PVSystem."
            every = [each.removeprefix(prefix) for each in engine.elements("PVSystem")]
            followers = items(*engine.properties(name, member)) or every
        rest = [each for each in followers if (prefix + each).lower() not in gone]
        if followers and not rest:
            attached.append(name)
        elif rest != followers:
            commands.append(edit_command(name, {member: array(dict.fromkeys(rest))}))
    return commands + [edit_command(name, {"Enabled": "no"}) for name in (*attached, *elements)]


def other_sources(engine: Engine) -> list[str]:
    """What can feed a part of the model without a Vsource."""
    inverters = (*engine.elements("Storage"), *engine.elements("PVSystem"))
    forming = (n for n in inverters if engine.properties(n, "controlmode")[0].upper() == "GFM")
    return [*engine.elements("Isource"), *forming]


def _without_source(engine: Engine) -> tuple[Bools, Bools]:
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
        links = [_coupled(engine.wirings(kind)) for kind in _KINDS + _COUPLERS if kind != "Line"]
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
