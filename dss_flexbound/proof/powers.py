"""The devices' powers around a centre: a part that is linear in the voltages, and all the rest.

A pair of terminals has the voltage u = u_c·(1 + ε), with ε = a + jb and m = |1 + ε|. A branch with
the power S(m) injects the current conj(σ / u_c), where σ = S(m) / (1 + ε) is in kVA. Exactly,

    σ = S₀ + L·ε + Σ remainder terms + weight·δp

for a change δp in the device's kW. Given a box for ε, each term and each weight has a rectangle.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes, Floats
from dss_flexbound.core.model.network import node_matrix
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.proof.rectangles import Rectangles


class TooWide(Exception):
    """The box reaches voltages for which the bounds do not hold."""


class Pairs:
    """The distinct pairs of terminals of an operating point's branches, and the branches' bands."""

    def __init__(self, point: OperatingPoint, band_pu: Floats | None = None) -> None:
        self.band_pu = point.network.branches.band_pu if band_pu is None else band_pu
        branches, self.point = point.network.branches, point
        nodes, self.of_branch = np.unique(branches.nodes, axis=0, return_inverse=True)
        self.incidence = node_matrix(nodes, np.array([1.0, -1.0]), len(point.network.volts))
        self.volts: Complexes = self.incidence @ point.network.volts
        self.share = 1 / np.bincount(branches.device)[branches.device]
        """Of its device's power, for each branch."""
        each, devices = np.arange(len(self.share)), branches.device.max() + 1
        self.total = csr_array((each * 0 + 1.0, (self.of_branch, each)), (len(nodes), len(each)))
        self.mean = csr_array((self.share, (branches.device, each)), (devices, len(each)))

    @cached_property
    def as_built(self) -> "Pairs":
        """With the model's own bands, under which the operating point was solved."""
        return Pairs(self.point)


@dataclass(frozen=True)
class _Geometry:
    """Functions of ε over a box, each by its exact range."""

    m: Rectangles
    eta: Rectangles
    """m − 1 − a."""
    inverse: Rectangles
    """1 / (1 + ε)."""
    square: Rectangles
    a_times: Rectangles
    """a·ε."""

    @staticmethod
    def of(box: Rectangles) -> "_Geometry":
        a, b = (np.array([end(box.low), end(box.high)]) for end in (np.real, np.imag))
        x, aa, bb = 1 + a, _squares(a), _squares(b)
        if not ((x[0] > 0) & (x[0] ** 2 > bb[1])).all():
            raise TooWide
        # With x > |b|, each of these is monotone in x, and in b or in b².
        m, ab = np.sqrt(x * x + bb), Rectangles.around(*(i * k for i in a for k in b))
        turned = Rectangles.around(*(-k / (i * i + k * k) for i in x for k in b))
        return _Geometry(
            m=Rectangles.between(*m),
            eta=Rectangles.between(*(bb / (m + x)[::-1])),
            inverse=Rectangles.between(*(x / (m * m))[::-1]) + 1j * turned,
            square=Rectangles.between(*(aa - bb[::-1])) + 2j * ab,
            a_times=Rectangles.between(*aa) + 1j * ab,
        )


class Powers:
    """At the centre, the pairs have `volts` and the resources have moved by `dp_kw`.

    Without setpoints, the inverters give the operating point's reactive power.
    """

    def __init__(
        self, pairs: Pairs, volts: Complexes, dp_kw: Floats, setpoints: Floats | None
    ) -> None:
        point, self._pairs = pairs.point, pairs
        self._branches = branches = point.network.branches
        self._v = v = np.abs(volts)[pairs.of_branch] / branches.rated_volts
        self._metered = pairs.mean @ v
        own, law, inverters = point.resources, point.law, point.inverters.index
        kva = np.r_[own.p_kw + 1j * own.q_kvar, point.network.fixed_kva]
        kvar_per_kw = kva.imag / np.where(kva.real != 0, kva.real, np.inf)
        kva[: len(dp_kw)] += dp_kw * (1 + 1j * kvar_per_kw[: len(dp_kw)])
        self._setpoints, self._droop = np.zeros((2, len(kva)))
        if setpoints is not None:
            p_kw, metered = kva.real[inverters], self._metered[inverters]
            kva.imag[inverters] = law.kvar(setpoints, p_kw, metered)
            kvar_per_kw[inverters], self._setpoints[inverters] = law.by_power(setpoints), setpoints
            self._droop[inverters] = law.by_voltage(setpoints, metered)
        self._p, self._q = (pairs.share * part[branches.device] for part in (kva.real, kva.imag))
        self._kvar_per_kw = kvar_per_kw[branches.device]

        piece = (v > pairs.band_pu[:, 0]) * (1 + (v > pairs.band_pu[:, 1]))
        self._factors = np.array([branches.p_factor, branches.q_factor])
        c0, c1, c2 = self._factors[:, np.arange(len(v)), piece].transpose(2, 0, 1)
        self._value, self._slope = c0 + v * (c1 + v * c2), v * (c1 + 2 * v * c2)
        """(p or q, branch): the factor on the nominal power, and its slope by m."""
        self._s0, self._s1 = (
            self._p * f[0] + 1j * self._q * f[1] for f in (self._value, self._slope)
        )
        self.at_centre: Complexes = pairs.total @ self._s0

    def linear(self) -> csr_array:
        """L, from [a; b] to [Re σ; Im σ]: −S₀·ε + S₁·a, and the slope of the volt-var curves."""
        pairs, diagonal = self._pairs, sparse.diags_array
        s0, s1 = self.at_centre, pairs.total @ self._s1
        metered = (pairs.mean @ diagonal(self._v) @ pairs.total.T)[self._branches.device]
        by_metered = pairs.share * self._value[1] * self._droop[self._branches.device]
        droop = pairs.total @ diagonal(by_metered) @ metered
        blocks = [
            [diagonal((s1 - s0).real), diagonal(s0.imag)],
            [diagonal((s1 - s0).imag) + droop, diagonal(-s0.real)],
        ]
        return sparse.block_array(blocks, format="csr")

    def over(self, box: Rectangles) -> tuple[Rectangles, Rectangles]:
        """The remainder of each pair, and the weight of each branch."""
        of = _Geometry.of(box[self._pairs.of_branch])
        if ((self._v * of.m.low.real <= self._branches.floor_pu) & (self._v > 0)).any():
            raise TooWide
        fp, fq = (self._range(k, of.m, 0.0, 0.0) for k in range(2))
        first, *others = self._terms(of, fq).values()
        weight = (fp + 1j * self._kvar_per_kw * fq) * of.inverse * self._pairs.share
        return sum(others, first).summed(self._pairs.total), weight

    def _terms(self, of: _Geometry, fq: Rectangles) -> dict[str, Rectangles]:
        bent = [self._range(k, of.m, self._value[k], self._slope[k]) for k in range(2)]
        terms = {
            "division": self._s0 * (of.square * of.inverse),
            "dependence": -self._s1 * (of.a_times * of.inverse),
            "magnitude": self._s1 * (of.eta * of.inverse),
            "load model": (self._p * bent[0] + 1j * self._q * bent[1]) * of.inverse,
        }
        return terms | self._voltvar_terms(of, fq) if self._pairs.point.law.has_droop else terms

    def _voltvar_terms(self, of: _Geometry, fq: Rectangles) -> dict[str, Rectangles]:
        """ΔQ = droop·Δv + ψ, where Δv is the mean of v_c·(a + η) over the inverter's branches."""
        pairs, device, at_centre = self._pairs, self._branches.device, self._metered
        v = (of.m * self._v).summed(pairs.mean)
        low, high = v.low.real, v.high.real
        change, psi = np.zeros((2, 2, len(low)))
        law, own = pairs.point.law, pairs.point.inverters.index
        setpoints, still_kw = self._setpoints[own], np.zeros(len(own))
        at = np.vstack([low[own], high[own], law.corners(setpoints)[0].T.clip(low[own], high[own])])
        kvar = law.kvar(setpoints, still_kw, at) - law.kvar(setpoints, still_kw, at_centre[own])
        off = kvar - self._droop[own] * (at - at_centre[own])
        change[:, own], psi[:, own] = (kvar.min(0), kvar.max(0)), (off.min(0), off.max(0))
        own_factor, per_kvar = self._value[1], 1j * pairs.share
        by_eta = self._droop * (of.eta * self._v).summed(pairs.mean)
        divided = fq * of.inverse + -own_factor
        return {
            "volt-var division": per_kvar * (Rectangles.between(*change)[device] * divided),
            "volt-var magnitude": per_kvar * own_factor * by_eta[device],
            "volt-var corners": per_kvar * own_factor * Rectangles.between(*psi)[device],
        }

    def _range(
        self, part: int, m: Rectangles, value: Floats | float, slope: Floats | float
    ) -> Rectangles:
        """Of a factor less the line value + slope·(m − 1), over every piece that m may lie in."""
        v, (c0, c1, c2) = self._v, self._factors[part].T
        c0, c1, c2 = c0 - value + slope, c1 * v - slope, c2 * v * v
        band = np.maximum.accumulate(self._pairs.band_pu.T)
        edges = np.vstack([0 * v, band / v, 0 * v + np.inf])
        start, end = np.maximum(edges[:3], m.low.real), np.minimum(edges[1:], m.high.real)
        start, is_met = np.minimum(start, end), start <= end
        vertex = (-c1 / (2 * np.where(c2 != 0, c2, np.inf))).clip(start, end)
        at = np.array([start, end, vertex])
        found = c0 + at * (c1 + at * c2)
        return Rectangles.between(
            np.where(is_met, found, np.inf).min(axis=(0, 1)),
            np.where(is_met, found, -np.inf).max(axis=(0, 1)),
        )


def _squares(ends: Floats) -> Floats:
    """The least and the greatest square between two ends."""
    return np.array([np.clip(0, *ends) ** 2, (ends**2).max(axis=0)])
