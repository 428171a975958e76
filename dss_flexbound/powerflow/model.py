"""The feeder's AC power flow, solved for many dispatches at once, with exact sensitivities.

One factorised Jacobian serves all dispatches: each iterates on what its own devices add to it,
forwards for the voltages and backwards (the adjoint) for the derivatives of one monitored quantity.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from dss_flexbound.core.arrays import Bools, Complexes, Floats, Ints
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.powerflow.elimination import operator
from dss_flexbound.powerflow.injections import Devices, Loading
from dss_flexbound.powerflow.iteration import iterate
from dss_flexbound.powerflow.jacobian import Jacobian
from dss_flexbound.powerflow.reduction import ReducedNetwork

_ADJOINT_TOLERANCE = 300.0
"""Relative error of the derivatives that goes with an error of 1 pu in the voltages."""
_STALLED_PU = 2e-4
"""Some load models jump at the edge of their band, so the iteration can cycle by this much."""
_LARGE_FROM_STATES = 1000
_SINGLE_ERROR_PU = 1e-6
_JUMP_STEP_PU, _JUMP_STEP_LARGE_PU = 1e-4, 3e-4


@dataclass(frozen=True)
class Flows:
    """One row per dispatch. A power flow without a solution has NaN values."""

    values: Floats
    """Of all monitored quantities."""
    by_kw: Floats
    """Of the row's own quantity, by resource, with the reactive power following."""
    by_kvar: Floats
    by_source: Floats
    response: Floats
    """The inverters' ∂q/∂setpoint."""
    q_kvar: Floats
    du: Floats
    """With `adjoint`, the state from which a nearby dispatch is solved quickly."""
    adjoint: Floats


class AcModel:
    """A feeder around its operating point, under one set of setpoints at a time."""

    is_exact = True
    """Whether OpenDSS should agree with it."""
    _device_model = Devices

    def __init__(self, point: OperatingPoint, reduced: ReducedNetwork | None = None) -> None:
        self.point = point
        self.reduced = reduced or ReducedNetwork(point.network, point.monitored)
        self.state_size = self.reduced.to_pairs.shape[0]
        self.is_large = self.state_size >= _LARGE_FROM_STATES
        # A current through a switch is the difference of two nearly equal voltages.
        self._prepare(
            np.float32 if self.is_large and not point.monitored.can_reverse.any() else np.float64
        )
        if self.devices.precision == np.float32 and not self._rounding_pu() < _SINGLE_ERROR_PU:
            self._prepare(np.float64)

    def _prepare(self, precision: DTypeLike) -> None:
        """Single precision is twice as fast, and enough for changes from the operating point."""
        point, reduced = self.point, self.reduced
        self.devices = devices = self._device_model(point, reduced, precision)
        self._to_pairs = operator(reduced.to_pairs, precision)
        self._from_pairs = operator(reduced.from_pairs, precision)
        self._to_watched = operator(reduced.to_watched, precision)
        driven, count = reduced.phasor_matrix @ point.network.volts, len(point.monitored.names)
        phasors = np.r_[point.monitored.phasors(point.network.volts), driven[count:]]
        self._phasors = np.r_[phasors.real, phasors.imag].astype(precision)[:, None]
        self._driven = np.r_[driven.real, driven.imag].astype(precision)[:, None]
        self.by_source = (driven * np.exp(-1j * np.angle(phasors))).real[:count]
        """Roughly how each monitored quantity follows a share of the sources' voltage."""
        self._divisor_of = np.full(count, -1)
        self._divisor_of[reduced.divided] = np.arange(count, len(driven))
        self._idle_kw = devices.nominal_kw(np.zeros((devices.resource_count, 1)))
        at = devices.load(devices.u0, self._idle_kw, None)
        self.at_operating_point = Jacobian(reduced, devices, at, self._phasors, 0 * point.law.upper)
        self.reset()

    def reset(self) -> None:
        """Take up the setpoints and the Jacobian of the operating point."""
        self.setpoints = self.point.law.present()
        self._setpoints = self.setpoints.astype(self.devices.precision)
        self._idle_du: Floats = np.zeros((self.state_size, 1), self.devices.precision)
        self._jacobian = self.at_operating_point

    def set_setpoints(self, setpoints: Floats) -> None:
        law = self.point.law
        self.setpoints, self._setpoints = setpoints, setpoints.astype(self.devices.precision)
        moved = np.abs(setpoints - self._jacobian.setpoints) > 0.25 * law.upper
        if (law.follows_voltage & moved).sum() > 0.02 * len(moved):
            self._factorise(self._idle_du, self._phasors)

    def linearise(self) -> None:
        """Take the Jacobian at the present setpoints and no dispatch."""
        du, change, settled = self._forward(self._idle_kw, self._idle_du, 1e-4)
        if settled.all():
            self._factorise(du, self._watched(change))

    def sensitivities(self, rows: Ints) -> tuple[Floats, Floats]:
        """By the resources' kW and the inverters' kvar, at the last linearisation."""
        return self._jacobian.sensitivities(rows, self.devices.kvar_per_kw(self.setpoints))

    def phasor_sensitivities(self, rows: Ints) -> Complexes:
        """Of the phasors themselves, by the resources' kW."""
        return self._jacobian.phasor_sensitivities(rows, self.devices.kvar_per_kw(self.setpoints))

    def linear_change(self, dp_kw: Floats | Complexes) -> Floats:
        """(dispatches, monitored rows): what `sensitivities` predicts, by plain solves.

        An imaginary part is an inverter's kvar. Those of other resources are left out.
        """
        change = self._jacobian.linear_change(dp_kw, self.devices.kvar_per_kw(self.setpoints))
        return np.ascontiguousarray(change[:, : len(self._divisor_of)], self.devices.precision)

    def idle_phasors(self) -> Complexes:
        """Of the monitored quantities, under the present setpoints and no dispatch."""
        re, im = np.split(self._watched(self._forward(self._idle_kw, self._idle_du, 1e-6)[1]), 2)
        return (re + 1j * im)[:, 0]

    def most_effect_pu(self, kvar: Floats) -> Floats:
        """How far each monitored quantity can move if inverters change by up to so many kvar."""
        return self._jacobian.most_effect_pu(kvar)[: len(self._divisor_of)]

    def droop_response(self, raised_pu: Floats) -> Floats:
        """(case, monitored row): what volt-var inverters change if their voltages rise so."""
        devices, count = self.devices, len(raised_pu)
        du = self._forward(self._idle_kw, self._idle_du, 1e-5)[0]
        v_pu = devices.load(devices.u0 + du, self._idle_kw, self._setpoints).inverter_v_pu[:, 0]
        kva = np.zeros((count + 1, devices.resource_count), dtype=complex)
        kva[1:, devices.inverters] = (
            1j * raised_pu * self.point.law.by_voltage(self.setpoints, v_pu)
        )
        values = self.solve(
            kva, np.zeros(count + 1, int), np.tile(du.T, (count + 1, 1)), None, 1e-6
        ).values
        return np.nan_to_num(values[1:] - values[0])

    def solve(
        self,
        dp_kw: Floats | Complexes,
        rows: Ints,
        du: Floats,
        adjoint: Floats | None,
        tolerance_pu: float,
        source: Floats | None = None,
    ) -> Flows:
        """Solve each dispatch from the given state; with an `adjoint`, differentiate its row.

        `source` is the share by which each has its sources' voltage raised.
        """
        devices, law = self.devices, self.point.law
        p_kw = devices.nominal_kw(dp_kw.T)
        du, change, settled = self._forward(p_kw, self._columns(du), tolerance_pu, source)
        du[:, ~settled], change[:, ~settled] = 0.0, 0.0
        phasors = self._watched(change)
        if source is not None:
            phasors += self._driven * source.astype(devices.precision)
        re, im = np.split(phasors, 2)
        sizes, count = np.sqrt(re * re + im * im), len(self._divisor_of)
        values, by_source = sizes[:count], np.zeros(len(rows))
        values[self.reduced.divided] /= sizes[count:]

        def gradients(of: Ints, columns: Ints) -> Floats:
            """Of these magnitudes: by the kept voltages and, in a last row, by the source."""
            x, y, driven = re[of, columns], im[of, columns], self._driven[:, 0]
            direct = (x * driven[of] + y * driven[of + len(re)]) / (np.hypot(x, y) + 1e-12)
            return np.vstack([self.reduced.magnitude_gradients(of, x, y, x.dtype), direct])

        at = devices.load(devices.u0 + du, p_kw, self._setpoints)
        if adjoint is None:
            adjoint = np.zeros_like(du)
        else:
            seeds = gradients(rows, np.arange(len(rows)))
            if len(k := np.flatnonzero(self._divisor_of[rows] >= 0)):  # The quotient rule.
                under = self._divisor_of[rows[k]]
                seeds[:, k] -= values[rows[k], k] * gradients(under, k)
                seeds[:, k] /= sizes[under, k]
            adjoint = self._backward(at, seeds[:-1], self._columns(adjoint), tolerance_pu)
            if source is not None:
                droop = law.by_voltage(self._setpoints, at.inverter_v_pu.T).T
                through = devices.pull_back(at, droop)(adjoint) * devices.u0 - adjoint * devices.i0
                by_source = seeds[-1] + through.sum(axis=0)
        by_p, by_q = devices.by_nominal_power(at, adjoint)
        by_kvar = by_q[devices.inverters].T
        response = law.by_setpoint(at.p_kw[devices.inverters].T, at.inverter_v_pu.T)
        values[:, ~settled] = np.nan
        return Flows(
            values=values.T,
            by_kw=by_p.T + by_q.T * devices.kvar_per_kw(self.setpoints),
            by_kvar=by_kvar,
            by_source=by_source,
            response=np.broadcast_to(response, by_kvar.shape).astype(by_kvar.dtype),
            q_kvar=at.q_kvar[devices.inverters].T,
            du=du.T,
            adjoint=adjoint.T,
        )

    def jump_margin_pu(
        self, dp_kw: Floats | Complexes, du: Floats, reach_pu: float, source: Floats | None
    ) -> Floats:
        """How much further from the jumps each dispatch must stay to have no solution beyond.

        Loads within `reach_pu` are pushed over, and the jumps recede until all have come back.
        """
        devices, jumps = self.devices, self.devices.jumps
        p_kw, margin_pu = devices.nominal_kw(dp_kw.T), np.zeros(len(dp_kw))
        du = self._settle(p_kw, self._columns(du), jumps.moved_in(reach_pu), 1e-3, source)[0]
        over = np.arange(len(dp_kw))
        step_pu = _JUMP_STEP_LARGE_PU if self.is_large else _JUMP_STEP_PU
        for inwards_pu in np.arange(step_pu / 2, -reach_pu, -step_pu):
            if not len(over):
                break
            du = self._settle(
                p_kw,
                du,
                jumps.moved_in(inwards_pu),
                2e-5,
                None if source is None else source[over],
            )[0]
            still = jumps.is_past(devices.load(devices.u0 + du, p_kw, None).branch_v_pu, inwards_pu)
            over, du, p_kw = over[still], du[:, still], p_kw[:, still]
            margin_pu[over] += step_pu
        return margin_pu

    def _rounding_pu(self) -> float:
        """How much two solves of one dispatch differ; a part without ground can magnify it."""
        dp_kw = -0.2 * self.point.resources.room_down_kw[:, None] * [1, 1 + 1e-6]
        start = np.repeat(self._idle_du, 2, axis=1)
        change = self._forward(self.devices.nominal_kw(dp_kw), start, 1e-3)[1]
        return float(np.abs(np.diff(self._to_watched @ change)).max())

    def _columns(self, rows: Floats) -> Floats:
        return np.ascontiguousarray(rows.T, dtype=self.devices.precision)

    def _factorise(self, du: Floats, phasors: Floats) -> None:
        at = self.devices.load(self.devices.u0 + du, self._idle_kw, self._setpoints)
        self._jacobian = Jacobian(self.reduced, self.devices, at, phasors, self.setpoints)
        self._idle_du = du

    def _watched(self, change: Floats) -> Floats:
        return self._phasors + self._to_watched @ change

    def _forward(
        self, p_kw: Floats, du: Floats, tolerance: float, source: Floats | None = None
    ) -> tuple[Floats, Floats, Bools]:
        if self.is_exact and self.devices.jumps.within.any():
            du = self._settle(p_kw, du, self.devices.jumps.early(), 1e-3, source)[0]
            tolerance = min(tolerance, 5e-5)
        return self._settle(p_kw, du, self.devices.band, tolerance, source)

    def _settle(
        self, p_kw: Floats, du: Floats, band: Floats, tolerance: float, source: Floats | None = None
    ) -> tuple[Floats, Floats, Bools]:
        """The pairs' voltages, the kept nodes' voltages, and which columns have converged."""
        devices, jacobian = self.devices, self._jacobian
        change, band = du, band.astype(devices.precision, copy=False)

        # Raising the sources by ε adds ε·(V₀ − Z·i₀) to the voltages.
        raised: Floats | float = 0.0
        known = devices.i0
        if source is not None:
            raised = devices.u0 * source.astype(devices.precision)
            known = devices.i0 * (1 + source).astype(devices.precision) - jacobian.slope @ raised

        def step(du: Floats) -> Floats:
            nonlocal change
            currents = devices.currents(devices.load(devices.u0 + du, p_kw, self._setpoints, band))
            currents -= known
            currents -= jacobian.slope @ du
            change = jacobian.solve(self._from_pairs @ currents)
            return self._to_pairs @ change + raised

        du, error = iterate(step, du, devices.per_volt, tolerance)
        return du, change, error <= max(tolerance, _STALLED_PU)

    def _backward(self, at: Loading, seeds: Floats, adjoint: Floats, tolerance: float) -> Floats:
        devices, jacobian = self.devices, self._jacobian
        droop = self.point.law.by_voltage(self._setpoints, at.inverter_v_pu.T).T
        pull_back = devices.pull_back(at, droop)

        def step(adjoint: Floats) -> Floats:
            extra = pull_back(adjoint) - jacobian.slope_transposed @ adjoint
            return self._to_pairs @ jacobian.solve(seeds + self._from_pairs @ extra, True)

        if not adjoint.any(axis=0).all():
            adjoint = self._to_pairs @ jacobian.solve(seeds.copy(), True)
        weight = devices.per_volt / (np.abs(adjoint * devices.per_volt).max(axis=0) + 1e-30)
        return iterate(step, adjoint, weight, tolerance * _ADJOINT_TOLERANCE)[0]
