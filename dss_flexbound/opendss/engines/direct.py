"""The `Engine` of opendssdirect.py."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

import numpy as np
import opendssdirect
from scipy.sparse import csc_array, csr_array

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.opendss.engines.engine import Engine, Terminal, Wiring, reported

_INTERFACES = {
    "Load": "Loads",
    "PVSystem": "PVsystems",
    "Generator": "Generators",
    "Storage": "Storages",
    "RegControl": "RegControls",
    "CapControl": "CapControls",
}


@contextmanager
def _contained() -> Iterator[None]:
    """Keep scripts from changing directory or starting programs; the switches are global."""
    basic = opendssdirect.Basic
    switches = (basic.AllowChangeDir, basic.AllowEditor, basic.AllowDOScmd, basic.AllowForms)
    before = [(switch, switch()) for switch in switches]
    for switch in switches:
        switch(False)
    try:
        yield
    finally:
        for switch, value in before:
            switch(value)


class DirectEngine(Engine):
    """A user's engine, or without one a new context."""

    name = "opendssdirect"

    def __init__(self, dss: Any = None) -> None:
        with _contained():  # A new context would go back to the directory of the first import.
            self._dss = opendssdirect.NewContext() if dss is None else dss
        if dss is opendssdirect:  # The module passes on only some members of its engine.
            self._dss = opendssdirect.dss
        self._property_numbers: dict[str, dict[str, int]] = {}

    def versions(self) -> dict[str, str]:
        return {
            "opendss": self._dss.Basic.Version().split(" revision")[0],
            "opendssdirect.py": version("opendssdirect.py"),
        }

    def data_path(self) -> str:
        return self._dss.Basic.DataPath()

    def commands(self, texts: Iterable[str]) -> str:
        with _contained(), self._translated():
            for text in texts:
                self._dss.Text.Command(text)
            return self._dss.Text.Result()

    def circuit(self) -> str | None:
        return self._dss.Circuit.Name() if self._dss.Basic.NumCircuits() else None

    def setting(self, name: str) -> Any:
        return getattr(self._dss.Solution, name)()

    def configure(self, **settings: float) -> None:
        for name, value in settings.items():
            getattr(self._dss.Solution, name)(value)

    def elements(self, kind: str) -> dict[str, int]:
        dss, found = self._dss, {}
        dss.Circuit.SetActiveClass(kind)
        for position, name in enumerate(dss.ActiveClass.AllNames(), start=1):
            full_name = f"{kind}.{name}"
            if dss.Circuit.SetActiveElement(full_name) >= 0 and dss.CktElement.Enabled():
                found[full_name] = position
        return found

    def properties(self, element: str, *names: str) -> list[str]:
        dss, kind = self._dss, element.partition(".")[0]
        dss.Circuit.SetActiveElement(element)
        if kind not in self._property_numbers:  # By number is several times quicker than by name.
            known = dss.CktElement.AllPropertyNames()
            self._property_numbers[kind] = {n.lower(): i for i, n in enumerate(known, start=1)}
        numbers, value = self._property_numbers[kind], dss.Properties.Value
        return [value(numbers[name.lower()]) for name in names]

    def given(self, element: str) -> set[str]:
        self._dss.Circuit.SetActiveElement(element)
        return {name.lower() for name in json.loads(self._dss.Element.ToJSON())}

    def edit(self, element: str, name: str, value: object) -> None:
        with self._translated():
            self._dss.Circuit.SetActiveElement(element)
            self._dss.Properties.Value(name, str(value))

    def enable(self, element: str, enabled: bool) -> None:
        self._dss.Circuit.SetActiveElement(element)
        self._dss.CktElement.Enabled(enabled)

    def terminal(self, element: str) -> Terminal:
        closed, active = self.closed(element), self._dss.CktElement
        nodes = [int(node) - 1 for node in active.NodeRef()[: len(closed)]]
        return Terminal(active.NumPhases(), nodes, closed)

    def wiring(self, element: str) -> Wiring:
        self._dss.Circuit.SetActiveElement(element)
        active = self._dss.CktElement
        nodes = np.array(active.NodeRef(), dtype=int).reshape(-1, active.NumConductors()) - 1
        admittance = _complex(active.YPrim()).reshape(nodes.size, -1).T
        return Wiring(active.NumPhases(), nodes, admittance)

    def closed(self, element: str) -> list[bool]:
        self._dss.Circuit.SetActiveElement(element)
        active = self._dss.CktElement
        any_open, conductors = active.IsOpen(1, 0), range(1, active.NumConductors() + 1)
        return [not (any_open and active.IsOpen(1, conductor)) for conductor in conductors]

    def switch(self, element: str, closed: list[bool]) -> None:
        self._dss.Circuit.SetActiveElement(element)
        active = self._dss.CktElement
        for conductor, is_closed in enumerate(closed, start=1):
            (active.Close if is_closed else active.Open)(1, conductor)

    def tap(self, transformer: str, winding: int) -> float:
        return self._winding(transformer, winding).Tap()

    def set_tap(self, transformer: str, winding: int, tap_pu: float) -> None:
        self._winding(transformer, winding).Tap(tap_pu)

    def steps(self, capacitor: str) -> list[int]:
        self._dss.Capacitors.Name(capacitor)
        return list(self._dss.Capacitors.States())

    def drawn_kva(self, element: str) -> complex:
        self._dss.Circuit.SetActiveElement(element)
        return complex(_complex(self._dss.CktElement.Powers()).sum())

    def read(self, kind: str, positions: Iterable[int], member: str) -> list[Any]:
        interface = getattr(self._dss, _INTERFACES[kind])
        call = getattr(interface, member)
        return [call() for _ in self._visit(kind, positions)]

    def write(self, kind: str, positions: Ints, **columns: Any) -> None:
        interface = getattr(self._dss, _INTERFACES[kind])
        select, chosen = interface.Idx, positions.tolist()
        for member, values in columns.items():
            setter = getattr(interface, member)
            for position, value in zip(chosen, np.asarray(values).tolist(), strict=True):
                select(position)
                setter(value)

    def variable(self, kind: str, positions: Iterable[int], number: int) -> Floats:
        value = self._dss.CktElement.Variablei
        return np.array([value(number) for _ in self._visit(kind, positions)], dtype=float)

    def primitives(self, kind: str, positions: Iterable[int]) -> Complexes:
        matrix = self._dss.CktElement.YPrim
        parts = [matrix() for _ in self._visit(kind, positions)]
        if parts and isinstance(parts[0], list):
            return _complex([value for part in parts for value in part])
        return np.concatenate([_complex([]), *map(_complex, parts)])

    def shapes_in_kw(self) -> set[str]:
        return {shape.Name() for shape in self._dss.LoadShape if shape.UseActual()}

    def node_names(self) -> list[str]:
        return [name.lower() for name in self._dss.Circuit.YNodeOrder()]

    def base_volts(self) -> dict[str, float]:
        return {name: 1e3 * self._dss.Bus.kVBase() for name in self._visit_buses()}

    def coordinates(self) -> dict[str, tuple[float, float]]:
        bus = self._dss.Bus
        return {name: (bus.X(), bus.Y()) for name in self._visit_buses() if bus.Coorddefined()}

    def admittance(self) -> csr_array:
        with self._translated():
            self._dss.Solution.BuildYMatrix(2, False)
            data, rows, starts = self._dss.YMatrix.getYsparse()
        return csc_array((data, rows, starts), shape=(len(starts) - 1,) * 2).tocsr()

    def source_va(self) -> complex:
        return -1e3 * complex(_complex(self._dss.Circuit.TotalPower())[0])

    def refresh_powers(self) -> None:
        self._dss.Solution.InitSnap()
        self._dss.YMatrix.GetPCInjCurr()

    def step_controls(self) -> bool:
        with self._translated():
            self._dss.Solution.CheckControls()
        return bool(self._dss.Solution.ControlActionsDone())

    def clear_control_queue(self) -> None:
        self._dss.CtrlQueue.ClearQueue()

    def queued_actions(self) -> int:
        return self._dss.CtrlQueue.QueueSize()

    def reset_controls(self) -> None:
        for kind in ("RegControl", "CapControl"):
            for control in getattr(self._dss, _INTERFACES[kind]):
                control.Reset()

    def finish_step(self) -> None:
        with self._translated():
            self._dss.Solution.Cleanup()

    def _memory(self) -> Complexes:
        dss = self._dss
        size = 16 * (dss.Circuit.NumNodes() + 1)
        return np.frombuffer(dss.dss_ffi.buffer(dss.YMatrix.VVector(), size), dtype=complex)[1:]

    def _solve(self, controls: bool) -> None:
        solution = self._dss.Solution
        with self._translated():
            solution.InitSnap()
            (solution.SolveSnap if controls else solution.SolveNoControl)()

    def _forget_solution(self) -> None:
        self._dss.Text.Command("")  # Any command lifts the engine's abort flag.
        self._dss.YMatrix.SolutionInitialized(False)
        self._dss.YMatrix.SystemYChanged(True)

    def _winding(self, transformer: str, winding: int) -> Any:
        self._dss.Transformers.Name(transformer)
        self._dss.Transformers.Wdg(winding)
        return self._dss.Transformers

    def _visit(self, kind: str, positions: Iterable[int]) -> Iterator[None]:
        select = getattr(self._dss, _INTERFACES[kind]).Idx
        for position in positions:
            select(int(position))
            yield

    def _visit_buses(self) -> Iterator[str]:
        for index, name in enumerate(self._dss.Circuit.AllBusNames()):
            self._dss.Circuit.SetActiveBusi(index)
            yield name.lower()

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except opendssdirect.DSSException as error:
            raise reported(*error.args) from error


def _complex(values: Any) -> Complexes:
    """The engine gives pairs of floats, or complex arrays if its user has asked for them."""
    array = np.asarray(values).ravel(order="F")
    return array if np.iscomplexobj(array) else array.astype(float).view(complex)
