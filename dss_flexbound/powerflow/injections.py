"""The currents that loads and inverters inject, and their derivatives.

Arrays have one column per dispatch. A pair of terminals with voltage u and power S injects
i = conj(S / u). Units are volts, amperes and kVA.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes, Floats
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.powerflow.discontinuities import Jumps
from dss_flexbound.powerflow.elimination import operator
from dss_flexbound.powerflow.lanes import Indices
from dss_flexbound.powerflow.reduction import ReducedNetwork
from dss_flexbound.powerflow.substitution import Injections

VA_PER_KVA = 1e3


@dataclass(frozen=True)
class Loading:
    """The devices' state at given voltages and powers."""

    u_re: Floats
    u_im: Floats
    u_abs: Floats
    pair_kw: Floats
    pair_kvar: Floats
    p_kw: Floats
    """Nominal, by device."""
    q_kvar: Floats
    inverter_v_pu: Floats
    branch_v_pu: Floats
    factors: Floats
    """(p or q, branch, column)."""


class Devices:
    """All devices of an operating point, seen from their pairs of terminals."""

    def __init__(
        self, point: OperatingPoint, reduced: ReducedNetwork, precision: DTypeLike
    ) -> None:
        def column(values: Floats) -> Floats:
            return values.astype(precision)[..., None]

        self.precision = precision
        branches, resources = point.network.branches, point.resources
        self.law, self.inverters = point.law, point.inverters.index
        self.resource_count = len(resources.names)
        self._p_kw = column(np.r_[resources.p_kw, point.network.fixed_kva.real])
        self._q_kvar = column(np.r_[resources.q_kvar, point.network.fixed_kva.imag])
        self._kvar_per_kw = self._q_kvar / np.where(self._p_kw != 0, self._p_kw, np.inf)
        self._kvar_per_kw[self.inverters] = 0.0

        self._device, self._pair = branches.device, reduced.pair_of_branch
        count, devices = len(self._device), len(self._p_kw)
        across = reduced.incidence @ point.network.volts
        self.pair_count = len(across)
        self.u0 = column(np.r_[across.real, across.imag])
        self.per_volt = column(1 / np.tile(np.maximum(np.abs(across), 1.0), 2))
        self._per_rating = column(1 / branches.rated_volts)
        self.jumps = Jumps.of(point, np.abs(across)[self._pair])
        self.band = self.jumps.smooth().astype(precision)
        pieces = np.stack([branches.p_factor, branches.q_factor]).transpose(2, 0, 3, 1)
        self._pieces = np.ascontiguousarray(column(pieces))

        share, each = 1 / np.bincount(self._device)[self._device], np.arange(count)
        onto_pairs = csr_array((share, (self._pair, each)), (self.pair_count, count))
        onto_devices = csr_array((share, (self._device, each)), (devices, count))
        per_unit = csr_array((1 / branches.rated_volts, (each, self._pair)), (count, len(across)))
        self._sparse_meter = (onto_devices @ per_unit)[self.inverters]
        self._onto_pairs = operator(onto_pairs, precision)
        self._onto_devices = operator(onto_devices, precision)
        self._meter = operator(self._sparse_meter, precision)
        self._meter_transposed = operator(self._sparse_meter.T, precision)
        # With other taps, the point around which the model is built may lie beyond a jump.
        true_band = self.jumps.edge_pu.astype(precision)
        self.i0 = self.currents(self.load(self.u0, self._p_kw, None, true_band))

    def nominal_kw(self, dp_kw: Floats | Complexes) -> Floats:
        """An imaginary part is reactive power beyond what follows from the active power."""
        kind = np.result_type(self.precision, np.complex64 if np.iscomplexobj(dp_kw) else "f4")
        p_kw = np.repeat(self._p_kw, dp_kw.shape[1], axis=1).astype(kind, copy=False)
        p_kw[: self.resource_count] += dp_kw
        return p_kw

    def load(
        self, u: Floats, p_kw: Floats, setpoints: Floats | None, band: Floats | None = None
    ) -> Loading:
        """Without setpoints, the inverters give the operating point's reactive power."""
        return self._load_at(u, None, p_kw, setpoints, self.band if band is None else band)

    def _load_at(
        self,
        u: Floats,
        metered_pu: Floats | None,
        p_kw: Floats,
        setpoints: Floats | None,
        band: Floats,
    ) -> Loading:
        u_re, u_im = u[: self.pair_count], u[self.pair_count :]
        u_abs = np.sqrt(u_re * u_re + u_im * u_im + 1e-12)
        inverter_v_pu = self._meter @ u_abs if metered_pu is None else metered_pu
        p_kw, beyond_kvar = p_kw.real, p_kw.imag if np.iscomplexobj(p_kw) else None
        q_kvar = self._q_kvar + self._kvar_per_kw * (p_kw - self._p_kw)
        if setpoints is not None:
            kvar = self.law.kvar(setpoints, p_kw[self.inverters].T, inverter_v_pu.T)
            q_kvar[self.inverters] = kvar.T
        if beyond_kvar is not None:
            q_kvar += beyond_kvar
        v = u_abs[self._pair] * self._per_rating
        factors = self._by_piece(v, band, lambda a, v: a[:, 0] + v * (a[:, 1] + v * a[:, 2]))
        pair_kw = self._onto_pairs @ (p_kw[self._device] * factors[0])
        pair_kvar = self._onto_pairs @ (q_kvar[self._device] * factors[1])
        return Loading(
            u_re, u_im, u_abs, pair_kw, pair_kvar, p_kw, q_kvar, inverter_v_pu, v, factors
        )

    def currents(self, at: Loading) -> Floats:
        scale = VA_PER_KVA / (at.u_abs * at.u_abs)
        p, q = at.pair_kw * scale, at.pair_kvar * scale
        return np.concatenate([p * at.u_re + q * at.u_im, p * at.u_im - q * at.u_re])

    def current_by_voltage(self, at: Loading, droop: Floats) -> csr_array:
        """D = ∂i/∂u for a single column; `droop` is the inverters' ∂q/∂v."""
        u, size = (at.u_re + 1j * at.u_im)[:, 0], at.u_abs[:, 0]
        per_kva = VA_PER_KVA * u / size**2
        p_slope, q_slope = self._power_by_magnitude(at)
        by_size = (p_slope - 1j * q_slope)[:, 0] * per_kva
        by_conjugate = -(at.pair_kw - 1j * at.pair_kvar)[:, 0] * per_kva * u / size**2
        a, b, unit = by_conjugate.real, by_conjugate.imag, u / size
        diagonal = np.r_[a + by_size.real * unit.real, by_size.imag * unit.imag - a]
        above, below = b + by_size.real * unit.imag, b + by_size.imag * unit.real
        n = self.pair_count
        slope = sparse.diags_array([diagonal, above, below], offsets=[0, n, -n], format="csr")
        if not droop.any():
            return slope
        magnitude = sparse.diags_array([unit.real, unit.imag], offsets=[0, n], shape=(n, 2 * n))
        response = self._sparse_meter.multiply(droop[:, None]) @ magnitude
        return slope + self.current_by_power(at)[1][:, self.inverters] @ response

    def current_by_power(self, at: Loading) -> tuple[csr_array, csr_array]:
        """∂i/∂p and ∂i/∂q of each device, for a single column."""
        per_kva = (VA_PER_KVA * (at.u_re + 1j * at.u_im) / at.u_abs**2)[self._pair, 0]
        per_kva /= np.bincount(self._device)[self._device]
        places = np.r_[self._pair, self._pair + self.pair_count], np.tile(self._device, 2)
        shape = 2 * self.pair_count, len(self._p_kw)
        by_p, by_q = per_kva * at.factors[0, :, 0], -1j * per_kva * at.factors[1, :, 0]
        return (
            csr_array((np.r_[by_p.real, by_p.imag], places), shape),
            csr_array((np.r_[by_q.real, by_q.imag], places), shape),
        )

    def injections(self, at: Loading, ends: Indices) -> Injections:
        """The same by branch, between the nodes that `ends` gives for each pair."""
        per_kva = (VA_PER_KVA * (at.u_re + 1j * at.u_im) / at.u_abs**2)[self._pair, 0]
        counts, order = np.bincount(self._device), np.argsort(self._device, kind="stable")
        per_kva /= counts[self._device]
        by_p, by_q = per_kva * at.factors[0, :, 0], -1j * per_kva * at.factors[1, :, 0]
        amps = np.c_[by_p.real, by_p.imag, by_q.real, by_q.imag][order].astype(self.precision)
        return Injections(
            np.r_[0, np.cumsum(counts)].astype(np.uint32), ends[self._pair[order]], amps
        )

    def kvar_per_kw(self, setpoints: Floats) -> Floats:
        """How each resource's q follows its p."""
        ratio = self._kvar_per_kw[: self.resource_count, 0].copy()
        ratio[self.inverters] = self.law.by_power(setpoints)
        return ratio

    def pull_back(self, at: Loading, droop: Floats) -> Callable[[Floats], Floats]:
        """The function adjoint ↦ Dᵀ·adjoint, with each column's own D."""
        p_slope, q_slope = self._power_by_magnitude(at)
        inverse = 1 / at.u_abs
        p_slope -= 2 * at.pair_kw * inverse
        q_slope -= 2 * at.pair_kvar * inverse
        scale = VA_PER_KVA * inverse * inverse
        p, q = at.pair_kw * scale, at.pair_kvar * scale

        def apply(adjoint: Floats) -> Floats:
            by_p, by_q = self._by_pair_power(at, adjoint)
            radial = by_p * p_slope + by_q * q_slope
            if self.law.has_droop:
                by_kvar = self._onto_devices @ (by_q[self._pair] * at.factors[1])
                radial += self._meter_transposed @ (by_kvar[self.inverters] * droop)
            radial *= inverse
            m_re, m_im = adjoint[: self.pair_count], adjoint[self.pair_count :]
            return np.concatenate(
                [m_re * p - m_im * q + radial * at.u_re, m_re * q + m_im * p + radial * at.u_im]
            )

        return apply

    def by_nominal_power(self, at: Loading, adjoint: Floats) -> tuple[Floats, Floats]:
        """Turn derivatives by current into derivatives by each resource's p and q."""
        by_p, by_q = self._by_pair_power(at, adjoint)
        return (
            (self._onto_devices @ (by_p[self._pair] * at.factors[0]))[: self.resource_count],
            (self._onto_devices @ (by_q[self._pair] * at.factors[1]))[: self.resource_count],
        )

    def _by_piece(
        self, v: Floats, band: Floats, formula: Callable[[Floats, Floats], Floats]
    ) -> Floats:
        """`formula` of each branch's coefficients, for the piece in which its voltage lies."""
        result = formula(self._pieces[1], v)
        for piece, outside in ((0, v <= band[0]), (2, v > band[1])):
            if outside.any():
                places = np.flatnonzero(outside)
                coefficients = self._pieces[piece, ..., 0].take(places // v.shape[1], axis=2)
                result.reshape(2, -1)[:, places] = formula(coefficients, v.take(places))
        return result

    def _by_pair_power(self, at: Loading, adjoint: Floats) -> tuple[Floats, Floats]:
        scale = VA_PER_KVA / (at.u_abs * at.u_abs)
        m_re, m_im = adjoint[: self.pair_count] * scale, adjoint[self.pair_count :] * scale
        return m_re * at.u_re + m_im * at.u_im, m_re * at.u_im - m_im * at.u_re

    def _power_by_magnitude(self, at: Loading) -> tuple[Floats, Floats]:
        slopes = self._by_piece(at.branch_v_pu, self.band, lambda a, v: a[:, 1] + v * (2 * a[:, 2]))
        slopes *= self._per_rating
        return (
            self._onto_pairs @ (at.p_kw[self._device] * slopes[0]),
            self._onto_pairs @ (at.q_kvar[self._device] * slopes[1]),
        )
