"""Judges what a user gets: the model and the exported script, in a fresh engine of plain OpenDSS.

Nothing else is written there but active power, sun and the source's voltage, so OpenDSS alone
decides on reactive power. Each flow starts from the last. A reaction of the regulators and
capacitors starts from the positions that the range is for, as an interval does.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import product

import numpy as np
from corners import Flow, just_tripping, tightest
from judge import TOLERANCE, Judge
from opendssdirect import DSSException
from plain_circuit import LEAST_KW, Circuit, NoSteadyState, Panel, new_engine

_STOPPED_KW = -LEAST_KW
_STEP_S = 2**-10
_INVERTER_CONTROLS = ("invcontrol", "expcontrol")
_DEFAULTS = "Clear\nSet DefaultBaseFrequency=60\nNew Circuit.none\nSet EarthModel=Deri"
"""These outlast a `Clear`."""
_engine = cache(new_engine)
"""For the model alone. An engine's memory is never given back, so only a script gets a new one."""
_MOST_ROUNDS, _LAST_ROUNDS = 1000, 12
_MOST_FLOWS, _MOST_HALVINGS, _MOST_SWINGS = 60, 25, 12


class ScriptedCircuit(Circuit):
    """The model at its operating point, or after a script. Its devices are read from OpenDSS."""

    has_hunted = False
    """Whether the controls have ever failed to come to rest."""

    def __init__(self, feeder, options, rest_kw=()):
        self.feeder, self.options, self._rest_kw = feeder, options, rest_kw
        self.dss = _engine()
        self.load()
        self._read_devices()
        self.load()

    def _get(self, name, *keys):
        found = []
        for key in keys:
            self.dss.Text.Command(f"? {name}.{key}")
            found.append(self.dss.Text.Result())
        return found

    def _numbers(self, name, *keys):
        return list(map(float, self._get(name, *keys)))

    def _elements(self, *kinds):
        names = [name.lower() for name in self.dss.Circuit.AllElementNames()]
        return [name for name in names if name.partition(".")[0] in kinds]

    def _enabled(self, *kinds):
        names = self._elements(*kinds)
        return [name for name in names if self._get(name, "Enabled")[0].lower() in ("yes", "true")]

    def load(self, script=None):
        """Start again. Without a script, the inverters are as in the model."""
        self._script = script
        self.run(_DEFAULTS)
        self.run(self.feeder.script(lumped=True))
        solution = self.dss.Solution
        is_off = solution.ControlMode() == -1
        self._regulators = {
            name: self._get(name, "MaxTapChange")[0]
            for name in self._enabled("regcontrol") * (not is_off)
        }
        self._switchers = self._enabled("capcontrol") * (not is_off)
        static = "" if is_off else "Set ControlMode=static"
        self._reach_the_hour(static)
        if script is None:
            self.run(f"{static}\nSet Tolerance=1e-9 MaxIterations=100 Algorithm=normal")
            if solution.LoadModel() == 2 and self._enabled(*_INVERTER_CONTROLS):
                # A control's kvar would never reach the admittance matrix.
                for each in (*self.feeder.loads, *self.feeder.inverters):
                    self.run(f"Edit {each.name} Model=2")
                solution.LoadModel(1)
            self._curtail()
            for name in self.feeder.resting:
                self.dss.Circuit.Disable(name)  # An edit would reset a controller's fleet.
            if self.feeder.resting:  # It may have undone a reserve.
                self._curtail()
        else:
            self.run(script)
        self.run(f"Set MaxControlIter={2 * _MOST_ROUNDS}")
        self._has_curves = solution.ControlMode() != -1 and bool(self._enabled(*_INVERTER_CONTROLS))
        if script is None:
            self._present = self.positions()
        elif self.options.controls == "live":  # They may have answered the setpoints alone.
            self._move_to(self._present)
        self._read_network()
        self._read_settings()
        self._free(False)

    def _reach_the_hour(self, static):
        """By a step of OpenDSS's own time series, so short that it leaves stored energy alone."""
        if self.options.hour is not None:
            hour, seconds = divmod(3600 * self.options.hour - _STEP_S, 3600)
            self.run(f"Set Mode={self.feeder.series}\nSet Hour={hour:.0f} Sec={seconds}")
            self.run("BuildY")  # Beside a generator of model 3, the loads would lag.
        # A script's own series gets one too. In `time` mode, its clock is ahead of its last solve.
        if self.dss.Solution.Mode():
            step_s = self.dss.Solution.StepSize()
            self.run(f"{static}\nSet Number=1 StepSize={_STEP_S} SampleEnergyMeters=no\nSolve")
            self.run(f"Set StepSize={step_s}")

    def _takes_part(self, name):
        rows = self.options.resources
        if name.startswith("Generator") and self.options.generators:
            return True
        if rows is None:
            return not name.startswith("Generator")
        return any(row.name == name and row.takes_part for row in rows)

    def _ceiling_kw(self, device):
        reserve = self.options.reactive_reserve * self._takes_part(device.name)
        return device.kva * math.sqrt(1 - reserve**2) if reserve and device.kva else math.inf

    def _kw(self, name):
        """What a PV system or a battery gives."""
        if name.startswith("Storage"):
            return self._numbers(name, "kW")[0]
        self.dss.PVsystems.Name(name.partition(".")[2])
        return self.dss.PVsystems.kW()

    def _curtail(self):
        """For a reactive reserve, and then to what a standard's curves leave."""
        feeder, snap = self.feeder, self.dss.Solution.SolveSnap
        for each in feeder.generators:  # OpenDSS notices an empty tank only where meters sample.
            fuel, reserve = self._numbers(each.name, "%Fuel", "%Reserve")
            self.run(f"Edit {each.name} kW=0 kvar=0" * (fuel <= reserve))
        snap()
        for limits_kw in ([self._ceiling_kw(pv) for pv in feeder.pvs], self._rest_kw):
            edits = [
                f"Edit {pv.name} %Pmpp={100 * kw / self._numbers(pv.name, 'Pmpp')[0]}"
                for pv, kw in zip(feeder.pvs, limits_kw, strict=False)
                if self._kw(pv.name) > kw + 1e-6
            ]
            for each in feeder.storages:
                if abs(kw := self._kw(each.name)) > (most_kw := self._ceiling_kw(each)) + 1e-6:
                    edits.append(
                        f"Edit {each.name} DispMode=external kW={math.copysign(most_kw, kw)}"
                    )
            for each in feeder.generators:
                if math.isinf(self._ceiling_kw(each)) or each.model not in (1, 2, 7):
                    continue
                if (most_kw := self._ceiling_kw(each)) < (kw := self._nominal_kw(each.name)) - 1e-6:
                    edits.append(
                        f"Edit {each.name} kW={self._numbers(each.name, 'kW')[0] * most_kw / kw}"
                    )
            if edits:
                self.run("\n".join(edits))
                snap()

    def _nominal_kw(self, name):
        """The injection of a load or a generator, were it of constant power at any voltage."""
        keys = ("Model", "Vminpu", "Vmaxpu", *["Vlowpu"] * name.startswith("Load"))
        own, solution = self._get(name, *keys), self.dss.Solution
        load_model = solution.LoadModel()
        solution.LoadModel(1)
        self.run(f"Edit {name} " + " ".join(map("{}={}".format, keys, (1, 0, 9, 0))))
        solution.SolveNoControl()
        self.dss.Circuit.SetActiveElement(name)
        kw = -self.dss.CktElement.TotalPowers()[0]
        self.run(f"Edit {name} " + " ".join(map("{}={}".format, keys, own)))
        solution.LoadModel(load_model)
        solution.SolveNoControl()
        return kw

    def _sun(self, name):
        """The panels' kW, and what the inverter's efficiency leaves of it."""
        self.dss.Circuit.SetActiveElement(name)
        _, dc_kw, _, efficiency, *_ = self.dss.CktElement.AllVariableValues()
        return dc_kw, dc_kw * efficiency

    def _is_commanded(self, name):
        """Whether a volt-watt or watt-var control has acted on a PV system."""
        keys = "DERList", "VoltWatt_Curve", "WattVar_Curve"
        controls = (self._get(each, *keys) for each in self._elements("invcontrol"))
        return any(name.lower() in listed.lower() and any(curves) for listed, *curves in controls)

    def _read_devices(self):
        feeder, self.panels = self.feeder, []
        given = {each.name: self._kw(each.name) for each in (*feeder.pvs, *feeder.storages)}
        for pv in feeder.pvs:
            keys = "kVA", "Pmpp", "%Pmpp", "%CutIn", "%CutOut"
            kva, pmpp_kw, percent, cut_in, cut_out = self._numbers(pv.name, *keys)
            dc_kw, sun_kw = self._sun(pv.name)
            edge_kw = kva * (cut_out if given[pv.name] else cut_in) / 100
            cap_kw = pmpp_kw * percent / 100  # Under watt-var, OpenDSS ignores it.
            limits_kw = (
                math.inf if given[pv.name] > 1.001 * cap_kw else cap_kw,
                self._ceiling_kw(pv),
            )
            limits_kvar = tuple(self._numbers(pv.name, "kvarMax", "kvarMaxAbs"))
            shares = self._numbers(pv.name, "%PminNoVars", "%PminkvarMax")
            corners_kw = tuple(pmpp_kw * share / 100 for share in shares if share > 0)
            panel = Panel(kva, dc_kw, sun_kw, edge_kw, *limits_kw, limits_kvar, corners_kw)
            self.panels.append(replace(panel, is_commanded=self._is_commanded(pv.name)))
        self.p_kw = [
            given[each.name] if each.name in given else self._nominal_kw(each.name)
            for each in (*feeder.loads, *feeder.inverters)
        ]

    def _read_settings(self):
        """What a dispatch changes, as it stands before any."""
        feeder, get = self.feeder, self._get
        self._source_pu = {n: self._numbers(n, "pu")[0] for n in self._enabled("vsource")}
        self._source_shapes = {}
        for shape in filter(None, get("Vsource.source", feeder.series)):
            self.dss.LoadShape.Name(shape)
            self._source_shapes[shape] = np.array(self.dss.LoadShape.PMult())
        self._own = {
            each.name: self._numbers(each.name, "kW", "kvar")
            for each in (*feeder.loads, *feeder.generators)
        }
        for each in feeder.pvs:
            self._own[each.name] = self._numbers(
                each.name, "Irradiance", "Pmpp", "%Pmpp", "%CutOut"
            )
        for each in feeder.storages:
            self._own[each.name] = get(each.name, "DispMode", "State", "%Charge", "%Discharge")
        self._in_kw = {}
        """The loads whose shape gives kW. Each has a shape of its own."""
        for each in feeder.loads:
            for shape in filter(None, get(each.name, feeder.series)):
                self.dss.LoadShape.Name(shape)
                if (shapes := self.dss.LoadShape).UseActual():
                    self._in_kw[each.name] = (
                        shape,
                        np.array(shapes.PMult()),
                        np.array(shapes.QMult()),
                    )
        self._ignore_caps = {pv.name for pv in feeder.pvs if self._is_commanded(pv.name)}
        """Only less sun lowers their output, as the manual says."""
        self._has_memory = any(
            get(name, key)[0].lower() in ("yes", "true")
            for name in self._regulators
            for key in ("Reversible", "Cogen")
        )
        """Nothing puts a regulator's direction back."""

    def set_source(self, error):
        if self._changes("source", error):
            for name, pu in self._source_pu.items():
                self.run(f"Edit {name} pu={pu * (1 + error)}")
            for shape, pu in self._source_shapes.items():  # A shape replaces `pu`.
                self.dss.LoadShape.Name(shape)
                self.dss.LoadShape.PMult(pu * (1 + error))

    def dispatch(self, p_kw, holds_kvar):
        """Give each device that power, or for None the one that the scripts gave it."""
        first_pv = len(self.feeder.loads)
        for k, device in enumerate((*self.feeder.loads, *self.feeder.inverters)):
            name, kw = device.name, p_kw[k]
            if self._written.get(name) == kw:
                continue
            self._written[name] = kw
            if name.startswith("PVSystem"):
                self._set_pv(name, self.panels[k - first_pv], kw)
            elif name.startswith("Storage"):
                self._set_storage(name, kw)
            elif self.p_kw[k]:
                scale = 1.0 if kw is None else kw / self.p_kw[k] or LEAST_KW
                self._scale(name, scale, name in holds_kvar)

    def _scale(self, name, scale, holds_kvar):
        kw, kvar = self._own[name]
        self.run(f"Edit {name} kW={kw * scale} kvar={kvar * (1 if holds_kvar else scale)}")
        if name in self._in_kw:
            shape, p_kw, q_kvar = self._in_kw[name]
            self.dss.LoadShape.Name(shape)
            self.dss.LoadShape.PMult(scale * p_kw)
            self.dss.LoadShape.QMult(scale * q_kvar)

    def _set_storage(self, name, kw):
        rule, state, charge, discharge = self._own[name]
        own = f"%Charge={charge} %Discharge={discharge} State={state} DispMode={rule}"
        self.run(
            f"Edit {name} " + (own if kw is None else f"DispMode=external kW={kw or LEAST_KW}")
        )

    def _set_pv(self, name, pv, kw):
        irradiance, pmpp_kw, percent, cut_out = self._own[name]
        # Between its cut-out and its cut-in, an inverter stays as it was.
        self.run(f"Edit {name} %CutOut={cut_out} Irradiance={99 * (pv.dc_kw >= pv.edge_kw)}")
        if kw is None or kw == _STOPPED_KW:
            self.run(f"Edit {name} %Pmpp={percent} Irradiance={irradiance * (kw is None)}")
            return
        self.run(f"Edit {name} %Pmpp={100 * kw / pmpp_kw}")
        if name not in self._ignore_caps:
            starting = 2 * pv.edge_kw / pv.dc_kw * (pv.dc_kw < pv.edge_kw)
            self.run(f"Edit {name} Irradiance={irradiance * max(2 * kw / pv.sun_kw, starting, 1)}")
            return
        for _ in range(50):  # The efficiency depends on the output.
            self.run(f"Edit {name} %CutOut=0 Irradiance={irradiance}")
            if abs((sun_kw := self._sun(name)[1]) - kw) < 1e-7 * pv.kva:
                break
            irradiance *= kw / sun_kw

    def is_uncapped(self, k):
        """Whether the script has left a PV system's `%Pmpp` as it was at the operating point."""
        _, pmpp_kw, percent, _ = self._own[self.feeder.pvs[k].name]
        cap_kw = self.panels[k].cap_kw
        return math.isinf(cap_kw) or math.isclose(pmpp_kw * percent / 100, cap_kw)

    def given_kw(self):
        return {
            each.name: self._kw(each.name) for each in (*self.feeder.pvs, *self.feeder.storages)
        }

    def _free(self, is_free, *, stepwise=False):
        """Let the regulators and capacitors act as the model has them, or stop them."""
        if self._changes("free", (is_free, stepwise)):
            for name, most in self._regulators.items():
                self.dss.RegControls.Name(name.partition(".")[2])
                self.dss.RegControls.MaxTapChange(is_free * min(int(most), 1 if stepwise else 99))
            for name in self._switchers:
                self.dss.Circuit.SetActiveElement(name)
                self.dss.CktElement.Enabled(is_free)

    def settle(self):
        """Solve with the inverters on their curves, and all other controls where they are."""
        if self._has_curves:
            self._free(False)
            self._control_loop()
        else:
            self.solve()

    def _control_loop(self):
        """OpenDSS's own. Curves that swing a load across its jump never come to rest."""
        solution, last = self.dss.Solution, []
        solution.InitSnap()
        for count in range(1, _MOST_ROUNDS):
            solution.ControlIterations(count)
            self._iterate()
            if not self.step_controls():
                self._solve_sides()
                return
            if count >= _MOST_ROUNDS - _LAST_ROUNDS:
                last.append((self.watched(), self.positions()))
        self.has_hunted = True
        self.sides, positions = zip(*last, strict=True)
        if any(each != positions[0] for each in positions) or not self.is_cycle(self.sides):
            raise NoSteadyState("the controls hunt")

    def react(self, *, stepwise):
        """Let the regulators and capacitors act, and return where they come to rest.

        Stepwise, a tap moves one step at a time, and the inverters settle in between.
        """
        self._free(True, stepwise=stepwise)
        if not (stepwise and self._has_curves):
            self._control_loop()
            return self.positions()
        for _ in range(80):
            self._free(True, stepwise=True)
            start = self.positions()
            self.dss.Solution.InitSnap()
            for _ in range(_LAST_ROUNDS):  # Actions with a shorter delay go first.
                if not self.step_controls() or self.positions() != start:
                    break
                self._iterate()
            if self.positions() == start:
                return start
            self.dss.CtrlQueue.ClearQueue()
            self.settle()
        raise NoSteadyState("the controls hunt")

    @cached_property
    def can_react(self):
        """A capacitor on a schedule reads nothing of the feeder."""
        rules = {self._get(name, "Type")[0].lower() for name in self._switchers}
        return bool(self._regulators or rules - {"time", "follow"})

    def positions(self):
        """Each winding's tap, and each capacitor's steps and whether its switch is open."""
        found = {}
        for unit in self.dss.Transformers:
            for winding in range(1, unit.NumWindings() + 1):
                unit.Wdg(winding)
                found[f"Transformer.{unit.Name()} Wdg={winding}"] = round(unit.Tap(), 10)
        for bank in self.dss.Capacitors:
            is_open = self.dss.CktElement.IsOpen(1, 0)
            found[f"Capacitor.{bank.Name()}"] = (*map(int, bank.States()), is_open)
        return found

    def put_controls_back(self):
        if self._has_memory:
            self.load(self._script)
            return
        self._move_to(self.own_positions)

    def _move_to(self, positions):
        self.dss.CtrlQueue.ClearQueue()
        for name, now in self.positions().items():
            if (own := positions[name]) == now:
                continue
            if name.startswith("Transformer"):
                self.run(f"Edit {name} Tap={own}")
            else:
                self.run(f"{'Open' if own[-1] else 'Close'} {name} 1")
                self.run(f"Edit {name} States={list(own[:-1])}")


def has_steady_state(feeder, options):
    """Whether plain OpenDSS solves the model, also under the stated errors, with its controls."""
    try:
        judge = DeliveredJudge(replace(feeder, resting=()), options)
        judge.circuit.load()
        judge.circuit.react(stepwise=False)
    except (DSSException, NoSteadyState):
        return False
    return not (judge.circuit.sides or judge.circuit.has_hunted)


class DeliveredJudge(Judge):
    """It takes the limits from the model alone. Then `load` gives it the exported script."""

    _circuit_of = ScriptedCircuit
    _stopped_kw = _STOPPED_KW
    _is_exported = False
    _promising = frozenset()
    """The devices that the result lets move."""

    def load(self, script):
        self.circuit.dss = new_engine()
        self.circuit.load(script)
        self._is_exported, self._overshoot, self.taken_share = True, 0.0, 0.0

    def _errors_alone(self):
        """An inverter control that a range holds is one of the model's own settings too."""
        circuit, found = self.circuit, super()._errors_alone()
        others = [n for n in self.feeder.resting if not n.lower().startswith(_INVERTER_CONTROLS)]
        if len(others) < len(self.feeder.resting):
            circuit.feeder = replace(self.feeder, resting=tuple(others))
            circuit.load()
            with suppress(NoSteadyState):
                found += super()._errors_alone()
            circuit.feeder = self.feeder
            circuit.load()
        return found

    def _can_jump(self):
        return any(load.model not in (1, 2, 5) and not load.wide for load in self.feeder.loads)

    def _full_sun(self, k):
        """The error, and the kW, at which a PV system's own power factor just fills its kVA.

        It is None unless the system is past that point, where less sun gives it more output.
        """
        circuit, share = self.circuit, self.options.sun_uncertainty
        if not (share and 0 <= (at := k - self._first_pv) < len(circuit.panels)):
            return None
        pv, (mode, gamma) = circuit.panels[at], self.own_settings[at]
        full_kw, unheld_kw = pv.kva / math.hypot(1, gamma), min(pv.sun_kw, pv.cap_kw)
        if mode == "pf" and gamma and full_kw < unheld_kw and circuit.is_uncapped(at):
            return (full_kw - unheld_kw) / (share * self._available_kw(at)), full_kw, unheld_kw
        return None

    def _kinks(self, dp_kw, settings):
        kinks = list(super()._kinks(dp_kw, settings))
        for k, at in enumerate(kinks):
            if not dp_kw[k] and (full := self._full_sun(k)) and full[0] > -1:
                kinks[k] = (*at, full[0])
        return tuple(kinks)

    def _power_kw(self, k, dp_kw, error, own):
        """With no dispatch and no new cap, the sun meets the same limits as in the model."""
        at = k - self._first_pv
        own = not dp_kw and 0 <= at < len(self.feeder.pvs) and self.circuit.is_uncapped(at)
        if own and (full := self._full_sun(k)) and full[0] <= error < 0:
            return float(np.interp(error, (full[0], 0), full[1:]))
        return super()._power_kw(k, dp_kw, error, own)

    def _set(self, corner, settings, overshoot=0.0):
        moves = list(enumerate(zip(corner.dp_kw, corner.errors, strict=True)))
        p_kw = [self._power_kw(k, *move, own=False) if any(move) else None for k, move in moves]
        inverters = zip(self.devices[self._first_pv :], settings, strict=True)
        self.circuit.dispatch(p_kw, {name for name, (mode, _) in inverters if mode == "q"})
        self.circuit.set_source(corner.source_error + overshoot)
        self.circuit.settle()

    def flow_at(self, corner, settings, *, react=False, overshoot=0.0):
        circuit = self.circuit
        if overshoot:
            self._set(corner, settings, overshoot)
        self._set(corner, settings)
        before = circuit.watched()
        self._sides += [Flow(corner, each, np.array([each, each])) for each in circuit.sides]
        if not (react and circuit.can_react):
            self._note_delivery(corner)
            return Flow(corner, before, np.array([before, before]))
        after, reached = [], []
        self._note_delivery(corner)
        for stepwise in (False, True):
            positions = circuit.react(stepwise=stepwise)
            is_still = positions == circuit.own_positions
            after.append(circuit.watched())
            reached.append(tuple(positions.values()))
            self._sides += [Flow(corner, before, np.array([each, each])) for each in circuit.sides]
            self._note_delivery(corner)
            circuit.put_controls_back()
            if is_still and not stepwise:
                return Flow(corner, before, np.array(2 * after))
            self._set(corner, settings)
        return Flow(corner, before, np.array(after), tuple(reached))

    def _note_delivery(self, corner):
        """Only in a fall, or under an error of its own, may an inverter give less than asked."""
        if not self._is_exported or sum(corner.dp_kw) < 0:
            return
        given_kw = self.circuit.given_kw()
        for k, device in enumerate(self.feeder.inverters, start=self._first_pv):
            if device.name in given_kw.keys() & self._promising and not corner.errors[k]:
                asked_kw = self.circuit.p_kw[k] + corner.dp_kw[k]
                missed = (asked_kw - given_kw[device.name]) / device.kva
                self.taken_share = max(self.taken_share, missed)

    def try_corners(self, splits, settings, limits, *, react):
        flow_at, flows = partial(self.flow_at, settings=settings, react=react), []
        corners = self.corners(splits, settings)
        for is_up in (True, False):
            chosen = [each for each in corners if (sum(each.dp_kw) >= 0) == is_up]
            places = range(len(self.devices))
            power_kw = cache(partial(self._power_kw, own=False))
            powers = [[*map(power_kw, places, c.dp_kw, c.errors), c.source_error] for c in chosen]
            most = _MOST_FLOWS * (1 if self._is_exported else 10)
            flows += tightest(chosen, powers, flow_at, most)
        if any(each.reached for each in flows):
            most = _MOST_HALVINGS * (1 if self._is_exported else 10)
            flows += just_tripping(flows, flow_at, *limits, most)
        return flows

    def _after_swings(self, flows, settings, react):
        """The tightest corners again, each straight after one with an extreme voltage."""
        values = np.array([each.before for each in flows])
        v_pu, (low, high) = values[:, : self.circuit.voltage_count], self.promised
        places = [k for k, name in enumerate(self.circuit.names) if name in self._jumping_nodes()]
        starts = dict.fromkeys([*v_pu[:, places].argmin(axis=0), *v_pu[:, places].argmax(axis=0)])
        past = np.maximum(values - high, low - values)
        ends = dict.fromkeys(past.argmax(axis=0)[np.argsort(-past.max(axis=0))])
        found = []
        for start, end in product(starts, list(ends)[:_MOST_SWINGS]):
            self._set(flows[start].corner, settings)
            other = self.flow_at(flows[end].corner, settings)
            if abs(other.before - flows[end].before).max() > TOLERANCE / 10:
                if react:
                    self._set(flows[start].corner, settings)
                    other = self.flow_at(flows[end].corner, settings, react=True)
                found.append(replace(other, overshoot=1.0))
        return found

    def _jumping_nodes(self):
        loads = [
            each for each in self.feeder.loads if each.model not in (1, 2, 5) and not each.wide
        ]
        return {f"{each.at.bus}.{phase}" for each in loads for phase in each.at.phases}

    def flows(self, result, *, react):
        pairs = zip(self.devices, self._resources(result), strict=True)
        self._promising = {name for name, each in pairs if each and each.p_max_kw > each.p_min_kw}
        splits = self.splits(result, result.dp_plus_kw) + self.splits(result, result.dp_minus_kw)
        settings, self._sides = self.settings(result), []
        flows = self.try_corners(splits, settings, self.promised, react=react)
        return flows + self._after_swings(flows, settings, react) + self._take_sides()

    def excesses(self, result, *, react=False):
        """A limit gives way only as far as the result says, even where errors could go further."""
        flows = self.flows(result, react=react or self.options.controls == "live")
        (low, high), stated = self.promised, self.stated((*result.at_risk, *result.allowed))
        is_boundary = np.array(self.circuit.names) == "boundary"
        limits = np.where(
            is_boundary, [low, high], [np.maximum(low, stated[0]), np.minimum(high, stated[1])]
        )
        return [self._worst(flows, *each) for each in (limits, self.true_limits)]

    def misread(self, result):
        """Also the resources that the judge does not know, and so would not move."""
        known = {name.lower() for name in self.devices}
        moving = [each.name for each in result.resources if each.p_max_kw > each.p_min_kw]
        strange = [name for name in moving if name.lower() not in known and ".pad" not in name]
        return super().misread(result) + strange
