"""The steady state of volt-var inverters, found outside the engine."""

from collections.abc import Callable

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError

_MEMORY = 20
_MAX_SOLVES = 300
_PATIENCE = 6
_DAMPING = 0.5
_ROUGHEST_FLOW_PU = 1e-4
_FLOW_SHARE = 0.03
"""Of the error that is left in q: a power flow need be no more accurate than that."""
_NEARLY_SETTLED = 3


class Settler:
    """Anderson acceleration (Walker and Ni, 2011), for one set of curves.

    It keeps what it learns of the network's answer, which speeds up later calls.
    """

    def __init__(self, kvar_per_pu: Floats) -> None:
        """`kvar_per_pu` turns an error in each inverter's kvar into one of its voltage."""
        self.kvar_per_pu = kvar_per_pu
        self._steps, self._changes = np.zeros((2, _MEMORY, len(kvar_per_pu)))
        """Steps in q, each with the change of length 1 that it made in the residual."""
        self._gram = np.zeros((_MEMORY, _MEMORY))
        self._count = 0

    def settle(
        self,
        respond: Callable[[Floats, float], Floats],
        start: Floats,
        tolerance_pu: float,
        flow_pu: float,
    ) -> Floats:
        """Find q that `respond` returns to within the tolerance. Its last call is with that q.

        `respond` is also told how accurate its power flow must be: `flow_pu` in the last call,
        and less while q is far off. Where the curve's corners mislead the search, it starts again
        from the best point: first without what earlier calls taught it, then with more damping.
        """
        q, damping, accuracy_pu = start, _DAMPING, flow_pu
        inherited = self._count > 0
        last: tuple[Floats, Floats] | None = None
        best, best_size, stalled = (start, start), np.inf, 0
        for _ in range(_MAX_SOLVES):
            residual: Floats = (respond(q, accuracy_pu) - q) / self.kvar_per_pu
            if np.abs(residual).max() <= tolerance_pu:
                if accuracy_pu <= flow_pu:
                    return q
                accuracy_pu = flow_pu
                continue
            size = float(np.linalg.norm(residual))
            if size < best_size:
                best, best_size, stalled = (q, residual), size, 0
            elif (stalled := stalled + 1) == _PATIENCE:
                (q, residual), last = best, None
                damping /= 1 if inherited else 3
                stalled, self._count, inherited = 0, 0, False
            if last:
                self._learn(q - last[0], residual - last[1])
            last = q, residual
            q, residual = self._extrapolate(q, residual)
            q = q + damping * residual * self.kvar_per_pu
            expected_pu = float(np.abs(residual).max())
            # Once misled, it takes no risk that rough power flows are the cause.
            far = expected_pu > _NEARLY_SETTLED * tolerance_pu and damping == _DAMPING
            accuracy_pu = max(flow_pu, far * min(_FLOW_SHARE * expected_pu, _ROUGHEST_FLOW_PU))
        raise ConvergenceError(
            f"The volt-var inverters found no steady state in {_MAX_SOLVES} power flows. "
            "Lower their setpoints, or widen the voltage limits that their curve spans."
        )

    def _learn(self, step: Floats, change: Floats) -> None:
        k, length = self._count % _MEMORY, max(float(np.linalg.norm(change)), 1e-300)
        self._steps[k], self._changes[k] = step / length, change / length
        self._gram[k] = self._gram[:, k] = np.einsum("ij,j", self._changes, self._changes[k])
        self._count += 1

    def _extrapolate(self, q: Floats, residual: Floats) -> tuple[Floats, Floats]:
        """The normal equations are tiny; a tall least squares would wake BLAS's threads."""
        if not (n := min(self._count, _MEMORY)):
            return q, residual
        steps, changes = self._steps[:n], self._changes[:n]
        moment = np.einsum("ij,j", changes, residual)
        weights = np.linalg.lstsq(self._gram[:n, :n], moment, rcond=1e-13)[0]
        return q - np.einsum("ij,i", steps, weights), residual - np.einsum("ij,i", changes, weights)
