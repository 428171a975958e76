"""Swing nodes, as stiff voltage sources."""

import cmath
import math

from dss_flexbound.glm.buses import ANGLES_DEG, conductors
from dss_flexbound.glm.model import Object
from dss_flexbound.glm.script import Script, Value

_SHORT_CIRCUIT_VA_PER_PHASE = 1e12
_BALANCED_PU = 2e-4
"""Models round their phasors, as in -3600-6235j."""


def add_sources(script: Script, swings: list[Object], circuit: str) -> None:
    kind = "Circuit"
    for swing in swings:
        bus, phases = script.bus(swing), conductors(swing)
        if phases == "12":
            raise swing.error("bustype", "is on a split phase. Feed it through a transformer")
        turns = {phase: cmath.rect(1, math.radians(ANGLES_DEG[phase])) for phase in phases}
        nominal = swing.phasor("positive_sequence_voltage", "V") or bus.base_volts
        pu = {
            phase: (swing.phasor(f"voltage_{phase}", "V") or nominal * turn) / bus.base_volts
            for phase, turn in turns.items()
        }
        balanced = phases == "ABC" and all(
            abs(pu[p] / turns[p] - pu["A"]) < _BALANCED_PU for p in pu
        )
        ohm = bus.base_volts**2 / _SHORT_CIRCUIT_VA_PER_PHASE
        for unit in [phases] if balanced else list(phases):
            settings: dict[str, Value] = {
                "phases": len(unit),
                "bus1": bus.at(unit),
                "basekV": bus.base_volts * math.sqrt(len(unit)) / 1e3,
                "pu": abs(pu[unit[0]]),
                "angle": math.degrees(cmath.phase(pu[unit[0]])),
                "Z1": [ohm, ohm],
                "Z0": [ohm, ohm],
            }
            script.new(kind, circuit if kind == "Circuit" else f"{swing.name}_{unit}", settings)
            kind = "Vsource"
