"""When a RegControl moves its tap."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.model.controls import Action
from dss_flexbound.opendss.controls.direction import Direction, written_thresholds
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

_AT_END_PU = 1e-9
_LEVEL_PU = 2e-3
"""Phases this close may take turns under any split, so no range can stop short of that."""
_ABOVE, _BELOW = 0, 1
_TURN = Action(0, 0.0, 0.0)


def regulator_triggers(
    engine: Engine, name: str, sensors: Sensors, direction: Direction | None
) -> list[Trigger]:
    """In the order in which they take precedence. `direction` is that of a reversible one."""
    control = Properties(engine, name)
    transformer = Properties(engine, f"Transformer.{control.text('transformer')}")
    if control.number("maxtapchange") == 0 or not transformer.flag("enabled"):
        return []
    return _Regulator(engine, name, sensors).triggers(direction)


class _Regulator:
    def __init__(self, engine: Engine, name: str, sensors: Sensors) -> None:
        self._engine, self._name, self._sensors = engine, name, sensors
        self._control = control = Properties(engine, name)
        unit = control.text("transformer")
        transformer = Properties(engine, f"Transformer.{unit}")
        self._wiring = wiring = engine.wiring(f"Transformer.{unit}")
        self._terminal = terminal = int(control.number("winding")) - 1
        tapped = int(control.number("tapwinding"))
        self._direct = tapped == terminal + 1

        self._tap = engine.tap(unit, tapped)  # Also selects the winding for the next line.
        least, most, count = map(transformer.number, ("mintap", "maxtap", "numtaps"))
        self._starts = {
            1: (-math.inf, math.inf if self._tap < most - _AT_END_PU else -1),
            -1: (-math.inf if self._tap > least + _AT_END_PU else 1, math.inf),
        }
        """By the step, the positions from which it can be taken."""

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

    def triggers(self, direction: Direction | None) -> list[Trigger]:
        control = self._control
        cogen, is_remote = control.flag("cogen"), bool(control.text("bus"))
        sensed = self._remote() if is_remote else self._local
        # With a remote bus it never turns, but it does idle.
        if not (cogen or control.flag("reversible")) or (is_remote and not any(self._idles())):
            return self._by_voltage(sensed, "", [()])
        if direction is None:
            direction = self._as_written(is_remote)
        span_kw = abs(direction.reverse_kw) + abs(direction.forward_kw)
        unit = f"Transformer.{control.text('transformer')}"
        flow = self._sensors.power(unit, self._terminal, span_kw, -1.0, 0.0)
        if is_remote:
            return self._by_voltage(sensed, "", self._awake(flow, direction, -math.inf, math.inf))
        if not direction.is_reversed:
            turn = Trigger(_TURN, (Edge(flow, _BELOW, direction.reverse_kw),), is_step=False)
            awake = self._awake(flow, direction, direction.reverse_kw, math.inf)
            return [turn, *self._by_voltage(sensed, "", awake)]
        turn = Trigger(_TURN, (Edge(flow, _ABOVE, direction.forward_kw),), is_step=False)
        if control.flag("revneutral"):
            return [turn]
        awake = self._awake(flow, direction, -math.inf, direction.forward_kw)
        return [turn, *self._by_voltage(sensed, "rev", awake, turned=not cogen)]

    def _as_written(self, is_remote: bool) -> Direction:
        if not is_remote:
            raise unguardable(self._name, "its direction cannot be read while actions are queued")
        reverse_kw, forward_kw = written_thresholds(self._engine, self._name)
        if forward_kw is None:
            return Direction(False, -reverse_kw, reverse_kw)
        if reverse_kw > 0:
            reason = "beside fwdThreshold, a revThreshold above zero may stand for either sign"
            raise unguardable(self._name, reason)
        return Direction(False, reverse_kw, forward_kw)

    def _idles(self) -> tuple[bool, bool, bool]:
        """Whether the tap is locked under reverse flow, with no load, and under forward flow."""
        control = self._control
        try:
            back, rest, forth = map(control.flag, ("idlereverse", "idle", "idleforward"))
        except KeyError:  # Only EPRI's engine has them.
            return False, False, False
        reversible = control.flag("reversible")
        return back and reversible and not control.flag("revneutral"), rest, forth and reversible

    def _awake(self, flow: Reading, direction: Direction, least_kw: float, most_kw: float) -> Ways:
        """That the flow, which stays within these figures, is in a zone where it does not idle."""
        (back, rest, forth), low, high = self._idles(), direction.reverse_kw, direction.forward_kw
        ends = sorted({least_kw, most_kw, *(kw for kw in (low, high) if least_kw < kw < most_kw)})
        zones: list[list[float]] = []
        for start, end in pairwise(ends):
            in_rest = low <= start and end <= high
            if (back and end <= low) or (rest and in_rest) or (forth and start >= high):
                continue
            if zones and zones[-1][1] == start:
                zones[-1][1] = end
            else:
                zones.append([start, end])
        return [
            (Edge(flow, _ABOVE, start),) * (start > least_kw)
            + (Edge(flow, _BELOW, end),) * (end < most_kw)
            for start, end in zones
        ]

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

    def _by_voltage(
        self, sensed: csr_array, prefix: str, awake: Ways, *, turned: bool = False
    ) -> list[Trigger]:
        """`prefix` picks the settings. `turned` means that it regulates the source side.

        Its band then moves with its tap, so a step counts as a change of its rules.
        """
        control, sensors = self._control, self._sensors
        target, width = control.number(f"{prefix}vreg"), control.number(f"{prefix}band")
        half, scale = max(width / 2, self._half_step), self._tap if turned else 1.0
        boost = 1 if self._direct and not turned else -1
        choice, sizes = control.text("ptphase"), sensors.sizes(sensed)
        sign = {"max": 1.0, "min": -1.0}.get(choice[:3], 0.0)
        phase = int(np.argmax(sign * sizes)) if sign else int(choice) - 1
        phase = phase if phase < len(sizes) else 0
        phases = sorted(range(len(sizes)), key=lambda k: k != phase) if sign else [phase]
        readings = {k: self._compensated(sensed, k, prefix) for k in phases}

        found, below_limit = [], tuple[Edge, ...]()
        if (limit := control.number("vlimit")) > 0:  # It overrules the band, and any idling.
            watched = [0] if control.text("bus") else [phase] if sign < 0 else phases
            local = [sensors.magnitude(self._local[[k]], self._unit) for k in watched]
            buck = self._action(-boost, limit)
            ways = passing(local, _ABOVE, limit + self._half_step, highest=True)
            found += [Trigger(buck, way, is_step=not turned) for way in ways]
            (below_limit,) = passing(local, _BELOW, limit, highest=True)

        leads = {
            k: Edge(
                sensors.blend(sensed[[k, phase]], np.array([sign, -sign]), self._unit), _ABOVE, 0.0
            )
            for k in phases[1:]
            if self._compensates()
        }
        for bound, side in ((_ABOVE, 1), (_BELOW, -1)):
            action, edge = self._action(-side * boost, target), scale * (target + side * half)
            if not self._compensates():
                ways = passing([readings[k][0] for k in phases], bound, edge, highest=sign >= 0)
            else:  # Another phase counts only once its plain voltage is beyond this one's.
                highest = control.number("rev_z" if prefix else "ldc_z") < 0
                ways = passing(readings[phase], bound, edge, highest=highest)
                for k, lead in leads.items():
                    own = passing(readings[k], bound, edge, highest=highest)
                    if lead.room_pu < max(min(way[0].room_pu for way in own), _LEVEL_PU):
                        ways += [(*way, lead) for way in own]
                    else:
                        found.append(Trigger(_TURN, (lead,), is_step=False))
            found += [
                Trigger(action, (*way, *zone), below_limit, is_step=not turned)
                for way in ways
                for zone in awake
            ]
        return found

    def _action(self, step: int, target: float) -> Action:
        """Inverse time goes by the forward settings, whichever way it looks."""
        control = self._control
        delays_s = control.number("delay"), control.number("tapdelay")
        most = int(control.number("maxtapchange"))
        action = Action(step, *delays_s, 0.0, self._starts[step], most, target)
        if not control.flag("inversetime"):
            return action
        return replace(action, inverse=(control.number("vreg"), control.number("band") / 2))

    def _compensates(self) -> bool:
        """The forward settings switch compensation on for both directions."""
        control = self._control
        return not control.text("bus") and any(map(control.number, ("r", "x", "ldc_z")))

    def _compensated(self, sensed: csr_array, phase: int, prefix: str) -> list[Reading]:
        """One reading; or with a drop of Z·|I|, one for each way that the current may flow."""
        control, sensors, row = self._control, self._sensors, sensed[[phase]]
        if not self._compensates():
            return [replace(sensors.magnitude(row, self._unit), sensed=row)]
        amps = sensors.currents(self._wiring, self._terminal)[[phase]] / control.number("ctprim")
        if not control.number("ldc_z"):
            drop = complex(control.number(f"{prefix}r"), control.number(f"{prefix}x")) * amps
            return [replace(sensors.magnitude(row + drop, self._unit), sensed=row)]
        ohms = control.number("rev_z" if prefix else "ldc_z")
        both = sensors.less_drop(row, amps, ohms, self._unit)
        return [replace(each, sensed=row) for each in both]
