"""Capacitors, as one element for each phase, and their controls."""

import math

from dss_flexbound.glm.buses import DELTA_PAIRS, NODES, Bus, conductors, live_phases
from dss_flexbound.glm.model import Object
from dss_flexbound.glm.script import Script, Value, VoltageSwitch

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
                "bus1": bus.at(DELTA_PAIRS[phase] if delta else phase),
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
    low, high = _band(capacitor, *(("voltage", "V") if control == "VOLT" else ("VAr", "VAr")))
    if low >= high:
        script.note(capacitor, "stays in its first state: its control has no band")
        return
    if control == "VOLT" and delta != ("D" in capacitor.phases("pt_phase")):
        script.note(capacitor, "stays in its first state: it is not sensed as it is connected")
        return
    if control == "VAR" and len(conductors(remote)) > 1:
        script.note(capacitor, "is switched by the mean kvar of its line's phases, not by one")
    sensed = live_phases(capacitor, "pt_phase")
    bank = capacitor.choice("control_level", "INDIVIDUAL", "BANK", default="INDIVIDUAL") == "BANK"
    wait_s, dwell_s = script.wait_s(capacitor), capacitor.real("dwell_time", "s")
    for phase, name in units.items():
        # GridLAB-D switches an individual phase only if that phase is sensed.
        if not bank and phase not in sensed:
            continue
        settings: dict[str, Value] = {"capacitor": name}
        if control == "VAR":
            settings |= _by_kvar(script, remote, low, high)
        else:
            at = sensed[0] if bank else phase
            at = DELTA_PAIRS[at] if delta else at
            bus = script.bus(remote) if remote.kind in NODES else script.bus(remote, "to")
            own = bus == script.bus(capacitor) and at in units and not delta
            element = f"Capacitor.{units[at]}" if own else _sensor(script, name, bus, at)
            settings |= {"element": element, "type": "voltage", "PTratio": 1}
            settings |= {"ONsetting": low, "OFFsetting": high}
            nodes = [bus.at(conductor).lower() for conductor in at]
            rule = VoltageSwitch(name, nodes, low, high, dwell_s, wait_s - dwell_s)
            script.voltage_switches.append(rule)
        settings |= {"Delay": wait_s, "DelayOFF": wait_s}
        script.new("CapControl", name, settings | {"DeadTime": capacitor.real("lockout_time", "s")})


def _band(capacitor: Object, quantity: str, unit: str) -> tuple[float, float]:
    centre, width, low, high = (
        capacitor.real(f"{quantity}_{key}", unit)
        for key in ("center", "deadband", "set_low", "set_high")
    )
    return (centre - width / 2, centre + width / 2) if min(centre, width) > 0 else (low, high)


def _by_kvar(script: Script, line: Object, low_var: float, high_var: float) -> dict[str, Value]:
    """GridLAB-D's settings are for one phase, and OpenDSS measures the sum."""
    scale = len(conductors(line)) / 1e3
    return {
        "element": f"Line.{script.line_of[line]}",
        "type": "kvar",
        "PTratio": 1,
        "CTratio": 1,
        "ONsetting": scale * high_var,
        "OFFsetting": scale * low_var,
    }


def _sensor(script: Script, name: str, bus: Bus, nodes: str) -> str:
    """A control measures at an element's terminal, so give it one that draws nothing."""
    settings: dict[str, Value] = {"phases": len(nodes), "bus1": bus.at(nodes)}
    return "Reactor." + script.new("Reactor", f"{name}_pt", settings | {"R": _SENSOR_OHM, "X": 0})
