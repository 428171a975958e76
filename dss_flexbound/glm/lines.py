"""Lines, switching devices and series reactors."""

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.glm.buses import conductors
from dss_flexbound.glm.impedance import series_ohm_per_mile, shunt_nf_per_mile
from dss_flexbound.glm.model import Object
from dss_flexbound.glm.script import Script, Value

LINES = ("overhead_line", "underground_line", "triplex_line")
SWITCHES = ("switch", "fuse", "recloser", "sectionalizer")
_CONTACT_OHM = 1e-4


def add_line(script: Script, line: Object) -> None:
    phases, feet = conductors(line), line.real("length", "ft")
    if feet < 0 or "length" not in line:
        raise line.error("length", "is negative. Give 0 or more")
    if feet == 0:
        _add(script, line, phases, _uncoupled(_CONTACT_OHM))
        return
    kind = "triplex_line_configuration" if line.kind == "triplex_line" else "line_configuration"
    config = line.target("configuration", kind)
    key = (config, line.kind, line.phases())
    if key not in script.line_codes:
        script.line_codes[key] = _add_code(script, line, config, phases)
    _add(script, line, phases, {"linecode": script.line_codes[key], "length": feet, "units": "ft"})


def add_switch(script: Script, switch: Object) -> None:
    phases = conductors(switch)
    _add(script, switch, phases, {"switch": "yes", **_uncoupled(_CONTACT_OHM)})


def add_reactor(script: Script, reactor: Object) -> None:
    phases = conductors(reactor)
    z = np.diag([_reactor_ohm(reactor, phase) or _CONTACT_OHM for phase in phases])
    _add(script, reactor, phases, _matrices(z.real, z.imag, np.zeros(z.shape)) | {"length": 1})


def _reactor_ohm(reactor: Object, phase: str) -> complex:
    parts = (reactor.real(f"phase_{phase}_{part}", "Ohm") for part in ("resistance", "reactance"))
    return reactor.phasor(f"phase_{phase}_impedance", "Ohm", complex(*parts))


def open_conductors(link: Object, phases: str) -> list[int]:
    """Counted from 1. The state of a single phase overrules the link's `status`."""
    status = link.choice("status", "CLOSED", "OPEN", default="CLOSED")
    keys = [f"phase_{phase}_{'status' if link.kind == 'fuse' else 'state'}" for phase in phases]
    states = [link.choice(key, "CLOSED", "OPEN", "GOOD", "BLOWN", default=status) for key in keys]
    if status == "OPEN" and link.text("operating_mode", "BANKED") == "BANKED":
        states = [status] * len(states)
    return [n for n, state in enumerate(states, start=1) if state in ("OPEN", "BLOWN")]


def _add(script: Script, link: Object, phases: str, settings: dict[str, Value]) -> None:
    terminals: dict[str, Value] = {
        "phases": len(phases),
        "bus1": script.bus(link, "from").at(phases),
        "bus2": script.bus(link, "to").at(phases),
    }
    name = script.line_of[link] = script.new("Line", link.name, terminals | settings)
    script.lines += [f"Open Line.{name} 1 {n}" for n in open_conductors(link, phases)]


def _uncoupled(ohm: float) -> dict[str, Value]:
    return {"r1": ohm, "r0": ohm, "x1": ohm, "x0": ohm, "c1": 0, "c0": 0, "length": 1}


def _add_code(script: Script, line: Object, config: Object, phases: str) -> str:
    try:
        z = series_ohm_per_mile(line, config, phases, script.frequency_hz)
        np.linalg.inv(z)
        c: Floats | None = np.zeros(z.shape)
        if script.powerflow.text("line_capacitance", "false").lower() in ("true", "1"):
            c = shunt_nf_per_mile(line, config, phases)
    except np.linalg.LinAlgError:
        raise line.error("configuration", f"has no impedance on {phases}. Complete it") from None
    if c is None:
        script.note(config, "has no capacitance, for want of diameters or heights")
    if not np.allclose(z, z.T):
        script.note(config, "is not symmetric. Its lower triangle is used")
    matrices = _matrices(z.real, z.imag, np.zeros(z.shape) if c is None else c)
    settings: dict[str, Value] = {"nphases": len(phases), "units": "mi"}
    return script.new("LineCode", f"{config.name}_{line.phases()}", settings | matrices)


def _matrices(r: Floats, x: Floats, c: Floats) -> dict[str, Value]:
    def triangle(matrix: Floats) -> list[str | float]:
        return [v for i, row in enumerate(matrix.tolist()) for v in ("|", *row[: i + 1])][1:]

    return {"rmatrix": triangle(r), "xmatrix": triangle(x), "cmatrix": triangle(c)}
