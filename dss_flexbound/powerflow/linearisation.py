"""The fixed-point linearisation of the power flow, with linear voltage magnitudes.

δV = Y⁻¹·Aᵀ·conj(ΔS)/conj(u₀), where A takes node voltages to the voltages u across the devices'
branches. This is the paper's V = Z₁ + Z₂·conj(S), less its value at the operating point.
A magnitude |y| becomes Re(conj(y₀)·y)/|y₀|.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import SuperLU, splu

from dss_flexbound.core.arrays import Complexes, Floats
from dss_flexbound.core.errors import SolverError
from dss_flexbound.core.model.network import GROUND, Branches
from dss_flexbound.core.model.plant import OperatingPoint

_VA_PER_KVA = 1e3
_DEAD_VOLTS = 1e-6


@dataclass(frozen=True)
class Affine:
    """Values = constant + by_kw·Δp + by_kvar·q, over all resources' Δp and all inverters' q."""

    constant: Floats
    by_kw: Floats
    by_kvar: Floats


@dataclass(frozen=True)
class Linearisation:
    """Rows are worked out on demand, each with one solve of the factorised Yᵀ."""

    point: OperatingPoint
    factors: SuperLU
    amps_by_kw: csr_array
    """(nodes, resources); a load's kvar follows its kW."""
    amps_by_kvar: csr_array
    watched: csr_array
    """The watched magnitudes are the real part of this matrix times the node voltages."""
    metered: csr_array
    """The same for the voltage that each inverter measures."""

    def watched_row(self, row: int) -> Affine:
        """One watched magnitude [pu]."""
        rows = self._through_network(self.watched[[row]])
        return Affine(rows.constant[0], rows.by_kw[0], rows.by_kvar[0])

    @cached_property
    def response(self) -> Affine:
        """The volt-var inverters' φ(v), continued in a straight line beyond the limits."""
        options = self.point.options
        half_pu = (options.v_max_pu - options.v_min_pu) / 2
        v = self._through_network(self.metered[np.flatnonzero(self.point.law.follows_voltage)])
        at_rest = (options.v_min_pu + half_pu - v.constant) / half_pu
        return Affine(at_rest, -v.by_kw / half_pu, -v.by_kvar / half_pu)

    def kvar(self, dp_kw: Floats, setpoints: Floats) -> Floats:
        """The inverters' reactive power under this dispatch."""
        point, droops = self.point, self.point.law.follows_voltage
        p_kw = (point.resources.p_kw + dp_kw)[point.inverters.index]
        q_kvar = setpoints * (point.law.follows_power * p_kw + point.law.is_constant)
        if droops.any():
            curve, peak = self.response, setpoints[droops]
            loop = np.eye(len(peak)) - peak[:, None] * curve.by_kvar[:, droops]
            opened = curve.constant + curve.by_kw @ dp_kw + curve.by_kvar @ q_kvar
            q_kvar[droops] = np.linalg.solve(loop, peak * opened)
        return q_kvar

    def voltages(self, dp_kw: Floats, setpoints: Floats) -> Floats:
        """The watched magnitudes [pu]: the linear counterpart of `Plant.flow`."""
        dq_kvar = self.kvar(dp_kw, setpoints) - self._present_kvar
        change = self.factors.solve(self.amps_by_kw @ dp_kw + self.amps_by_kvar @ dq_kvar)
        return (self.watched @ (self.point.network.volts + change)).real

    @property
    def _present_kvar(self) -> Floats:
        return self.point.resources.q_kvar[self.point.inverters.index]

    def _through_network(self, rows: csr_array) -> Affine:
        by_amps = self.factors.solve(rows.toarray().T, trans="T")
        by_kvar = (self.amps_by_kvar.T @ by_amps).real.T
        present = (rows @ self.point.network.volts).real
        by_kw = (self.amps_by_kw.T @ by_amps).real.T
        return Affine(present - by_kvar @ self._present_kvar, by_kw, by_kvar)


def linearise(point: OperatingPoint) -> Linearisation:
    network, resources, inverters = point.network, point.resources, point.inverters.index
    branches, count = network.branches, len(resources.names)
    branch, end = np.nonzero(branches.nodes != GROUND)
    places = branch, branches.nodes[branch, end]
    incidence = csr_array((1.0 - 2 * end, places), (len(branches.device), len(network.volts)))
    u = incidence @ network.volts

    places = np.arange(len(u)), branches.device
    shares = csr_array(
        (1 / np.bincount(branches.device)[branches.device], places),
        (len(u), count + len(network.fixed_kva)),
    )[:, :count]
    per_kva = _VA_PER_KVA * u / np.maximum(np.abs(u), _DEAD_VOLTS) ** 2
    p_factor, q_factor = _voltage_factors(branches, np.abs(u) / branches.rated_volts)
    by_p = incidence.T @ diags_array(per_kva * p_factor) @ shares
    by_q = incidence.T @ diags_array(-1j * per_kva * q_factor) @ shares
    kvar_per_kw = resources.q_kvar / np.where(resources.p_kw != 0, resources.p_kw, np.inf)
    kvar_per_kw[inverters] = 0.0

    try:
        factors = splu(network.admittance.tocsc())
    except RuntimeError as error:
        raise SolverError(
            "The network's admittance matrix is singular. Look for a floating part of the feeder."
        ) from error
    per_unit = diags_array(_along(u) / branches.rated_volts) @ incidence
    return Linearisation(
        point,
        factors,
        amps_by_kw=csr_array(by_p + by_q @ diags_array(kvar_per_kw)),
        amps_by_kvar=csr_array(by_q)[:, inverters],
        watched=csr_array(
            diags_array(_along(point.monitored.matrix @ network.volts)) @ point.monitored.matrix
        ),
        metered=csr_array(shares.T @ per_unit)[inverters],
    )


def _along(phasors: Complexes) -> Complexes:
    """The factors that turn these phasors onto the real axis."""
    return np.exp(-1j * np.angle(phasors))


def _voltage_factors(branches: Branches, v_pu: Floats) -> tuple[Floats, Floats]:
    piece = (v_pu > branches.band_pu[:, 0]).astype(int) + (v_pu > branches.band_pu[:, 1])
    each, powers = np.arange(len(v_pu)), v_pu[:, None] ** np.arange(3)
    return (
        (branches.p_factor[each, piece] * powers).sum(axis=1),
        (branches.q_factor[each, piece] * powers).sum(axis=1),
    )
