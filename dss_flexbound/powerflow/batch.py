"""The iterations of a few blocks of dispatches, forwards and backwards, on one Jacobian."""

from collections.abc import Callable

import numpy as np

from dss_flexbound.core.arrays import Bools, Complexes, Floats
from dss_flexbound.powerflow import currents
from dss_flexbound.powerflow.blocks import check_shape, new_blocks, pack
from dss_flexbound.powerflow.currents import Loading
from dss_flexbound.powerflow.injections import POWERS, Devices
from dss_flexbound.powerflow.iteration import iterate, largest
from dss_flexbound.powerflow.jacobian import Jacobian
from dss_flexbound.powerflow.lanes import LANES
from dss_flexbound.powerflow.reduction import ReducedNetwork
from dss_flexbound.powerflow.substitution import respond

_ADJOINT_TOLERANCE = 300.0
"""Relative error of the derivatives that goes with an error of 1 pu in the voltages."""
_STALLED_PU = 2e-4
"""Some load models jump at the edge of their band, so the iteration can cycle by this much."""
_DAMPINGS = (0.3, 0.1, 0.03)
"""Volt-watt is steep, and is not in the Jacobian until it acts with no dispatch."""


class Batch:
    """Dispatches in blocks, with the change of the pairs' voltages `du` and the kept nodes' `x`."""

    def __init__(
        self,
        reduced: ReducedNetwork,
        devices: Devices,
        jacobian: Jacobian,
        setpoints: Floats,
        dp_kw: Floats | Complexes,
        du: Floats,
        source: Floats | None,
    ) -> None:
        precision = devices.precision
        check_shape(du, (len(dp_kw), len(devices.u0)))
        self._ends, self._devices, self._jacobian = reduced.ends, devices, jacobian
        self._setpoints, self._dp_kw = setpoints, devices.dispatch(dp_kw)
        self.du = pack(du, precision)
        self.x = new_blocks(len(self.du), reduced.block_rows, precision)
        self._amps = new_blocks(len(self.du), len(devices.u0), precision)
        self._is_raised = source is not None
        self.source: Floats = np.zeros((len(self.du), 1, LANES), precision)
        if source is not None:
            check_shape(source, (len(dp_kw),))
            self.source = pack(source[:, None], precision)

    def load(self, parts: int) -> Loading:
        return self._devices.load(self._dp_kw, self.du, self._setpoints, parts)

    def settle(self, band: Floats, tolerance: float) -> Bools:
        """Solve the power flows, and say which have converged, by (block, lane)."""
        devices, jacobian, amps, x = self._devices, self._jacobian, self._amps, self.x
        at = devices.new_loading(len(x), POWERS)
        # Raising the sources by ε adds ε·(V₀ − Z·i₀) to the voltages. The state leaves out ε·V₀.
        if self._is_raised:
            raised, known = devices.u0[:, None] * self.source, devices.i0[:, None] * self.source
            self.du -= raised

        def step(state: Floats, image: Floats) -> None:
            du = state + raised if self._is_raised else state
            currents.load(devices.tables, band, self._setpoints, self._dp_kw, du, at)
            devices.currents(du, at, amps)
            if self._is_raised:
                np.subtract(amps, known, out=amps)
            x.fill(0)
            respond(jacobian.factors, jacobian.slope, self._ends, amps, state, x, image)

        self.du, error = self._iterate(step, self.du, tolerance)
        if self._is_raised:
            self.du += raised
        return error <= max(tolerance, _STALLED_PU)

    def adjoint(self, at: Loading, seeds: Floats, start: Floats, tolerance: float) -> Floats:
        """The derivatives by the pairs' currents, given those by the kept nodes' voltages.

        It overwrites `x` and `start`.
        """
        jacobian, weight, x = self._jacobian, self._devices.per_volt, self.x

        def solve(amps: Floats, state: Floats, image: Floats) -> None:
            np.copyto(x, seeds)
            slope = jacobian.slope_transposed
            respond(jacobian.transposed, slope, self._ends, amps, state, x, image)

        def step(state: Floats, image: Floats) -> None:
            solve(self.pull_back(at, state), state, image)

        sizes = largest(start, weight)
        if not sizes.all():
            self._amps.fill(0)
            solve(self._amps, self._amps, start)
            sizes = largest(start, weight)
        return self._iterate(step, start, tolerance * _ADJOINT_TOLERANCE, 1 / (sizes + 1e-30))[0]

    def pull_back(self, at: Loading, adjoint: Floats) -> Floats:
        """Dᵀ·adjoint, which holds until the next call."""
        currents.pull_back(self._devices.tables, self.du, at, adjoint, self._amps)
        return self._amps

    def _iterate(
        self,
        step: Callable[[Floats, Floats], None],
        state: Floats,
        tolerance: float,
        scale: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """Where curves may take back power, a cycle is tried again with shorter steps."""
        weight = self._devices.per_volt
        state, error = iterate(step, state, weight, tolerance, scale)
        for share in _DAMPINGS if self._devices.law.may_take_back.any() else ():
            if not (error > tolerance).any():
                break

            def damped(old: Floats, image: Floats, share: float = share) -> None:
                step(old, image)
                image += (1 - share) * (old - image)

            state, error = iterate(damped, state, weight, share * tolerance, scale)
            error /= share
        return state, error
