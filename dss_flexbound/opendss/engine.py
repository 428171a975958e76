"""Every call into OpenDSS, through opendssdirect.py."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect
from scipy.sparse import csc_array, csr_array

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.core.errors import ConvergenceError, EngineError, InputError

_INTERFACES = {
    "Load": "Loads",
    "PVSystem": "PVsystems",
    "Generator": "Generators",
    "Storage": "Storages",
    "RegControl": "RegControls",
    "CapControl": "CapControls",
}
_TOO_MANY_CONTROL_ITERATIONS = 485


@contextmanager
def contained() -> Iterator[None]:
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


@dataclass(frozen=True)
class Terminal:
    """The first terminal of an element."""

    phases: int
    nodes: list[int]
    """Of each conductor, as a position in `Engine.node_names`; −1 is ground."""
    closed: list[bool]


class Engine:
    """One OpenDSS instance.

    Elements are addressed by full name ("Load.a"), or in bulk by kind and 1-based position.
    """

    def __init__(self, dss: Any = None) -> None:
        with contained():  # A new context would go back to the directory of the first import.
            self._dss = opendssdirect.NewContext() if dss is None else dss
        self._property_numbers: dict[str, dict[str, int]] = {}
        if not hasattr(self._dss, "YMatrix"):
            raise InputError(
                f"A feeder cannot be read from a {type(dss).__name__}. "
                "Give the path of an OpenDSS script, or an opendssdirect.py engine."
            )

    def versions(self) -> dict[str, str]:
        return {
            "opendss": self._dss.Basic.Version().split(" revision")[0],
            "opendssdirect.py": version("opendssdirect.py"),
        }

    def data_path(self) -> str:
        return self._dss.Basic.DataPath()

    def command(self, text: str) -> str:
        with self._translated():
            self._dss.Text.Command(text)
            return self._dss.Text.Result()

    def commands(self, texts: Iterable[str]) -> None:
        for text in texts:
            self.command(text)

    def circuit(self) -> str | None:
        return self._dss.Circuit.Name() if self._dss.Basic.NumCircuits() else None

    def setting(self, name: str) -> Any:
        """A member of the classic Solution interface."""
        return getattr(self._dss.Solution, name)()

    def configure(self, **settings: float) -> None:
        for name, value in settings.items():
            getattr(self._dss.Solution, name)(value)

    def elements(self, kind: str) -> dict[str, int]:
        """The enabled elements of a kind, with their positions."""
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
        """The properties that were written and still count, in lower case."""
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
        self._dss.Circuit.SetActiveElement(element)
        active = self._dss.CktElement
        conductors = range(1, active.NumConductors() + 1)
        any_open = active.IsOpen(1, 0)
        return Terminal(
            active.NumPhases(),
            [int(node) - 1 for node in active.NodeRef()[: len(conductors)]],
            [not (any_open and active.IsOpen(1, conductor)) for conductor in conductors],
        )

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

    def set_steps(self, capacitor: str, states: list[int]) -> None:
        self.edit(f"Capacitor.{capacitor}", "states", f"[{' '.join(map(str, states))}]")

    def drawn_kva(self, element: str) -> complex:
        self._dss.Circuit.SetActiveElement(element)
        return complex(_complex(self._dss.CktElement.Powers()).sum())

    def read(self, kind: str, positions: Iterable[int], member: str) -> list[Any]:
        """Call a member of the kind's classic interface on each element."""
        interface = getattr(self._dss, _INTERFACES[kind])
        call = getattr(interface, member)
        return [call() for _ in self._visit(kind, positions)]

    def write(self, kind: str, positions: Ints, **columns: Any) -> None:
        """Call setters of the kind's classic interface, in the order given."""
        interface = getattr(self._dss, _INTERFACES[kind])
        select, chosen = interface.Idx, positions.tolist()
        for member, values in columns.items():
            setter = getattr(interface, member)
            for position, value in zip(chosen, np.asarray(values).tolist(), strict=True):
                select(position)
                setter(value)

    def variable(self, kind: str, positions: Iterable[int], number: int) -> Floats:
        """A state variable of each element."""
        value = self._dss.CktElement.Variablei
        return np.array([value(number) for _ in self._visit(kind, positions)], dtype=float)

    def primitives(self, kind: str, positions: Iterable[int]) -> Complexes:
        """The elements' own admittance matrices, column by column and end to end."""
        matrix = self._dss.CktElement.YPrim
        parts = [matrix() for _ in self._visit(kind, positions)]
        if parts and isinstance(parts[0], list):
            return _complex([value for part in parts for value in part])
        return np.concatenate([_complex([]), *map(_complex, parts)])

    def shapes_in_kw(self) -> set[str]:
        """The load shapes that hold powers and not multipliers."""
        return {shape.Name() for shape in self._dss.LoadShape if shape.UseActual()}

    def node_names(self) -> list[str]:
        """In the order of the admittance matrix."""
        return [name.lower() for name in self._dss.Circuit.YNodeOrder()]

    def base_volts(self) -> dict[str, float]:
        """Of each bus, line to neutral; 0 where it has none."""
        dss, bases = self._dss, {}
        for index, name in enumerate(dss.Circuit.AllBusNames()):
            dss.Circuit.SetActiveBusi(index)
            bases[name.lower()] = 1e3 * dss.Bus.kVBase()
        return bases

    def volts(self) -> Complexes:
        dss = self._dss
        # The engine moves this array whenever it lists its buses again, so it is never kept.
        memory = dss.dss_ffi.buffer(dss.YMatrix.VVector(), 16 * (dss.Circuit.NumNodes() + 1))
        return np.frombuffer(memory, dtype=complex)[1:].copy()

    def admittance(self) -> csr_array:
        """Y, built afresh so that each device is in it at its present nominal power."""
        with self._translated():
            self._dss.Solution.BuildYMatrix(2, False)
            data, rows, starts = self._dss.YMatrix.getYsparse()
        return csc_array((data, rows, starts), shape=(len(starts) - 1,) * 2).tocsr()

    def source_va(self) -> complex:
        return -1e3 * complex(_complex(self._dss.Circuit.TotalPower())[0])

    def refresh_powers(self) -> None:
        """Have devices work out their nominal powers again, without a solve."""
        self._dss.Solution.InitSnap()
        self._dss.YMatrix.GetPCInjCurr()

    def solve(self, *, controls: bool) -> Complexes:
        """Solve without moving the clock, and return the node voltages."""
        solution = self._dss.Solution
        try:
            with self._translated():
                solution.InitSnap()
                (solution.SolveSnap if controls else solution.SolveNoControl)()
            volts = self.volts()
            if not (solution.Converged() and np.isfinite(volts).all()):
                raise ConvergenceError(
                    f"The power flow did not converge in {solution.MaxIterations()} iterations. "
                    "Check the model for loads or generation beyond what the network can carry."
                )
        except EngineError:
            self._forget_solution()
            raise
        return volts

    def step_controls(self) -> bool:
        """Let the controls act once on the present voltages; true when they have settled."""
        with self._translated():
            self._dss.Solution.CheckControls()
        return bool(self._dss.Solution.ControlActionsDone())

    def clear_control_queue(self) -> None:
        self._dss.CtrlQueue.ClearQueue()

    def finish_step(self) -> None:
        """Charge storage and update the controls' memory, as the end of a time step does."""
        with self._translated():
            self._dss.Solution.Cleanup()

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

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except opendssdirect.DSSException as error:
            number, message = error.args
            if number == _TOO_MANY_CONTROL_ITERATIONS:
                raise ConvergenceError(
                    "The model's controls did not settle. Raise `maxcontroliter` before the "
                    "script solves, or widen the bands of controls that hunt."
                ) from error
            raise EngineError(f"OpenDSS reports: {' '.join(message.split())}") from error


def new_engine(name: str, scratch_folder: Path) -> Engine:
    """An engine of its own, with no circuit, that writes its reports to `scratch_folder`."""
    engine = Engine()
    with contained():
        engine.command(f'set datapath="{scratch_folder}"')
    return engine


def _complex(values: Any) -> Complexes:
    """The engine gives pairs of floats, or complex arrays if its user has asked for them."""
    array = np.asarray(values).ravel(order="F")
    return array if np.iscomplexobj(array) else array.astype(float).view(complex)
