"""An OpenDSS circuit held at an operating point, on which dispatches are tried."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from copy import copy
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from dss_flexbound.core.arrays import Bools, Complexes, Floats, Ints
from dss_flexbound.core.errors import ConvergenceError, EngineError, InputError
from dss_flexbound.core.model.controls import ControlPosition
from dss_flexbound.core.model.monitored import WAIVED_PU, Group, Monitored
from dss_flexbound.core.model.network import Network
from dss_flexbound.core.model.plant import Flow, OperatingPoint
from dss_flexbound.core.model.resources import Inverters
from dss_flexbound.opendss.circuit.jumps import Cycles
from dss_flexbound.opendss.circuit.source import SourceError
from dss_flexbound.opendss.circuit.voltvar import Settler
from dss_flexbound.opendss.controls.positions import Controls, nearest_steps
from dss_flexbound.opendss.devices.group import OWN, DeviceGroup, InverterGroup
from dss_flexbound.opendss.devices.setpoints import inverter_settings
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.network.layout import Layout, branch_pu

_VOLTVAR_TOLERANCE_PU = 2e-7
_ROUGH_VOLTVAR_PU = 1e-4
_ROUGH_FLOW_PU = 1e-5
_CONTROL_TOLERANCE_PU = 1e-4


class _Written(NamedTuple):
    """`inverter_settings` as arrays."""

    of: Inverters
    setpoints: Floats
    is_left: Bools
    """To the model's own pf or kvar."""
    pf: Floats
    """NaN where none is written."""


class HeldCircuit:
    """The `Plant` of an OpenDSS engine."""

    def __init__(
        self,
        engine: Engine,
        point: OperatingPoint,
        own_point: Callable[[], OperatingPoint],
        read_again: Callable[[], tuple[Network, Monitored]],
        layout: Layout,
        groups: list[DeviceGroup],
        controls: Controls,
        undo: ExitStack,
    ) -> None:
        self.point, self._own_point = point, cache(own_point)
        self._engine, self.node_names, self._controls = engine, layout.names, controls
        self.groups, self.device_names = groups, [device.name for device in layout.devices]
        self._inverters = [group for group in groups if isinstance(group, InverterGroup)]
        self._move_sources = SourceError(engine).move
        """By a share of each source's own voltage."""
        undo.callback(self._move_sources, 0.0)
        self._inverter_count = len(point.inverters.index)
        self._numbering: list[Ints] = [np.flatnonzero(layout.live)]
        """Where the engine has each node; empty while unknown. Copies of the plant share it."""
        self._volts, self._read_again = point.network.volts, read_again
        self._steps = np.zeros(len(controls.described), dtype=int)
        self._settler: Settler | None = None
        self._written: _Written | None = None
        self._moved_point: dict[str, Any] = {}
        """What those steps have changed in the operating point."""
        undo.callback(controls.release)

    def flow(
        self,
        dp_kw: Floats,
        setpoints: Floats | None,
        *,
        controls: bool = False,
        stepwise: bool = False,
        guess_kvar: Floats | None = None,
        error_kw: Floats | None = None,
        source_error: float = 0.0,
    ) -> Flow:
        dp_kw = _checked(dp_kw, len(self.point.resources.names), "dispatch")
        if setpoints is not None:
            setpoints = _checked(setpoints, self._inverter_count, "setpoints")
        error_kw = np.zeros_like(dp_kw) if error_kw is None else error_kw
        error_kw = _checked(error_kw, len(dp_kw), "errors")
        self._move_sources(source_error)
        self._controls.hold_at(self._steps)
        p_kw = self._move(dp_kw, error_kw, self._settings(setpoints).is_left)
        mechanical = controls and bool(self._controls.mechanical)
        inverter = setpoints is None and bool(self._controls.inverter)
        # A new volt-watt command could not be taken back, and would cap every later dispatch.
        inverter = inverter and not any(group.any_commanded for group in self._inverters)
        inverter = inverter and self._controls.inverters_may_act
        acting = mechanical or inverter
        if acting and self._controls.allow(mechanical=mechanical, inverter=inverter):
            self._numbering.clear()
        monitored, branches = self.point.monitored, self.point.network.branches

        def solve() -> Flow:
            q_kvar, taken_kw = self._settle(p_kw, setpoints, guess_kvar, acting)
            load_va = self._engine.source_va()
            values = monitored.measure(self._volts, source_error, taps_moved=mechanical)
            return Flow(values, self._volts, q_kvar, load_va, 0, taken_kw)

        cycles = Cycles(self._engine, branches, self.device_names, partial(self._solve, False))
        try:
            with ExitStack() as undo:
                if mechanical and stepwise:
                    self._controls.limit_tap_changes(undo)
                flow = cycles.judged(solve, monitored, acting=acting)
        finally:
            moves = self._controls.put_back() if acting else 0
            if inverter:
                self._rewind_inverter_controls()
        self._add_delivery(flow.values, dp_kw, p_kw, setpoints)
        return replace(flow, control_moves=moves)

    def start_from(self, volts: Complexes) -> None:
        if not self._numbering:
            self._solve(False)
        memory = self._engine.volts()
        memory[self._numbering[0]] = volts
        self._engine.set_volts(memory)

    def with_own_settings(self) -> "HeldCircuit":
        twin = copy(self)
        twin.point = replace(self._own_point(), **self._moved_point)
        return twin

    def with_steps(self, steps: Ints) -> "HeldCircuit":
        self._solve_at(steps)
        twin, (network, monitored) = copy(self), self._read_again()
        twin._steps, twin._moved_point = steps, {"network": network, "monitored": monitored}
        twin.point = replace(self.point, network=network, monitored=monitored)
        return twin

    def standing_in(
        self, earlier: OperatingPoint, nodes: Sequence[str], positions: Sequence[ControlPosition]
    ) -> "HeldCircuit":
        """With the rules and the monitored rows of an earlier hold, which had these `nodes`.

        It is for flows only, with the controls at `positions`: its network is not read again.
        """
        if {*nodes} != {*self.node_names} or earlier.resources.names != self.point.resources.names:
            raise EngineError(
                "A switch of the model has changed what is energised since the range was made, so "
                "this flow cannot be judged by it. Disable that control, or leave out flow_step_s."
            )
        is_own = earlier.options.setpoints != self.point.options.setpoints
        twin = self.with_own_settings() if is_own else copy(self)
        if self.point.controls:
            twin._steps = np.array(nearest_steps(self.point.controls, positions))
        order = self.places_of(nodes)

        def measure(group: Group, volts: Complexes) -> Floats:
            """The group's own formula is for the taps and the source of its time."""
            if group.boundary:
                kvar = self._engine.source_va().imag / 1e3
                return np.atleast_1d(group.zero + kvar / group.boundary.base_kvar)
            return (group.after_taps or group.measure)(volts[order])

        groups = tuple(
            replace(each, exact=partial(measure, each), after_taps=None, boundary=None)
            for each in earlier.monitored.groups
        )
        twin.point = replace(twin.point, monitored=replace(earlier.monitored, groups=groups))
        return twin

    def places_of(self, nodes: Sequence[str]) -> Ints:
        """Where a flow's voltages have these nodes."""
        return _places(nodes, self.node_names)

    def step_effect(self, control: int) -> Floats:
        point, each = self.point, self.point.controls[control]
        step = 1 if self._steps[control] < each.highest else -1
        volts = self._solve_at(self._steps + step * (np.arange(len(self._steps)) == control))
        effect = point.monitored.measure(volts, taps_moved=True) - point.monitored.present
        # A band's row may hold a current through this tap, at the tap's old admittance.
        for row, band in point.monitored.bands():
            if each.tap_step and band.control == control and band.sensed is not None:
                effect[row] = np.diff(
                    np.abs(band.sensed @ np.c_[point.network.volts, volts])
                ).item()
            elif each.tap_step and abs(effect[row]) > 2 * each.tap_step:
                effect[row] = 0.0
        metered = self._inverter_pu(volts) - self._inverter_pu(point.network.volts)
        return step * np.r_[effect, metered]

    def _add_delivery(
        self, values: Floats, dp_kw: Floats, p_kw: Floats, setpoints: Floats | None
    ) -> None:
        point = self.point
        for group, rows in point.monitored.spans():
            if delivery := group.delivery:
                held = point.law.present() if setpoints is None else setpoints
                values[rows] += delivery.terms(p_kw[delivery.inverter] - delivery.p_kw, held)
                waived = delivery.sense * dp_kw.sum() < 0
                past_pu = (values[rows] - group.zero) * delivery.side
                values[rows] -= waived * (past_pu + WAIVED_PU).clip(0) * delivery.side

    def _solve_at(self, steps: Ints) -> Complexes:
        """With no dispatch, and the inverters' reactive power as at the operating point."""
        if self._controls.restore():
            self._numbering.clear()
        still = self.with_own_settings()
        still._steps = steps
        return still.flow(0 * self.point.resources.p_kw, still.point.law.present()).volts

    def _move(self, dp_kw: Floats, error_kw: Floats, is_left: Bools) -> Floats:
        """Set every active power, and return those of the inverters."""
        if bounds := self.point.uncertainty:
            error_kw = np.minimum(error_kw, np.maximum(bounds.reach_kw[0] - dp_kw, 0.0))
        own = np.r_[is_left, np.ones(len(dp_kw) - len(is_left), dtype=bool)]
        p_kw = [
            g.move(dp_kw[g.span], error_kw[g.span], own_settings=own[g.span]) for g in self.groups
        ]
        return np.concatenate(p_kw)[: self._inverter_count]

    def _settings(self, setpoints: Floats | None) -> _Written:
        """What an export writes for these setpoints. Flows mostly repeat the last ones."""
        point, count, last = self.point, self._inverter_count, self._written
        if setpoints is None:
            none = np.full(count, np.nan)
            return _Written(point.inverters, none, np.ones(count, bool), none)
        if last and last.of is point.inverters and np.array_equal(last.setpoints, setpoints):
            return last
        settings, steady = inverter_settings(point.inverters, setpoints), ~point.law.follows_voltage
        is_left = steady & np.array([not each for each in settings], dtype=bool)
        pf = np.where(
            steady, np.array([each.get("pf", np.nan) for each in settings], float), np.nan
        )
        self._written = _Written(point.inverters, setpoints.copy(), is_left, pf)
        return self._written

    def _set_reactive(self, setpoints: Floats | None, q_kvar: Floats | float) -> None:
        """`q_kvar` is written only to the inverters that hold kvar or follow a curve."""
        written = self._settings(setpoints)
        q_kvar = np.where(written.is_left, OWN, q_kvar)
        for group in self._inverters:
            group.set_reactive(q_kvar[group.span], written.pf[group.span])

    def _delivered_kvar(self) -> Floats:
        return np.concatenate([[], *(group.delivered_kvar() for group in self._inverters)])

    def _rewind_inverter_controls(self) -> None:
        """Their last commands outlive them and cannot be written, so have them issued anew."""
        self._move_sources(0.0)
        still_kw = np.zeros_like(self.point.resources.p_kw)
        self._move(still_kw, still_kw, self._settings(None).is_left)
        if self._controls.allow(mechanical=False, inverter=True):
            self._numbering.clear()
        self._engine.solve(controls=True)
        for group in self._inverters:
            group.forget_kvar()

    def _settle(
        self, p_kw: Floats, setpoints: Floats | None, guess_kvar: Floats | None, acting: bool
    ) -> tuple[Floats, Floats]:
        """Solve, and return the inverters' reactive power, and what was taken of `p_kw`."""
        law, taken_kw = self.point.law, np.zeros_like(p_kw)
        if setpoints is None:
            self._set_reactive(None, OWN)
            self._solve(acting)
            return self._delivered_kvar(), taken_kw
        q_kvar = law.powers(setpoints, p_kw, self._inverter_pu(self.point.network.volts))[1]
        if not (law.steepest(setpoints).any() or law.may_take_back.any()):
            self._set_reactive(setpoints, q_kvar)
            self._solve(acting)
        else:
            if guess_kvar is not None and np.isfinite(guess_kvar).all():
                q_kvar = np.where(law.follows_voltage, guess_kvar, q_kvar)
            q_kvar, taken_kw = self._follow_curves(p_kw, setpoints, q_kvar, acting)
        within = np.all((law.lower <= setpoints) & (setpoints <= law.upper))
        resources = self.point.resources
        peak_kw = np.maximum(resources.p_max_kw, -resources.p_min_kw)[: self._inverter_count]
        stopped = any(group.any_stopped for group in self._inverters)
        is_left = self._settings(setpoints).is_left.any()
        certain = within and not (stopped or is_left) and np.all(np.abs(p_kw) <= peak_kw)
        beyond_kw = np.minimum(p_kw, self.point.inverters.kva) - resources.p_max_kw[: len(p_kw)]
        taken_kw = taken_kw - np.minimum(beyond_kw, taken_kw).clip(0)
        return q_kvar if certain else self._delivered_kvar(), taken_kw

    def _follow_curves(
        self, p_kw: Floats, setpoints: Floats, q_kvar: Floats, acting: bool
    ) -> tuple[Floats, Floats]:
        """Inverters are far quicker than taps, so they settle before each control action.

        The unknowns are each inverter's kvar, and then the kW taken from those that can lose any.
        """
        law, count, kva = self.point.law, len(p_kw), self.point.inverters.kva
        losing, slope = np.flatnonzero(law.may_take_back), law.steepest(setpoints)
        p_kw = np.where(law.may_take_back, np.minimum(p_kw, kva), p_kw)
        slope = np.r_[slope, np.maximum(slope, law.watt.steepest)[losing]]
        kvar_per_pu = np.maximum(slope, 1e-3 * slope.max() or 1.0)
        if not (self._settler and np.array_equal(self._settler.kvar_per_pu, kvar_per_pu)):
            self._settler = Settler(kvar_per_pu)
        engine, fine_pu = self._engine, self._engine.setting("Convergence")
        taken_kw, wanted_kw = np.zeros((2, count))

        def respond(trial: Floats, accuracy_pu: float) -> Floats:
            if len(losing):
                taken_kw[losing] = trial[count:]
                given_kw = np.clip(p_kw - taken_kw, p_kw.clip(max=0), p_kw.clip(0))
                for group in self._inverters:
                    group.hold_down(np.where(given_kw != p_kw, given_kw, np.nan)[group.span])
            self._set_reactive(setpoints, trial[:count])
            engine.configure(Convergence=accuracy_pu)
            try:
                volts = self._solve(False)
            finally:
                engine.configure(Convergence=fine_pu)
            left_kw, asked_kvar = law.powers(setpoints, p_kw, self._inverter_pu(volts))
            wanted_kw[:] = p_kw - left_kw
            return np.r_[asked_kvar, wanted_kw[losing]]

        settle, state = partial(self._settler.settle, respond), np.r_[q_kvar, taken_kw[losing]]
        if not acting:
            return settle(state, _VOLTVAR_TOLERANCE_PU, fine_pu)[:count], wanted_kw
        for _ in range(engine.setting("MaxControlIterations")):
            # A rough state tells which tap moves next; only a fine one may say that none does.
            state = settle(state, _ROUGH_VOLTVAR_PU, max(fine_pu, _ROUGH_FLOW_PU))
            if engine.step_controls():
                state = settle(state, _VOLTVAR_TOLERANCE_PU, fine_pu)
                if engine.step_controls():
                    return state[:count], wanted_kw
        raise ConvergenceError(
            "Regulators or capacitors hunt against the volt-var inverters. Widen their bands."
        )

    def _solve(self, acting: bool) -> Complexes:
        if acting:
            self._move_controls()
        volts = self._engine.solve(controls=acting)
        if not self._numbering:
            # Enabling or disabling any element makes the engine number its nodes again.
            self._numbering.append(_places(self.node_names, self._engine.node_names()))
        self._volts = volts[self._numbering[0]]
        return self._volts

    def _move_controls(self) -> None:
        """Taps take many rounds, and their deadbands need no fine tolerance."""
        fine = self._engine.setting("Convergence")
        self._engine.configure(Convergence=max(fine, _CONTROL_TOLERANCE_PU))
        try:
            self._engine.solve(controls=True)
        finally:
            self._engine.configure(Convergence=fine)

    def _inverter_pu(self, volts: Complexes) -> Floats:
        branches = self.point.network.branches
        total = np.bincount(branches.device, branch_pu(branches, volts))
        return (total / np.bincount(branches.device))[: self._inverter_count]


def _places(names: Sequence[str], among: Sequence[str]) -> Ints:
    place = {name: index for index, name in enumerate(among)}
    return np.array([place[name] for name in names])


def _checked(values: Floats, count: int, what: str) -> Floats:
    array = np.asarray(values, dtype=float)
    if array.shape != (count,) or not np.isfinite(array).all():
        raise InputError(f"The {what} must be {count} finite numbers, one for each device.")
    return array
