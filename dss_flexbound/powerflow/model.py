"""The feeder's AC power flow, solved for many dispatches at once, with exact sensitivities.

One factorised Jacobian serves all dispatches: each iterates on what its own devices add to it,
forwards for the voltages and backwards (the adjoint) for the derivatives of one monitored quantity.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Bools, Complexes, Floats, Ints
from dss_flexbound.core.model.network import GROUND, node_matrix
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.powerflow.batch import Batch
from dss_flexbound.powerflow.blocks import check_shape, new_blocks, pack, runs, unpack, unpack_into
from dss_flexbound.powerflow.currents import CURVE_ROWS, VA_PER_KVA, by_nominal_power
from dss_flexbound.powerflow.discontinuities import INWARDS, LEAST_OVERSHOOT_PU
from dss_flexbound.powerflow.injections import DERIVATIVES, INVERTERS, Devices
from dss_flexbound.powerflow.jacobian import Jacobian
from dss_flexbound.powerflow.readings import Readings
from dss_flexbound.powerflow.reduction import ReducedNetwork

_LARGE_FROM_STATES = 1000
_SINGLE_ERROR_PU = 1e-6
_CYCLES_PU = (0.003, 0.012, 0.05)
"""How far the edges are moved, in turn, until a cycle at a jump has a solution on both sides."""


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
    """Whether OpenDSS should agree with it. If not, its devices and readings are frozen."""

    def __init__(self, point: OperatingPoint, reduced: ReducedNetwork | None = None) -> None:
        self.point = point
        self.reduced = reduced or ReducedNetwork(point.network, point.monitored)
        self.state_size = self.reduced.ends.size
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
        self.devices = devices = Devices(point, reduced, precision, not self.is_exact)
        self._readings = readings = Readings(point, reduced, precision, not self.is_exact)
        self.by_source = readings.by_source
        """Roughly how each monitored quantity follows a share of the sources' voltage."""
        self.at_operating_point = Jacobian(
            reduced, devices, readings, devices.no_change, readings.at_rest, None
        )
        if self.is_exact and devices.jumps.within.any():
            self._leave_out_cycles()
        self.take_outer_solution(np.full_like(devices.jumps.edge_pu, LEAST_OVERSHOOT_PU))
        self.reset()

    @cached_property
    def lift_pu(self) -> Floats:
        """How far each branch's voltage moves if all setpoints go halfway from rest to an end."""
        point = self.point
        law, kvar = point.law, np.zeros(len(point.resources.names))
        kvar[point.inverters.index] = (law.upper - law.lower) / 4 * law.kvar_per_unit
        return self.branch_change_pu(0 * kvar, kvar)

    def _leave_out_cycles(self) -> None:
        """A jump moves its voltage by r·Δp + x·Δq, with r and x as for all resources together."""
        devices, resources = self.devices, self.point.resources
        kva = np.hypot(resources.p_kw, resources.q_kvar)
        r, x = self.branch_change_pu(kva, 0 * kva), self.branch_change_pu(0 * kva, kva)
        p_kw, q_kvar = devices.tables.nominal[self.point.network.branches.device, :2].T
        step, device = devices.jumps.step, self.point.network.branches.device
        # Storage jumps one way while it charges, and the other way while it discharges.
        crosses = np.r_[resources.p_min_kw * resources.p_max_kw < 0, np.zeros(len(device), bool)]
        moves_pu = r * p_kw * step.real + x * q_kvar * step.imag
        moves_back = (moves_pu * INWARDS > 0) | crosses[device]
        v_pu = devices.branch_v_pu(np.zeros((1, self.state_size)))[0]
        may_be_within = devices.jumps.distance_pu(v_pu[None])[0] + self.lift_pu > 0
        devices.jumps = devices.jumps.without_cycles(moves_back & may_be_within)
        devices.band = devices.bands(devices.jumps.smooth())

    def take_outer_solution(self, push_pu: Floats) -> None:
        """Have each flow start with the jumps within the limits moved in so far (edge, branch)."""
        jumps = self.devices.jumps
        self._early_band = self.devices.bands(jumps.smooth() + jumps.within * push_pu * INWARDS)

    def reset(self) -> None:
        """Take up the setpoints and the Jacobian of the operating point."""
        self._hold(self.point.law.present())
        self._idle_du, self.jacobian = self.devices.no_change, self.at_operating_point

    def set_setpoints(self, setpoints: Floats) -> None:
        law = self.point.law
        self._hold(setpoints)
        moved = np.abs(setpoints - self.jacobian.setpoints) > 0.25 * (law.upper - law.neutral)
        if (law.follows_voltage & moved).sum() > 0.02 * len(moved):
            self._factorise(self._idle_du, self._readings.at_rest)

    def linearise(self) -> None:
        """Take the Jacobian at the present setpoints and no dispatch."""
        idle = self._idle()
        if self._forward(idle, 1e-4).all():
            self._factorise(idle.du, self._readings.phasors(idle.x))

    def sensitivities(self, rows: Ints) -> tuple[Floats, Floats]:
        """By the resources' kW and the inverters' kvar, at the last linearisation."""
        by_kw, by_kvar = self.jacobian.sensitivities(rows, self._kvar_per_kw)
        self._add_own_power(rows, by_kw)
        return by_kw, by_kvar

    def sensitivities_of(self, matrix: csr_array) -> tuple[Floats, Floats]:
        """Of the real part of a matrix times the kept nodes' voltages."""
        return self.jacobian.sensitivities_of(matrix, self._kvar_per_kw)

    def phasor_sensitivities(self, rows: Ints) -> Complexes:
        """Of the phasors themselves, by the resources' kW."""
        return self.jacobian.phasor_sensitivities(rows, self._kvar_per_kw)

    def pair_sensitivities(self, pairs: Ints, axes: Complexes) -> tuple[Floats, Floats]:
        """Of the voltages across these pairs, each along an axis relative to its present phasor."""
        across = self.devices.u0.astype(float).view(complex)[pairs]
        ends, ground = self.reduced.ends[pairs].astype(int), self.reduced.watched.shape[1]
        weights = np.outer(np.conj(axes) / across, [1, -1])
        return self.sensitivities_of(
            node_matrix(np.where(ends < ground, ends, GROUND), weights, ground)
        )

    def branch_change_pu(self, dp_kw: Floats, dq_kvar: Floats) -> Floats:
        """Δ|u| of each branch for these powers by resource, linearly from the operating point."""
        du = self.at_operating_point.pair_change(dp_kw, dq_kvar, self.reduced.ends)[0]
        along = du * self.devices.u0 * self.devices.per_volt**2
        return np.abs(along[::2] + along[1::2])[self.reduced.pair_of_branch]

    def iteration_gain(self, dp_kw: Floats | Complexes, du: Floats) -> Floats:
        """By branch: the share of an error in the voltages that an iteration of OpenDSS leaves.

        OpenDSS takes a device for a constant admittance, and iterates on the rest of its current.
        That rest changes by |2S − v·∂S/∂v| per unit of v, and by the span of S over these flows,
        since the admittance may stem from another. The gain is the drop that all such powers cause.
        """
        devices, count = self.devices, len(du)
        at = self._batch(dp_kw, du, None).load(DERIVATIVES)
        pairs, slopes = unpack(at.pairs, count), unpack(at.slopes, count)
        kva, by_volt = pairs[:, 1::3] + 1j * pairs[:, 2::3], slopes[:, ::2] + 1j * slopes[:, 1::2]
        rest_kva = np.abs(2 * kva - pairs[:, ::3] * by_volt).max(axis=0)
        rest_kva += np.hypot(np.ptp(kva.real, axis=0), np.ptp(kva.imag, axis=0))
        amps = devices.u0 * devices.per_volt**2 * VA_PER_KVA * rest_kva.repeat(2)
        du = self.at_operating_point.pair_response(amps, self.reduced.ends)
        return devices.change_pu(du)[0, self.reduced.pair_of_branch]

    def linear_change(self, dp_kw: Floats | Complexes) -> Floats:
        """(dispatches, monitored rows): what `sensitivities` predicts, by plain solves.

        An imaginary part is an inverter's kvar. Those of other resources are left out.
        """
        change = self.jacobian.linear_change(dp_kw, self._kvar_per_kw)
        for delivery, rows in self.point.monitored.deliveries:
            change[:, rows] += delivery.by_kw * dp_kw.real[:, delivery.resource]
        return change

    def idle_phasors(self) -> Complexes:
        """Of the monitored quantities, under the present setpoints and no dispatch."""
        self._forward(idle := self._idle(), 1e-6)
        return self._readings.phasors(idle.x)

    def most_effect_pu(self, kvar: Floats) -> Floats:
        """How far each monitored quantity can move if inverters change by up to so many kvar."""
        return self.jacobian.most_effect_pu(kvar)

    def droop_response(self, raised_pu: Floats) -> Floats:
        """(case, monitored row): what volt-var inverters change if their voltages rise so."""
        devices, count = self.devices, len(raised_pu)
        self._forward(idle := self._idle(), 1e-5)
        kva = np.zeros((count + 1, devices.resource_count), dtype=complex)
        droop = idle.load(DERIVATIVES).curves[0, 1::CURVE_ROWS, 0]
        kva[1:, devices.inverters] = 1j * raised_pu * droop
        du = np.tile(unpack(idle.du, 1), (count + 1, 1))
        values = self.solve(kva, np.zeros(count + 1, int), du, None, 1e-6).values
        return np.nan_to_num(values[1:] - values[0])

    def solve(
        self,
        dp_kw: Floats | Complexes,
        rows: Ints,
        du: Floats,
        adjoint: Floats | None,
        tolerance_pu: float,
        source: Floats | None = None,
        by_way_of: Sequence[Floats] = (),
    ) -> Flows:
        """Solve each dispatch from the given state; with an `adjoint`, differentiate its row.

        `source` is the share by which each has its sources' voltage raised. With `by_way_of`,
        each first settles under these edges in turn, and ends with all jumps in place.
        """
        devices, count, precision = self.devices, len(dp_kw), self.devices.precision
        derivative, inverters = np.zeros if adjoint is None else np.empty, len(devices.inverters)
        flows = Flows(
            values=np.empty((count, self._readings.count), precision),
            by_kw=derivative((count, devices.resource_count), precision),
            by_kvar=derivative((count, inverters), precision),
            by_source=np.zeros(count),
            response=np.empty((count, inverters), precision),
            q_kvar=np.empty((count, inverters), precision),
            du=np.empty((count, self.state_size), precision),
            adjoint=derivative((count, self.state_size), precision),
        )
        if adjoint is not None:
            check_shape(adjoint, flows.adjoint.shape)
            check_shape(rows, (count,))
        bands = [devices.bands(each) for each in by_way_of]
        for run in runs(count, self.state_size):
            batch = self._batch(dp_kw[run], du[run], None if source is None else source[run])
            lost, values = ~self._forward(batch, tolerance_pu, bands), flows.values[run]
            if any_lost := lost.any():
                np.copyto(batch.du, 0, where=lost[:, None])
                np.copyto(batch.x, 0, where=lost[:, None])
            self._readings.values(batch.x, batch.source, values)
            if any_lost:
                values[lost.ravel()[: len(values)]] = np.nan
            at = batch.load(INVERTERS if adjoint is None else DERIVATIVES)
            unpack_into(at.response, flows.response[run])
            unpack_into(at.q_kvar, flows.q_kvar[run])
            unpack_into(batch.du, flows.du[run])
            if adjoint is None:
                continue
            seeds, direct = self._readings.gradients(batch.x, batch.source, rows[run])
            found = batch.adjoint(at, seeds, pack(adjoint[run], precision), tolerance_pu)
            by_kw = new_blocks(len(found), devices.resource_count, precision)
            by_kvar = new_blocks(len(found), inverters, precision)
            by_nominal_power(devices.tables, batch.du, at, found, self._kvar_per_kw, by_kw, by_kvar)
            unpack_into(found, flows.adjoint[run])
            unpack_into(by_kw, flows.by_kw[run])
            unpack_into(by_kvar, flows.by_kvar[run])
            if source is not None:
                through = devices.u0 @ batch.pull_back(at, found) - devices.i0 @ found
                flows.by_source[run] = direct + through.ravel()[: len(direct)]
        for delivery, own in self.point.monitored.deliveries:
            flows.values[:, own] += delivery.terms(dp_kw.real[:, delivery.resource], self.setpoints)
        if adjoint is not None:
            self._add_own_power(rows, flows.by_kw, dp_kw.real)
        return flows

    def _add_own_power(self, rows: Ints, by_kw: Floats, dp_kw: Floats | None = None) -> None:
        """A row of delivery also depends on its inverter's power directly."""
        for delivery, span in self.point.monitored.deliveries:
            among = np.flatnonzero((span.start <= rows) & (rows < span.stop))
            place = rows[among] - span.start
            own = among, delivery.resource[place]
            counts = dp_kw is None or dp_kw[own] <= delivery.room_kw[place] * (1 + 1e-6) + 1e-9
            by_kw[own] += delivery.by_kw[place] * counts

    def _rounding_pu(self) -> float:
        """How much two solves of one dispatch differ; a part without ground can magnify it."""
        dp_kw = -0.2 * np.outer([1, 1 + 1e-6], self.point.resources.room_down_kw)
        self._forward(both := self._batch(dp_kw, np.zeros((2, self.state_size)), None), 1e-3)
        apart = self._readings.change(both.x, 1) - self._readings.change(both.x, 0)
        return float(np.abs(apart.view(float)).max())

    def _hold(self, setpoints: Floats) -> None:
        check_shape(setpoints, self.devices.inverters.shape)
        self.setpoints, self._setpoints = setpoints, setpoints.astype(self.devices.precision)
        self._kvar_per_kw = self.devices.kvar_per_kw(setpoints)

    def _factorise(self, du: Floats, phasors: Complexes) -> None:
        self.jacobian = Jacobian(
            self.reduced, self.devices, self._readings, du, phasors, self.setpoints
        )
        self._idle_du = du

    def _batch(self, dp_kw: Floats | Complexes, du: Floats, source: Floats | None) -> Batch:
        return Batch(self.reduced, self.devices, self.jacobian, self._setpoints, dp_kw, du, source)

    def _idle(self) -> Batch:
        dp_kw = np.zeros((1, self.devices.resource_count))
        return self._batch(dp_kw, unpack(self._idle_du, 1), None)

    @cached_property
    def _release_band(self) -> Floats | None:
        """Without the large jumps that the operating point stands clear of, if it has any.

        A state that a wider range has left past such a jump would else hold itself there.
        """
        devices, jumps = self.devices, self.devices.jumps
        at_rest = jumps.distance_pu(devices.branch_v_pu(np.zeros((1, self.state_size))))[0]
        large = jumps.within & jumps.are_large & (at_rest > 0)
        return (
            devices.bands(jumps.moved_in(-1e3 * (large | jumps.left_out))) if large.any() else None
        )

    def _forward(self, batch: Batch, tolerance: float, bands: Sequence[Floats] = ()) -> Bools:
        """Solve, by way of these bands or else towards the outer solution; which have converged.

        A flow that cycles at a jump has a solution on each side of it, unlike one that collapses.
        It gets the side to which `bands` lead, or else the one within the band.
        """
        devices, jumps = self.devices, self.devices.jumps
        if not (bands or (self.is_exact and jumps.within.any())):
            return batch.settle(devices.band, tolerance)
        tolerance, start = min(tolerance, 5e-5), batch.du.copy()
        if not bands and self._release_band is not None:
            batch.settle(self._release_band, 1e-3)
        for band in bands or [self._early_band]:
            batch.settle(band, 2e-4 if bands else 1e-3)
        edge_pu = jumps.edge_pu if bands else jumps.smooth()
        solved = batch.settle(devices.bands(edge_pu) if bands else devices.band, tolerance)
        for cycle_pu in _CYCLES_PU:
            if solved.all():
                break
            shift_pu = cycle_pu * jumps.all * INWARDS * (-1 if bands else 1)
            du, x, batch.du = batch.du, batch.x.copy(), start.copy()
            has_both = batch.settle(devices.bands(edge_pu + shift_pu), tolerance)
            has_both &= batch.settle(devices.bands(edge_pu - shift_pu), tolerance)
            np.copyto(batch.du, du, where=solved[:, None])
            np.copyto(batch.x, x, where=solved[:, None])
            solved |= has_both
        return solved
