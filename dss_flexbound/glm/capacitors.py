"""Capacitors, as one element for each phase, and their controls."""

import math

from dss_flexbound.glm.buses import NODES, Bus, conductors, live_phases
from dss_flexbound.glm.model import Object
from dss_flexbound.glm.script import Script, Value

_DELTA = {"A": "AB", "B": "BC", "C": "CA"}
_SENSOR_OHM = 1e12


def add_capacitor(script: Script, capacitor: Object) -> None:
    bus = script.bus(capacitor)
    key = "phases_connected" if "phases_connected" in capacitor else "phases"
    delta = "D" in capacitor.phases(key)
    volts = capacitor.real("nominal_voltage", "V") or bus.base_volts
    volts = capacitor.real("cap_nominal_voltage", "V") or volts * (math.sqrt(3) if delta else 1)
    units = {}
    for phase in live_phases(capacitor, key):
        if kvar := capacitor.real(f"capacitor_{phase}", "VAr") / 1e3:
            state = capacitor.choice(f"switch{phase}", "OPEN", "CLOSED", default="OPEN")
            settings: dict[str, Value] = {
                "phases": 1,
                "bus1": bus.at(_DELTA[phase] if delta else phase),
                "conn": "delta" if delta else "wye",
                "kV": volts / 1e3,
                "kvar": kvar,
                "states": [int(state == "CLOSED")],
            }
            units[phase] = script.new("Capacitor", f"{capacitor.name}_{phase}", settings)
    if not units:
        script.note(capacitor, "has no rating on its connected phases, and is left out")
    elif capacitor.text("control", "MANUAL").upper() != "MANUAL":
        _add_controls(script, capacitor, units, delta)


def _add_controls(script: Script, capacitor: Object, units: dict[str, str], delta: bool) -> None:
    control = capacitor.choice("control", "VOLT", "VAR", "VARVOLT", "CURRENT")
    remote = capacitor.target("remote_sense") if "remote_sense" in capacitor else capacitor
    if control != "VOLT" and not (control == "VAR" and remote in script.line_of):
        script.note(capacitor, f"stays in its first state: its {control} control is not converted")
        return
    if control == "VOLT" and not ("voltage_set_low" in capacitor and "voltage_set_high" in capacitor):
        script.note(capacitor, "stays in its first state: its control lacks a voltage setting")
        return
    if control == "VAR" and len(conductors(remote)) > 1:
        script.note(capacitor, "is switched by the mean kvar of its line's phases, not by one")
    sensed = [phase for phase in capacitor.phases("pt_phase") if phase in "ABC"]
    bank = capacitor.choice("control_level", "INDIVIDUAL", "BANK", default="INDIVIDUAL") == "BANK"
    delay_s = capacitor.real("dwell_time", "s") + capacitor.real("time_delay", "s")
    for phase, name in units.items():
        # GridLAB-D switches an individual phase only if that phase is sensed.
        if not (sensed if bank else phase in sensed):
            continue
        settings: dict[str, Value] = {"capacitor": name}
        if control == "VAR":
            settings |= _by_kvar(script, capacitor, remote)
        else:
            at = sensed[0] if bank else phase
            bus = script.bus(remote) if remote.kind in NODES else script.bus(remote, "to")
            own = bus == script.bus(capacitor) and at in units and not delta
            element = f"Capacitor.{units[at]}" if own else _sensor(script, name, bus, at, delta)
            settings |= {"element": element, "type": "voltage", "PTratio": 1}
            settings["ONsetting"] = capacitor.positive("voltage_set_low", "V")
            settings["OFFsetting"] = capacitor.positive("voltage_set_high", "V")
        settings |= {"Delay": delay_s, "DelayOFF": delay_s}
        script.new("CapControl", name, settings | {"DeadTime": capacitor.real("lockout_time", "s")})


def _by_kvar(script: Script, capacitor: Object, line: Object) -> dict[str, Value]:
    """GridLAB-D's settings are for one phase, and OpenDSS measures the sum."""
    scale = len(conductors(line)) / 1e3
    return {
        "element": f"Line.{script.line_of[line]}",
        "type": "kvar",
        "PTratio": 1,
        "CTratio": 1,
        "ONsetting": scale * capacitor.real("VAr_set_high", "VAr"),
        "OFFsetting": scale * capacitor.real("VAr_set_low", "VAr"),
    }


def _sensor(script: Script, name: str, bus: Bus, phase: str, delta: bool) -> str:
    """A control measures at an element's terminal, so give it one that draws nothing."""
    nodes = _DELTA[phase] if delta else phase
    settings: dict[str, Value] = {"phases": len(nodes), "bus1": bus.at(nodes)}
    return "Reactor." + script.new("Reactor", f"{name}_pt", settings | {"R": _SENSOR_OHM, "X": 0})
