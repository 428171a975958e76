"""Where a RegControl leaves its tap alone."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dss_flexbound.opendss.controls.sensing import Band, Properties, Reading, Sensors
from dss_flexbound.opendss.engines.engine import Engine

_AT_END_PU = 1e-9


def regulator_bands(engine: Engine, name: str, sensors: Sensors) -> list[Band]:
    control = Properties(engine, name)
    if control.number("maxtapchange") == 0:
        return []
    return _Regulator(engine, name, sensors).bands()


class _Regulator:
    def __init__(self, engine: Engine, name: str, sensors: Sensors) -> None:
        self._sensors = sensors
        self._control = control = Properties(engine, name)
        unit = control.text("transformer")
        transformer = Properties(engine, f"Transformer.{unit}")
        self._in_service = transformer.flag("enabled")
        if not self._in_service:
            return
        self._wiring = wiring = engine.wiring(f"Transformer.{unit}")
        self._terminal = terminal = int(control.number("winding")) - 1
        tapped = int(control.number("tapwinding"))
        self._direct = tapped == terminal + 1

        self._tap = engine.tap(unit, tapped)  # Also selects the winding for the next line.
        least, most, count = map(transformer.number, ("mintap", "maxtap", "numtaps"))
        self._can_raise = self._tap < most - _AT_END_PU
        self._can_lower = self._tap > least + _AT_END_PU

        delta = [word.startswith(("d", "ll")) for word in transformer.words("conns")]
        kvs = transformer.numbers("kvs")
        self._delta, phases = delta[terminal], wiring.phases
        self._ratio = control.number("ptratio")
        base_volts = 1e3 * kvs[terminal] / (1 if self._delta or phases == 1 else math.sqrt(3))
        self._unit = base_volts / self._ratio
        # A smaller error rounds to no step at all.
        self._half_step = self._unit * (most - least) / max(count, 1) / 2

        ends = sensors.voltages(wiring.nodes[terminal])
        others = np.full(phases, phases)
        if self._delta and phases > 1:
            leads = transformer.text("leadlag").startswith(("le", "e"))
            backwards = delta[0] != delta[1] and delta[int(kvs[0] < kvs[1])] != leads
            others = (np.arange(phases) + (-1 if backwards else 1)) % max(phases, 3)
            others = np.where((phases == 2) & backwards & (others == 2), 1, others)
        self._local = (ends[:phases] - ends[others]) / self._ratio

    def bands(self) -> list[Band]:
        if not self._in_service:
            return []
        control = self._control
        if control.text("bus"):
            return self._voltage_bands(self._remote(), "")
        cogen = control.flag("cogen")
        if not (cogen or control.flag("reversible")):
            return self._voltage_bands(self._local, "")
        threshold = control.number("revthreshold")
        flow = self._sensors.power(self._wiring, self._terminal, 2 * threshold, per_kw=-1.0)
        forward = [
            Band(flow, lower=-threshold, is_step=False),
            *self._voltage_bands(self._local, ""),
        ]
        reverse = [Band(flow, upper=threshold, is_step=False)]
        if not control.flag("revneutral"):
            reverse += self._voltage_bands(self._local, "rev", turned=not cogen)
        # The engine does not tell which way it looks, so guard each that fits the present state.
        modes = [mode for mode in (forward, reverse) if mode[0].room_pu >= 0]
        resting = [mode for mode in modes if all(band.room_pu >= 0 for band in mode)]
        return [band for mode in resting or modes for band in mode]

    def _remote(self) -> csr_array:
        control = self._control
        bus, *numbers = control.text("bus").split(".")
        nodes = self._sensors.bus_nodes(bus)
        first, second = [*numbers, *("1", "0")[len(numbers) :]][:2]
        ends = self._sensors.voltages(np.array([nodes.get(first, -1), nodes.get(second, -1)]))
        row = ends[:1] - ends[1:] if self._delta else ends[:1]
        # `ptratio` also sets the remote ratio, and EPRI's engine then still reports the old one.
        volts, target = self._sensors.sizes(row)[0], control.number("vreg")
        ratios = (control.number("remoteptratio") or self._ratio, self._ratio)
        stale = ratios[0] == 60 and abs(volts / ratios[1] - target) < abs(volts / 60 - target)
        return row / ratios[int(stale)]

    def _voltage_bands(self, sensed: csr_array, prefix: str, *, turned: bool = False) -> list[Band]:
        """`prefix` picks the settings; `turned` means that it regulates the source side."""
        control, sensors = self._control, self._sensors
        target, width = control.number(f"{prefix}vreg"), control.number(f"{prefix}band")
        half, scale = max(width / 2, self._half_step), self._tap if turned else 1.0
        boosts, bucks = self._can_raise, self._can_lower
        if turned or not self._direct:
            boosts, bucks = bucks, boosts
        lower = scale * (target - half) if boosts else -math.inf
        upper = scale * (target + half) if bucks else math.inf

        choice, sizes = control.text("ptphase"), sensors.sizes(sensed)
        sign = {"max": 1.0, "min": -1.0}.get(choice[:3], 0.0)
        phase = int(np.argmax(sign * sizes)) if sign else int(choice) - 1
        phase = phase if phase < len(sizes) else 0
        phases = range(len(sizes)) if sign else [phase]
        bands = {
            k: Band(
                self._compensated(sensed, k, prefix),
                lower,
                upper,
                scale * target,
                sensed[[k]],
                not turned,
            )
            for k in phases
        }
        for other in set(phases) - {phase}:
            if not self._compensates():  # It counts only once it is beyond the present one.
                low, high = (-math.inf, upper) if sign > 0 else (lower, math.inf)
                bands[other] = replace(bands[other], lower=low, upper=high)
                continue
            lead = sensors.blend(sensed[[phase, other]], np.array([sign, -sign]), self._unit)
            bands[other] = max(
                bands[other], Band(lead, lower=0.0, is_step=False), key=lambda b: b.room_pu
            )

        limit = control.number("vlimit")
        if limit <= 0:
            return list(bands.values())
        top = limit + self._half_step if bucks else math.inf
        watched = [0] if control.text("bus") else [phase] if sign < 0 else phases
        local = {k: sensors.magnitude(self._local[[k]], self._unit) for k in watched}
        caps = [Band(reading, upper=top, is_step=False) for reading in local.values()]
        highest = max(local.values(), key=lambda reading: reading.present)
        if highest.present > limit and bands[phase].room_pu < 0:  # The limit overrules the band.
            return [Band(highest, lower=limit, is_step=False), *caps]
        return [*bands.values(), *caps]

    def _compensates(self) -> bool:
        """The forward settings switch compensation on for both directions."""
        control = self._control
        return not control.text("bus") and any(map(control.number, ("r", "x", "ldc_z")))

    def _compensated(self, sensed: csr_array, phase: int, prefix: str) -> Reading:
        control, sensors, row = self._control, self._sensors, sensed[[phase]]
        if self._compensates():
            amps = sensors.currents(self._wiring, self._terminal)[[phase]]
            amps = amps / control.number("ctprim")
            if control.number("ldc_z"):
                weights = np.array([1.0, -control.number("rev_z" if prefix else "ldc_z")])
                both = sparse.vstack([row, amps], "csr")
                return sensors.blend(both, weights, self._unit)
            row = row + complex(control.number(f"{prefix}r"), control.number(f"{prefix}x")) * amps
        return sensors.magnitude(row, self._unit)
