"""A positive-sequence model has one phase, which stands for three.

OpenDSS keeps the ratings and settings of its devices per phase, and reports their powers and
stored energy for all three. `ThreePhases` is the one place that converts: whoever asks it, reads
and writes totals, as on any other model. Voltages, and the currents in branches, stay as they are.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.opendss.engines.engine import Engine, Wiring
from dss_flexbound.opendss.notes import note
from dss_flexbound.opendss.syntax import fields

_INVERTER = {"kw", "kvar", "kva", "kvarated", "kvarmax", "kvarmaxabs"}
_PER_PHASE = {
    "load": {"kw", "kvar", "kva", "xfkva", "kwh"},
    "pvsystem": _INVERTER | {"pmpp"},
    "storage": _INVERTER | {"kwrated"},
    "generator": {"kw", "kvar", "kva", "kvarated", "mva", "maxkvar", "minkvar"},
}
"""The properties and members that hold the power of one phase."""
_PANEL_KW = "PVSystem", 2
"""The one state variable that does."""
_INJECTING = (*_PER_PHASE, "vsource", "isource")
_EDIT = re.compile(r"(new|edit|batchedit) ", re.IGNORECASE)
_NOTE = (
    "This is a positive-sequence model. Powers are those of all three phases, and so three times "
    "the figures of its devices in OpenDSS."
)
_UNDIVIDED = "`MakePosSeq` divides a PV system's kVA by three, but not its Pmpp. Check Pmpp of"


def is_positive_sequence(engine: Engine) -> bool:
    """DSS C-API answers with nothing where it means `positive`."""
    return bool(engine.circuit()) and not engine.command("get cktmodel").lower().startswith("m")


def with_three_phases(engine: Engine) -> Engine:
    """The engine itself, unless its model is a positive-sequence one."""
    if isinstance(engine, ThreePhases) or not is_positive_sequence(engine):
        return engine
    return cast(Engine, ThreePhases(engine))


def phases_per_node(engine: Engine) -> int:
    """How many phases each node of the model stands for."""
    return engine.scale if isinstance(engine, ThreePhases) else 1


def reported_scale(engine: Engine) -> int:
    """What OpenDSS multiplies the power of a terminal by, before a control sees it."""
    return 3 if isinstance(engine, ThreePhases) else 1


def for_plain_opendss(engine: Engine, lines: Iterable[str]) -> list[str]:
    """Commands in this engine's terms, as a script for the model itself must have them."""
    return list(map(engine.per_phase, lines) if isinstance(engine, ThreePhases) else lines)


def scale_notes(engine: Engine) -> list[str]:
    if phases_per_node(engine) == 1:
        return []
    systems = engine.elements("PVSystem")
    pmpp_kw, kva = engine.numbers("PVSystem", systems, "Pmpp", "kVA") if systems else ([], [])
    undivided = [name for name, p, s in zip(systems, pmpp_kw, kva, strict=True) if p > 2 * s]
    return [_NOTE, *note(_UNDIVIDED, undivided)]


class ThreePhases:
    """An `Engine` whose powers, and whose system admittance, are those of all three phases."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        sources = (engine.properties(name, "phases") for name in engine.elements("Vsource"))
        self.scale = 3 if all(int(*each) == 1 for each in sources) else 1
        """A model can also carry the mark and have all its phases."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._engine, name)

    def per_phase(self, text: str) -> str:
        if not _EDIT.match(text):
            return text
        verb, element, *given = fields(text)
        scales = [self._scale_of(element.value, each.name) for each in given]
        if all(scale == 1 for scale in scales):
            return text
        written = (
            each if scale == 1 else replace(each, written=f"{float(each.value) / scale:z.15g}")
            for each, scale in zip(given, scales, strict=True)
        )
        return " ".join(map(str, (verb, element, *written)))

    def command(self, text: str) -> str:
        return self.commands([text])

    def commands(self, texts: Iterable[str]) -> str:
        return self._engine.commands(map(self.per_phase, texts))

    def properties(self, element: str, *names: str) -> list[str]:
        texts = self._engine.properties(element, *names)
        scales = (self._scale_of(element, name) for name in names)
        return [
            f"{float(text) * scale:.15g}" if text and scale != 1 else text
            for text, scale in zip(texts, scales, strict=True)
        ]

    def numbers(self, kind: str, elements: dict[str, int], *names: str) -> Floats:
        scales = np.array([self._scale_of(kind, name) for name in names])
        return self._engine.numbers(kind, elements, *names) * scales[:, None]

    def edit(self, element: str, name: str, value: Any) -> None:
        scale = self._scale_of(element, name)
        self._engine.edit(element, name, value if scale == 1 else float(value) / scale)

    def read(self, kind: str, positions: Iterable[int], member: str) -> list[Any]:
        values, scale = self._engine.read(kind, positions, member), self._scale_of(kind, member)
        return values if scale == 1 else [scale * value for value in values]

    def write(self, kind: str, positions: Ints, **columns: Any) -> None:
        for member, values in columns.items():
            if (scale := self._scale_of(kind, member)) != 1:
                columns[member] = np.asarray(values) / scale
        self._engine.write(kind, positions, **columns)

    def variable(self, kind: str, positions: Iterable[int], number: int) -> Floats:
        scale = self.scale if (kind, number) == _PANEL_KW else 1
        return self._engine.variable(kind, positions, number) * scale

    def primitives(self, kind: str, positions: Iterable[int]) -> Complexes:
        return self._engine.primitives(kind, positions) * self.scale

    def admittance(self) -> csr_array:
        return self._engine.admittance() * self.scale

    def wiring(self, element: str) -> Wiring:
        own = self._engine.wiring(element)
        return replace(own, admittance=own.admittance * self._current_scale(element))

    def amps(self, element: str) -> Complexes:
        return self._engine.amps(element) * self._current_scale(element)

    def drawn_kva(self, element: str) -> complex:
        return self._engine.drawn_kva(element) * (self.scale / 3)

    def source_va(self) -> complex:
        return self._engine.source_va() * (self.scale / 3)

    def _scale_of(self, element: str, name: str) -> int:
        """`element` is a full name, or a kind."""
        kind = element.partition(".")[0].lower()
        return self.scale if name.lower() in _PER_PHASE.get(kind, ()) else 1

    def _current_scale(self, element: str) -> int:
        """The currents of devices and sources go with Y, so that they give the total powers."""
        return self.scale if element.partition(".")[0].lower() in _INJECTING else 1
