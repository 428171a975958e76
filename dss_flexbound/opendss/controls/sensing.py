"""What a control can measure, as a function of the node voltages."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.core.errors import InputError
from dss_flexbound.opendss.engines.engine import Engine, Wiring
from dss_flexbound.opendss.network.layout import Layout
from dss_flexbound.opendss.syntax import is_yes, items, numbers

_POWER_SWING = 0.02
"""What the span of a power comes to, once scaled. Small, so that |1 + x| stays near 1 + Re x."""


@dataclass(frozen=True)
class Reading:
    """A measured quantity, in the control's own unit."""

    row: csr_array
    """The quantity is |row·V|; or, where `exact` is given, it changes by about Re(row·δV)."""
    present: float
    unit: float
    """How much of it counts as 1 pu."""
    exact: Callable[[Complexes], float] | None = None


@dataclass(frozen=True)
class Band:
    """The values of a reading at which its control rests."""

    reading: Reading
    lower: float = -math.inf
    upper: float = math.inf
    centre: float = math.nan
    """What a regulator aims at."""
    sensed: csr_array | None = None
    """A regulator's voltage before line-drop compensation."""
    is_step: bool = True
    """Whether leaving it moves the control by steps, and does not change its rules."""

    @property
    def room_pu(self) -> float:
        """To the nearer edge; negative outside."""
        present = self.reading.present
        return min(present - self.lower, self.upper - present) / self.reading.unit


def unguardable(control: str, reason: str) -> InputError:
    return InputError(
        f"Live controls cannot be promised for {control}, because {reason}. "
        "Disable that control in the model, or solve with frozen controls."
    )


class Properties:
    """Of one element, as the engine reports them."""

    def __init__(self, engine: Engine, element: str) -> None:
        self._engine, self._element = engine, element

    def text(self, name: str) -> str:
        return self._engine.properties(self._element, name)[0].strip().lower()

    def words(self, name: str) -> list[str]:
        return items(self.text(name))

    def numbers(self, name: str) -> list[float]:
        return numbers(self.text(name))

    def flag(self, name: str) -> bool:
        return is_yes(self.text(name))

    def number(self, name: str) -> float:
        try:
            return float(self.text(name) or 0)
        except ValueError:
            reason = f"the engine reports its {name} as {self.text(name)!r}, not as a number"
            raise unguardable(self._element, reason) from None


class Sensors:
    """Makes readings at one operating point. Phasors are sparse rows over the energised nodes."""

    def __init__(self, layout: Layout, volts: Complexes) -> None:
        self._volts, self._names = volts, layout.engine_names
        self._column = layout.renumbered

    def bus_nodes(self, bus: str) -> dict[str, int]:
        """The engine's nodes of a bus, by their number as text."""
        if not bus:
            return {}
        start = f"{bus}."
        return {n.removeprefix(start): i for i, n in enumerate(self._names) if n.startswith(start)}

    def voltages(self, nodes: Ints) -> csr_array:
        return self._rows(np.eye(len(nodes), dtype=complex), nodes)

    def currents(self, wiring: Wiring, terminal: int) -> csr_array:
        """Into each conductor of a terminal, which is counted from 0."""
        count = wiring.nodes.shape[1]
        block = wiring.admittance[terminal * count : (terminal + 1) * count]
        return self._rows(block, wiring.nodes.ravel())

    def sizes(self, rows: csr_array) -> Floats:
        return np.abs(rows @ self._volts)

    def magnitude(self, row: csr_array, unit: float) -> Reading:
        return Reading(row, float(self.sizes(row)[0]), unit)

    def blend(self, rows: csr_array, weights: Floats, unit: float) -> Reading:
        """A weighted sum of magnitudes."""

        def exact(volts: Complexes) -> float:
            return float(weights @ np.abs(rows @ volts))

        turned = weights * np.exp(-1j * np.angle(rows @ self._volts))
        return Reading(csr_array(turned[None]) @ rows, exact(self._volts), unit, exact)

    def power(
        self,
        wiring: Wiring,
        terminal: int,
        span_kva: float,
        *,
        per_kw: float = 0.0,
        per_kvar: float = 0.0,
        either_way: bool = False,
    ) -> Reading:
        """A mix of the kW and kvar into a terminal; `either_way` drops the sign of the kW."""
        voltages, currents = self.voltages(wiring.nodes[terminal]), self.currents(wiring, terminal)

        def exact(volts: Complexes) -> float:
            kva = np.vdot(currents @ volts, voltages @ volts) / 1e3
            return float(per_kw * (abs(kva.real) if either_way else kva.real) + per_kvar * kva.imag)

        at_volts, at_amps = voltages @ self._volts, currents @ self._volts
        kva = np.vdot(at_amps, at_volts) / 1e3
        mix = complex(-per_kw if either_way and kva.real < 0 else per_kw, -per_kvar) / 1e3
        count = len(at_volts)
        own = slice(terminal * count, (terminal + 1) * count)
        weights = (mix * at_volts).conj() @ wiring.admittance[own]
        weights[own] += mix * at_amps.conj()
        row = self._rows(weights[None], wiring.nodes.ravel())
        unit = 1e3 * abs(mix) * max(span_kva, abs(kva) / 4, 1.0) / _POWER_SWING
        return Reading(row, exact(self._volts), unit, exact)

    def _rows(self, block: Complexes, nodes: Ints) -> csr_array:
        columns = self._column[nodes]
        rows, kept = np.nonzero((block != 0) & (columns >= 0))
        shape = (len(block), len(self._volts))
        starts = np.searchsorted(rows, np.arange(len(block) + 1))
        matrix = csr_array((block[rows, kept], columns[kept], starts), shape=shape)
        matrix.sum_duplicates()
        return matrix
