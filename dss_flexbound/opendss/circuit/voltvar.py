"""The steady state of volt-var inverters, found outside the engine."""

from collections.abc import Callable

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError

_MEMORY = 12
_MAX_SOLVES = 300
_PATIENCE = 6


Secants = list[tuple[Floats, Floats]]
"""Steps in q, each with the change that it made in the residual over the tolerance."""


def settle(
    respond: Callable[[Floats], Floats],
    start: Floats,
    tolerance: Floats,
    secants: Secants | None = None,
) -> Floats:
    """Find q with |respond(q) − q| ≤ tolerance. The last call of `respond` is with that q.

    This is Anderson acceleration (Walker and Ni, 2011). Where the curve's corners mislead it,
    it starts again from the best point with more damping. It adds what it learns to `secants`,
    which speeds up a later call with the same tolerance and a similar response.
    """
    q, damping = start, 0.5
    secants = [] if secants is None else secants
    last: tuple[Floats, Floats] | None = None
    best, best_size, stalled = (start, start), np.inf, 0
    for _ in range(_MAX_SOLVES):
        residual: Floats = (respond(q) - q) / tolerance
        if np.abs(residual).max() <= 1:
            return q
        size = float(np.linalg.norm(residual))
        if size < best_size:
            best, best_size, stalled = (q, residual), size, 0
        elif (stalled := stalled + 1) == _PATIENCE:
            (q, residual), last = best, None
            secants.clear()
            damping, stalled = damping / 3, 0
        if last:
            secants[:] = [*secants, (q - last[0], residual - last[1])][-_MEMORY:]
        last = q, residual
        if secants:
            steps, changes = np.transpose(secants, (1, 2, 0))
            # The normal equations are tiny; a tall least squares would wake BLAS's threads.
            lengths = np.maximum(np.linalg.norm(changes, axis=0), 1e-300)
            units = changes / lengths
            gram, moment = np.einsum("ij,ik", units, units), np.einsum("ij,i", units, residual)
            weights = np.linalg.lstsq(gram, moment, rcond=1e-13)[0] / lengths
            q = q - np.einsum("ij,j", steps, weights)
            residual = residual - np.einsum("ij,j", changes, weights)
        q = q + damping * residual * tolerance
    raise ConvergenceError(
        f"The volt-var inverters found no steady state in {_MAX_SOLVES} power flows. "
        "Lower their setpoints, or widen the voltage limits that their curve spans."
    )
