"""When a CapControl switches its bank."""

import math
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Ints
from dss_flexbound.core.model.controls import Action
from dss_flexbound.opendss.controls.sensing import (
    Edge,
    Properties,
    Reading,
    Sensors,
    Trigger,
    Ways,
    passing,
    unguardable,
)
from dss_flexbound.opendss.engines.engine import Engine

_PASSIVE = ("line", "transformer", "reactor", "capacitor")
_CURRENT_SWING = 0.05
_DEFAULT_POWER_FACTORS = (0.95, -0.95)
_ABOVE, _BELOW = 0, 1


def capacitor_triggers(engine: Engine, name: str, sensors: Sensors) -> list[Trigger]:
    """In the order in which they take precedence."""
    return _Switch(engine, name, sensors).triggers()


class _Switch:
    def __init__(self, engine: Engine, name: str, sensors: Sensors) -> None:
        self._engine, self._name, self._sensors = engine, name, sensors
        self._control = control = Properties(engine, name)
        bank = control.text("capacitor").removeprefix("capacitor.")
        self._bank = Properties(engine, f"Capacitor.{bank}")
        self._phases, self._steps = int(self._bank.number("phases")), engine.steps(bank)
        is_closed = all(engine.closed(f"Capacitor.{bank}")[: self._phases])
        self._lowest = lowest = -sum(self._steps) * is_closed
        self._element, self._terminal = control.text("element"), int(control.number("terminal")) - 1

        on_s, off_s = control.number("delay"), control.number("delayoff")
        count = len(self._steps)
        dead_s = control.number("deadtime") * (count == 1)  # A bank with steps has none.
        self._close = Action(1, on_s, on_s, dead_s, start=(lowest, lowest + count - 1))
        self._close_first = replace(self._close, start=(lowest, lowest))
        self._open = Action(-1, off_s, off_s, start=(lowest + 1, lowest + count))

    def triggers(self) -> list[Trigger]:
        control, element = self._control, self._element
        kind = control.text("type")
        if control.text("usermodel") or not kind.startswith(("c", "v", "k", "p", "t", "f")):
            raise unguardable(self._name, "a user's own model decides when it switches")
        overridden = control.flag("voltoverride") and not kind.startswith("v")
        if kind.startswith(("t", "f")) and not overridden:  # By the clock or by a shape.
            return []
        if not (element and Properties(self._engine, element).flag("enabled")):
            raise unguardable(self._name, "the element that it monitors is not in service")
        if kind.startswith(("c", "k", "p")) and element.partition(".")[0] not in _PASSIVE:
            raise unguardable(self._name, f"it measures the flow of {element}, not of a branch")
        self._wiring = self._engine.wiring(element)
        nodes = self._wiring.nodes[self._terminal]
        on, off = control.number("onsetting"), control.number("offsetting")
        if kind.startswith("v"):
            cases = self._by_voltage(nodes, self._close, on, off)
        elif kind.startswith("p"):
            cases = self._by_power_factor(on, off)
        elif kind.startswith("c"):
            cases = self._by_current(on, off)
        elif kind.startswith("k"):
            kvar = self._sensors.power(element, self._terminal, abs(on - off), 0.0, 1.0)
            cases = [(self._open, [(Edge(kvar, _BELOW, off),)])]
            cases += [(self._close, [(Edge(kvar, _ABOVE, on),)])]
        else:  # The clock undoes what the override did.
            cases = [(replace(self._open, start=(1, math.inf)), [()])]
            cases += [(replace(self._close, start=(-math.inf, -1)), [()])]
        if overridden:
            if bus_nodes := self._sensors.bus_nodes(control.text("vbus")):
                nodes = np.array(list(bus_nodes.values()))
            limits = control.number("vmin"), control.number("vmax")
            cases = self._by_voltage(nodes, self._close_first, *limits) + cases
        return [Trigger(action, edges) for action, ways in cases for edges in ways]

    def _by_voltage(
        self, nodes: Ints, close: Action, lower: float, upper: float
    ) -> list[tuple[Action, Ways]]:
        sensors = self._sensors
        rows = sensors.voltages(nodes) / self._control.number("ptratio")
        choice = self._control.text("ptphase")
        if choice.isdigit() and self._bank.text("conn").startswith(("d", "ll")):
            rows, choice = rows[[int(choice) - 1]] - rows[[int(choice) % self._phases]], "1"
        rows = rows[: self._wiring.phases]
        unit, count = max(sensors.sizes(rows).max(), 1.0), rows.shape[0]
        if choice.startswith("a"):
            readings = [sensors.blend(rows, np.full(count, 1 / count), unit)]
        else:
            readings = [sensors.magnitude(rows[[k]], unit) for k in _phases(choice, count)]
        highest = not choice.startswith("mi")
        return [
            (self._open, passing(readings, _ABOVE, upper, highest=highest)),
            (close, passing(readings, _BELOW, lower, highest=highest)),
        ]

    def _by_current(self, on: float, off: float) -> list[tuple[Action, Ways]]:
        """A magnitude rises both ways, and is below `off` only on a stretch in between.

        So the search for that stretch is led by a tangent to the circle, which stays passed.
        """
        sensors, wiring, choice = self._sensors, self._wiring, self._control.text("ctphase")
        # Given one phase, the engine reads the first terminal, whichever was asked for.
        terminal, ratio = 0 if choice.isdigit() else self._terminal, self._control.number("ctratio")
        rows = sensors.currents(wiring, terminal) / ratio
        phases = _phases(choice, rows.shape[0] if choice.isdigit() else self._phases)
        rows, turns = rows[phases], sensors.turns(sensors.voltages(wiring.nodes[terminal][phases]))
        unit = max(on, off, sensors.sizes(rows).max(), 1e-6) / _CURRENT_SWING
        unit = sensors.widened(unit, self._element, 1 / ratio)
        if choice.startswith("a") and len(phases) > 1:
            readings = sensors.sum_of_currents(rows / len(phases), turns, unit)
            tangents = dict.fromkeys(readings, sensors.linear(readings[0].row, unit))
        else:
            readings = [sensors.current(rows[[k]], turn, unit) for k, turn in enumerate(turns)]
            tangents = {
                reading: sensors.linear(self._across(reading, turn, off), unit)
                for reading, turn in zip(readings, turns, strict=True)
            }
        highest = not choice.startswith("mi")
        below = passing(readings, _BELOW, off, highest=highest)
        return [
            (self._open, [(Edge(tangents[way[0].reading], _BELOW, off), *way) for way in below]),
            (self._close, passing(readings, _ABOVE, on, highest=highest)),
        ]

    def _across(self, current: Reading, turn: complex, radius: float) -> csr_array:
        """The normal of the circle where a change of the active current alone would meet it."""
        now = current.present * self._sensors.turns(current.row)[0] / turn
        reactive = min(max(now.imag / max(radius, 1e-12), -1.0), 1.0)
        normal = complex(math.copysign(math.sqrt(1 - reactive**2), now.real), reactive)
        return current.row / (normal * turn)

    def _by_power_factor(self, on: float, off: float) -> list[tuple[Action, Ways]]:
        """A power factor is passed where the kvar pass a multiple of the kW, whichever way."""
        bank_kvar = sum(self._bank.numbers("kvar"))
        on_slope, off_slope = (
            math.copysign(math.tan(math.acos(max(abs(factor), 1e-3))), factor)
            for given, default in zip((on, off), _DEFAULT_POWER_FACTORS, strict=True)
            for factor in [given if abs(given) <= 1 else default]
        )

        def kvar_less(per_kw: float) -> Reading:
            return self._sensors.power(self._element, self._terminal, bank_kvar, -per_kw, 1.0)

        def beyond(slope: float, bound: int) -> Ways:
            readings = [kvar_less(per_kw) for per_kw in dict.fromkeys((slope, -slope))]
            return passing(readings, bound, 0.0, highest=slope < 0)

        kvar, lagging = kvar_less(0.0), beyond(on_slope, _ABOVE)
        further = replace(self._close, start=(self._lowest + 1, self._close.start[1]))
        shares = [(self._close_first, self._control.number("pctminkvar") / 100)]
        shares += [(further, 0.5 / len(self._steps))] * (len(self._steps) > 1)
        cases = [(self._open, beyond(off_slope, _BELOW))]
        for action, share in shares:
            ways = ((*way, Edge(kvar, _ABOVE, share * bank_kvar)) for way in lagging)
            cases += [(action, [tuple(sorted(way, key=lambda e: -e.room_pu)) for way in ways])]
        return cases


def _phases(choice: str, count: int) -> list[int]:
    """Those that a PTPhase or CTPhase takes in, from 0."""
    if choice.isdigit():
        return [int(choice) - 1 if int(choice) <= count else 0]
    return list(range(count))
