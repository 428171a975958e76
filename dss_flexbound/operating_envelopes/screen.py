"""Which followers need solving in the AC model, and the corners from which to start them.

A voltage can beat the worst value that was seen only by its regret: what its own knapsacks gain
over every known move in the linear model. A phasor that can reverse is estimated by direction.
"""

import numpy as np

from dss_flexbound.bilevel.problem import SIGN
from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.operating_envelopes import tuning
from dss_flexbound.operating_envelopes.followers import Followers, LowerLevel
from dss_flexbound.operating_envelopes.tuning import TURNS

_BLOCK_ENTRIES = 2_000_000


class Screen:
    """The linear model under one decision."""

    def __init__(self, lower: LowerLevel) -> None:
        self._lower, self._can_reverse = lower, lower.problem.monitored.can_reverse
        lower.model.linearise()
        self._idle = lower.model.idle_phasors()

    def numbers(self, rows: Ints) -> Ints:
        """All the followers of these rows."""
        exists = self._can_reverse[rows, None] | (np.arange(TURNS) < 2)
        return (rows[:, None] * TURNS + np.arange(TURNS))[exists]

    def starts(self, number: Ints) -> Floats:
        return self._lower.corners(self._gains(number))

    def possible_excess(self, number: Ints, seen: Followers) -> tuple[Floats, Floats]:
        """How far each may get past its target, and how much of that is beyond what was seen."""
        lower, rows, bound = self._lower, number // TURNS, self._lower.bound_of(number)
        worst = np.c_[seen.values.max(axis=0), -seen.values.min(axis=0)][rows, bound]
        gained, known = np.empty((2, len(number)))
        moves = np.unique(seen.move.astype("f4"), axis=0).T
        size = max(1, _BLOCK_ENTRIES // seen.move.shape[1])
        for first in range(0, len(number), size):
            gain = self._gains(number[k := slice(first, first + size)])
            gained[k] = np.einsum("ij,ij->i", gain, lower.corners(gain))
            known[k] = (gain.astype("f4", copy=False) @ moves).max(axis=1)
        beyond = tuning.REGRET_FACTOR * (gained - known).clip(0)
        along = (self._idle[rows] * self._turn(number)).real + gained
        beyond = np.where(self._can_reverse[rows], tuning.PHASOR_FACTOR * along - worst, beyond)
        return worst + beyond - lower.target[rows, bound], np.abs(gained)

    def _turn(self, number: Ints) -> Floats:
        """The factor that takes a follower's direction onto the real axis."""
        angle = np.angle(self._idle[number // TURNS]) + 2 * np.pi * (number % TURNS) / TURNS
        return np.exp(-1j * angle)

    def _gains(self, number: Ints) -> Floats:
        model, moves = self._lower.model, self._lower.box.moves
        rows, place = np.unique(number // TURNS, return_inverse=True)
        by_kw, by_kvar = model.sensitivities(rows)
        gain = moves.gain(by_kw, by_kvar, model.by_source[rows], 1.0)[place]
        gain *= SIGN[self._lower.bound_of(number), None].astype(gain.dtype)
        if (turns := self._can_reverse[number // TURNS]).any():
            rows, place = np.unique(number[turns] // TURNS, return_inverse=True)
            # Devices mostly hold their power, so currents fall as the source's voltage rises.
            z = moves.gain(model.phasor_sensitivities(rows), None, -self._idle[rows], 1.0)  # type: ignore[arg-type]
            gain[turns] = (z[place] * self._turn(number[turns])[:, None]).real
        return gain
