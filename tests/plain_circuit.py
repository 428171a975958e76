"""A tiny feeder in plain OpenDSS, for the judges. It uses none of the product."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import opendssdirect
from tiny_feeders import PHASES, SOURCE_BUS

RATED = 0.05
TAP_PU = 0.00625
MOST_TAP = 16
LEAST_KW = 1e-9
_CYCLE_ITERATIONS = 6
WIDEST_CYCLE = 0.05
"""In pu. A jump in a load's power swings its voltage by less, and a collapse by more."""


def new_engine():
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    return dss


_engine = cache(new_engine)


class NoSteadyState(Exception):
    pass


@dataclass(frozen=True)
class Panel:
    """A PV system at the operating point."""

    kva: float
    dc_kw: float
    sun_kw: float
    """What the inverter makes of `dc_kw`, before any limit."""
    edge_kw: float
    """The `dc_kw` below which it is off: its cut-out while it runs, and else its cut-in."""
    cap_kw: float
    ceiling_kw: float
    """What a reactive reserve leaves of the kVA."""
    limits_kvar: tuple[float, ...] = ()
    corners_kw: tuple[float, ...] = ()
    """Other outputs at which its kvar jumps or bends."""
    is_commanded: bool = False
    """Whether the model's volt-watt sets its output, which then counts as all that is available."""


class Circuit:
    """A feeder at its operating point, whose powers can be set. Only the latest one works."""

    def __init__(self, feeder, options, rest_kw=()):
        """`rest_kw` is what a standard's curves leave each PV system with no dispatch."""
        self.feeder, self.options, self.dss = feeder, options, _engine()
        self.run(feeder.script(lumped=True))
        self._find_operating_point(rest_kw)
        # From here on, a PV system's irradiance is the kW asked of it. OpenDSS applies the kVA.
        for pv in feeder.pvs:
            self.run(f"Edit {pv.name} %CutIn=0 %CutOut=0 Pmpp=1 %Pmpp=1e9")
        self._read_network()
        self._sense_inverters()

    def run(self, commands):
        for command in commands.splitlines():
            self.dss.Text.Command(command)

    def _read_network(self):
        feeder = self.feeder
        self.base_kvar = sum(each.kw for each in (*feeder.loads, *feeder.generators))
        self.base_kvar += sum(pv.kva for pv in feeder.pvs)
        self.own_positions = self._held = self.positions()
        self._written = {}
        self.sides = []
        """The watched quantities on the sides of a jump, if the last solve cycled across one."""
        self._index = {name: k for k, name in enumerate(self.dss.Circuit.AllNodeNames())}
        self._choose_watched()

    def _pv_kw(self):
        return [self.dss.PVsystems.kW() for _ in self.dss.PVsystems]

    def _find_operating_point(self, rest_kw):
        pvs, reserve = self.feeder.pvs, self.options.reactive_reserve
        ceiling_kw = [pv.kva * math.sqrt(1 - reserve**2) if reserve else np.inf for pv in pvs]
        cap_kw = [pv.cap_kw for pv in pvs]
        self.dss.Solution.Solve()
        for k, (pv, kw) in enumerate(zip(pvs, self._pv_kw(), strict=True)):
            if kw > ceiling_kw[k]:
                cap_kw[k] = ceiling_kw[k]
                self.dss.Text.Command(f"Edit {pv.name} %Pmpp={100 * cap_kw[k] / pv.pmpp_kw}")
        generator_kw = []
        for each in self.feeder.generators:
            reserved = reserve and each.kva and self.options.generators
            kw = min(each.kw, each.kva * math.sqrt(1 - reserve**2)) if reserved else each.kw
            self.dss.Text.Command(f"Edit {each.name} kW={kw}")
            generator_kw.append(kw)
        self.dss.Solution.Solve()
        for k, (pv, kw, left_kw) in enumerate(zip(pvs, self._pv_kw(), rest_kw, strict=False)):
            if left_kw < kw - 1e-6:
                cap_kw[k] = left_kw
                self.dss.Text.Command(f"Edit {pv.name} %Pmpp={100 * left_kw / pv.pmpp_kw}")
        if rest_kw:
            self.dss.Solution.Solve()
        self.p_kw = [-load.kw for load in self.feeder.loads] + self._pv_kw() + generator_kw
        self.panels = [
            Panel(pv.kva, pv.panel_kw, pv.panel_kw, pv.kva * pv.percent_cut_out / 100, *limits_kw)
            for pv, *limits_kw in zip(pvs, cap_kw, ceiling_kw, strict=True)
        ]

    def _across(self, bus, one, other):
        row = np.zeros(len(self._index), dtype=complex)
        row[self._index[f"{bus}.{one}"]] = 1
        if other:
            row[self._index[f"{bus}.{other}"]] = -1
        return row

    def _serves_customers(self, bus):
        """Whether any device is on the fourth wire of this bus. If none is, it is no neutral."""
        feeder = self.feeder
        starts = {line.end: line.start for line in feeder.lines if line.neutrals == (4, 4)}

        def first(bus):
            return first(starts[bus]) if bus in starts else bus

        devices = (*feeder.loads, *feeder.inverters)
        return any(first(each.at.bus) == first(bus) and not each.at.delta for each in devices)

    def _choose_watched(self):
        """Each watched quantity is the magnitude of a row times the nodes' voltages."""
        options, watched = self.options, {}
        magnitudes = zip(self._index, self.dss.Circuit.AllBusVMag(), strict=True)
        dead = {name for name, volts in magnitudes if volts < 10}
        for bus in self.dss.Circuit.AllBusNames():
            neutral = 4 * (f"{bus}.4" in self._index and self._serves_customers(bus))
            base_volts = 1e3 * self.feeder.kv_at(bus) / math.sqrt(3)
            for phase in PHASES * (bus != SOURCE_BUS):
                if bus in self.feeder.unearthed:
                    pair = sorted([phase, phase % 3 + 1])
                    row = self._across(bus, *pair) / base_volts / math.sqrt(3)
                    watched["{}.{}.{}".format(bus, *pair)] = row
                elif (name := f"{bus}.{phase}") in self._index and name not in dead:
                    watched[name] = self._across(bus, phase, neutral) / base_volts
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
        buses = [
            bus
            for bus in self.dss.Circuit.AllBusNames()
            if all(f"{bus}.{k}" in watched for k in PHASES)
        ]
        buses += self.feeder.unearthed
        buses *= options.max_unbalance is not None
        self.names += [f"unbalance at {bus}" for bus in buses]
        phases = [[self._across(bus, phase, 0) for phase in PHASES] for bus in buses]
        self._phases = np.reshape(phases, (len(buses), 3, len(self._index)))
        self.names += ["boundary"] * (options.max_boundary_kvar is not None)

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
                kw = max(-p_kw[k], LEAST_KW)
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
        self.dss.Solution.InitSnap()
        self._iterate()
        self._solve_sides()

    def _solve_sides(self):
        """Replace the iterates of a cycle, which overshoot, by the solutions on its two sides.

        A change of the source ends the cycle on either side, and a parabola leads back from there.
        Another kink can lie on the way, so the iterates still bound the result.
        """
        if not (iterates := self.sides):
            return
        error, solution, sides = self._written.get("source", 0.0), self.dss.Solution, []

        def solved(change):
            self.set_source(error + change)
            solution.SolveNoControl()
            self._read_volts()
            return solution.Converged()

        for sign in (-1, 1):
            start = next(filter(solved, sign * np.geomspace(1e-4, 2 * WIDEST_CYCLE, 16)), None)
            changes = start * np.array([1, 1.1, 1.2]) if start else ()
            found = [self._measure() for change in changes if solved(change)]
            sides += [np.polyfit(changes, found, 2)[-1]] if len(found) == 3 else iterates
        solved(0.0)
        self.sides = list(np.clip(sides, np.min(iterates, axis=0), np.max(iterates, axis=0)))

    def _iterate(self):
        solution, self.sides = self.dss.Solution, []
        solution.SolveNoControl()
        if not solution.Converged():
            most, least = solution.MaxIterations(), solution.MinIterations()
            solution.MaxIterations(1)
            solution.MinIterations(1)
            for _ in range(_CYCLE_ITERATIONS):
                solution.SolveNoControl()
                self._read_volts()
                self.sides.append(self._measure())
            solution.MaxIterations(most)
            solution.MinIterations(least)
            if not self.is_cycle(self.sides):
                raise NoSteadyState("the power flow does not converge")
            solution.Converged(True)  # Else no control would act.
        self._read_volts()

    def is_cycle(self, states):
        """Whether some voltages swing to and fro, as across a jump, and do not run away."""
        v_pu = np.array(states)[:, : self.voltage_count]
        steps = np.diff(v_pu[:, np.ptp(v_pu, axis=0).argmax()])
        return np.ptp(v_pu, axis=0).max() < WIDEST_CYCLE and steps.min() <= 0 <= steps.max()

    def _read_volts(self):
        self._volts = np.array(self.dss.Circuit.AllBusVolts()).view(complex)

    def watched(self):
        return self.sides[0] if self.sides else self._measure()

    def _measure(self):
        volts, turns = self._phases @ self._volts, np.exp(2j * np.pi / 3 * np.arange(3))
        unbalance = np.abs(volts @ turns.conj()) / np.abs(volts @ turns)
        has_boundary = "boundary" in self.names
        drawn = [1 + self._source_kvar() / self.base_kvar] if has_boundary else []
        return np.concatenate([np.abs(self._rows @ self._volts), unbalance, drawn])

    def _source_kvar(self):
        """OpenDSS's total also counts what only passes through a GICsource."""
        dss = self.dss
        kvar = -dss.Circuit.TotalPower()[1]
        dss.Circuit.SetActiveClass("GICsource")
        for name in dss.ActiveClass.AllNames():
            if dss.Circuit.SetActiveElement(f"GICsource.{name}") >= 0 and name.lower() != "none":
                kvar += dss.CktElement.TotalPowers()[1]
        return kvar

    def inverter_pu(self):
        return self._mean @ np.abs(self._branches @ self._volts)

    def step_controls(self):
        """Let regulators and capacitors act once, and tell whether they had cause to."""
        self.dss.Solution.CheckControls()
        return not self.dss.Solution.ControlActionsDone()

    def set_stepwise(self, stepwise):
        """A real regulator takes one step at a time. OpenDSS's takes up to 16 unless told."""
        if self._changes("stepwise", stepwise):
            for control in self.dss.RegControls:
                control.MaxTapChange(1 if stepwise else 16)

    def positions(self):
        """By element: a tap in steps from neutral, or whether a capacitor is closed."""
        found = {}
        for unit in self.dss.Transformers:
            unit.Wdg(2)
            found[f"transformer.{unit.Name()}"] = round((unit.Tap() - 1) / TAP_PU)
        for bank in self.dss.Capacitors:
            # A control may open the switch and leave the state as it is.
            is_open = self.dss.CktElement.IsOpen(1, 0)
            found[f"capacitor.{bank.Name()}"] = int(bank.States()[0] and not is_open)
        return found

    def hold(self, positions):
        """Controls that `positions` leaves out go to the operating point."""
        self._held = self.own_positions | positions
        self.put_controls_back()

    def put_controls_back(self):
        self.dss.CtrlQueue.ClearQueue()
        for element, position in self._held.items():
            kind, name = element.split(".")
            if kind == "transformer":
                self.dss.Transformers.Name(name)
                self.dss.Transformers.Wdg(2)
                self.dss.Transformers.Tap(1 + position * TAP_PU)
                continue
            self.dss.Capacitors.Name(name)
            self.dss.Capacitors.Close()
            if not position:
                self.dss.Capacitors.Open()
                self.dss.CktElement.Open(1, 0)


def positions_of(result):
    """A result's `control_positions`, as `Circuit.positions` gives them."""
    found = {}
    for each in result.control_positions or ():
        position = each.states[0] if each.tap is None else (each.tap - 1) / TAP_PU
        assert abs(position - round(position)) < 1e-6, f"{each} is between two steps"
        assert abs(position) <= MOST_TAP, f"{each} is past the last step"
        found[each.name.lower()] = round(position)
    return found
