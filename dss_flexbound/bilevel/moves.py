"""All that a follower may choose: a split, and errors within the stated uncertainty.

A move is one vector. It holds each resource's distance from the operating point, and then, where
there is uncertainty, each resource's error in kW and the sources' error as a share.
"""

import numpy as np

from dss_flexbound.bilevel.knapsack import Knapsacks
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.plant import OperatingPoint
from dss_flexbound.core.uncertainty import Uncertainty


class Moves:
    def __init__(self, point: OperatingPoint) -> None:
        self.count = len(point.resources.names)
        self.uncertainty = Uncertainty.of(point.resources, point.options)

    def of_splits(self, spend_kw: Floats) -> Floats:
        """With no errors."""
        errors = np.zeros((len(spend_kw), self.count + 1 if self.uncertainty else 0))
        return np.hstack([spend_kw, errors])

    def errors(self, moves: Floats) -> tuple[Floats, Floats]:
        """In kW by resource, and of the sources."""
        if not self.uncertainty:
            return np.zeros_like(moves), np.zeros(len(moves))
        return moves[:, self.count : -1], moves[:, -1]

    def gain(self, by_kw: Floats, by_source: Floats, way_sign: Floats | float) -> Floats:
        """The derivative by a move."""
        if not self.uncertainty:
            return np.multiply(by_kw, way_sign, order="C", dtype=by_kw.dtype)
        parts = by_kw * np.asarray(way_sign, by_kw.real.dtype), by_kw, by_source[:, None]
        return np.hstack(parts, dtype=by_kw.dtype)

    def worst_errors(self, gain: Floats) -> Floats:
        """The part of a move after the split that gains most; `gain` is that part's."""
        if not (bounds := self.uncertainty):
            return gain
        error_kw = np.where(gain[:, :-1] > 0, bounds.above_kw, -bounds.below_kw)
        if bounds.budget < self.count:
            sacks = Knapsacks(gain[:, :-1] * error_kw, np.ones(self.count))
            error_kw *= sacks.spend(np.full(len(gain), bounds.budget))
        return np.c_[error_kw, bounds.source * np.sign(gain[:, -1])]

    def error_swings(self, by_kw: Floats, by_source: Floats) -> Floats:
        """(side, rows): how far errors alone can raise and lower each linear quantity."""
        if not (bounds := self.uncertainty):
            return np.zeros((2, len(by_kw)))
        if bounds.budget < self.count:
            gains = np.c_[by_kw, by_source], -np.c_[by_kw, by_source]
            return np.array([(gain * self.worst_errors(gain)).sum(axis=1) for gain in gains])
        half = np.abs(by_kw) @ (bounds.above_kw + bounds.below_kw).astype(by_kw.dtype) / 2
        middle = by_kw @ (bounds.above_kw - bounds.below_kw).astype(by_kw.dtype) / 2
        return half + bounds.source * np.abs(by_source) + np.array([middle, -middle])

    def best(self, gain: Floats, room_kw: Floats, budget_kw: Floats) -> Floats:
        split = Knapsacks(gain[:, : self.count], room_kw).spend(budget_kw)
        return np.hstack([split, self.worst_errors(gain[:, self.count :])])
