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
from dss_flexbound.opendss.engines.direct_fingerprint import of_kind
from dss_flexbound.opendss.engines.direct_library import Library
from dss_flexbound.opendss.engines.engine import (
    Engine,
    Properties,
    Terminal,
    Wiring,
    Wirings,
    reported,
)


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
        self._library = Library(self._dss)
        self.expect_edits()

    def expect_edits(self) -> None:
        self._node_names: list[str] | None = None

    def versions(self) -> dict[str, str]:
        return {
            "opendss": self._dss.Basic.Version().split(" revision")[0],
            "opendssdirect.py": version("opendssdirect.py"),
        }

    def data_path(self) -> str:
        return self._dss.Basic.DataPath()

    def commands(self, texts: Iterable[str]) -> str:
        self.expect_edits()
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

    def options(self) -> list[str]:
        executive = self._dss.Executive
        return [executive.Option(k + 1).lower() for k in range(executive.NumOptions())]

    def classes(self) -> dict[str, list[str]]:
        library = self._library
        return {
            kind: list(library.property_numbers(kind)) if library.handles(kind) else []
            for kind in self._dss.Basic.Classes()
        }

    def objects(self, kind: str) -> list[str]:
        return [f"{kind}.{name}" for name in self._library.names(kind)]

    def elements(self, kind: str) -> dict[str, int]:
        names, enabled = self._library.names(kind), self._library.column(kind, "enabled")
        return {f"{kind}.{names[k]}": k + 1 for k in np.flatnonzero(enabled).tolist()}

    def properties(self, element: str, *names: str) -> list[str]:
        handle, text = self._library.handle(element), self._library.text
        numbers = self._library.property_numbers(element.partition(".")[0])
        return [text(handle, numbers[name.lower()]) for name in names]

    def numbers(self, kind: str, elements: dict[str, int], *names: str) -> Floats:
        at = np.fromiter(elements.values(), int) - 1
        return np.array([self._library.column(kind, name)[at] for name in names], dtype=float)

    def fingerprint(
        self, devices: Properties, branches: Properties, tapped: set[str]
    ) -> list[object]:
        parts: list[object] = [self._library.bus_kv().tobytes()]
        for kind, names in (devices | branches).items():
            parts += of_kind(self._library, kind, names, tapped if kind in branches else None)
        return parts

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

    def terminals(self, kind: str, elements: dict[str, int]) -> list[Terminal]:
        library, lib = self._library, self._library.lib
        handles = library.handles(kind, elements.values())
        nodes = (library.joined(int, lib.Alt_CE_Get_NodeRef, handles) - 1).tolist()
        found, end = [], 0
        for name, handle in zip(elements, handles, strict=True):
            count = lib.Alt_CE_Get_NumConductors(handle)
            closed = self.closed(name) if lib.Alt_CE_IsOpen(handle, 1, 0) else [True] * count
            own = nodes[end : (end := end + count)]
            found.append(Terminal(lib.Alt_CE_Get_NumPhases(handle), own, closed))
        return found

    def wiring(self, element: str) -> Wiring:
        library, lib = self._library, self._library.lib
        handle = library.handle(element)
        nodes = library.joined(int, lib.Alt_CE_Get_NodeRef, [handle]).astype(int) - 1
        admittance = library.joined(float, lib.Alt_CE_Get_YPrim, [handle]).view(complex)
        return Wiring(
            lib.Alt_CE_Get_NumPhases(handle),
            nodes.reshape(-1, lib.Alt_CE_Get_NumConductors(handle)),
            admittance.reshape(nodes.size, -1).T,
        )

    def wirings(self, kind: str) -> Wirings:
        library, lib, elements = self._library, self._library.lib, self.elements(kind)
        handles = library.handles(kind, elements.values())
        phases, conductors, terminals = (
            np.fromiter(map(getattr(lib, f"Alt_CE_Get_Num{each}"), handles), int)
            for each in ("Phases", "Conductors", "Terminals")
        )
        nodes = library.joined(int, lib.Alt_CE_Get_NodeRef, handles).astype(int) - 1
        admittance = library.joined(float, lib.Alt_CE_Get_YPrim, handles).view(complex)
        sizes = conductors * terminals
        return Wirings(list(elements), phases, conductors, sizes, nodes, admittance)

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

    def amps(self, element: str) -> Complexes:
        self._dss.Circuit.SetActiveElement(element)
        return _complex(self._dss.CktElement.Currents())

    def read(self, kind: str, positions: Iterable[int], member: str) -> list[Any]:
        return self._library.read(kind, positions, member)

    def write(self, kind: str, positions: Ints, **columns: Any) -> None:
        self._library.write(kind, positions, columns)

    def variable(self, kind: str, positions: Iterable[int], number: int) -> Floats:
        value = self._library.lib.Alt_PCE_Get_VariableValue
        return np.array([value(each, number) for each in self._library.handles(kind, positions)])

    def primitives(self, kind: str, positions: Iterable[int]) -> Complexes:
        library = self._library
        handles = library.handles(kind, positions)
        return library.joined(float, library.lib.Alt_CE_Get_YPrim, handles).view(complex)

    def shapes_in_kw(self) -> set[str]:
        return {shape.Name() for shape in self._dss.LoadShape if shape.UseActual()}

    def node_names(self) -> list[str]:
        if self._node_names is None:
            self._node_names = list(map(str.lower, self._library.circuit_names("YNodeOrder")))
        return self._node_names

    def base_volts(self) -> dict[str, float]:
        count = self._dss.Circuit.NumBuses()
        names = map(str.lower, self._library.circuit_names("AllBusNames") if count else [])
        return dict(zip(names, (1e3 * self._library.bus_kv()).tolist(), strict=True))

    def coordinates(self) -> dict[str, tuple[float, float]]:
        bus = self._dss.Bus
        return {name: (bus.X(), bus.Y()) for name in self._visit_buses() if bus.Coorddefined()}

    def admittance(self) -> csr_array:
        with self._building():
            self._dss.Solution.BuildYMatrix(2, False)
            data, rows, starts = self._dss.YMatrix.getYsparse()
        return csc_array((data, rows, starts), shape=(len(starts) - 1,) * 2).tocsr()

    def _total_va(self) -> complex:
        return -1e3 * complex(_complex(self._dss.Circuit.TotalPower())[0])

    def refresh_powers(self) -> None:
        self._dss.Solution.InitSnap()
        self._dss.YMatrix.GetPCInjCurr()

    def step_controls(self) -> bool:
        with self._building():
            self._dss.Solution.CheckControls()
        return bool(self._dss.Solution.ControlActionsDone())

    def clear_control_queue(self) -> None:
        self._dss.CtrlQueue.ClearQueue()

    def queued_actions(self) -> int:
        return self._dss.CtrlQueue.QueueSize()

    def reset_controls(self) -> None:
        for interface in (self._dss.RegControls, self._dss.CapControls):
            for control in interface:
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
        with self._building():
            solution.InitSnap()
            (solution.SolveSnap if controls else solution.SolveNoControl)()

    @contextmanager
    def _building(self) -> Iterator[None]:
        """An edit takes effect on the nodes' numbers when Y is next built."""
        before = self._library.first_bus()
        try:
            with self._translated():
                yield
        finally:
            if self._library.first_bus() != before:
                self._node_names = None

    def _forget_solution(self) -> None:
        self._dss.Text.Command("")  # Any command lifts the engine's abort flag.
        self._dss.YMatrix.SolutionInitialized(False)
        self._dss.YMatrix.SystemYChanged(True)

    def _winding(self, transformer: str, winding: int) -> Any:
        self._dss.Transformers.Name(transformer)
        self._dss.Transformers.Wdg(winding)
        return self._dss.Transformers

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
