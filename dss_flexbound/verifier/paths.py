"""Paths from the worst split of a monitored row to the split that moves a control furthest.

A split and its errors are one vector here: (moves, errors, their effects, the source's error).
To first order, each point of a path is the row's worst split for that reading of the control.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.verifier.slopes import Slopes
from dss_flexbound.verifier.trials import Trials
from dss_flexbound.verifier.tuning import CHORDS, NEGLIGIBLE_PU
from dss_flexbound.verifier.uncertainty_set import Errors
from dss_flexbound.verifier.walk import Trial


@dataclass(frozen=True)
class Path:
    """Straight lines between `corners`, which lie at `places` from 0 to 1."""

    corners: Floats
    places: Floats

    @staticmethod
    def straight(start: Floats, end: Floats) -> "Path":
        return Path(np.array([start, end]), np.array([0.0, 1.0]))

    def at(self, place: float) -> tuple[Floats, Errors]:
        """The moves and the errors."""
        position = np.interp(place, self.places, np.arange(len(self.places)))
        vector = (1 - abs(np.arange(len(self.places)) - position)).clip(0) @ self.corners
        move_kw, error_kw, effect_kw = np.split(vector[:-1], 3)
        return move_kw, Errors(error_kw, effect_kw, float(vector[-1]))


def vector_of(trial: Trial) -> Floats:
    return np.r_[trial.move_kw, trial.errors.kw, trial.errors.effect_kw, trial.errors.source]


class Paths:
    """The paths among the splits of one direction, by the slopes with no dispatch."""

    def __init__(self, trials: Trials, slopes: Slopes) -> None:
        self._splits, self._uncertainty, self._slopes = trials.splits, trials.uncertainty, slopes

    def gradients(self, rows: list[int]) -> Floats:
        by_kw, by_source = self._slopes.rows(rows), self._slopes.by_source[rows]
        return np.c_[self._splits.sign * by_kw, 0 * by_kw, by_kw, by_source]

    def corner(self, gradient: Floats) -> Floats:
        """The vector that goes furthest along a gradient, or one for each of several."""
        by_move, _, by_effect = np.split(gradient[..., :-1], 3, axis=-1)
        source = np.sign(gradient[..., -1:]) * self._uncertainty.stated.source
        exists = self._uncertainty.exists
        errors = self._uncertainty.worst_kw(by_effect) if exists else [0 * by_effect] * 2
        return np.concatenate([self._splits.greedy(by_move), *errors, source], axis=-1)

    def gains(self, gradients: Floats, reading: Floats, needed: float) -> Floats:
        """For each row, the most that it gains while the reading rises by `needed` or more."""

        def outcome(weighted: Floats) -> Floats:
            corners = self.corner(weighted)
            return np.array([(gradients * corners).sum(axis=1), corners @ reading])

        furthest = self.corner(reading)
        free = short = outcome(gradients)
        past = np.array([gradients @ furthest, np.full(len(gradients), reading @ furthest)])
        for _ in range(CHORDS):
            loss, rise = (short[0] - past[0]).clip(0), (past[1] - short[1]).clip(1e-12)
            found = outcome(rise[:, None] * gradients + loss[:, None] * reading)
            is_past = found[1] >= needed
            short, past = np.where(is_past, short, found), np.where(is_past, found, past)
        share = ((needed - short[1]) / (past[1] - short[1]).clip(1e-12)).clip(0, 1)
        return np.where(free[1] >= needed, free[0], short[0] + share * (past[0] - short[0]))

    def between(self, gradient: Floats, reading: Floats) -> Path:
        """Add the corner that lies furthest beyond each chord, in the plane of row and reading."""
        corners = [self.corner(gradient), self.corner(reading)]
        for _ in range(CHORDS):
            refined = corners[:1]
            for start, end in pairwise(corners):
                loss, rise = gradient @ (start - end), reading @ (end - start)
                found = self.corner(weighted := rise * gradient + loss * reading)
                is_new = rise > 0 and weighted @ (found - start) > rise * NEGLIGIBLE_PU
                refined += [found, end] if is_new else [end]
            corners = refined
        lengths = np.abs(np.diff(corners, axis=0) @ np.c_[reading, gradient]) + 1e-15
        # The reading is nearly linear in the place, so that an edge is found by interpolation.
        places = np.r_[0, ((lengths / lengths.sum(axis=0)) @ [1, 0.05]).cumsum()]
        return Path(np.array(corners), places / places[-1])
