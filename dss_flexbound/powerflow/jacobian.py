"""The network's Jacobian at one state, factorised, and the sensitivities that follow from it."""

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.powerflow.blocks import check_shape, new_blocks, pack, runs, unpack
from dss_flexbound.powerflow.currents import CURVE_ROWS
from dss_flexbound.powerflow.injections import DERIVATIVES, Devices
from dss_flexbound.powerflow.lanes import Indices
from dss_flexbound.powerflow.readings import Readings, complex_rows
from dss_flexbound.powerflow.reduction import ReducedNetwork
from dss_flexbound.powerflow.substitution import (
    ComplexRows,
    inject,
    respond,
    sensitivity_rows,
    substitute,
)

_DROOP_REACH_PU = 0.02
"""Iterating with too much droop in the Jacobian is stable, and with too little is not."""


class Jacobian:
    """Y − Aᵀ·D·A, with the volt-var loops closed, at no dispatch and the first lane of `du`.

    Without setpoints, the inverters give the operating point's reactive power.
    """

    def __init__(
        self,
        reduced: ReducedNetwork,
        devices: Devices,
        readings: Readings,
        du: Floats,
        phasors: Complexes,
        setpoints: Floats | None,
    ) -> None:
        precision = devices.precision
        self._devices, self._readings, self._rows = devices, readings, reduced.block_rows
        self._watched = reduced.watched
        self.setpoints = 0 * devices.law.upper if setpoints is None else setpoints
        held = devices.no_setpoints if setpoints is None else setpoints.astype(precision)
        at = devices.load(devices.no_dispatch, du, held, DERIVATIVES)
        law, (v_pu, own_droop) = devices.law, at.curves[0, :, 0].reshape(-1, CURVE_ROWS).T[:2]
        droop = law.by_voltage(self.setpoints, v_pu, _DROOP_REACH_PU)
        # With half of its steepest slope, the iteration is stable in a deadband and beyond it.
        halfway = np.minimum(own_droop, -law.var.steepest / 2) * (setpoints is not None)
        droop = np.where(law.is_unscaled, halfway, droop)
        self.slope, self.slope_transposed = devices.current_by_voltage(du, at, droop)
        self.factors, self.transposed = reduced.factorise(self.slope, precision)
        self._injections = devices.current_by_power(du, at)
        self._watched_rows = np.arange(len(phasors), dtype=np.uint32)
        along = phasors / np.maximum(np.abs(phasors), 1e-12)
        self._along = along.view(float).reshape(-1, 2).astype(precision)

    def sensitivities(self, rows: Ints, kvar_per_kw: Floats) -> tuple[Floats, Floats]:
        """(rows, resources) in pu/kW, with q following p as given; (rows, inverters) in pu/kvar."""
        return self._projected(rows, self._along[rows], kvar_per_kw)

    def phasor_sensitivities(self, rows: Ints, kvar_per_kw: Floats) -> Complexes:
        """(rows, resources), by one transposed solve for each part of the phasor."""
        result = np.empty((len(rows), len(kvar_per_kw)), np.complex64)
        for part, axis in ((result.real, [1.0, 0.0]), (result.imag, [0.0, 1.0])):
            part[:] = self._projected(rows, np.tile(axis, (len(rows), 1)), kvar_per_kw)[0]
        return result

    def sensitivities_of(self, matrix: csr_array, kvar_per_kw: Floats) -> tuple[Floats, Floats]:
        """The same for the real part of a matrix times the kept nodes' voltages."""
        count, watched = matrix.shape[0], complex_rows(matrix, self._devices.precision)
        return self._projected(np.arange(count), np.tile([1, 0], (count, 1)), kvar_per_kw, watched)

    def magnitudes(self, sums: csr_array) -> csr_array:
        """The matrix of that kind which gives these sums of the monitored magnitudes."""
        back = self._along[sums.indices] @ [1, -1j]
        shape = sums.shape[0], len(self._along)
        return csr_array((sums.data * back, sums.indices, sums.indptr), shape) @ self._watched

    def response_to_currents(self, nodes: Ints) -> tuple[Floats, Floats]:
        """For a real and an imaginary ampere into each: their voltages, and the monitored rows."""
        parts = (2 * nodes[:, None] + np.arange(2)).ravel()
        amperes = np.zeros((len(parts), self._rows))
        amperes[np.arange(len(parts)), parts] = 1.0
        x = pack(amperes, self._devices.precision)
        for block in x:
            substitute(self.factors, block)
        values = np.empty((len(parts), self._readings.count), x.dtype)
        self._readings.projected(x, self._along, values)
        return unpack(x, len(parts))[:, parts], values

    def linear_change(self, dp_kw: Floats | Complexes, kvar_per_kw: Floats) -> Floats:
        """(dispatches, monitored rows): what `sensitivities` predicts, by plain solves."""
        inverters = self._devices.inverters
        change = np.empty((len(dp_kw), self._readings.count), self._devices.precision)
        for run in runs(len(dp_kw), self._rows):
            dq_kvar = dp_kw[run].real * kvar_per_kw
            if np.iscomplexobj(dp_kw):
                dq_kvar[:, inverters] += dp_kw[run].imag[:, inverters]
            x = self._voltages(dp_kw[run].real, dq_kvar)
            self._readings.projected(x, self._along, change[run])
        return change

    def pair_change(self, dp_kw: Floats, dq_kvar: Floats, ends: Indices) -> Floats:
        """(1, state): the linear change in the voltages between `ends`, for powers by resource."""
        nodes = self._voltages(dp_kw[None], dq_kvar[None])[0, :, 0].reshape(-1, 2)
        nodes[-1] = 0.0  # The ground.
        return (nodes[ends[:, 0]] - nodes[ends[:, 1]]).reshape(1, -1)

    def pair_response(self, amps: Floats, ends: Indices) -> Floats:
        """(1, state): the same for currents between `ends`, as real and imaginary parts."""
        currents = pack(amps[None], self._devices.precision)
        x, image = new_blocks(1, self._rows, currents.dtype), np.empty_like(currents)
        x.fill(0)
        respond(self.factors, self.slope, ends, currents, self._devices.no_change, x, image)
        return unpack(image, 1)

    def most_effect_pu(self, kvar: Floats) -> Floats:
        """Σ |∂y/∂q|·kvar over the inverters, by one plain solve for each that has any."""
        moved, devices, total = np.flatnonzero(kvar), self._devices, np.zeros(self._readings.count)
        axes = [np.tile(axis, (len(total), 1)) for axis in np.eye(2, dtype=devices.precision)]
        for run in runs(len(moved), self._rows):
            own = devices.inverters[moved[run]]
            q_kvar = np.zeros((len(own), devices.resource_count), devices.precision)
            q_kvar[np.arange(len(own)), own] = 1.0
            x = self._voltages(0 * q_kvar, q_kvar)
            re, im = np.empty((2, len(own), len(total)), devices.precision)
            for axis, part in zip(axes, (re, im), strict=True):
                self._readings.projected(x, axis, part)
            total += kvar[moved[run]] @ np.sqrt(re * re + im * im)
        return total

    def _voltages(self, dp_kw: Floats, dq_kvar: Floats) -> Floats:
        """Blocks over the kept nodes."""
        precision = self._devices.precision
        p_kw, q_kvar = pack(dp_kw, precision), pack(dq_kvar, precision)
        check_shape(p_kw, q_kvar.shape)
        x = new_blocks(len(p_kw), self._rows, precision)
        x.fill(0)
        for block in range(len(x)):
            inject(self._injections, p_kw[block], q_kvar[block], x[block])
            substitute(self.factors, x[block])
        return x

    def _projected(
        self, rows: Ints, along: Floats, kvar_per_kw: Floats, watched: ComplexRows | None = None
    ) -> tuple[Floats, Floats]:
        devices, precision = self._devices, self._devices.precision
        by_kw = np.empty((len(rows), devices.resource_count), precision)
        by_kvar = np.empty((len(rows), len(devices.inverters)), precision)
        sensitivity_rows(
            self.transposed,
            watched or self._readings.watched,
            rows.astype(np.uint32) if watched else self._watched_rows[rows],
            np.ascontiguousarray(along, precision),
            self._injections,
            kvar_per_kw.astype(precision).reshape(devices.resource_count),
            devices.inverters.astype(np.uint32),
            new_blocks(1, self._rows, precision)[0],
            new_blocks(1, 2 * devices.resource_count + len(devices.inverters), precision)[0],
            by_kw,
            by_kvar,
        )
        return by_kw, by_kvar
