"""A second opinion on a range, from OpenDSS text commands. It shares no code with the product.

It covers what the test feeders hold: a snapshot, grounded systems, loads and PV given in kW.
"""

import itertools
import math

import numpy as np
import opendssdirect

STEP_KW = 0.1


class Oracle:
    """A solved feeder with frozen controls, under the options and setpoints of a result."""

    def __init__(self, script, result=None):
        self._dss = opendssdirect.NewContext()
        self._dss.Basic.AllowChangeDir(False)
        self._sent = {}
        self.run(f'Redirect "{script}"')
        self.run("Set Tolerance=1e-10 MaxIterations=200")
        self._solve()
        self.run("Set ControlMode=off")
        self._all_nodes = self._dss.Circuit.AllNodeNames()
        source = self.run("? Vsource.source.bus1").split(".")[0]
        devices = ("Load.", "PVSystem.", "Storage.", "Generator.")
        names = [name for name in self._dss.Circuit.AllElementNames() if name.startswith(devices)]
        empty = {source} - {self.run(f"? {name}.bus1").split(".")[0] for name in names}
        self._watched = np.array([name.split(".")[0] not in empty for name in self._all_nodes])
        self.nodes = list(itertools.compress(self._all_nodes, self._watched))
        self.present_pu = self._voltages_pu()
        if result is not None:
            self._read_devices(result.options)
            self._read_promise(result)

    def run(self, command):
        self._dss.Text.Command(command)
        return self._dss.Text.Result()

    def _ask(self, names, key):
        return np.array([float(self.run(f"? {name}.{key}")) for name in names])

    def _read_devices(self, options):
        elements = self._dss.Circuit.AllElementNames()
        self.loads = [name for name in elements if name.startswith("Load.")]
        self.pvs = [name for name in elements if name.startswith("PVSystem.")]
        self.names = self.loads + self.pvs
        self._load_kw, self._load_kvar = self._ask(self.loads, "kW"), self._ask(self.loads, "kvar")
        self._pmpp_kw, self.kva = self._ask(self.pvs, "Pmpp"), self._ask(self.pvs, "kVA")
        self.pv_most_kw = np.minimum(
            self._pmpp_kw * self._ask(self.pvs, "irradiance"),
            self.kva * math.sqrt(1 - options.reactive_reserve**2),
        )
        pv_kw = np.minimum(self.pv_most_kw, self._pmpp_kw * self._ask(self.pvs, "%Pmpp") / 100)
        load_kw = self._load_kw * self._dss.Solution.LoadMult()
        self.p_kw = np.r_[-load_kw, pv_kw]
        self.room_kw = {
            +1: np.r_[options.load_flex * load_kw, self.pv_most_kw - pv_kw],
            -1: np.r_[options.load_flex * load_kw, pv_kw],
        }
        self._terminals = [self._terminals_of(name) for name in self.pvs]

    def _terminals_of(self, pv):
        """The pairs of nodes that an inverter's phases span (-1 is ground), and their rating."""
        self._dss.Circuit.SetActiveElement(pv)
        element = self._dss.CktElement
        bus, phases = element.BusNames()[0].split(".")[0], element.NumPhases()
        nodes = [self._all_nodes.index(f"{bus}.{n}") if n else -1 for n in element.NodeOrder()]
        volts = 1000 * float(self.run(f"? {pv}.kV"))
        if self.run(f"? {pv}.conn") == "delta":
            return nodes[:phases], [nodes[(k + 1) % len(nodes)] for k in range(phases)], volts
        return nodes[:phases], [nodes[-1]] * phases, volts / (math.sqrt(3) if phases > 1 else 1)

    def _read_promise(self, result):
        self._mode, self._limits_pu = result.mode, (result.v_min_pu, result.v_max_pu)
        setpoints = {each.name.lower(): each.setpoint for each in result.resources}
        self.setpoints = np.array([setpoints[name.lower()] for name in self.pvs], dtype=float)
        self.budget_kw = {+1: result.dp_plus_kw, -1: -result.dp_minus_kw}
        self.lower_pu, self.upper_pu = self._limits_pu
        if not result.options.strict:
            self.lower_pu = np.minimum(self.lower_pu, self.present_pu)
            self.upper_pu = np.maximum(self.upper_pu, self.present_pu)
        self._kvar = np.zeros(len(self.pvs))
        self._v_by_q = None

    def _solve(self):
        self.run("Solve")
        assert self._dss.Solution.Converged()

    def _voltages_pu(self):
        return np.array(self._dss.Circuit.AllBusMagPu())[self._watched]

    def _edit(self, name, text):
        if self._sent.get(name) != text:
            self._sent[name] = text
            self.run(f"Edit {name} {text}")

    def _open_loop(self, dp_kw, kvar):
        """The watched voltages and the inverters' own, with the reactive power given."""
        count = len(self.loads)
        p_kw = self.p_kw + dp_kw
        scale = p_kw[:count] / self.p_kw[:count]
        loads = zip(self.loads, scale * self._load_kw, scale * self._load_kvar, strict=True)
        for name, kw, load_kvar in loads:
            self._edit(name, f"kW={kw} kvar={load_kvar}")
        percents = 100 * np.maximum(p_kw[count:], 0) / self._pmpp_kw
        for name, percent, pv_kvar in zip(self.pvs, percents, kvar, strict=True):
            self._edit(name, f"%Pmpp={percent} kvar={pv_kvar}")
        self._solve()
        own_pu = []
        if self._mode == "voltvar":
            volts = np.r_[np.array(self._dss.Circuit.AllBusVolts()).view(complex), 0].tolist()
            own_pu = [
                sum(abs(volts[a] - volts[b]) for a, b in zip(one, other, strict=True))
                / (len(one) * rated)
                for one, other, rated in self._terminals
            ]
        return self._voltages_pu(), np.array(own_pu)

    def _asked_kvar(self, dp_kw, own_pu=None):
        if self._mode == "pf":
            return self.setpoints * (self.p_kw + dp_kw)[len(self.loads) :]
        if self._mode == "q":
            return self.setpoints
        return self.setpoints * np.interp(own_pu, self._limits_pu, [1, -1])

    def _droop(self, own_pu):
        low, high = self._limits_pu
        return -2 * self.setpoints / (high - low) * ((own_pu > low) & (own_pu < high))

    def _differences(self, respond, at):
        """Central differences would step outside the kVA circle, so these step towards zero."""
        base = np.concatenate(respond(at))
        columns = []
        for k, value in enumerate(at):
            moved = at.copy()
            moved[k] += -STEP_KW if value > STEP_KW else STEP_KW
            columns.append((np.concatenate(respond(moved)) - base) / (moved[k] - value))
        return np.split(np.array(columns).T, [len(self.nodes)])

    def voltages(self, dp_kw):
        """The watched voltages after a dispatch, with the inverters on their setpoints."""
        if self._mode != "voltvar":
            return self._open_loop(dp_kw, self._asked_kvar(dp_kw))[0]
        if self._v_by_q is None:
            self._v_by_q = self._differences(lambda q: self._open_loop(dp_kw, q), self._kvar)[1]
        for attempt in range(200):
            v_pu, own_pu = self._open_loop(dp_kw, self._kvar)
            error = self._asked_kvar(dp_kw, own_pu) - self._kvar
            if np.abs(error).max() < 1e-4:
                return v_pu
            newton = np.eye(len(self.pvs)) - self._droop(own_pu)[:, None] * self._v_by_q
            step = np.linalg.solve(newton, error) * (1 if attempt < 8 else 0.3)
            self._kvar = np.clip(self._kvar + step, -self.setpoints, self.setpoints)
        raise AssertionError("the volt-var curves found no steady state")

    def excess(self, dp_kw):
        """How far the worst node is past its promised limit; negative inside the limits."""
        v_pu = self.voltages(dp_kw)
        return np.maximum(v_pu - self.upper_pu, self.lower_pu - v_pu).max()

    def split(self, dp_kw_by_name):
        moves = {name.lower(): dp_kw for name, dp_kw in dp_kw_by_name.items()}
        return np.array([moves.get(name.lower(), 0.0) for name in self.names])

    def corners(self, sign):
        """Every corner of the splits in one direction: at most one device is moved in part."""
        room, budget = self.room_kw[sign], self.budget_kw[sign]
        for chosen in itertools.product([0, 1], repeat=len(room)):
            full = room * chosen
            left = budget - full.sum()
            if left >= 0:
                yield sign * full
                for k in np.flatnonzero((full == 0) & (room > left)):
                    yield sign * (full + left * (np.arange(len(room)) == k))

    def _sensitivities(self, dp_kw):
        """Watched voltages by each device's power, with the inverters following their mode."""

        def at_power(p_kw):
            dp = p_kw - self.p_kw
            return self._open_loop(dp, kvar if self._mode == "voltvar" else self._asked_kvar(dp))

        self.voltages(dp_kw)
        kvar = self._kvar
        v_by_p, own_by_p = self._differences(at_power, self.p_kw + dp_kw)
        if self._mode != "voltvar":
            return v_by_p
        v_by_q, own_by_q = self._differences(lambda q: self._open_loop(dp_kw, q), kvar)
        droop = self._droop(self._open_loop(dp_kw, kvar)[1])[:, None]
        q_by_p = np.linalg.solve(np.eye(len(kvar)) - droop * own_by_q, droop * own_by_p)
        return v_by_p + v_by_q @ q_by_p

    def _greedy(self, harm_by_power, sign):
        """Spend the budget on the devices that do most harm per kW, while they do any."""
        order = np.argsort(-sign * harm_by_power)
        room = np.where(sign * harm_by_power > 0, self.room_kw[sign], 0)[order]
        dp_kw = np.zeros(len(order))
        dp_kw[order] = sign * np.clip(self.budget_kw[sign] - (np.cumsum(room) - room), 0, room)
        return dp_kw

    def worst_excess(self, nodes_per_round=8, rounds=3):
        """The largest excess that a search by finite differences finds, in either direction."""
        rest = np.zeros(len(self.names))
        at_rest = self._sensitivities(rest)
        return max(
            self._climb(sign, side, at_rest, nodes_per_round, rounds)
            for sign, side in itertools.product([+1, -1], repeat=2)
        )

    def _climb(self, sign, side, slopes, nodes_per_round, rounds):
        """Push voltages up (`side` 1) or down (-1), and linearise again at each worst split."""
        limit_pu = self.upper_pu if side > 0 else self.lower_pu

        def harm(dp_kw):
            return side * (self.voltages(dp_kw) - limit_pu)

        at = np.zeros(len(self.names))
        for round_number in range(rounds):
            if round_number:
                slopes = self._sensitivities(at)
            now = harm(at)
            splits = np.array([self._greedy(side * row, sign) for row in slopes])
            expected = now + side * (slopes * (splits - at)).sum(axis=1)
            tried = np.unique(splits[np.argsort(-expected)[:nodes_per_round]], axis=0)
            tried = np.r_[tried, (tried + at) / 2]
            found = [harm(dp_kw).max() for dp_kw in tried]
            worst = max(*found, now.max())
            if worst < now.max() + 1e-7 or worst < -0.01:
                break
            at = tried[np.argmax(found)]
        return worst
