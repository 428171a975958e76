"""Where a CapControl leaves its bank alone."""

import math

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Ints
from dss_flexbound.opendss.controls.sensing import Band, Properties, Sensors, unguardable
from dss_flexbound.opendss.engines.engine import Engine

_PASSIVE = ("line", "transformer", "reactor", "capacitor")
_CURRENT_SWING = 0.05
_DEFAULT_POWER_FACTORS = (0.95, -0.95)


def capacitor_bands(engine: Engine, name: str, sensors: Sensors) -> list[Band]:
    return _Switch(engine, name, sensors).bands()


class _Switch:
    def __init__(self, engine: Engine, name: str, sensors: Sensors) -> None:
        self._engine, self._name, self._sensors = engine, name, sensors
        self._control = control = Properties(engine, name)
        bank = control.text("capacitor").removeprefix("capacitor.")
        self._bank = Properties(engine, f"Capacitor.{bank}")
        self._steps = engine.steps(bank)
        self._can_open = all(engine.closed(f"Capacitor.{bank}")[: int(self._bank.number("phases"))])
        self._can_close = not (self._can_open and self._steps[-1])
        self._terminal = int(control.number("terminal")) - 1

    def bands(self) -> list[Band]:
        control = self._control
        kind, element = control.text("type"), control.text("element")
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
        bands = []
        if kind.startswith("v"):
            lower = on if self._can_close else -math.inf
            bands = self._by_voltage(nodes, lower, off if self._can_open else math.inf)
        elif kind.startswith("p"):
            bands = self._by_power_factor(on, off)
        elif kind.startswith(("c", "k")):
            bands = self._by_flow(kind, on, off)
        return bands + self._override(nodes) if overridden else bands

    def _override(self, nodes: Ints) -> list[Band]:
        control = self._control
        if bus_nodes := self._sensors.bus_nodes(control.text("vbus")):
            nodes = np.array(list(bus_nodes.values()))
        if self._can_open:
            return self._by_voltage(nodes, -math.inf, control.number("vmax"))
        return self._by_voltage(nodes, control.number("vmin"), math.inf)

    def _by_voltage(self, nodes: Ints, lower: float, upper: float) -> list[Band]:
        rows = self._sensors.voltages(nodes) / self._control.number("ptratio")
        choice = self._control.text("ptphase")
        if choice.isdigit() and self._bank.text("conn").startswith(("d", "ll")):
            following = int(choice) % int(self._bank.number("phases"))
            rows, choice = rows[[int(choice) - 1]] - rows[[following]], "1"
        rows = rows[: self._wiring.phases]
        unit = max(self._sensors.sizes(rows).max(), 1.0)
        return self._of_phases(rows, choice, unit, lower, upper)

    def _by_flow(self, kind: str, on: float, off: float) -> list[Band]:
        sensors, wiring = self._sensors, self._wiring
        lower = off if self._can_open else -math.inf
        upper = on if self._can_close else math.inf
        if kind.startswith("k"):
            kvar = sensors.power(wiring, self._terminal, abs(on - off), per_kvar=1.0)
            return [Band(kvar, lower, upper)]
        choice = self._control.text("ctphase")
        # Given one phase, the engine reads the first terminal, whichever was asked for.
        rows = sensors.currents(wiring, 0 if choice.isdigit() else self._terminal)
        if not choice.isdigit():
            rows = rows[: int(self._bank.number("phases"))]
        rows = rows / self._control.number("ctratio")
        unit = max(on, off, sensors.sizes(rows).max(), 1e-6) / _CURRENT_SWING
        return self._of_phases(rows, choice, unit, lower, upper)

    def _by_power_factor(self, on: float, off: float) -> list[Band]:
        """A power factor is passed where the kvar pass a multiple of the kW."""
        bank_kvar = sum(self._bank.numbers("kvar"))
        on_slope, off_slope = (
            math.copysign(math.tan(math.acos(abs(factor))), factor)
            for given, default in zip((on, off), _DEFAULT_POWER_FACTORS, strict=True)
            for factor in [given if abs(given) <= 1 else default]
        )

        def kvar_beyond(slope: float, lower: float = -math.inf, upper: float = math.inf) -> Band:
            reading = self._sensors.power(
                self._wiring, self._terminal, bank_kvar, per_kw=-slope, per_kvar=1, either_way=True
            )
            return Band(reading, lower, upper)

        bands = [kvar_beyond(off_slope, lower=0.0)] if self._can_open else []
        if self._can_close:
            share = self._control.number("pctminkvar") / 100
            least_kvar = bank_kvar * (0.5 / len(self._steps) if self._can_open else share)
            # It closes only if both are passed, so one is enough to guard.
            either = kvar_beyond(on_slope, upper=0.0), kvar_beyond(0.0, upper=least_kvar)
            bands.append(max(either, key=lambda band: band.room_pu))
        return bands

    def _of_phases(
        self, rows: csr_array, choice: str, unit: float, lower: float, upper: float
    ) -> list[Band]:
        sensors, count = self._sensors, rows.shape[0]
        if choice.isdigit():
            phase = int(choice) - 1 if int(choice) <= count else 0
            return [Band(sensors.magnitude(rows[[phase]], unit), lower, upper)]
        if choice.startswith("a"):
            return [Band(sensors.blend(rows, np.full(count, 1 / count), unit), lower, upper)]
        readings = [sensors.magnitude(rows[[phase]], unit) for phase in range(count)]
        highest = choice.startswith("ma")
        first, *others = sorted(readings, key=lambda each: each.present, reverse=highest)
        sides = (-math.inf, upper) if highest else (lower, math.inf)
        return [Band(first, lower, upper), *(Band(each, *sides) for each in others)]
