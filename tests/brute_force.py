"""Judges a range by every corner of the splits with every corner of the errors, in plain OpenDSS.

It shares no code with the product, and works the promised limits out for itself. Voltages are in
pu, and a current at its rating counts as 0.05, so that one tolerance serves both. Unbalance is the
ratio |V2|/|V1| itself. The boundary is 1 plus its kvar over the devices' ratings together.
"""

import math
import os
import re
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import product

import numpy as np
from corners import Corner, Flow, error_corners, just_tripping, split_corners
from plain_circuit import RATED, Circuit, NoSteadyState, positions_of
from standard_curves import STANDARDS, standard_powers
from tiny_feeders import draw

import dss_flexbound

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
    """One feeder under one set of `Options`. The devices are loads, then PV, then generators."""

    def __init__(self, feeder, options, rest_kw=()):
        self.feeder, self.options = feeder, options
        self.circuit = circuit = Circuit(feeder, options, rest_kw)
        self.taken_share, self._is_rising = 0.0, False
        """The most of its kVA that an inverter's curves have taken back, other than in a fall."""
        self.devices = [each.name for each in (*feeder.loads, *feeder.pvs, *feeder.generators)]
        self._first_pv = len(feeder.loads)
        self.own_settings = [
            ("pf", math.copysign(math.tan(math.acos(abs(pv.pf))), pv.pf))
            if getattr(pv, "kvar", None) is None
            else ("q", pv.kvar)
            for pv in (*feeder.pvs, *feeder.generators)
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
        rest = self.flow_at(Corner(self._still, self._still, 0.0), self.own_settings)
        if options.max_boundary_kvar is not None:
            room = options.max_boundary_kvar / circuit.base_kvar
            low[-1], high[-1] = rest.before[-1] - room, rest.before[-1] + room
        self.promised = self.true_limits
        if not options.strict:
            alone, allowance = self._errors_alone(), options.allowance * is_voltage
            self.promised = (
                np.min([low, rest.before - allowance, *alone], axis=0),
                np.max([high, rest.before + allowance, *alone], axis=0),
            )
        # If the operating point itself has two solutions, a range is for the one that was found.
        # Every flow then comes from the side that leads to it.
        if other := self._other_solutions([rest], self.own_settings, react=False):
            self._overshoot = -other[0].overshoot

    def _errors_alone(self):
        """Rows of what errors cause with no dispatch, and with the model's own settings."""
        react = self.options.controls == "live"
        flows = self.try_corners([self._still], self.own_settings, self.true_limits, react=react)
        flows += self._other_solutions(flows, self.own_settings, react)
        # Losses are least between the corners, so go halfway to each, and again from the best.
        corners = [each.corner for each in flows]
        for halvings in range(1, 5) if "boundary" in self.circuit.names else ():
            least, between = min(flows, key=lambda each: each.before[-1]).corner, corners
            for _ in range(halvings):
                between = [least.halfway_to(each) for each in between]
            flows += [self.flow_at(each, self.own_settings, react=react) for each in between]
        return [values for each in flows for values in (each.before, *each.after)]

    def _other_solutions(self, flows, settings, react):
        """Models 3 and 4 jump at the edges of their band, so one corner can have two solutions."""
        jumps = any(load.model in (3, 4) and not load.wide for load in self.feeder.loads)
        found = []
        for overshoot, each in product((-_OVERSHOOT, _OVERSHOOT) * jumps, flows):
            other = self.flow_at(each.corner, settings, react=react, overshoot=overshoot)
            if abs(other.before - each.before).max() > TOLERANCE / 10:
                found.append(replace(other, overshoot=overshoot))
        return found

    def _available_kw(self, k):
        """Only a curtailed system could give more than it does."""
        pv, circuit = self.feeder.pvs[k], self.circuit
        p_kw = circuit.p_kw[self._first_pv + k]
        if p_kw and circuit.cap_kw[k] < pv.panel_kw:
            return min(pv.panel_kw, pv.kva, circuit.ceiling_kw[k])
        return p_kw

    def _asked_kw(self, k, dp_kw, error, own):
        """What the sun and the dispatch ask of an inverter, before OpenDSS applies its kVA."""
        pv, circuit = self.feeder.pvs[k], self.circuit
        p_kw, cap_kw = circuit.p_kw[self._first_pv + k], circuit.cap_kw[k]
        sun = error * self.options.sun_uncertainty
        if pv.panel_kw * (1 + sun) < pv.kva * pv.percent_cut_out / 100:
            return 0.0
        if not p_kw:
            return min(pv.panel_kw * (1 + sun), cap_kw)
        if own and sun >= 0:
            # OpenDSS takes a power factor's kvar from this, though the kVA lets less through.
            p_kw = min(pv.panel_kw, cap_kw)
        p_kw += dp_kw
        if sun > 0 and cap_kw < pv.panel_kw:
            return p_kw
        return min(max(p_kw + sun * self._available_kw(k), 0.0), max(circuit.ceiling_kw[k], p_kw))

    def _kinks(self, dp_kw, settings):
        options = self.options
        moved_kw = [p + dp for p, dp in zip(self.circuit.p_kw, dp_kw, strict=True)]
        kinks = [
            [moved_kw[k] / (options.load_uncertainty * load.kw)]
            if options.load_uncertainty
            else None
            for k, load in enumerate(self.feeder.loads)
        ]
        for k, (pv, (mode, setpoint)) in enumerate(zip(self.feeder.pvs, settings, strict=False)):
            if not (share := options.sun_uncertainty):
                kinks.append(None)
                continue
            to_cut_out = (pv.kva * pv.percent_cut_out / 100 / pv.panel_kw - 1) / share
            found = [to_cut_out + math.copysign(_JUST_PAST, to_cut_out)]
            if error_kw := share * self._available_kw(k):
                p_kw = moved_kw[self._first_pv + k]
                found.append(-p_kw / error_kw)
                if self.circuit.cap_kw[k] >= pv.panel_kw:
                    full_kw = pv.kva / math.hypot(1, setpoint)
                    if mode != "pf":
                        full_kw = math.sqrt(max(pv.kva**2 - setpoint**2, 0))
                    found.append((min(full_kw, self.circuit.ceiling_kw[k]) - p_kw) / error_kw)
            kinks.append(found)
        kinks += [None] * len(self.feeder.generators)
        return tuple(at and tuple(e for e in at if 1e-9 < abs(e) < 1) for at in kinks)

    def _power_kw(self, k, dp_kw, error, own):
        loads = self.feeder.loads
        if k >= len(loads) + len(self.feeder.pvs):
            return self.circuit.p_kw[k] + dp_kw
        if k >= len(loads):
            return self._asked_kw(k - len(loads), dp_kw, error, own)
        return min(dp_kw - loads[k].kw * (1 + error * self.options.load_uncertainty), 0.0)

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
        if self.options.max_boundary_kvar is not None:  # Losses are least between the corners.
            blends = np.random.default_rng(0).dirichlet(np.full(len(corners), 0.2), 8)
            corners = np.r_[corners, blends @ corners]
        return list(map(tuple, corners.tolist()))

    def flows(self, result, *, react):
        self.circuit.hold(positions_of(result))
        splits = self.splits(result, result.dp_plus_kw) + self.splits(result, result.dp_minus_kw)
        settings = self.settings(result)
        flows = self.try_corners(splits, settings, self.promised, react=react)
        return flows + self._other_solutions([] if self._overshoot else flows, settings, react)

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

    def overstated(self, result):
        """By how much each loosened limit lies beyond what errors and the allowance give."""
        names, (low, high) = self.circuit.names, self.promised
        for entry in (*result.at_risk, *result.allowed):
            if "pad" in entry.name:
                continue
            if entry.limit in ("v_min", "v_max"):
                k = names.index(re.match(r"\w+\.\d", entry.name)[0])
                own, sign = (high[k], 1) if entry.limit == "v_max" else (low[k], -1)
                amount = sign * (entry.promised - own)
            elif entry.limit in ("rating", "default_rating"):
                wires = [name.lower().startswith(f"{entry.name.lower()}.") for name in names]
                own = high[wires].max(initial=RATED) / RATED
                amount = (entry.promised - own) * RATED
            else:
                continue
            yield Excess(amount, entry.name, f"{entry.limit} {entry.promised:.5f}, not {own:.5f}")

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


@dataclass
class Trial:
    """What came of one seed."""

    seed: int
    options: dict
    status: str = "error"
    share: float | None = None
    """The width over what the devices could give."""
    widened: bool = False
    """Whether `verify` was shown a range that is clearly too wide."""
    failures: list[tuple[str, str]] = field(default_factory=list)
    """The kind of each, and the details."""

    def lines(self):
        return [
            f"seed {self.seed} {kind}: {self.status}, {details}; {self.options}"
            for kind, details in self.failures
        ]


def widened(result, *, fully):
    """The result with everything available, or with half as much again and a tenth of the rest."""

    def end_kw(direction):
        dp_kw, available_kw = result.range_kw(direction)
        further_kw = 1.5 * dp_kw + 0.1 * (available_kw - dp_kw)
        return available_kw if fully else min(further_kw, available_kw, key=abs)

    return result.model_copy(update={"dp_plus_kw": end_kw("up"), "dp_minus_kw": end_kw("down")})


def try_seed(seed, folder, *, with_verify=True, draw=draw):
    """Draw a feeder and its options, solve, and judge both the result and `verify`."""
    feeder, options = draw(seed)
    path, trial = folder / f"tiny_{seed}.dss", Trial(seed, options)
    path.write_text(feeder.script())
    try:
        result = dss_flexbound.solve(path, **options)
        trial.status = result.status
        if result.passed:
            trial.share = result.width_kw / (result.available_plus_kw - result.available_minus_kw)
            left = {each.name.lower(): each.p_kw for each in result.resources}
            rest_kw = [left[pv.name.lower()] for pv in feeder.pvs if result.mode in STANDARDS]
            judge = Judge(feeder, result.options, rest_kw)
            trial.failures += _faults(judge, result)
            if with_verify:
                _try_verify(trial, judge, path, result)
    except Exception as error:
        trial.failures.append((type(error).__name__, " ".join(str(error).split())))
    return trial


def _faults(judge, result):
    if misread := judge.misread(result):
        yield "operating point", ", ".join(misread)
    if result.options.max_boundary_kvar is not None:
        if (amount := judge.misstated_boundary(result)) > TOLERANCE:
            yield "boundary_kvar too wide", f"{result.boundary_kvar} by {amount:.5f}"
        judge = judge.held_to(result)
    promised, true = judge.excesses(result)
    taken = judge.taken_share
    if promised.amount > TOLERANCE:
        yield "broken", str(promised)
    elif result.status == "secure" and true.amount > TOLERANCE:
        yield "secure past a true limit", str(true)
    elif result.holds_after_controls and result.options.controls != "live":
        reacted, _ = judge.excesses(result, react=True)
        if reacted.amount > TOLERANCE:
            yield "does not hold after controls", str(reacted)
    if taken > TAKEN_SHARE and result.dp_plus_kw:
        yield "not delivered", f"{taken:.2%} of an inverter's kVA"
    steps, most = judge.steps(result), result.options.max_tap_steps
    if steps != {each.name.lower(): each.steps for each in result.control_positions or ()}:
        yield "steps miscounted", f"{steps}, not {result.control_positions}"
    if most is not None and any(abs(steps[k]) > most for k in steps if "transformer" in k):
        yield "too many steps", str(steps)
    worst = max(judge.overstated(result), key=lambda each: each.amount, default=None)
    if worst and worst.amount > TOLERANCE:
        yield "at_risk too far", str(worst)


def _try_verify(trial, judge, path, result):
    verdict = dss_flexbound.verify(path, result)
    if not verdict.passed:
        worst = min(verdict.findings + verdict.after_controls, key=lambda f: f.margin, default=None)
        trial.failures.append(("verify fails the result", repr(worst)))
    for fully in (False, True):
        wide = widened(result, fully=fully)
        if wide.width_kw < result.width_kw + 1e-6:
            return
        try:
            excess = judge.excesses(wide)[0]
        except NoSteadyState:
            # Nothing was promised out there, and the judge has no figure to hold `verify` to.
            return
        if excess.amount > CLEARLY or (wide.dp_plus_kw and judge.taken_share > 10 * TAKEN_SHARE):
            trial.widened = True
            if dss_flexbound.verify(path, wide).passed:
                span = f"{wide.dp_minus_kw:.3f} to {wide.dp_plus_kw:.3f} kW"
                trial.failures.append(("verify passes too wide a range", f"{span}, {excess}"))
            return


def seed_range(text):
    """The seeds of "0:1000", which leaves out 1000, or the one of "17"."""
    first, _, stop = text.partition(":")
    return range(int(first), int(stop or int(first) + 1))


def seeds(*usual):
    """Those, unless FLEXBOUND_SEEDS chooses others."""
    chosen = os.environ.get("FLEXBOUND_SEEDS")
    return list(seed_range(chosen) if chosen else usual)
