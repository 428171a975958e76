"""Parts of a model that no source reaches. OpenDSS can give them NaN, or keep them alive on PV."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from dss_flexbound.core.arrays import Bools
from dss_flexbound.opendss.controls.positions import INVERTER_KINDS, followers_of
from dss_flexbound.opendss.devices.element import DEVICE_KINDS
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.syntax import array, edit_command, items

_KINDS = (
    *DEVICE_KINDS,
    *("IndMach012", "Capacitor", "Reactor", "Transformer", "AutoTrans", "Line", "Fault"),
)
_OPEN_SIEMENS = 1e-10
"""The engine leaves 1e-12 on an open conductor."""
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


def cut_off_elements(engine: Engine) -> list[str]:
    """Devices first. Call this after a solve, which need not have converged."""
    dead = _without_source(engine)
    if not dead.any():
        return []
    dead = np.append(dead, False)
    found = []
    for name in (name for kind in _KINDS for name in engine.elements(kind)):
        wiring = engine.wiring(name)
        nodes = wiring.nodes.ravel()
        closed = np.abs(wiring.admittance).max(axis=1) > _OPEN_SIEMENS
        if dead[nodes].any() and dead[nodes[closed & (nodes >= 0)]].all():
            found.append(name)
    return found


def has_live_island(engine: Engine) -> bool:
    """Whether the last solve left a voltage where no source reaches."""
    volts = engine.volts()
    return bool((np.abs(volts[_without_source(engine)]) > 1e-3).any())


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


def _without_source(engine: Engine) -> Bools:
    count, island = connected_components(engine.admittance() != 0, directed=False)
    if count == 1:
        return np.zeros(len(island), dtype=bool)
    sources = [*engine.elements("Vsource"), *engine.elements("Isource")]
    for name in (*engine.elements("Storage"), *engine.elements("PVSystem")):
        if engine.properties(name, "controlmode")[0].upper() == "GFM":  # Grid-forming.
            sources.append(name)
    fed = [node for name in sources for node in engine.wiring(name).nodes.ravel() if node >= 0]
    return ~np.isin(island, island[fed])
