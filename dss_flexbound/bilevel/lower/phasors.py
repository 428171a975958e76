"""The linear model of currents, whose phasors can turn and reverse within the range.

The magnitude is not linearised. I = I₀ + z·move stays complex, and the move that makes |I| largest
is found by turning the knapsack towards the phasor that the last one gave.
"""

import numpy as np

from dss_flexbound.bilevel.lower.followers import Climber
from dss_flexbound.bilevel.problem import SIGN
from dss_flexbound.core.arrays import Complexes, Floats, Ints

_TURNS = 3


class Currents:
    """Some watched currents under one offer."""

    def __init__(self, climber: Climber, rows: Ints) -> None:
        self._climber, self._moves = climber, climber.problem.moves
        self.idle = climber.idle_phasors[rows]
        self._by_kw = climber.model.phasor_sensitivities(rows)

    def by_move(self, way: int, which: Ints) -> Complexes:
        # Devices mostly hold their power, so currents fall as the source's voltage rises.
        return self._moves.gain(self._by_kw[which], None, -self.idle[which], SIGN[way])  # type: ignore[arg-type, return-value]

    def ceiling(self, way: int) -> Floats:
        """A quick bound on each magnitude, by the triangle inequality."""
        size, climber = np.abs(self._by_kw), self._climber
        swing = np.minimum(
            size @ climber.room_kw[way], size.max(axis=1) * climber.offer.budgets_kw[way]
        )
        if bounds := self._moves.uncertainty:
            swing += size @ bounds.largest_kva
            swing += bounds.source * (np.abs(self.idle) + swing)
        return np.abs(self.idle) + swing

    def worst(self, way: int, which: Ints) -> tuple[Floats, Floats]:
        """The moves that raise these currents most, and the magnitudes that they give."""
        z, idle, room_kw = self.by_move(way, which), self.idle[which], self._climber.room_kw[way]
        budget_kw = np.full(len(which), self._climber.offer.budgets_kw[way])
        best_move, best = np.zeros(z.shape), np.abs(idle)
        # One start goes on as the current flows, and one the way that the dispatch pushes it.
        for phasor in (idle, z[:, : len(room_kw)] @ room_kw):
            for _ in range(_TURNS):
                gain = (z * np.exp(-1j * np.angle(phasor))[:, None]).real
                move = self._moves.best(gain, room_kw, budget_kw)
                phasor = idle + np.einsum("ij,ij->i", z, move)
                higher = np.abs(phasor) > best
                best_move[higher], best[higher] = move[higher], np.abs(phasor[higher])
        return best_move, best
