"""The network's Jacobian at one state, factorised, and the sensitivities that follow from it."""

from functools import cached_property

from scipy import sparse
from scipy.sparse import csr_array

from dss_flexbound.bilevel.devices import Devices, Loading
from dss_flexbound.bilevel.elimination import operator
from dss_flexbound.bilevel.reduction import ReducedNetwork
from dss_flexbound.core.arrays import Floats, Ints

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
        self.lu = reduced.factorise(slope, devices.precision)

    def sensitivities(self, rows: Ints, kvar_per_kw: Floats) -> Floats:
        """(rows, resources) in pu/kW, with each resource's q following its p as given."""
        adjoints = self._adjoints(rows)
        by_p, by_q = self._injections
        by_kw = by_q @ adjoints
        by_kw *= kvar_per_kw.astype(by_kw.dtype)[:, None]
        by_kw += by_p @ adjoints
        return by_kw.T

    def by_kw_and_kvar(self, rows: Ints) -> tuple[Floats, Floats]:
        """(rows, resources) each, in pu/kW and pu/kvar."""
        adjoints = self._adjoints(rows)
        by_p, by_q = self._injections
        return (by_p @ adjoints).T, (by_q @ adjoints).T

    def _adjoints(self, rows: Ints) -> Floats:
        """One transposed solve for each row."""
        re, im = self._phasors[[rows, rows + len(self._phasors) // 2], 0]
        seeds = self._reduced.magnitude_gradients(rows, re, im, self._devices.precision)
        return self.lu.solve(seeds, transposed=True)

    @cached_property
    def _injections(self) -> list[csr_array]:
        """The nodal currents of one kW and of one kvar at each resource."""
        devices, to_pairs = self._devices, self._reduced.to_pairs
        return [
            operator(sparse.csr_array(by.T)[: devices.resource_count] @ to_pairs, devices.precision)
            for by in devices.current_by_power(self._at)
        ]
