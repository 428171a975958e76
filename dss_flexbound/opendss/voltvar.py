"""The steady state of volt-var inverters, found outside the engine."""

from collections.abc import Callable

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError

_MEMORY = 12
_MAX_SOLVES = 300
_PATIENCE = 6


def settle(respond: Callable[[Floats], Floats], start: Floats, tolerance: Floats) -> Floats:
    """Find q with |respond(q) − q| ≤ tolerance. The last call of `respond` is with that q.

    This is Anderson acceleration (Walker and Ni, 2011). Where the curve's corners mislead it,
    it starts again from the best point with more damping.
    """
    q, damping = start, 0.5
    points: list[Floats] = []
    residuals: list[Floats] = []
    best, best_size, stalled = (start, start), np.inf, 0
    for _ in range(_MAX_SOLVES):
        residual: Floats = (respond(q) - q) / tolerance
        if np.abs(residual).max() <= 1:
            return q
        size = float(np.linalg.norm(residual))
        if size < best_size:
            best, best_size, stalled = (q, residual), size, 0
        elif (stalled := stalled + 1) == _PATIENCE:
            (q, residual), points, residuals = best, [], []
            damping, stalled = damping / 3, 0
        points, residuals = [*points[-_MEMORY:], q], [*residuals[-_MEMORY:], residual]
        if len(points) > 1:
            changes = np.diff(residuals, axis=0).T
            # The normal equations are tiny; a tall least squares would wake BLAS's threads.
            lengths = np.maximum(np.linalg.norm(changes, axis=0), 1e-300)
            units = changes / lengths
            gram, moment = np.einsum("ij,ik", units, units), np.einsum("ij,i", units, residual)
            weights = np.linalg.lstsq(gram, moment, rcond=1e-13)[0] / lengths
            q = q - np.einsum("j,ji", weights, np.diff(points, axis=0))
            residual = residual - np.einsum("ij,j", changes, weights)
        q = q + damping * residual * tolerance
    raise ConvergenceError(
        f"The volt-var inverters found no steady state in {_MAX_SOLVES} power flows. "
        "Lower their setpoints, or widen the voltage limits that their curve spans."
    )
