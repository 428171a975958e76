"""The `Engine` of py-dss-interface, which is EPRI's own OpenDSS."""

import re
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.metadata import version
from os import chdir
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.core.errors import EngineError
from dss_flexbound.opendss.engines.engine import (
    TOO_MANY_CONTROL_ITERATIONS,
    Engine,
    Terminal,
    Wiring,
    reported,
)
from dss_flexbound.opendss.engines.epri_calls import LOAD_NUMBERS, MEMBERS, SELECT, SETTINGS, Call
from dss_flexbound.opendss.engines.epri_library import (
    Library,
    private_library,
    release,
    undisturbed,
)
from dss_flexbound.opendss.syntax import array, fields, items, quoted

_WHOLE_MATRIX = 2
_SET_BY_TEXT = {"Hour": "hour", "Seconds": "sec", "MinIterations": "miniterations"}
"""The clock's setters do not move the time at which shapes are read."""
_SHAPES = ("daily", "yearly", "duty", "tdaily", "tyearly", "tduty")
_NAMES = (*_SHAPES, "cvrcurve", "transformer", "capacitor")
_NEW_ELEMENT = re.compile(
    r"\s*new\s+(?!\W*(object\W+)?(circuit|spectrum|tcc_curve|\w+(code|shape|data|curve)"
    r"|line(geometry|spacing))\b)",
    re.IGNORECASE,
)


class EpriEngine(Engine):
    """A user's `DSS()`, or without one a copy of the library that shares nothing with theirs."""

    name = "py-dss-interface"

    def __init__(self, dss: Any = None) -> None:
        self._private = dss is None
        self._library = private_library() if dss is None else Library(dss._dss_obj)
        if self._private:
            weakref.finalize(self, release, self._library)
        self._property_numbers: dict[str, dict[str, str]] = {}
        self.expect_edits()

    def expect_edits(self) -> None:
        self._places: dict[str, int] = {}
        self._loads: dict[str, int] = {}
        self._holding_kvar: set[int] = set()
        self._library.error()

    def versions(self) -> dict[str, str]:
        return {
            "opendss": self._library.text(*Call.VERSION).split(";")[0],
            "py-dss-interface": version("py-dss-interface"),
        }

    def data_path(self) -> str:
        return self._library.text(*Call.DATA_PATH)

    def commands(self, texts: Iterable[str]) -> str:
        self.expect_edits()
        answer = ""
        with undisturbed():
            if self._private:
                with suppress(OSError):  # The library looks for files in the working directory.
                    chdir(self.data_path())
            for text in texts:
                if _NEW_ELEMENT.match(text) and self.circuit() is None:  # It would crash.
                    raise EngineError("There is no circuit yet. Start with `New Circuit`.")
                for each in self._unbatched(text):
                    answer = self._send(each)
        return answer

    def circuit(self) -> str | None:
        library = self._library
        return library.text(*Call.CIRCUIT_NAME) if library.integer(*Call.CIRCUITS) else None

    def setting(self, name: str) -> Any:
        if name not in SETTINGS:
            return int(self._send(f"get {name}"))
        return self._library.number(*SETTINGS[name])

    def configure(self, **settings: float) -> None:
        for name, value in settings.items():
            if name in _SET_BY_TEXT:
                self._send(f"set {_SET_BY_TEXT[name]}={value}")
            else:
                function, getter = SETTINGS[name]
                self._library.number(function, getter + 1, value)

    def options(self) -> list[str]:
        numbers = range(1, self._library.integer(*Call.OPTIONS) + 1)
        return [self._library.text(*Call.OPTION, str(number)).lower() for number in numbers]

    def classes(self) -> dict[str, list[str]]:
        library = self._library
        found: dict[str, list[str]] = {kind: [] for kind in library.names(*Call.CLASSES)}
        for kind, names in found.items():
            library.text(*Call.SELECT_CLASS, kind)
            if library.integer(*Call.CLASS_SIZE) and library.integer(*Call.FIRST_OF_CLASS):
                names += map(str.lower, library.names(*Call.OBJECT_PROPERTY_NAMES))
        return found

    def objects(self, kind: str) -> list[str]:
        return [f"{kind}.{name}" for name in self._names(kind)]

    def elements(self, kind: str) -> dict[str, int]:
        return {
            name: position
            for position, name in enumerate(self.objects(kind), start=1)
            if self._select(name) and self._library.integer(*Call.IS_ENABLED)
        }

    def properties(self, element: str, *names: str) -> list[str]:
        if element.startswith("Load."):
            self._loads = self._loads or {n: i for i, n in enumerate(self._names("Load"), start=1)}
            self._library.integer(*SELECT["Load"], self._loads[element[5:].lower()])
        numbers = self._selected_properties(element)
        return [self._property(element, name.lower(), numbers) for name in names]

    def given(self, element: str) -> set[str]:
        return set(self._selected_properties(element))

    def holds_zero_kvar(self, position: int, element: str) -> bool:
        """The setter leaves the choice alone, so see whether it has any effect."""
        function, getter, setter = MEMBERS["PVSystem"]["kvar"]
        self._library.integer(*SELECT["PVSystem"], position)
        for trial_kvar in (1e-3, 0.0):
            self._library.real(function, setter, trial_kvar)
            self.refresh_powers()
            if trial_kvar:
                follows = self._library.real(function, getter) != 0
        return follows

    def edit(self, element: str, name: str, value: object) -> None:
        if not self._select(element):
            raise EngineError(f"The model has no {element}. Check the name.")
        with undisturbed():
            self._send_to(element, f"{name}={value}")

    def enable(self, element: str, enabled: bool) -> None:
        self._select(element)
        self._library.integer(*Call.ENABLE, enabled)

    def terminal(self, element: str) -> Terminal:
        nodes = self._nodes(element)[0].tolist()
        return Terminal(self._library.integer(*Call.PHASES), nodes, self.closed(element))

    def wiring(self, element: str) -> Wiring:
        library, nodes = self._library, self._nodes(element)
        admittance = np.frombuffer(library.array(*Call.PRIMITIVE), complex)
        return Wiring(library.integer(*Call.PHASES), nodes, admittance.reshape(nodes.size, -1).T)

    def closed(self, element: str) -> list[bool]:
        self._select(element)
        conductors = range(1, self._library.integer(*Call.CONDUCTORS) + 1)
        return [not any(self._library.array(*Call.IS_OPEN, 1, each)) for each in conductors]

    def switch(self, element: str, closed: list[bool]) -> None:
        self._select(element)
        for conductor, is_closed in enumerate(closed, start=1):
            self._library.array(*(Call.CLOSE if is_closed else Call.OPEN), 1, conductor)

    def tap(self, transformer: str, winding: int) -> float:
        self._select_winding(transformer, winding)
        return self._library.real(*Call.TAP)

    def set_tap(self, transformer: str, winding: int, tap_pu: float) -> None:
        self._send_to(f"Transformer.{transformer}", f"wdg={winding} tap={tap_pu!r}")

    def steps(self, capacitor: str) -> list[int]:
        self._library.text(*Call.SELECT_CAPACITOR, capacitor)
        return np.frombuffer(self._library.array(*Call.STATES), np.int32).tolist()

    def drawn_kva(self, element: str) -> complex:
        self._select(element)
        return complex(np.frombuffer(self._library.array(*Call.POWERS), complex).sum())

    def amps(self, element: str) -> Complexes:
        self._select(element)
        return np.frombuffer(self._library.array(*Call.CURRENTS), complex)

    def read(self, kind: str, positions: Iterable[int], member: str) -> list[Any]:
        function, getter, _ = MEMBERS[kind][member]
        return [self._library.number(function, getter) for _ in self._visit(kind, positions)]

    def write(self, kind: str, positions: Ints, **columns: Any) -> None:
        for member, values in columns.items():
            function, _, setter = MEMBERS[kind][member]
            visits = self._visit(kind, positions.tolist())
            for position, value in zip(visits, np.asarray(values).tolist(), strict=True):
                if kind == "PVSystem" and member in ("pf", "kvar"):
                    self._let_rule(position, member, value)
                self._library.number(function, setter, value)

    def variable(self, kind: str, positions: Iterable[int], number: int) -> Floats:
        real = self._library.real
        return np.array([real(*Call.VARIABLE, number) for _ in self._visit(kind, positions)])

    def primitives(self, kind: str, positions: Iterable[int]) -> Complexes:
        parts = [self._library.array(*Call.PRIMITIVE) for _ in self._visit(kind, positions)]
        return np.frombuffer(b"".join(parts), complex).copy()

    def shapes_in_kw(self) -> set[str]:
        found = set()
        for name in self._names("LoadShape"):
            self._library.text(*Call.SELECT_SHAPE, name)
            if self._library.integer(*Call.USE_ACTUAL):
                found.add(name)
        return found

    def node_names(self) -> list[str]:
        return [name.lower() for name in self._library.names(*Call.NODE_ORDER)]

    def base_volts(self) -> dict[str, float]:
        return {name: 1e3 * self._library.real(*Call.KV_BASE) for name in self._visit_buses()}

    def coordinates(self) -> dict[str, tuple[float, float]]:
        library = self._library
        return {
            name: (library.real(*Call.X), library.real(*Call.Y))
            for name in self._visit_buses()
            if library.integer(*Call.HAS_COORDINATES)
        }

    def admittance(self) -> csr_array:
        with undisturbed():
            self._library.function("BuildYMatrixD")(_WHOLE_MATRIX, 0)
            self._check()
            return self._library.admittance().tocsr()

    def _total_va(self) -> complex:
        return -1e3 * complex(np.frombuffer(self._library.array(*Call.TOTAL_POWER), complex)[0])

    def refresh_powers(self) -> None:
        self._library.integer(*Call.INIT_SNAP)
        self._library.function("GetPCInjCurr")()

    def step_controls(self) -> bool:
        self._act(Call.CHECK_CONTROLS)
        return bool(self._library.integer(*Call.CONTROLS_DONE))

    def clear_control_queue(self) -> None:
        self._library.integer(*Call.CLEAR_QUEUE)

    def queued_actions(self) -> int:
        return self._library.integer(*Call.QUEUE_SIZE)

    def reset_controls(self) -> None:
        self._send("reset controls")

    def finish_step(self) -> None:
        self._act(Call.CLEAN_UP)

    def _memory(self) -> Complexes:
        return self._library.voltages(self._library.integer(*Call.NODES) + 1)[1:]

    def _solve(self, controls: bool) -> None:
        """The library's `solve` would move the clock, so this is its loop over the controls."""
        self._places = {}
        self._library.integer(*Call.INIT_SNAP)
        for iteration in range(1, self.setting("MaxControlIterations") + 1 if controls else 2):
            self.configure(ControlIterations=iteration)
            self._act(Call.SOLVE_NO_CONTROL)
            if not controls or self.step_controls():
                return
        raise reported(TOO_MANY_CONTROL_ITERATIONS, "")

    def _forget_solution(self) -> None:
        self._library.lift_abort()
        self._memory()[:] = 0
        self._send("init")
        self._library.integer("SystemYChanged", 1, 1)

    def _nodes(self, element: str) -> Ints:
        """Select an element, and return its nodes by terminal and conductor."""
        library = self._library
        self._places = self._places or {name: i for i, name in enumerate(self.node_names())}
        self._select(element)
        buses = [bus.partition(".")[0].lower() for bus in library.names(*Call.ELEMENT_BUSES)]
        numbers = np.frombuffer(library.array(*Call.ELEMENT_NODES), np.int32)
        ends = [
            [(bus, number) for number in terminal]
            for bus, terminal in zip(buses, numbers.reshape(len(buses), -1), strict=True)
        ]
        if element.lower().startswith("autotrans."):  # The series winding ends on the second bus.
            phases = library.integer(*Call.PHASES)
            ends[0][phases:] = ends[1][:phases]
        return np.array([[self._places[f"{b}.{n}"] if n else -1 for b, n in row] for row in ends])

    def _property(self, element: str, name: str, numbers: dict[str, str]) -> str:
        """Many come back as they were typed, and miss what setters have written since."""
        library = self._library
        if element.startswith("Load.") and name in LOAD_NUMBERS:
            return str(library.number(*LOAD_NUMBERS[name]))
        if name == "zipv":  # As text, it lacks its first entry.
            return " ".join(map(str, np.frombuffer(library.array(*Call.ZIPV)).tolist()))
        if name == "derlist" and element.startswith("ExpControl."):  # It always comes back empty.
            listed = items(library.text(*Call.PROPERTY, numbers["pvsystemlist"]))
            return array([f"PVSystem.{each}" for each in listed])
        text = library.text(*Call.PROPERTY, numbers[name])
        if name == "conn":
            return "delta" if text.lower().startswith(("d", "ll")) else "wye"
        if name in _NAMES:
            return "" if text.lower() == "none" else text.lower()
        return text

    def _let_rule(self, position: int, member: str, value: float) -> None:
        """Only text, which is slow, changes whether an inverter follows its pf or its kvar."""
        if member == "kvar" and position in self._holding_kvar:
            return
        self._send_to(self._library.text(*Call.ELEMENT_NAME), f"{member}={value!r}")
        (self._holding_kvar.add if member == "kvar" else self._holding_kvar.discard)(position)

    def _unbatched(self, text: str) -> list[str]:
        """On Linux, the library's `BatchEdit` matches nothing with most regular expressions."""
        if not text.startswith("batchedit "):
            return [text]
        _, target, *given = fields(text)
        kind, _, pattern = target.value.partition(".")
        if pattern == ".*" or self.circuit() is None:
            return [text]
        try:
            names = filter(re.compile(pattern, re.IGNORECASE).search, self._names(kind))
        except re.error as error:
            raise EngineError(f"{pattern} is no regular expression: {error}.") from None
        return [" ".join(["edit", quoted(f"{kind}.{name}"), *map(str, given)]) for name in names]

    def _send_to(self, element: str, settings: str) -> None:
        self._send(f"edit {quoted(element)} {settings}")

    def _send(self, text: str) -> str:
        answer = self._library.command(text)
        self._check()
        return answer

    def _act(self, call: tuple[str, int]) -> None:
        with undisturbed():
            self._library.integer(*call)
        self._check()

    def _check(self) -> None:
        number, message = self._library.error()
        if number:
            self._library.lift_abort()
            raise reported(number, message)

    def _names(self, kind: str) -> list[str]:
        library = self._library
        library.text(*Call.SELECT_CLASS, kind)
        return library.names(*Call.CLASS_NAMES) if library.integer(*Call.CLASS_SIZE) else []

    def _select(self, element: str) -> bool:
        return int(self._library.text(*Call.SELECT_ELEMENT, element)) >= 0

    def _select_winding(self, transformer: str, winding: int) -> None:
        self._library.text(*Call.SELECT_TRANSFORMER, transformer)
        self._library.integer(*Call.SELECT_WINDING, winding)

    def _selected_properties(self, element: str) -> dict[str, str]:
        self._select(element)
        kind = element.partition(".")[0]
        if kind not in self._property_numbers:
            known = enumerate(self._library.names(*Call.PROPERTY_NAMES), start=1)
            self._property_numbers[kind] = {name.lower(): str(i) for i, name in known}
        return self._property_numbers[kind]

    def _visit_buses(self) -> Iterator[str]:
        library = self._library
        if library.integer(*Call.BUSES):
            for index, name in enumerate(library.names(*Call.BUS_NAMES)):
                library.integer(*Call.SELECT_BUS, index)
                yield name.lower()

    def _visit(self, kind: str, positions: Iterable[int]) -> Iterator[int]:
        names = self._names(kind) if kind == "RegControl" else []
        for position in map(int, positions):
            if names:
                self._library.text(*Call.SELECT_REGULATOR, names[position - 1])
            else:
                self._library.integer(*SELECT[kind], position)
            yield position
