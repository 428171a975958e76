"""What a control can measure, as a function of the node voltages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.controls import Action
from dss_flexbound.opendss.engines.engine import Engine, Wiring
from dss_flexbound.opendss.network.layout import Layout
from dss_flexbound.opendss.positive_sequence import reported_scale
from dss_flexbound.opendss.syntax import is_yes, items, numbers

_POWER_SWING = 0.02
"""What the span of a power comes to, once scaled. Small, so that |1 + x| stays near 1 + Re x."""
_RATED_SWING, _MOST_WIDENING = 0.5, 50.0
"""A branch's rated flow is scaled to no more than this, unless the rating is far from its use."""


@dataclass(frozen=True, eq=False)
class Reading:
    """A measured quantity, in the control's own unit."""

    row: csr_array
    """The quantity is |row·V|; or, where `exact` is given, it changes by about Re(row·δV)."""
    present: float
    unit: float
    """How much of it counts as 1 pu."""
    exact: Callable[[Complexes], float] | None = None
    sensed: csr_array | None = None
    """A regulator's voltage before line-drop compensation."""
    reactive: "Reading | None" = None
    """Of a current's magnitude, which is at least roughly |row·V|: its reactive part."""

    @property
    def can_reverse(self) -> bool:
        return self.reactive is not None


@dataclass(frozen=True)
class Edge:
    """The condition that a reading is above (bound 0) or below (1) a value."""

    reading: Reading
    bound: int
    value: float

    @property
    def room_pu(self) -> float:
        """How far the reading is from meeting it; negative if it does."""
        room = self.value - self.reading.present
        return (-room if self.bound else room) / self.reading.unit


@dataclass(frozen=True)
class Trigger:
    """An action, and the conditions on which a control takes it: all of `edges` and `also`.

    Splits are sought that pass one edge, the lead. The edges after it may then be passed too.
    """

    action: Action
    edges: tuple[Edge, ...]
    also: tuple[Edge, ...] = ()
    is_step: bool = True
    """False if it changes the control's rules. A live range then stops short of the lead."""

    @property
    def applies(self) -> bool:
        """At the operating point's position."""
        return self.action.start[0] <= 0 <= self.action.start[1]

    @property
    def lead(self) -> Edge | None:
        """The first condition that is not met at the operating point, or else the closest."""
        every = (*self.edges, *self.also)
        furthest = max(every, key=lambda edge: edge.room_pu, default=None)
        return next((edge for edge in every if edge.room_pu > 0 and self.is_step), furthest)


Ways = list[tuple[Edge, ...]]
"""A condition that is met if all edges of any one entry are passed."""


def passing(readings: Sequence[Reading], bound: int, value: float, *, highest: bool) -> Ways:
    """That the highest of these readings, or the lowest, is beyond a value."""
    edges = sorted((Edge(each, bound, value) for each in readings), key=lambda edge: edge.room_pu)
    return [(edge,) for edge in edges] if highest != bound else [tuple(reversed(edges))]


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

    def __init__(self, engine: Engine, layout: Layout, volts: Complexes) -> None:
        self._engine = engine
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

    def turns(self, rows: csr_array) -> Complexes:
        """The unit phasors that point as these do now."""
        return np.exp(1j * np.angle(rows @ self._volts))

    def linear(self, row: csr_array, unit: float) -> Reading:
        """Re(row·V)."""

        def exact(volts: Complexes) -> float:
            return float((row @ volts)[0].real)

        return Reading(row, exact(self._volts), unit, exact)

    def current(self, row: csr_array, turn: complex, unit: float) -> Reading:
        """`turn` is that of its phase's voltage."""
        return replace(self.magnitude(row, unit), reactive=self.linear(1j / turn * row, unit))

    def sum_of_currents(self, rows: csr_array, turns: Complexes, unit: float) -> list[Reading]:
        """Readings, the highest of which is the sum of these currents' magnitudes.

        Each takes some of the currents to flow as now, and the others with their active parts
        reversed. `turns` are those of the phases' voltages.
        """
        now = self.turns(rows)
        ways = [[own, -own.conj() * turn**2] for own, turn in zip(now, turns, strict=True)]
        sums = csr_array(np.array(list(product(ways[0][:1], *ways[1:]))).conj()) @ rows

        def exact(k: int, volts: Complexes) -> float:
            sizes = np.abs(sums @ volts)
            return float(np.abs(rows @ volts).sum() if sizes.argmax() == k else sizes[k])

        reactive = self.linear(csr_array(1j / turns[None]) @ rows, unit)
        found = [self.magnitude(sums[[k]], unit) for k in range(sums.shape[0])]
        return [replace(r, exact=partial(exact, k), reactive=reactive) for k, r in enumerate(found)]

    def less_drop(
        self, voltage: csr_array, current: csr_array, ohms: float, unit: float
    ) -> list[Reading]:
        """|V| − ohms·|I|, with the current flowing as now, and with its active part reversed.

        The one that is nearer to the truth is exact.
        """
        turn, now = self.turns(voltage)[0], self.turns(current)[0]
        ways = np.array([now, -now.conjugate() * turn**2])

        def exact(k: int, volts: Complexes) -> float:
            along = ((amps := (current @ volts)[0]) / ways).real
            size = abs(amps) if along.argmax() == k else along[k]
            return float(abs((voltage @ volts)[0]) - ohms * size)

        rows = [voltage / turn - ohms * current / way for way in ways]
        return [
            Reading(row, exact(k, self._volts), unit, partial(exact, k))
            for k, row in enumerate(rows)
        ]

    def power(
        self, element: str, terminal: int, span_kva: float, per_kw: float, per_kvar: float
    ) -> Reading:
        """A mix of the kW and kvar into a terminal."""
        wiring, mix = self._engine.wiring(element), complex(per_kw, -per_kvar) / 1e3
        mix *= reported_scale(self._engine)
        voltages, currents = self.voltages(wiring.nodes[terminal]), self.currents(wiring, terminal)

        def exact(volts: Complexes) -> float:
            return float((mix * np.vdot(currents @ volts, voltages @ volts)).real)

        at_volts, at_amps = voltages @ self._volts, currents @ self._volts
        count = len(at_volts)
        own = slice(terminal * count, (terminal + 1) * count)
        weights = (mix * at_volts).conj() @ wiring.admittance[own]
        weights[own] += mix * at_amps.conj()
        row = self._rows(weights[None], wiring.nodes.ravel())
        span_kva /= reported_scale(self._engine)
        unit_kva = max(span_kva, abs(np.vdot(at_amps, at_volts)) / 4e3, 1.0) / _POWER_SWING
        kva_per_amp = self.sizes(self.voltages(wiring.nodes[0])).sum() / 1e3
        unit = 1e3 * abs(mix) * self.widened(unit_kva, element, kva_per_amp)
        return Reading(row, exact(self._volts), unit, exact)

    def widened(self, unit: float, element: str, per_amp: float) -> float:
        """A unit in which the flows that a branch can carry stay small, however low the setting."""
        rated = Properties(self._engine, element).number("normamps") * per_amp
        return min(max(unit, rated / _RATED_SWING), _MOST_WIDENING * unit)

    def _rows(self, block: Complexes, nodes: Ints) -> csr_array:
        columns = self._column[nodes]
        rows, kept = np.nonzero((block != 0) & (columns >= 0))
        shape = (len(block), len(self._volts))
        starts = np.searchsorted(rows, np.arange(len(block) + 1))
        matrix = csr_array((block[rows, kept], columns[kept], starts), shape=shape)
        matrix.sum_duplicates()
        return matrix
