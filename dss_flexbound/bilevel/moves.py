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
            return np.multiply(by_kw, way_sign, order="C")
        return np.hstack([by_kw * way_sign, by_kw, by_source[:, None]])

    def worst_errors(self, gain: Floats) -> Floats:
        """The part of a move after the split that gains most; `gain` is that part's."""
        if not (bounds := self.uncertainty):
            return gain
        error_kw = np.where(gain[:, :-1] > 0, bounds.above_kw, -bounds.below_kw)
        if bounds.budget < self.count:
            sacks = Knapsacks(gain[:, :-1] * error_kw, np.ones(self.count))
            error_kw *= sacks.spend(np.full(len(gain), bounds.budget))
        return np.c_[error_kw, bounds.source * np.sign(gain[:, -1])]

    def best(self, gain: Floats, room_kw: Floats, budget_kw: Floats) -> Floats:
        split = Knapsacks(gain[:, : self.count], room_kw).spend(budget_kw)
        return np.hstack([split, self.worst_errors(gain[:, self.count :])])
