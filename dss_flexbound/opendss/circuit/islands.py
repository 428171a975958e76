"""Parts of a model that no source reaches. OpenDSS can give them NaN, or keep them alive on PV."""

import numpy as np

from dss_flexbound.opendss.controls.positions import INVERTER_KINDS, followers_of
from dss_flexbound.opendss.devices.element import DEVICE_KINDS
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.network.feeding import KINDS, without_source
from dss_flexbound.opendss.network.layout import OPEN_SIEMENS
from dss_flexbound.opendss.syntax import array, edit_command, items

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


def cut_off_elements(engine: Engine) -> list[str]:
    """Devices first. Call this after a solve, which need not have converged.

    An open phase beside live ones keeps its loads and branches, which carry what is induced in it.
    """
    apart, unfed = (np.append(each, False) for each in without_source(engine))
    kinds = KINDS if apart.any() else DEVICE_KINDS if unfed.any() else ()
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
    is_live, (apart, unfed) = np.abs(engine.volts()) > 1e-3, without_source(engine)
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
