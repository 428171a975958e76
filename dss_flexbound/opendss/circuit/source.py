"""The source of a feeder: setting its voltage, phase by phase, and reading what it supplies."""

import cmath
import math

import numpy as np

from dss_flexbound.core.arrays import Complexes
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.network import GROUND
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.positive_sequence import phases_per_node
from dss_flexbound.opendss.syntax import Settings, array, edit_command, new_command, word

BALANCED = np.exp(-2j * np.pi / 3 * np.arange(3))
"""Phases a, b and c at 1 pu."""
_ADDED = [f"Isource.flexbound_unbalance_{phase}" for phase in "abc"]
_ROUNDING_PU = 1e-6
_SHAPES = ("daily", "yearly", "duty")


def positive_sequence(phasors: Complexes) -> complex:
    return complex(np.mean(phasors / BALANCED))


def is_balanced(phasors: Complexes) -> bool:
    return bool(np.abs(phasors - positive_sequence(phasors) * BALANCED).max() <= _ROUNDING_PU)


def voltage_settings(engine: Engine) -> list[tuple[str, str]]:
    """The elements and properties that grow in proportion with the sources' voltages."""
    own = [(name, "pu") for name in engine.elements("Vsource")]
    return own + [(name, "amps") for name in _added(engine)]


def shapes_of(engine: Engine, source: str) -> Settings:
    """Those that it has, by kind. A time series then takes the shape's value, and ignores `pu`."""
    daily, yearly, duty = engine.properties(source, *_SHAPES)
    names = zip(_SHAPES, (daily, yearly or daily, duty), strict=True)  # As OpenDSS fills it in.
    return {kind: word(name) for kind, name in names if name}


def level_commands(engine: Engine) -> list[str]:
    """They define the constant shapes on which moved sources stand now."""
    sources = engine.elements("Vsource")
    moved = (n for n in sources if word(_level(n)) in shapes_of(engine, n).values())
    return [_level_command(name, float(*engine.properties(name, "pu"))) for name in moved]


def _level(source: str) -> str:
    return f"flexbound_level_{source.partition('.')[2].lower()}"


def _level_command(source: str, pu: float) -> str:
    return new_command(f"LoadShape.{_level(source)}", {"npts": 1, "mult": array([pu])})


def _set_pu(engine: Engine, source: str, pu: float) -> None:
    """No command takes a shape away, so a constant one takes its place."""
    engine.edit(source, "pu", pu)
    if shapes := shapes_of(engine, source):
        level = dict.fromkeys(shapes, word(_level(source)))
        engine.commands([_level_command(source, pu), edit_command(source, {**level})])


class SourceError:
    """Moves the voltage of all sources by a share of itself. Make it after a solve."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._error = engine, 0.0
        self._own: dict[tuple[str, str], float] = {}
        self._shaped = {
            name: (shapes, Source(engine, name).voltage_pu() or 0.0)
            for name in engine.elements("Vsource")
            if (shapes := shapes_of(engine, name))
        }
        """The shapes of each source that has any, and the voltage that they give it now."""

    def move(self, error: float) -> None:
        """Zero puts everything back."""
        engine = self._engine
        if error == self._error:
            return
        if not self._own:
            self._own = {
                each: float(*engine.properties(*each)) for each in voltage_settings(engine)
            }
        for setting, value in self._own.items():
            engine.edit(*setting, float(value * (1 + error)))
        for name, (shapes, pu) in self._shaped.items():
            if error:
                _set_pu(engine, name, float(pu * (1 + error)))
            else:  # Its own shape may be the constant one.
                engine.commands([_level_command(name, pu), edit_command(name, shapes)])
        self._error = error


def _added(engine: Engine) -> list[str]:
    ours = {name.lower() for name in _ADDED}
    return [name for name in engine.elements("Isource") if name.lower() in ours]


class Source:
    """The circuit's first enabled Vsource, which is its own unless the model disables that."""

    def __init__(self, engine: Engine, name: str = "") -> None:
        """`name` chooses another one."""
        self._engine, self._name = engine, name

    @property
    def name(self) -> str:
        if names := [self._name] if self._name else list(self._engine.elements("Vsource")):
            return names[0]
        raise InputError("The model has no enabled Vsource whose voltage could be set.")

    @property
    def phases(self) -> int:
        return int(self._number("phases")) * phases_per_node(self._engine)

    @property
    def base_kv(self) -> float:
        """Line to line, or across a single phase."""
        return self._number("basekv") * math.sqrt(phases_per_node(self._engine))

    @property
    def set_pu(self) -> float:
        """As it is set; NaN while it has a shape."""
        return math.nan if shapes_of(self._engine, self.name) else self._number("pu")

    def set_voltage(self, pu: float) -> None:
        """It replaces any shape, for good."""
        _set_pu(self._engine, self.name, float(pu))
        for name in _added(self._engine):
            self._engine.edit(name, "amps", 0.0)

    def set_phasors(self, phasors_pu: Complexes) -> None:
        """Outside a hold. They are turned together, so that the source keeps its own angle.

        A Vsource is always balanced, so it takes the positive sequence. The rest of the voltage
        behind its impedance is exactly a current source on each phase, by Norton's theorem.
        """
        engine, positive = self._engine, positive_sequence(phasors_pu)
        self.set_voltage(abs(positive))
        if is_balanced(phasors_pu):
            return
        if phases_per_node(engine) > 1:
            raise InputError(
                "A positive-sequence model cannot take three unequal source voltages. Send one."
            )
        engine.admittance()  # An element's own matrix is built with the system's.
        wiring, names = engine.wiring(self.name), engine.node_names()
        (sequence,) = engine.properties(self.name, "sequence")
        is_wye = wiring.phases == 3 and (wiring.nodes[1] == GROUND).all()
        if not is_wye or shapes_of(engine, self.name) or not sequence.lower().startswith("p"):
            raise InputError(
                f"{self.name} cannot take three unequal voltages. That needs three phases in "
                "positive sequence, a second terminal on ground, and no shape."
            )
        turn = cmath.rect(1, math.radians(self._number("angle")) - cmath.phase(positive))
        rest_volts = (phasors_pu - positive * BALANCED) * turn * self._phase_volts()
        amps, is_new = wiring.admittance[:3, :3] @ rest_volts, not _added(engine)
        nodes, hertz = [names[node] for node in wiring.nodes[0]], self._number("frequency")
        for name, node, each in zip(_ADDED, nodes, amps.tolist(), strict=True):
            if is_new:
                engine.command(f"New {name} phases=1 bus1={word(node)} frequency={hertz}")
            engine.edit(name, "amps", abs(each))
            engine.edit(name, "angle", math.degrees(cmath.phase(each)))

    def voltage_pu(self) -> float | None:
        """After a solve: the positive sequence behind its impedance, with any shape applied."""
        engine = self._engine
        if not engine.elements("Vsource"):
            return None
        wiring = engine.wiring(self.name)
        count, ends = wiring.phases, np.append(engine.volts(), 0)[wiring.nodes]
        drop = np.linalg.solve(wiring.admittance[:count, :count], engine.amps(self.name)[:count])
        return float(abs(ends[0, 0] - ends[1, 0] - drop[0])) / self._phase_volts()

    def load_by_phase_va(self) -> Complexes:
        """After a solve: what all sources give to the nodes 1, 2 and 3 of their buses."""
        engine, load_va = self._engine, np.zeros(3, dtype=complex)
        volts, names = engine.volts(), engine.node_names()
        for source in (*engine.elements("Vsource"), *engine.elements("Isource")):
            nodes = engine.terminal(source).nodes
            for place, (node, amps) in enumerate(zip(nodes, engine.amps(source), strict=False)):
                if node != GROUND:
                    number = int(names[node].rpartition(".")[2])
                    phase = number - 1 if number <= 3 else place % 3
                    load_va[phase] -= volts[node] * amps.conjugate()
        return load_va if phases_per_node(engine) == 1 else np.full(3, load_va.mean())

    def _phase_volts(self) -> float:
        count = self.phases
        return 1e3 * self.base_kv / (2 * math.sin(math.pi / count) if count > 1 else 1)

    def _number(self, name: str) -> float:
        return float(*self._engine.properties(self.name, name))
