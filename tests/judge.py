"""Judges a range by every corner of the splits with every corner of the errors, in plain OpenDSS.

It shares no code with the product, and works the promised limits out for itself. Voltages are in
pu, and a current at its rating counts as 0.05, so that one tolerance serves both. Unbalance is the
ratio |V2|/|V1| itself. The boundary is 1 plus its kvar over the devices' ratings together.
"""

import math
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product

import numpy as np
from corners import Corner, Flow, error_corners, just_tripping, split_corners
from plain_circuit import RATED, Circuit, NoSteadyState, positions_of
from standard_curves import STANDARDS, standard_powers

TOLERANCE = 1e-4
CLEARLY = 1e-3
TAKEN_SHARE = 2.5e-3
"""What the steepest volt-watt curve takes back within `TOLERANCE`."""
_JUST_PAST = 1e-7
_OVERSHOOT = 0.01


@dataclass(frozen=True)
class Excess:
    amount: float
    """Negative inside the limits."""
    name: str
    where: str

    def __str__(self):
        return f"{self.name} by {self.amount:.5f} {self.where}"


class Judge:
    """One feeder under one set of `Options`. It works out the inverters' kvar from the setpoints.

    The devices are loads, then PV, then generators, then storage.
    """

    _circuit_of = Circuit
    _stopped_kw = 0.0
    """What is asked of an inverter that has too little sun to run."""

    def __init__(self, feeder, options, rest_kw=()):
        self.feeder, self.options = feeder, options
        self.circuit = circuit = self._circuit_of(feeder, options, rest_kw)
        self._sides = []
        """The flows on the other sides of any jumps across which OpenDSS has cycled."""
        self.taken_share, self._is_rising = 0.0, False
        """The most of its kVA that an inverter's curves have taken back, other than in a fall."""
        self.devices = [each.name for each in (*feeder.loads, *feeder.inverters)]
        self._first_pv = len(feeder.loads)
        self.own_settings = [
            ("pf", math.copysign(math.tan(math.acos(abs(pv.pf))), pv.pf))
            if getattr(pv, "kvar", None) is None
            else ("q", pv.kvar)
            for pv in feeder.inverters
        ]
        self._curve_kvar, self._pu_per_kvar = np.zeros(len(self.own_settings)), None
        is_voltage = np.arange(len(circuit.names)) < circuit.voltage_count
        highest = [options.max_unbalance if "unbalance" in n else RATED for n in circuit.names]
        self.true_limits = (
            np.where(is_voltage, options.v_min_pu, -np.inf),
            np.where(is_voltage, options.v_max_pu, highest),
        )
        low, high = self.true_limits
        coldest, hottest = options.temporary_limits or (np.inf, -np.inf)
        self._temporary = np.where(is_voltage, coldest, np.inf), np.where(is_voltage, hottest, 0)
        self._still, self._overshoot = (0.0,) * len(self.devices), 0.0
        self._breaks_if_pushed = False
        rest = self.flow_at(Corner(self._still, self._still, 0.0), self.own_settings)
        if options.max_boundary_kvar is not None:
            room = options.max_boundary_kvar / circuit.base_kvar
            low[-1], high[-1] = rest.before[-1] - room, rest.before[-1] + room
        self.promised = self._without_errors = self.true_limits
        if not options.strict:
            allowance = options.allowance * is_voltage
            at_rest = np.array([each.before for each in (rest, *self._take_sides())])
            low = np.min([low, *(at_rest - allowance)], axis=0)
            high = np.max([high, *(at_rest + allowance)], axis=0)
            self._without_errors, alone = (low, high), self._errors_alone()
            self.promised = np.min([low, *alone], axis=0), np.max([high, *alone], axis=0)
        # If the operating point itself has two solutions, a range is for the one that was found.
        # Every flow then comes from the side that leads to it.
        if other := self._other_solutions([rest], self.own_settings, react=False):
            self._overshoot = -other[0].overshoot

    def _errors_alone(self):
        """Rows of what errors cause with no dispatch, and with the model's own settings."""
        react = self.options.controls == "live"
        flows = self.try_corners([self._still], self.own_settings, self.true_limits, react=react)
        pushed = self._other_solutions(flows, self.own_settings, react)
        low, high = self.true_limits
        usual = np.array([each.before for each in flows])
        low, high = np.minimum(low, usual.min(axis=0)), np.maximum(high, usual.max(axis=0))
        self._breaks_if_pushed = any(((f.before < low) | (f.before > high)).any() for f in pushed)
        flows += pushed
        # Losses are least between the corners, so go halfway to each, and again from the best.
        corners = [each.corner for each in flows]
        for halvings in range(1, 5) if "boundary" in self.circuit.names else ():
            least, between = min(flows, key=lambda each: each.before[-1]).corner, corners
            for _ in range(halvings):
                between = [least.halfway_to(each) for each in between]
            flows += [self.flow_at(each, self.own_settings, react=react) for each in between]
        flows += self._take_sides()
        return [values for each in flows for values in (each.before, *each.after)]

    def _may_push(self):
        """Not where a push breaks a limit with no dispatch at all, which no range could prevent.

        A range must then keep that solution out of reach, and `DeliveredJudge` tries to reach it.
        """
        return not (self._overshoot or self._breaks_if_pushed)

    def _take_sides(self):
        sides, self._sides = self._sides, []
        return sides

    def _can_jump(self):
        """Models 3 and 4 jump at the edges of their band, so one corner can have two solutions."""
        return any(load.model in (3, 4) and not load.wide for load in self.feeder.loads)

    def _other_solutions(self, flows, settings, react):
        """Those that a swing of the source leaves behind."""
        found = []
        for overshoot, each in product((-_OVERSHOOT, _OVERSHOOT) * self._can_jump(), flows):
            other = self.flow_at(each.corner, settings, react=react, overshoot=overshoot)
            if abs(other.before - each.before).max() > TOLERANCE / 10:
                found.append(replace(other, overshoot=overshoot))
        return found

    def _available_kw(self, k):
        """Only a curtailed system could give more than it does."""
        pv, p_kw = self.circuit.panels[k], self.circuit.p_kw[self._first_pv + k]
        if pv.dc_kw >= pv.edge_kw and pv.cap_kw < pv.sun_kw and not pv.is_commanded:
            return min(pv.sun_kw, pv.kva, pv.ceiling_kw)
        return p_kw

    def _asked_kw(self, k, dp_kw, error, own):
        """What the sun and the dispatch ask of an inverter, before OpenDSS applies its kVA."""
        pv, p_kw = self.circuit.panels[k], self.circuit.p_kw[self._first_pv + k]
        sun = error * self.options.sun_uncertainty
        if pv.dc_kw * (1 + sun) < pv.edge_kw:
            return self._stopped_kw
        if pv.dc_kw < pv.edge_kw:
            return min(pv.dc_kw * (1 + sun), pv.cap_kw)
        if own and sun >= 0:
            # OpenDSS takes a power factor's kvar from this, though the kVA lets less through.
            p_kw = min(pv.sun_kw, pv.cap_kw)
        p_kw += dp_kw
        if sun > 0 and pv.cap_kw < pv.sun_kw:
            return p_kw
        return min(max(p_kw + sun * self._available_kw(k), 0.0), max(pv.ceiling_kw, p_kw))

    def _kinks(self, dp_kw, settings):
        options, circuit = self.options, self.circuit
        moved_kw = [p + dp for p, dp in zip(circuit.p_kw, dp_kw, strict=True)]
        kinks = [
            [moved_kw[k] / -error_kw] if (error_kw := options.load_uncertainty * p_kw) else None
            for k, p_kw in enumerate(circuit.p_kw[: self._first_pv])
        ]
        for k, (pv, (mode, setpoint)) in enumerate(zip(circuit.panels, settings, strict=False)):
            if not (pv.dc_kw and (share := options.sun_uncertainty)):
                kinks.append(None)
                continue
            to_cut_out = (pv.edge_kw / pv.dc_kw - 1) / share
            found = [to_cut_out + math.copysign(_JUST_PAST, to_cut_out)]
            if error_kw := share * self._available_kw(k):
                p_kw = moved_kw[self._first_pv + k]
                found.append(-p_kw / error_kw)
                if pv.cap_kw >= pv.sun_kw:
                    full_kw = pv.kva / math.hypot(1, setpoint)
                    if mode != "pf":
                        full_kw = math.sqrt(max(pv.kva**2 - setpoint**2, 0))
                    found.append((min(full_kw, pv.ceiling_kw) - p_kw) / error_kw)
                bends_kw = [q / abs(setpoint) for q in pv.limits_kvar if mode == "pf" and setpoint]
                for kw, side in product({*bends_kw, *pv.corners_kw}, (-_JUST_PAST, _JUST_PAST)):
                    found.append((kw - p_kw) / error_kw + side)
            kinks.append(found)
        kinks += [None] * (len(self.devices) - len(kinks))
        return tuple(at and tuple(e for e in at if 1e-9 < abs(e) < 1) for at in kinks)

    def _power_kw(self, k, dp_kw, error, own):
        p_kw = self.circuit.p_kw[k]
        if k >= self._first_pv + len(self.feeder.pvs):
            return p_kw + dp_kw
        if k >= self._first_pv:
            return self._asked_kw(k - self._first_pv, dp_kw, error, own)
        moved_kw = dp_kw + p_kw * (1 + error * self.options.load_uncertainty)
        return min(moved_kw, 0.0) if p_kw < 0 else moved_kw

    def corners(self, splits, settings):
        """Each split with each corner of the errors, but only one of those with the same powers."""
        power_kw = cache(partial(self._power_kw, own=settings is self.own_settings))
        places, share, found = range(len(self.devices)), self.options.source_uncertainty, {}
        for dp_kw in splits:
            corners = error_corners(self._kinks(dp_kw, settings), self.options.uncertainty_budget)
            for errors in [self._still, *corners]:
                found.setdefault(tuple(map(power_kw, places, dp_kw, errors)), (dp_kw, errors))
        return [Corner(*at, source) for source in sorted({share, -share}) for at in found.values()]

    def try_corners(self, splits, settings, limits, *, react):
        """A flow for every corner, and for what only just moves a control and may pass `limits`."""
        flow_at = partial(self.flow_at, settings=settings, react=react)
        flows = [flow_at(corner) for corner in self.corners(splits, settings)]
        if any(each.reached for each in flows):
            flows += just_tripping(flows, flow_at, *limits)
        return flows

    def flow_at(self, corner, settings, *, react=False, overshoot=0.0):
        circuit, own = self.circuit, settings is self.own_settings
        moves = enumerate(zip(corner.dp_kw, corner.errors, strict=True))
        p_kw = [self._power_kw(k, dp_kw, error, own) for k, (dp_kw, error) in moves]
        pv_kw = p_kw[self._first_pv :]
        circuit.set_loads(p_kw)
        self._is_rising = False
        if overshoot := overshoot or self._overshoot:
            circuit.set_source(corner.source_error + overshoot)
            with suppress(NoSteadyState):
                self._settle(pv_kw, settings)
        circuit.set_source(corner.source_error)
        self._is_rising = sum(corner.dp_kw) >= 0
        self._settle(pv_kw, settings)
        before = circuit.watched()
        self._sides += [Flow(corner, each, np.array([each, each])) for each in circuit.sides]
        circuit.set_stepwise(False)
        if not (react and circuit.step_controls()):
            return Flow(corner, before, np.array([before, before]))
        self._is_rising = False  # Only the state in which the controls come to rest counts.
        static = self._after_controls(pv_kw, settings)
        circuit.set_stepwise(True)
        after, reached = zip(static, self._after_controls(pv_kw, settings), strict=True)
        moved = set(reached) != {tuple(circuit.positions().values())}
        return Flow(corner, before, np.array(after), reached if moved else ())

    def _after_controls(self, pv_kw, settings):
        try:
            for _ in range(80):
                self._settle(pv_kw, settings)
                if not self.circuit.step_controls():
                    return self.circuit.watched(), tuple(self.circuit.positions().values())
            raise NoSteadyState("the controls hunt")
        finally:
            self.circuit.put_controls_back()

    def _settle(self, pv_kw, settings):
        if any(mode in STANDARDS for mode, _ in settings):
            self._follow_standard(pv_kw, settings)
            return
        q_kvar = [
            {"pf": setpoint * p, "q": setpoint, "voltvar": 0.0}[mode]
            for p, (mode, setpoint) in zip(pv_kw, settings, strict=True)
        ]
        most_kvar = [setpoint * (mode == "voltvar") for mode, setpoint in settings]
        if any(most_kvar):
            self._follow_curves(pv_kw, np.array(q_kvar), np.array(most_kvar))
        else:
            self.circuit.set_pvs(pv_kw, q_kvar)
            self.circuit.solve()

    def _follow_curves(self, pv_kw, fixed_kvar, most_kvar):
        """Newton's method on q = q̄·clip(1 − 2(v − v_min)/(v_max − v_min), −1, 1)."""
        low, span = self.options.v_min_pu, self.options.v_max_pu - self.options.v_min_pu

        def sensed_pu(curve_kvar):
            self.circuit.set_pvs(pv_kw, (fixed_kvar + curve_kvar).tolist())
            self.circuit.solve()
            return self.circuit.inverter_pu()

        unit, kvar = np.eye(len(pv_kw)), self._curve_kvar
        if self._pu_per_kvar is None:
            self._pu_per_kvar = np.array([sensed_pu(row) - sensed_pu(0 * row) for row in unit]).T
        for attempt in range(100):
            share = 1 - 2 * (sensed_pu(kvar) - low) / span
            lacking = most_kvar * np.minimum(np.maximum(share, -1), 1) - kvar
            if np.abs(self._pu_per_kvar @ lacking).max() < 1e-6:
                self._curve_kvar = kvar
                return
            droop = 2 * most_kvar / span * (np.abs(share) < 1)
            step = np.linalg.solve(unit + droop[:, None] * self._pu_per_kvar, lacking)
            kvar = kvar + step * (1 if attempt < 6 else 0.4)
        raise NoSteadyState("the volt-var curves do not settle")

    def _follow_standard(self, pv_kw, settings):
        """Newton's method on the inverters' voltages. Generators keep their power factor."""
        devices = (*self.feeder.pvs, *self.feeder.generators)

        def powers(v_pu):
            rows = zip(devices, pv_kw, settings, v_pu, strict=True)
            return np.transpose(
                [
                    standard_powers(
                        mode,
                        setpoint,
                        v,
                        kw,
                        pv.kva,
                        1e3 * pv.at.branch_kv(self.feeder.kv),
                        self.options,
                        pv.pmpp_kw,
                    )
                    if mode in STANDARDS
                    else (kw, setpoint * (kw if mode == "pf" else 1))
                    for pv, kw, (mode, setpoint), v in rows
                ]
            )

        def lacking(v_pu):
            self.circuit.set_pvs(*powers(v_pu).tolist())
            self.circuit.solve()
            return self.circuit.inverter_pu() - v_pu

        v_pu, unit = self.circuit.inverter_pu(), 1e-5 * np.eye(len(devices))
        for attempt in range(100):
            if np.abs(miss := lacking(v_pu)).max() < 1e-6:
                for k, (pv, given) in enumerate(
                    zip(self.feeder.pvs, powers(v_pu)[0], strict=False)
                ):
                    promised = min(pv_kw[k], self._available_kw(k))
                    taken = self._is_rising * (promised - given) / pv.kva
                    self.taken_share = max(self.taken_share, taken)
                return
            if attempt % 3 == 0:
                slopes = np.transpose([(lacking(v_pu + row) - miss) / 1e-5 for row in unit])
            v_pu = v_pu - np.linalg.solve(slopes, miss) * (1 if attempt < 4 else 0.4)
        raise NoSteadyState("the standard's curves do not settle")

    def _resources(self, result):
        by_name = {each.name.lower(): each for each in result.resources}
        return [by_name.get(name.lower()) for name in self.devices]

    def settings(self, result):
        inverters = self._resources(result)[self._first_pv :]
        return [
            (each.mode or result.mode, each.setpoint) if each and each.setpoint is not None else own
            for each, own in zip(inverters, self.own_settings, strict=True)
        ]

    def splits(self, result, dp_kw):
        """The corners of the splits of up to `dp_kw`, which is negative for down."""
        sign, end = (1, "p_max_kw") if dp_kw > 0 else (-1, "p_min_kw")
        room_kw = [
            max(sign * (getattr(each, end) - each.p_kw), 0.0) if each else 0.0
            for each in self._resources(result)
        ]
        corners = sign * np.array(list(split_corners(room_kw, abs(dp_kw))))
        # Losses are least between the corners, and an inverter's kvar may jump there.
        if self.options.max_boundary_kvar is not None or not self.feeder.is_plain:
            blends = np.random.default_rng(0).dirichlet(np.full(len(corners), 0.2), 8)
            corners = np.r_[corners, blends @ corners]
        return list(map(tuple, corners.tolist()))

    def flows(self, result, *, react):
        self.circuit.hold(positions_of(result))
        splits = self.splits(result, result.dp_plus_kw) + self.splits(result, result.dp_minus_kw)
        settings, self._sides = self.settings(result), []
        flows = self.try_corners(splits, settings, self.promised, react=react)
        flows += self._other_solutions(flows if self._may_push() else [], settings, react)
        return flows + self._take_sides()

    def excesses(self, result, *, react=False):
        """The worst excess of a range over the promised limits, and over the true ones.

        With `react`, the controls act even if they are not live.
        """
        flows = self.flows(result, react=react or self.options.controls == "live")
        return [self._worst(flows, *each) for each in (self.promised, self.true_limits)]

    def _worst(self, flows, low, high):
        values = np.array([[each.before, *each.after] for each in flows])
        # Where no control acts, the values after are those before, and have the lasting limits.
        low = np.array([np.minimum(low, self._temporary[0]), low, low])
        high = np.array([np.maximum(high, self._temporary[1]), high, high])
        past = np.maximum(values - high, low - values)
        place = row, stage, column = np.unravel_index(past.argmax(), past.shape)
        corner, when = flows[row].corner, " in a second solution" * bool(flows[row].overshoot)
        if stage and flows[row].reached:
            manner = ("static", "stepwise")[stage - 1]
            when += f" after {manner} controls reach {flows[row].reached[stage - 1]}"

        def named(figures):
            return {k: round(v, 3) for k, v in zip(self.devices, figures, strict=True) if v}

        where = (
            f"at {values[place]:.5f}{when}, split "
            f"{named(corner.dp_kw)}, errors {named(corner.errors)}, source {corner.source_error:+g}"
        )
        return Excess(float(past[place]), self.circuit.names[column], where)

    def steps(self, result):
        """How far the result moves each control from the operating point."""
        own = self.circuit.own_positions
        return {name: position - own[name] for name, position in positions_of(result).items()}

    def _loosened(self, entries):
        """Each entry of `at_risk` or `allowed`, its rows, its side (1 is high), and its limit."""
        names = np.char.lower(self.circuit.names)
        for entry in entries:
            name, limit = entry.name.lower(), entry.promised
            if entry.limit in ("v_min", "v_max"):
                bus, *nodes = name.split(".")
                nodes = sorted(nodes) if bus in self.feeder.unearthed else nodes[:1]
                rows = names == ".".join([bus, *nodes])
            elif "rating" in entry.limit:
                rows, limit = np.char.startswith(names, f"{name}."), RATED * limit
            else:
                rows = names == f"unbalance at {name}"
            if rows.any():  # The source's bus and the pads are not watched here.
                yield entry, rows, int(entry.limit != "v_min"), limit

    def stated(self, entries):
        """The limits that a result states: as at the operating point, but for these entries."""
        limits = np.array(self._without_errors)
        for _, rows, side, limit in self._loosened(entries):
            limits[side, rows] = (np.minimum, np.maximum)[side](limits[side, rows], limit)
        return limits

    def overstated(self, result):
        """By how much each loosened limit lies beyond what errors and the allowance give."""
        for entry, rows, side, limit in self._loosened((*result.at_risk, *result.allowed)):
            sign = 2 * side - 1
            own = sign * (sign * self.promised[side][rows]).max()
            yield Excess(
                sign * (limit - own), entry.name, f"{entry.limit} {limit:.5f}, not {own:.5f}"
            )

    def misstated_boundary(self, result):
        """By how much the result's interval is wider than the promised one, at either end."""
        low, high = 1 + np.array(result.boundary_kvar) / self.circuit.base_kvar
        return max(self.promised[0][-1] - low, high - self.promised[1][-1])

    def held_to(self, result):
        """The same judge, for whom the result's own interval is the promise at the boundary."""
        twin = copy(self)
        twin.promised = low, high = np.array(self.promised)
        low[-1], high[-1] = 1 + np.array(result.boundary_kvar) / self.circuit.base_kvar
        return twin

    def misread(self, result):
        """The devices whose power at the operating point is not OpenDSS's."""
        pairs = zip(self._resources(result), self.circuit.p_kw, strict=True)
        return [each.name for each, p_kw in pairs if each and abs(each.p_kw - p_kw) > 1e-3]
