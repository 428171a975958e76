"""What the rest of the package may ask of OpenDSS, whichever library runs it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.core.errors import ConvergenceError, EngineError
from dss_flexbound.core.settings.options import EngineName
from dss_flexbound.opendss.syntax import array, edit_command, is_yes

Properties = dict[str, tuple[str, ...]]
"""Names in lower case, by kind of element."""

TOO_MANY_CONTROL_ITERATIONS = 485
_ABSURD_VOLTS = 1e9
"""EPRI's engine can call a solution converged that has run away, or is NaN."""


class Terminal(NamedTuple):
    """The first terminal of an element."""

    phases: int
    nodes: list[int]
    """Of each conductor, as a position in `Engine.node_names`; −1 is ground."""
    closed: list[bool]


@dataclass(frozen=True)
class Wiring:
    """All terminals of an element."""

    phases: int
    nodes: Ints
    """By terminal and conductor, numbered as in `Terminal`."""
    admittance: Complexes
    """From the voltages of those conductors to the currents into them."""


@dataclass(frozen=True)
class Wirings:
    """Those of all enabled elements of a kind, end to end."""

    names: list[str]
    phases: Ints
    conductors: Ints
    """Of one terminal."""
    sizes: Ints
    """The conductors of all terminals."""
    nodes: Ints
    admittance: Complexes
    """Each matrix column by column."""


class Engine(ABC):
    """One OpenDSS instance.

    Elements are addressed by full name ("Load.a"), or in bulk by kind and 1-based position.
    Members are named as in the classic COM interface.
    """

    name: EngineName

    def command(self, text: str) -> str:
        """Send one command and return its answer. Raises `EngineError` if it fails."""
        return self.commands([text])

    @abstractmethod
    def commands(self, texts: Iterable[str]) -> str:
        """One at a time, up to the first that fails. It prints nothing and keeps the directory."""

    @abstractmethod
    def versions(self) -> dict[str, str]: ...

    @abstractmethod
    def data_path(self) -> str: ...

    @abstractmethod
    def circuit(self) -> str | None: ...

    @abstractmethod
    def setting(self, name: str) -> Any:
        """A member of the Solution interface."""

    @abstractmethod
    def configure(self, **settings: float) -> None: ...

    @abstractmethod
    def options(self) -> list[str]:
        """The names that `Set` takes, in lower case."""

    @abstractmethod
    def classes(self) -> dict[str, list[str]]:
        """All that the engine has; with their properties in lower case, if they have an object."""

    @abstractmethod
    def objects(self, kind: str) -> list[str]:
        """The full names of all in a class, enabled or not; also of shapes, curves and codes."""

    @abstractmethod
    def elements(self, kind: str) -> dict[str, int]:
        """The enabled elements of a kind, with their positions."""

    @abstractmethod
    def properties(self, element: str, *names: str) -> list[str]: ...

    def numbers(self, kind: str, elements: dict[str, int], *names: str) -> Floats:
        """A row for each property, of these elements with their positions. Yes and delta are 1."""
        rows = [list(map(_number, self.properties(element, *names))) for element in elements]
        return np.array(rows, dtype=float).reshape(-1, len(names)).T

    def fingerprint(
        self, devices: Properties, branches: Properties, tapped: set[str]
    ) -> list[object] | None:
        """What changes with any of these properties, or None if the engine has no quick way.

        It also changes with the bases, with the elements' names and wiring, and with the
        admittance of any branch but the `tapped` ones, which are named in lower case.
        """
        return None

    @abstractmethod
    def given(self, element: str) -> set[str]:
        """The properties that were written and still count, in lower case; all, if unknown."""

    def holds_zero_kvar(self, position: int, element: str) -> bool:
        """Whether a PV system without output follows `kvar=0`, and not its power factor."""
        return "pf" not in self.given(element)

    @abstractmethod
    def edit(self, element: str, name: str, value: object) -> None: ...

    def expect_edits(self) -> None:  # noqa: B027
        """Forget what is known of elements, because something else may have changed them."""

    @abstractmethod
    def enable(self, element: str, enabled: bool) -> None: ...

    @abstractmethod
    def terminal(self, element: str) -> Terminal: ...

    @abstractmethod
    def wiring(self, element: str) -> Wiring: ...

    def wirings(self, kind: str) -> Wirings:
        found = {name: self.wiring(name) for name in self.elements(kind)}
        counts = [(each.phases, each.nodes.shape[1], each.nodes.size) for each in found.values()]
        phases, conductors, sizes = np.array(counts, dtype=int).reshape(-1, 3).T
        nodes = np.concatenate([sizes[:0], *(each.nodes.ravel() for each in found.values())])
        matrices = (each.admittance.ravel(order="F") for each in found.values())
        admittance = np.concatenate([np.zeros(0, dtype=complex), *matrices])
        return Wirings(list(found), phases, conductors, sizes, nodes, admittance)

    def terminals(self, kind: str, elements: dict[str, int]) -> list[Terminal]:
        """Of these devices, which have one each."""
        return [self.terminal(name) for name in elements]

    @abstractmethod
    def closed(self, element: str) -> list[bool]:
        """Of each conductor of the first terminal."""

    @abstractmethod
    def switch(self, element: str, closed: list[bool]) -> None: ...

    @abstractmethod
    def tap(self, transformer: str, winding: int) -> float: ...

    @abstractmethod
    def set_tap(self, transformer: str, winding: int, tap_pu: float) -> None: ...

    @abstractmethod
    def steps(self, capacitor: str) -> list[int]: ...

    def set_steps(self, capacitor: str, states: list[int]) -> None:
        """By a command, since `edit` takes no array in opendssdirect."""
        self.command(edit_command(f"Capacitor.{capacitor}", {"States": array(states)}))

    @abstractmethod
    def drawn_kva(self, element: str) -> complex: ...

    @abstractmethod
    def amps(self, element: str) -> Complexes:
        """Into each conductor, terminal after terminal."""

    @abstractmethod
    def read(self, kind: str, positions: Iterable[int], member: str) -> list[Any]:
        """A member of the kind's interface, for each element."""

    @abstractmethod
    def write(self, kind: str, positions: Ints, **columns: Any) -> None:
        """Set members of the kind's interface, in the order given."""

    @abstractmethod
    def variable(self, kind: str, positions: Iterable[int], number: int) -> Floats:
        """A state variable of each element."""

    @abstractmethod
    def primitives(self, kind: str, positions: Iterable[int]) -> Complexes:
        """The elements' own admittance matrices, column by column and end to end."""

    @abstractmethod
    def shapes_in_kw(self) -> set[str]:
        """The load shapes that hold powers and not multipliers."""

    @abstractmethod
    def node_names(self) -> list[str]:
        """In the order of the admittance matrix."""

    @abstractmethod
    def base_volts(self) -> dict[str, float]:
        """Of each bus, line to neutral; 0 where it has none."""

    @abstractmethod
    def coordinates(self) -> dict[str, tuple[float, float]]:
        """Of the buses that have any."""

    def volts(self) -> Complexes:
        return self._memory().copy()

    def set_volts(self, volts: Complexes) -> None:
        """What the engine reports from now on, and where its next solve starts."""
        self._memory()[:] = volts

    @abstractmethod
    def admittance(self) -> csr_array:
        """Y, built afresh so that each device is in it at its present nominal power."""

    @abstractmethod
    def _total_va(self) -> complex:
        """What OpenDSS's sources give at their first terminals."""

    def source_va(self) -> complex:
        """Drawn from the sources. OpenDSS also counts what only passes through a GICsource."""
        passing_va = 0j
        for name in self.elements("GICsource"):
            nodes = self.wiring(name).nodes[0]
            passing_va += np.append(self.volts(), 0)[nodes] @ self.amps(name)[: len(nodes)].conj()
        return self._total_va() + passing_va

    @abstractmethod
    def refresh_powers(self) -> None:
        """Have devices work out their nominal powers again, without a solve."""

    def solve(self, *, controls: bool) -> Complexes:
        """Solve without moving the clock, and return the node voltages."""
        try:
            self._solve(controls)
            volts = self.volts()
            if not (self.setting("Converged") and (np.abs(volts) < _ABSURD_VOLTS).all()):
                raise ConvergenceError(
                    f"The power flow did not converge in {self.setting('MaxIterations')} "
                    "iterations. Check the model for loads or generation beyond what the network "
                    "can carry."
                )
        except EngineError:
            self._forget_solution()
            raise
        return volts

    @abstractmethod
    def step_controls(self) -> bool:
        """Let the controls act once on the present voltages; true when they have settled."""

    @abstractmethod
    def clear_control_queue(self) -> None: ...

    @abstractmethod
    def queued_actions(self) -> int: ...

    @abstractmethod
    def reset_controls(self) -> None:
        """Have regulators and capacitor controls drop what they meant to do. Banks may switch."""

    @abstractmethod
    def finish_step(self) -> None:
        """Charge storage and update the controls' memory, as the end of a time step does."""

    @abstractmethod
    def _memory(self) -> Complexes:
        """The node voltages. The engine moves them when it lists its buses, so never keep it."""

    @abstractmethod
    def _solve(self, controls: bool) -> None: ...

    @abstractmethod
    def _forget_solution(self) -> None:
        """Let the next solve start afresh after a failure."""


def _number(text: str) -> float:
    return float(is_yes(text) or text == "delta") if text[:1].isalpha() else float(text)


def reported(number: int, message: str) -> EngineError:
    """Our error for one of the engine's."""
    if number == TOO_MANY_CONTROL_ITERATIONS:
        return ConvergenceError(
            "The model's controls did not settle. Raise `maxcontroliter` before the "
            "script solves, or widen the bands of controls that hunt."
        )
    return EngineError(f"OpenDSS reports: {' '.join(message.split())}")
