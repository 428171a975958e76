"""The feeder's AC power flow, solved for many dispatches at once, with exact sensitivities.

One factorised Jacobian serves all dispatches: each iterates on what its own devices add to it,
forwards for the voltages and backwards (the adjoint) for the derivatives of one watched quantity.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dss_flexbound.bilevel.devices import Devices, Loading
from dss_flexbound.bilevel.reduction import ReducedNetwork
from dss_flexbound.core.arrays import Bools, Floats, Ints
from dss_flexbound.core.plant import OperatingPoint

_MOST_ITERATIONS = 40
_ADJOINT_TOLERANCE = 300.0
"""Relative error of the derivatives that goes with an error of 1 pu in the voltages."""
_STALLED_PU = 2e-4
"""Some load models jump at the edge of their band, so the iteration can cycle by this much."""
_DROOP_REACH_PU = 0.02
"""Iterating with too much droop in the Jacobian is stable, and with too little is not."""


@dataclass(frozen=True)
class Flows:
    """One row per dispatch. A power flow without a solution has NaN values."""

    values: Floats
    """Of all watched quantities."""
    by_kw: Floats
    """Of the row's own quantity, by resource, with the reactive power following."""
    by_kvar: Floats
    by_setpoint: Floats
    q_kvar: Floats
    du: Floats
    """With `adjoint`, the state from which a nearby dispatch is solved quickly."""
    adjoint: Floats


class AcModel:
    """A feeder around its operating point, under one set of setpoints at a time."""

    def __init__(self, point: OperatingPoint) -> None:
        self.point = point
        self.reduced = ReducedNetwork(point.network, point.watch.matrix)
        self.devices = Devices(point, self.reduced)
        self.state_size = 2 * self.devices.pair_count
        phasors = point.watch.matrix @ point.network.volts
        self._phasors = np.r_[phasors.real, phasors.imag][:, None]
        self.setpoints = point.law.present()
        self._idle_du: Floats = np.zeros((self.state_size, 1))
        self._idle_kw = self.devices.nominal_kw(np.zeros((self.devices.resource_count, 1)))
        self._factorise()

    def set_setpoints(self, setpoints: Floats) -> None:
        law = self.point.law
        steeper = law.is_voltvar & (np.abs(setpoints - self._factorised_at) > 0.1 * law.upper)
        self.setpoints = setpoints
        if steeper.any():
            self._factorise()

    def linearise(self) -> None:
        """Take `sensitivities` at the present setpoints and no dispatch."""
        du, change, settled = self._forward(self._idle_kw, self._idle_du, 1e-5)
        if not settled.all():
            du, change = np.zeros_like(du), np.zeros_like(change)
        self._idle_du = du
        by_p, by_q = self.devices.current_by_power(self._factorise())
        count = self.devices.resource_count
        self._by_p = (self.reduced.from_pairs @ by_p[:, :count]).T.tocsr()
        self._by_q = (self.reduced.from_pairs @ by_q[:, :count]).T.tocsr()
        ratio = self.devices.kvar_per_kw(self.setpoints)
        self._by_kw = (self._by_p + self._by_q.multiply(ratio[:, None])).tocsr()
        re, im = np.split((self._phasors + self.reduced.to_watched @ change)[:, 0], 2)
        size, n = np.maximum(np.hypot(re, im), 1e-12), len(re)
        along = sparse.diags_array([re / size, im / size], offsets=[0, n], shape=(n, 2 * n))
        self._magnitudes = (along @ self.reduced.to_watched).tocsr()

    def sensitivities(self, rows: Ints) -> Floats:
        """(rows, resources) in pu/kW, by one transposed solve each."""
        seeds = self._magnitudes[rows].T.toarray(order="C")
        return (self._by_kw @ self._lu.solve(seeds, transposed=True)).T

    def solve(
        self, dp_kw: Floats, rows: Ints, du: Floats, adjoint: Floats, tolerance_pu: float
    ) -> Flows:
        """Solve each dispatch, starting from the given state, and differentiate its row."""
        devices, law = self.devices, self.point.law
        p_kw = devices.nominal_kw(dp_kw.T)
        with np.errstate(all="ignore"):
            du, change, settled = self._forward(p_kw, np.ascontiguousarray(du.T), tolerance_pu)
        du[:, ~settled], change[:, ~settled] = 0.0, 0.0
        re, im = np.split(self._phasors + self.reduced.to_watched @ change, 2)
        values = np.sqrt(re * re + im * im)

        at = devices.load(devices.u0 + du, p_kw, self.setpoints)
        own = rows, np.arange(len(rows))
        size = np.maximum(values[own], 1e-12)
        seeds = self.reduced.to_watched[rows].T.toarray(order="C") * (re[own] / size)
        seeds += self.reduced.to_watched[rows + len(re)].T.toarray(order="C") * (im[own] / size)
        adjoint = self._backward(at, seeds, np.ascontiguousarray(adjoint.T), tolerance_pu)
        by_p, by_q = devices.by_nominal_power(at, adjoint)
        by_kvar = by_q[devices.inverters].T
        response = law.by_setpoint(p_kw[devices.inverters].T, at.inverter_v_pu.T)
        values[:, ~settled] = np.nan
        return Flows(
            values=values.T,
            by_kw=by_p.T + by_q.T * devices.kvar_per_kw(self.setpoints),
            by_kvar=by_kvar,
            by_setpoint=by_kvar * response,
            q_kvar=at.q_kvar[devices.inverters].T,
            du=du.T,
            adjoint=adjoint.T,
        )

    def _factorise(self) -> Loading:
        at = self.devices.load(self.devices.u0 + self._idle_du, self._idle_kw, self.setpoints)
        droop = self.point.law.by_voltage(self.setpoints, at.inverter_v_pu[:, 0], _DROOP_REACH_PU)
        self._slope = self.devices.current_by_voltage(at, droop)
        self._slope_transposed = self._slope.T.tocsr()
        self._lu = self.reduced.factorise(self._slope)
        self._factorised_at = self.setpoints
        return at

    def _forward(self, p_kw: Floats, du: Floats, tolerance: float) -> tuple[Floats, Floats, Bools]:
        devices, reduced = self.devices, self.reduced
        change = du

        def step(du: Floats) -> Floats:
            nonlocal change
            currents = devices.currents(devices.load(devices.u0 + du, p_kw, self.setpoints))
            currents -= devices.i0
            currents -= self._slope @ du
            change = self._lu.solve(reduced.from_pairs @ currents)
            return reduced.to_pairs @ change

        du, error = _iterate(step, du, devices.per_volt, tolerance)
        return du, change, error <= max(tolerance, _STALLED_PU)

    def _backward(self, at: Loading, seeds: Floats, adjoint: Floats, tolerance: float) -> Floats:
        devices, reduced = self.devices, self.reduced
        droop = self.point.law.by_voltage(self.setpoints, at.inverter_v_pu.T).T

        def step(adjoint: Floats) -> Floats:
            extra = devices.pull_back(at, adjoint, droop) - self._slope_transposed @ adjoint
            return reduced.to_pairs @ self._lu.solve(seeds + reduced.from_pairs @ extra, True)

        if not adjoint.any(axis=0).all():
            adjoint = step(adjoint)
        largest = np.abs(adjoint * devices.per_volt).max(axis=0) + 1e-30
        return _iterate(step, adjoint, devices.per_volt / largest, tolerance * _ADJOINT_TOLERANCE)[
            0
        ]


def _iterate(
    step: Callable[[Floats], Floats], state: Floats, weight: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """Find each column's fixed point; slow ones get Anderson's acceleration, of depth one."""
    last_image = last_residual = state
    for iteration in range(_MOST_ITERATIONS):
        image = step(state)
        residual = (image - state) * weight
        error = np.abs(residual).max(axis=0)
        if not (error > tolerance).any():
            break
        state = image
        if iteration >= 2:
            turn = residual - last_residual
            overlap = np.einsum("ij,ij->j", turn, residual)
            share = overlap / (np.einsum("ij,ij->j", turn, turn) + 1e-30)
            state = image - np.clip(share, -5.0, 0.9) * (image - last_image)
        last_image, last_residual = image, residual
    return image, error
