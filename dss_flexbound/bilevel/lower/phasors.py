"""The linear model of quantities whose phasors can turn and reverse, such as currents.

The magnitude is not linearised. I = I₀ + z·move stays complex, and the move that makes |I| largest
is found by turning the knapsack towards the phasor that the last one gave.
"""

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.frank_wolfe import FrankWolfe
from dss_flexbound.bilevel.problem import SIGN
from dss_flexbound.core.arrays import Complexes, Floats, Ints


class Phasors:
    """Some such monitored rows, under one decision."""

    def __init__(self, solver: FrankWolfe, rows: Ints) -> None:
        self._solver, self._moves = solver, solver.problem.moves
        self.idle = solver.idle_phasors[rows]
        self._by_kw = solver.model.phasor_sensitivities(rows)

    def by_move(self, direction: int, which: Ints) -> Complexes:
        """z. Devices mostly hold their power, so currents fall as the source's voltage rises."""
        return self._moves.gain(self._by_kw[which], None, -self.idle[which], SIGN[direction])  # type: ignore[arg-type, return-value]

    def at_most(self, direction: int) -> Floats:
        """A quick bound on each magnitude, by the triangle inequality."""
        size, solver = np.abs(self._by_kw), self._solver
        steepest = size.max(axis=1) * solver.decision.range_kw[direction]
        swing = np.minimum(size @ solver.headroom_kw[direction], steepest)
        if errors := self._moves.uncertainty:
            swing += size @ errors.largest_kva
            swing += errors.source * (np.abs(self.idle) + swing)
        return np.abs(self.idle) + swing

    def worst(self, direction: int, which: Ints) -> tuple[Floats, Floats]:
        """The moves that raise these magnitudes most, and the magnitudes that they give."""
        z, idle = self.by_move(direction, which), self.idle[which]
        best_move, best = np.zeros(z.shape), np.abs(idle)
        # One start goes on as the current flows, and one the way that the dispatch pushes it.
        for phasor in (idle, z[:, : self._moves.count] @ self._solver.headroom_kw[direction]):
            for _ in range(tuning.PHASOR_TURNS):
                gain = (z * np.exp(-1j * np.angle(phasor))[:, None]).real
                move = self._solver.best_moves(gain, np.full(len(which), direction))
                phasor = idle + np.einsum("ij,ij->i", z, move)
                higher = np.abs(phasor) > best
                best_move[higher], best[higher] = move[higher], np.abs(phasor[higher])
        return best_move, best
