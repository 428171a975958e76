"""The network's Jacobian at one state, factorised, and the sensitivities that follow from it."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.powerflow.elimination import operator
from dss_flexbound.powerflow.injections import Devices, Loading
from dss_flexbound.powerflow.reduction import ReducedNetwork

_REMEMBERED_ENTRIES = 24_000_000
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
        self._known: dict[int, Floats] = {}
        self._reduced, self._devices, self._at, self._phasors = reduced, devices, at, phasors
        droop = devices.law.by_voltage(setpoints, at.inverter_v_pu[:, 0], _DROOP_REACH_PU)
        slope = devices.current_by_voltage(at, droop)
        self.slope = operator(slope, devices.precision)
        self.slope_transposed = operator(slope.T, devices.precision)
        self.lu = reduced.factorise(slope, devices.precision)

    def sensitivities(self, rows: Ints, kvar_per_kw: Floats) -> tuple[Floats, Floats]:
        """(rows, resources) in pu/kW, with q following p as given; (rows, inverters) in pu/kvar."""
        slopes = [self._known.get(row) for row in rows.tolist()]
        found = np.zeros((0, 2 * self._devices.resource_count), self._devices.precision)
        if new := [k for k, slope in enumerate(slopes) if slope is None]:
            found = np.ascontiguousarray((self._injections @ self._adjoints(rows[new])).T)
            if (len(self._known) + len(new)) * found.shape[1] <= _REMEMBERED_ENTRIES:
                self._known.update(zip(rows[new].tolist(), found, strict=True))
            for k, slope in zip(new, found, strict=True):
                slopes[k] = slope
        by_p, by_q = np.split(found if len(new) == len(rows) else np.array(slopes), 2, axis=1)
        by_kw = by_q * kvar_per_kw.astype(by_q.dtype)
        by_kw += by_p
        return by_kw, by_q.take(self._devices.inverters, axis=1)

    def phasor_sensitivities(self, rows: Ints, kvar_per_kw: Floats) -> Complexes:
        """(rows, resources), by one transposed solve for each part of the phasor."""
        parts, one = [], np.ones(len(rows))
        for re, im in ((one, 0 * one), (0 * one, one)):
            seeds = self._reduced.magnitude_gradients(rows, re, im, self._devices.precision)
            by_p, by_q = np.split(self._injections @ self.lu.solve(seeds, transposed=True), 2)
            parts.append((by_p + by_q * kvar_per_kw[:, None]).T.astype(np.float32))
        return np.ascontiguousarray(parts[0] + 1j * parts[1])

    def most_effect_pu(self, kvar: Floats) -> Floats:
        """Σ |∂y/∂q|·kvar over the inverters, by one plain solve for each that has any."""
        moved, devices = np.flatnonzero(kvar), self._devices
        currents = csr_array(self._injections)[devices.resource_count + devices.inverters[moved]]
        change = self._reduced.to_watched @ self.lu.solve(currents.T.toarray(order="C"))
        return np.hypot(*np.split(change, 2)) @ kvar[moved]

    def _adjoints(self, rows: Ints) -> Floats:
        """One transposed solve for each row."""
        re, im = self._phasors[[rows, rows + len(self._phasors) // 2], 0]
        seeds = self._reduced.magnitude_gradients(rows, re, im, self._devices.precision)
        return self.lu.solve(seeds, transposed=True)

    @cached_property
    def _injections(self) -> csr_array:
        """The nodal currents of one kW at each resource, and then of one kvar."""
        devices = self._devices
        currents = [
            csr_array(by.T)[: devices.resource_count] for by in devices.current_by_power(self._at)
        ]
        return operator(sparse.vstack(currents) @ self._reduced.to_pairs, devices.precision)
