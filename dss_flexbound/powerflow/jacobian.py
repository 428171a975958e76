"""The network's Jacobian at one state, factorised, and the sensitivities that follow from it."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.powerflow.blocks import new_blocks, pack, unpack
from dss_flexbound.powerflow.elimination import operator
from dss_flexbound.powerflow.injections import Devices, Loading
from dss_flexbound.powerflow.reduction import ReducedNetwork
from dss_flexbound.powerflow.substitution import (
    ComplexRows,
    Injections,
    sensitivity_rows,
    substitute,
)

_DROOP_REACH_PU = 0.02
"""Iterating with too much droop in the Jacobian is stable, and with too little is not."""


class Jacobian:
    """Y − Aᵀ·D·A, with the volt-var loops closed."""

    def __init__(
        self,
        reduced: ReducedNetwork,
        devices: Devices,
        at: Loading,
        phasors: Floats,
        setpoints: Floats,
    ) -> None:
        self.setpoints = setpoints
        self._reduced, self._devices, self._at, self._phasors = reduced, devices, at, phasors
        droop = devices.law.by_voltage(setpoints, at.inverter_v_pu[:, 0], _DROOP_REACH_PU)
        slope = devices.current_by_voltage(at, droop)
        self.slope = operator(slope, devices.precision)
        self.slope_transposed = operator(slope.T, devices.precision)
        self._plain, self._transposed = reduced.factorise(slope, devices.precision)
        phasor = np.c_[tuple(np.split(phasors, 2))]
        self._along = phasor / np.maximum(np.hypot(*phasor.T), 1e-12)[:, None]

    def solve(self, columns: Floats, transposed: bool = False) -> Floats:
        """The solutions for `columns`, which is (rows, right-hand sides)."""
        blocks = pack(np.r_[columns, columns[:2]].T, self._devices.precision)
        for block in blocks:
            substitute(self._transposed if transposed else self._plain, block)
        return np.ascontiguousarray(unpack(blocks, columns.shape[1]).T[:-2])

    def sensitivities(self, rows: Ints, kvar_per_kw: Floats) -> tuple[Floats, Floats]:
        """(rows, resources) in pu/kW, with q following p as given; (rows, inverters) in pu/kvar."""
        return self._projected(rows, self._along[rows], kvar_per_kw)

    def phasor_sensitivities(self, rows: Ints, kvar_per_kw: Floats) -> Complexes:
        """(rows, resources), by one transposed solve for each part of the phasor."""
        result = np.empty((len(rows), len(kvar_per_kw)), np.complex64)
        for part, axis in ((result.real, [1, 0]), (result.imag, [0, 1])):
            part[:] = self._projected(rows, np.tile(axis, (len(rows), 1)), kvar_per_kw)[0]
        return result

    def linear_change(self, dp_kw: Floats | Complexes, kvar_per_kw: Floats) -> Floats:
        """(dispatches, watched rows): what `sensitivities` predicts, by plain solves."""
        dq_kvar, inverters = dp_kw.real * kvar_per_kw, self._devices.inverters
        dq_kvar[:, inverters] += dp_kw.imag[:, inverters]
        change = self.solve(self._injections.T @ np.c_[dp_kw.real, dq_kvar].T)
        re, im = np.split(self._reduced.to_watched @ change, 2)
        return re.T * self._along[:, 0] + im.T * self._along[:, 1]

    def most_effect_pu(self, kvar: Floats) -> Floats:
        """Σ |∂y/∂q|·kvar over the inverters, by one plain solve for each that has any."""
        moved, devices = np.flatnonzero(kvar), self._devices
        currents = csr_array(self._injections)[devices.resource_count + devices.inverters[moved]]
        change = self._reduced.to_watched @ self.solve(currents.T.toarray(order="C"))
        return np.hypot(*np.split(change, 2)) @ kvar[moved]

    def _projected(self, rows: Ints, along: Floats, kvar_per_kw: Floats) -> tuple[Floats, Floats]:
        devices, precision = self._devices, self._devices.precision
        by_kw = np.empty((len(rows), devices.resource_count), precision)
        by_kvar = np.empty((len(rows), len(devices.inverters)), precision)
        sensitivity_rows(
            self._transposed,
            self._watched,
            rows.astype(np.uint32),
            np.ascontiguousarray(along, precision),
            self._branches,
            kvar_per_kw.astype(precision),
            devices.inverters.astype(np.uint32),
            new_blocks(1, 2 * self._reduced.node_count + 2, precision)[0],
            new_blocks(1, 2 * devices.resource_count, precision)[0],
            by_kw,
            by_kvar,
        )
        return by_kw, by_kvar

    @cached_property
    def _watched(self) -> ComplexRows:
        matrix = self._reduced.watched
        values = np.c_[matrix.data.real, matrix.data.imag].astype(self._devices.precision)
        return ComplexRows(
            matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), values
        )

    @cached_property
    def _branches(self) -> Injections:
        return self._devices.injections(self._at, self._reduced.ends)

    @cached_property
    def _injections(self) -> csr_array:
        """The nodal currents of one kW at each resource, and then of one kvar."""
        devices = self._devices
        currents = [
            csr_array(by.T)[: devices.resource_count] for by in devices.current_by_power(self._at)
        ]
        return operator(sparse.vstack(currents) @ self._reduced.to_pairs, devices.precision)
