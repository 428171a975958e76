"""Judges a range by every corner of the splits with every corner of the errors, in plain OpenDSS.

It shares no code with the product, and works the promised limits out for itself. Voltages are in
pu, and a current at its rating counts as 0.05, so that one tolerance serves both. Unbalance is the
ratio |V2|/|V1| itself.
"""

import itertools
import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import opendssdirect
from tiny_feeders import PHASES, SOURCE_BUS, draw

import dss_flexbound

TOLERANCE = 1e-4
CLEARLY = 1e-3
RATED = 0.05
_JUST_PAST = 1e-7
_LEAST_KW = 1e-9
_OVERSHOOT = 0.01


@cache
def _engine():
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    return dss


class NoSteadyState(Exception):
    pass


class Circuit:
    """A feeder at its operating point, whose powers can be set. Only the latest one works."""

    def __init__(self, feeder, options):
        self.feeder, self.options, self.dss = feeder, options, _engine()
        for command in feeder.script().splitlines():
            self.dss.Text.Command(command)
        self._find_operating_point()
        # From here on, a PV system's irradiance is the kW asked of it. OpenDSS applies the kVA.
        for pv in feeder.pvs:
            self.dss.Text.Command(f"Edit {pv.name} %CutIn=0 %CutOut=0 Pmpp=1 %Pmpp=1e9")
        self._positions = self._read_positions()
        self._written = {}
        self._index = {name: k for k, name in enumerate(self.dss.Circuit.AllNodeNames())}
        self._choose_watched()
        self._sense_inverters()

    def _pv_kw(self):
        return [self.dss.PVsystems.kW() for _ in self.dss.PVsystems]

    def _find_operating_point(self):
        pvs, reserve = self.feeder.pvs, self.options.reactive_reserve
        self.ceiling_kw = [pv.kva * math.sqrt(1 - reserve**2) if reserve else np.inf for pv in pvs]
        self.cap_kw = [pv.cap_kw for pv in pvs]
        self.dss.Solution.Solve()
        for k, (pv, kw) in enumerate(zip(pvs, self._pv_kw(), strict=True)):
            if kw > self.ceiling_kw[k]:
                self.cap_kw[k] = self.ceiling_kw[k]
                self.dss.Text.Command(f"Edit {pv.name} %Pmpp={100 * self.cap_kw[k] / pv.pmpp_kw}")
        generator_kw = []
        for each in self.feeder.generators:
            reserved = reserve and each.kva and self.options.generators
            kw = min(each.kw, each.kva * math.sqrt(1 - reserve**2)) if reserved else each.kw
            self.dss.Text.Command(f"Edit {each.name} kW={kw}")
            generator_kw.append(kw)
        self.dss.Solution.Solve()
        self.p_kw = [-load.kw for load in self.feeder.loads] + self._pv_kw() + generator_kw

    def _across(self, bus, one, other):
        row = np.zeros(len(self._index), dtype=complex)
        row[self._index[f"{bus}.{one}"]] = 1
        if other:
            row[self._index[f"{bus}.{other}"]] = -1
        return row

    def _choose_watched(self):
        """Each watched quantity is the magnitude of a row times the nodes' voltages."""
        options, base_volts = self.options, 1e3 * self.feeder.kv / math.sqrt(3)
        watched = {}
        for bus in self.dss.Circuit.AllBusNames():
            neutral = 4 * (f"{bus}.4" in self._index)
            for phase in PHASES * (bus != SOURCE_BUS):
                watched[f"{bus}.{phase}"] = self._across(bus, phase, neutral) / base_volts
        self.voltage_count = len(watched)
        for line in self.feeder.lines * options.thermal:
            self.dss.Circuit.SetActiveElement(line.name)
            element = self.dss.CktElement
            count, nodes = element.NumConductors(), element.NodeOrder()
            admittance = np.array(element.YPrim()).view(complex).reshape(2 * count, -1)
            ends = zip([line.start] * count + [line.end] * count, nodes, strict=True)
            ground = np.zeros(len(self._index))
            volts = np.array([self._across(bus, node, 0) if node else ground for bus, node in ends])
            amps = element.NormalAmps() if options.ratings == "normal" else element.EmergAmps()
            for k in range(count):
                watched[f"{line.name}.{k + 1}"] = admittance[k] @ volts * RATED / amps
        self.names, self._rows = list(watched), np.array(list(watched.values()))
        buses = [bus for bus in self.dss.Circuit.AllBusNames() if bus != SOURCE_BUS]
        buses *= options.max_unbalance is not None
        self.names += [f"unbalance at {bus}" for bus in buses]
        phases = [[self._across(bus, phase, 0) for phase in PHASES] for bus in buses]
        self._phases = np.reshape(phases, (len(buses), 3, len(self._index)))

    def _sense_inverters(self):
        pvs = (*self.feeder.pvs, *self.feeder.generators)
        branches = [(pv, pair) for pv in pvs for pair in pv.at.pairs]
        rows = [
            self._across(pv.at.bus, *pair) / (1e3 * pv.at.branch_kv(self.feeder.kv))
            for pv, pair in branches
        ]
        self._branches = np.array(rows).reshape(len(rows), len(self._index))
        self._mean = np.array([[(pv is of) / len(pv.at.pairs) for of, _ in branches] for pv in pvs])

    def _changes(self, key, value):
        changed = self._written.get(key) != value
        self._written[key] = value
        return changed

    def set_source(self, error):
        if self._changes("source", error):
            self.dss.Vsources.First()
            self.dss.Vsources.PU(self.feeder.source_pu * (1 + error))

    def set_loads(self, p_kw):
        loads = self.dss.Loads
        for k, load in enumerate(self.feeder.loads):
            if self._changes(load.name, p_kw[k]):
                kw = max(-p_kw[k], _LEAST_KW)
                loads.Idx(k + 1)
                loads.kW(kw)
                loads.kvar(kw * load.kvar / load.kw)

    def set_pvs(self, p_kw, q_kvar):
        """The generators follow the PV systems."""
        pvs, count = self.dss.PVsystems, len(self.feeder.pvs)
        for k, powers in enumerate(zip(p_kw, q_kvar, strict=True)):
            if not self._changes(k, powers):
                continue
            if k >= count:
                name = self.feeder.generators[k - count].name
                self.dss.Text.Command(f"Edit {name} kW={powers[0]} kvar={powers[1]}")
            else:
                pvs.Idx(k + 1)
                pvs.Irradiance(powers[0])
                pvs.kvar(powers[1])

    def solve(self):
        """Solve with the controls where they are."""
        solution = self.dss.Solution
        solution.InitSnap()
        solution.SolveNoControl()
        if not solution.Converged():
            raise NoSteadyState("the power flow does not converge")
        self._volts = np.array(self.dss.Circuit.AllBusVolts()).view(complex)

    def watched(self):
        volts, turns = self._phases @ self._volts, np.exp(2j * np.pi / 3 * np.arange(3))
        unbalance = np.abs(volts @ turns.conj()) / np.abs(volts @ turns)
        return np.append(np.abs(self._rows @ self._volts), unbalance)

    def inverter_pu(self):
        return self._mean @ np.abs(self._branches @ self._volts)

    def step_controls(self):
        """Let regulators and capacitors act once, and tell whether they had cause to."""
        self.dss.Solution.CheckControls()
        return not self.dss.Solution.ControlActionsDone()

    def _read_positions(self):
        taps = []
        for _ in self.dss.Transformers:
            self.dss.Transformers.Wdg(2)
            taps.append(self.dss.Transformers.Tap())
        return taps, [self.dss.Capacitors.States()[0] for _ in self.dss.Capacitors]

    def put_controls_back(self):
        taps, states = self._positions
        self.dss.CtrlQueue.ClearQueue()
        for k, tap in enumerate(taps, start=1):
            self.dss.Transformers.Idx(k)
            self.dss.Transformers.Wdg(2)
            self.dss.Transformers.Tap(tap)
        for k, closed in enumerate(states, start=1):
            self.dss.Capacitors.Idx(k)
            self.dss.Capacitors.Close()
            if not closed:
                self.dss.Capacitors.Open()
                self.dss.CktElement.Open(1, 0)


def split_corners(room_kw, budget_kw):
    """The vertices of 0 ≤ move ≤ room with sum ≤ budget: at most one device moves in part."""
    for full in itertools.product(*({0.0, room} for room in room_kw)):
        left = budget_kw - sum(full)
        if left >= 0:
            yield full
            for k, room in enumerate(room_kw):
                if not full[k] and 0 < left < room:
                    yield (*full[:k], left, *full[k + 1 :])


@cache
def error_corners(kinks, budget):
    """The vertices of |error| ≤ 1 with sum |error| ≤ budget, cut at each device's kinks.

    A kink is an error at which a device's answer jumps or stops growing. A device whose entry is
    None has no error.
    """
    erring = sum(each is not None for each in kinks)
    if budget is None or budget >= erring:
        return list(itertools.product(*((0.0,) if each is None else (-1, 1) for each in kinks)))
    corners = []
    for errors in itertools.product(*((0,) if at is None else (0, -1, 1, *at) for at in kinks)):
        left = budget - sum(map(abs, errors))
        idle = [k for k, error in enumerate(errors) if not error and kinks[k] is not None]
        if abs(left) < 1e-12 or (left > 0 and not idle):
            corners.append(errors)
        elif 0 < left < 1:
            corners += [(*errors[:k], e, *errors[k + 1 :]) for k in idle for e in (-left, left)]
    return corners


@dataclass(frozen=True)
class Corner:
    dp_kw: tuple[float, ...]
    errors: tuple[float, ...]
    """Each as a share of its bound. More load and more sun are positive."""
    source_error: float
    after_controls: bool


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

    def __init__(self, feeder, options):
        self.feeder, self.options = feeder, options
        self.circuit = circuit = Circuit(feeder, options)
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
        self.promised = self.true_limits
        if not options.strict:
            alone = self.try_corners([(0.0,) * len(self.devices)], self.own_settings)[1]
            low, high = self.true_limits
            self.promised = np.minimum(low, alone.min(axis=0)), np.maximum(high, alone.max(axis=0))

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

    def _powers(self, splits, settings):
        """The different powers that the corners come to, each with a split and errors for it."""
        options, loads, found = self.options, self.feeder.loads, {}

        @cache
        def power_kw(k, dp_kw, error):
            if k >= len(loads) + len(self.feeder.pvs):
                return self.circuit.p_kw[k] + dp_kw
            if k >= len(loads):
                return self._asked_kw(k - len(loads), dp_kw, error, settings is self.own_settings)
            return min(dp_kw - loads[k].kw * (1 + error * options.load_uncertainty), 0.0)

        places = range(len(self.devices))
        for dp_kw in splits:
            corners = error_corners(self._kinks(dp_kw, settings), options.uncertainty_budget)
            for errors in [(0,) * len(places), *corners]:
                found.setdefault(tuple(map(power_kw, places, dp_kw, errors)), (dp_kw, errors))
        return found

    def try_corners(self, splits, settings):
        """Every corner, and a row of the watched quantities for each."""
        circuit, share = self.circuit, self.options.source_uncertainty
        powers, corners, values = self._powers(splits, settings), [], []
        # Models 3 and 4 jump at the edges of their band, so one corner can have two solutions.
        jumps = any(load.model in (3, 4) and not load.wide for load in self.feeder.loads)
        approaches = (-_OVERSHOOT, _OVERSHOOT) if jumps else (0.0,)
        for source_error, overshoot in itertools.product(sorted({share, -share}), approaches):
            for p_kw, (dp_kw, errors) in powers.items():
                circuit.set_loads(p_kw)
                pv_kw = p_kw[self._first_pv :]
                if overshoot:
                    circuit.set_source(source_error + overshoot)
                    with suppress(NoSteadyState):
                        self._settle(pv_kw, settings)
                circuit.set_source(source_error)
                self._settle(pv_kw, settings)
                corners.append(Corner(dp_kw, errors, source_error, False))
                values.append(circuit.watched())
                if self.options.controls == "live" and circuit.step_controls():
                    corners.append(Corner(dp_kw, errors, source_error, True))
                    values.append(self._after_controls(pv_kw, settings))
        return corners, np.array(values)

    def _after_controls(self, pv_kw, settings):
        try:
            for _ in range(50):
                self._settle(pv_kw, settings)
                if not self.circuit.step_controls():
                    return self.circuit.watched()
            raise NoSteadyState("the controls hunt")
        finally:
            self.circuit.put_controls_back()

    def _settle(self, pv_kw, settings):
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

    def _resources(self, result):
        by_name = {each.name.lower(): each for each in result.resources}
        return [by_name.get(name.lower()) for name in self.devices]

    def excesses(self, result):
        """The worst excess of a range over the promised limits, and over the true ones."""
        resources = self._resources(result)
        settings = [
            (each.mode or result.mode, each.setpoint) if each and each.setpoint is not None else own
            for each, own in zip(resources[self._first_pv :], self.own_settings, strict=True)
        ]
        up_kw = [max(each.p_max_kw - each.p_kw, 0.0) if each else 0.0 for each in resources]
        down_kw = [max(each.p_kw - each.p_min_kw, 0.0) if each else 0.0 for each in resources]
        splits = list(split_corners(up_kw, result.dp_plus_kw))
        splits += [tuple(-kw for kw in at) for at in split_corners(down_kw, -result.dp_minus_kw)]
        corners, values = self.try_corners(splits, settings)
        return [self._worst(corners, values, *each) for each in (self.promised, self.true_limits)]

    def _worst(self, corners, values, low, high):
        past = np.maximum(values - high, low - values)
        row, column = np.unravel_index(past.argmax(), past.shape)
        corner = corners[row]

        def named(figures):
            return {k: round(v, 3) for k, v in zip(self.devices, figures, strict=True) if v}

        where = (
            f"at {values[row, column]:.5f}{' after the controls' * corner.after_controls}, split "
            f"{named(corner.dp_kw)}, errors {named(corner.errors)}, source {corner.source_error:+g}"
        )
        return Excess(float(past[row, column]), self.circuit.names[column], where)

    def overstated(self, result):
        """By how much each entry of `at_risk` lies beyond what errors alone can cause."""
        names, (low, high) = self.circuit.names, self.promised
        for entry in result.at_risk:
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


def try_seed(seed, folder, *, with_verify=True):
    """Draw a feeder and its options, solve, and judge both the result and `verify`."""
    feeder, options = draw(seed)
    path, trial = folder / f"tiny_{seed}.dss", Trial(seed, options)
    path.write_text(feeder.script())
    try:
        result = dss_flexbound.solve(path, **options)
        trial.status = result.status
        if result.passed:
            trial.share = result.width_kw / (result.available_plus_kw - result.available_minus_kw)
            judge = Judge(feeder, result.options)
            trial.failures += _faults(judge, result)
            if with_verify:
                _try_verify(trial, judge, path, result)
    except Exception as error:
        trial.failures.append((type(error).__name__, " ".join(str(error).split())))
    return trial


def _faults(judge, result):
    if misread := judge.misread(result):
        yield "operating point", ", ".join(misread)
    promised, true = judge.excesses(result)
    if promised.amount > TOLERANCE:
        yield "broken", str(promised)
    elif result.status == "secure" and true.amount > TOLERANCE:
        yield "secure past a true limit", str(true)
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
        if excess.amount > CLEARLY:
            trial.widened = True
            if dss_flexbound.verify(path, wide).passed:
                span = f"{wide.dp_minus_kw:.3f} to {wide.dp_plus_kw:.3f} kW"
                trial.failures.append(("verify passes too wide a range", f"{span}, {excess}"))
            return


def seed_range(text):
    """The seeds of "0:1000", which leaves out 1000, or the one of "17"."""
    first, _, stop = text.partition(":")
    return range(int(first), int(stop or int(first) + 1))
