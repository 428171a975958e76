"""The power flow as an exact fixed point around a centre, which need not be a solution.

With V₀ and i₀ of the operating point, and the sources raised by the share s, the equations are

    Y·(V − V₀) = Aᵀ·(i − i₀) + s·(Y·V₀ − Aᵀ·i₀)

All that is linear in the voltages goes to the left, into J. Each ε and each watched phasor is then

    offset + row·[Re r; Im r; s]

where r is what the pairs' σ have beyond their linear part. The offset holds the centre's residual.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes, Floats
from dss_flexbound.core.parallel import in_blocks
from dss_flexbound.proof import tuning
from dss_flexbound.proof.factors import Factors
from dss_flexbound.proof.powers import Pairs, Powers

VA_PER_KVA = 1e3
_COLUMN_COST = 2500
"""Blocks of 32 columns."""


@dataclass(frozen=True)
class Phasors:
    """Complex quantities that are affine in r."""

    offset: Complexes
    rows: Floats
    """(quantity, real or imaginary part, entry of r), in single precision."""

    def at(self, entries: Floats) -> Complexes:
        return self.offset + (self.rows @ entries.astype(np.float32)) @ np.array([1, 1j])


class Expansion:
    """`watched` is a matrix over the nodes' voltages."""

    def __init__(
        self, pairs: Pairs, setpoints: Floats, volts: Complexes, dp_kw: Floats, watched: csr_array
    ) -> None:
        self.pairs, self.setpoints, self.volts, self.dp_kw = pairs, setpoints, volts, dp_kw
        self.powers, network = Powers(pairs, volts, dp_kw, setpoints), pairs.point.network
        own_kva = Powers(pairs.as_built, pairs.volts, 0 * dp_kw, None).at_centre
        own_amps, amps = (
            pairs.incidence.T @ (VA_PER_KVA * kva / u).conj()
            for kva, u in ((own_kva, pairs.volts), (self.powers.at_centre, volts))
        )
        conjugate = sparse.diags_array(np.repeat([1.0, -1.0], len(volts)))
        to_amps = _real(pairs.incidence.T * (VA_PER_KVA / volts.conj())) @ conjugate
        outputs = sparse.vstack([pairs.incidence * (1 / volts[:, None]), watched], "csr")
        slope, start = to_amps @ self.powers.linear(), pairs.volts / volts - 1
        jacobian = (_real(network.admittance) - slope @ _real(outputs[: len(volts)])).tocsr()
        solve, count = Factors(jacobian).solve, outputs.shape[0]

        source = _parts(network.admittance @ network.volts - own_amps)
        inputs = sparse.hstack([to_amps, csr_array(source[:, None])], "csc")
        to_parts = _real(outputs)[np.arange(2 * count).reshape(2, -1).T.ravel()]
        rows = np.empty((2 * count, inputs.shape[1]), np.float32)

        def fill(k: slice) -> None:
            rows[:, k] = to_parts @ solve(inputs[:, k].toarray(order="C"))

        in_blocks(fill, inputs.shape[1], _COLUMN_COST)
        change = solve(_parts(amps - own_amps) + slope @ _parts(start))
        offset = np.r_[start, watched @ network.volts] + (to_parts @ change).view(complex)
        rows, split = rows.reshape(count, 2, -1), len(volts)
        self.epsilon = Phasors(offset[:split], rows[:split])
        self.watched = Phasors(offset[split:], rows[split:])

        # One step of iterative refinement shows how much of a solution is rounding.
        load = to_amps @ _parts(self.powers.at_centre + 1.0)
        found = solve(load)
        error, size = (np.abs(to_parts @ x).max() for x in (solve(load - jacobian @ found), found))
        self.is_accurate = bool(error <= tuning.RELATIVE_ROUNDING / 10 * size)


def _real(matrix: csr_array) -> csr_array:
    """It acts on [Re x; Im x] as `matrix` acts on x."""
    matrix = csr_array(matrix, dtype=complex)
    return sparse.block_array(
        [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], format="csr"
    )


def _parts(values: Complexes) -> Floats:
    return np.r_[values.real, values.imag]
