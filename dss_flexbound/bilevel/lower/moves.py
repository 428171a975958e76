"""All that a follower may choose: a split, and errors within the stated uncertainty.

A move is one vector. It holds each resource's distance from the operating point. Where there is
uncertainty, a weight from 0 to 1 follows for each extreme of each resource's error, and then the
error of the source's voltage, as a share.
"""

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.knapsack import Knapsacks
from dss_flexbound.core.arrays import Complexes, Floats
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.model.uncertainty import Extremes

_WHOLE = 1 - 1e-6

Changes = tuple[Floats | Complexes, Floats | None]
"""(move, resource) in kW or kVA; and the share by which each move raises the sources."""


class Moves:
    """Builds and reads the moves of one operating point. Arrays have a row for each move."""

    def __init__(self, point: OperatingPoint) -> None:
        self.count, self._inverters = len(point.resources.names), point.inverters.index
        self.uncertainty = point.uncertainty
        none = Extremes.linear(np.zeros((0, self.count)), np.ones(self.count))
        self._extremes = point.uncertainty.extremes if point.uncertainty else none
        effect = self._extremes.effect_kva
        self._effect = effect if np.abs(effect.imag).max(initial=0) > 1e-9 else effect.real

    def of_splits(self, split_kw: Floats) -> Floats:
        """With no errors."""
        errors = np.zeros((len(split_kw), self._effect.size + 1 if self.uncertainty else 0))
        return np.hstack([split_kw, errors])

    def errors(self, moves: Floats) -> tuple[Floats, Floats]:
        """In kW by resource, and of the sources."""
        if not self.uncertainty:
            return np.zeros_like(moves), np.zeros(len(moves))
        return (self._weights(moves) * self._extremes.error_kw).sum(axis=1), moves[:, -1]

    def change(self, moves: Floats, direction_sign: Floats) -> Changes:
        """What the moves do to each resource's injection, and to the sources."""
        dp_kw = direction_sign[:, None] * moves[:, : self.count]
        if not self.uncertainty:
            return dp_kw, None
        return dp_kw + (self._weights(moves) * self._effect).sum(axis=1), moves[:, -1]

    def headroom(self, headroom_kw: Floats) -> Floats:
        """The headroom less the device's error, where both together would pass zero output.

        Under a budget the error may be spent elsewhere, so the headroom stays, and both add up.
        """
        if not self.uncertainty or self.uncertainty.budget_binds:
            return headroom_kw
        effect_kw = self._effect.real
        covered_kw = np.maximum([effect_kw.max(axis=0), -effect_kw.min(axis=0)], 0.0)
        return np.clip(self.uncertainty.reach_kw - covered_kw, 0.0, headroom_kw)

    def attainable(self, moves: Floats, direction_sign: Floats) -> Floats:
        """The nearest moves that devices can make. A follower may go a little beyond those."""
        if not self.uncertainty:
            return moves
        moves, extremes = moves.copy(), self._extremes
        # An extreme that stops, starts or saturates an inverter is all or nothing.
        weights, bent = self._weights(moves), extremes.effect_kva != extremes.error_kw
        whole = (weights >= _WHOLE) & bent
        weights = np.where(bent, whole, weights * ~whole.any(axis=1, keepdims=True))
        erred_kw = direction_sign[:, None] * (weights * self._effect.real).sum(axis=1)
        left_kw = self.uncertainty.reach_kw[(direction_sign < 0).astype(int)] - erred_kw
        moves[:, : self.count] = np.clip(left_kw, 0, moves[:, : self.count]) * ~whole.any(axis=1)
        moves[:, self.count : -1] = weights.reshape(len(moves), self._effect.size)
        return moves

    def gain(
        self,
        by_kw: Floats,
        by_kvar: Floats | None,
        by_source: Floats,
        direction_sign: Floats | float,
    ) -> Floats:
        """The derivative by a move."""
        if not self.uncertainty:
            return np.multiply(by_kw, direction_sign, order="C", dtype=by_kw.dtype)
        of_split = by_kw * np.asarray(direction_sign, by_kw.real.dtype)
        return np.hstack([of_split, self._error_gain(by_kw, by_kvar, by_source)], dtype=by_kw.dtype)

    def worst_errors(self, gain: Floats) -> Floats:
        """The part of a move after the split that gains most; `gain` is that part's."""
        if not (bounds := self.uncertainty):
            return gain
        by_extreme = gain[:, :-1].reshape(len(gain), *self._effect.shape)
        if bounds.budget_binds:
            weights = _within_budget(by_extreme, self._extremes, bounds.budget)
        else:
            weights = _chosen(by_extreme)
        weights = weights.reshape(len(gain), self._effect.size)
        return np.c_[weights, bounds.source * np.sign(gain[:, -1])]

    def error_swings(self, by_kw: Floats, by_kvar: Floats, by_source: Floats) -> Floats:
        """(bound, row): how far errors alone can raise and lower each linear quantity."""
        if not (bounds := self.uncertainty):
            return np.zeros((2, len(by_kw)))
        gain = self._error_gain(by_kw, by_kvar, by_source)
        if bounds.budget_binds:
            return np.array([(g * self.worst_errors(g)).sum(axis=1) for g in (gain, -gain)])
        gain = gain[:, :-1].reshape(len(gain), *self._effect.shape)
        ends = gain.max(axis=1, initial=0).sum(axis=1), -gain.min(axis=1, initial=0).sum(axis=1)
        return np.array(ends) + bounds.source * np.abs(by_source)

    def best(self, gain: Floats, headroom_kw: Floats, total_kw: Floats) -> Floats:
        """The moves that gain most, in the linear model with these derivatives."""
        split = Knapsacks(gain[:, : self.count], headroom_kw).fill(total_kw)
        return self.with_worst_errors(split, gain)

    def with_worst_errors(self, split_kw: Floats, gain: Floats) -> Floats:
        if not self.uncertainty:
            return split_kw
        return np.hstack([split_kw, self.worst_errors(gain[:, self.count :])])

    def _weights(self, moves: Floats) -> Floats:
        return moves[:, self.count : -1].reshape(len(moves), *self._effect.shape)

    def _error_gain(self, by_kw: Floats, by_kvar: Floats | None, by_source: Floats) -> Floats:
        gain = by_kw[:, None] * self._effect.real.astype(by_kw.real.dtype)
        if by_kvar is not None and np.iscomplexobj(self._effect):
            gain[..., self._inverters] += by_kvar[:, None] * self._effect.imag[:, self._inverters]
        flat = gain.reshape(len(gain), self._effect.size)
        return np.hstack([flat, by_source[:, None]], dtype=by_kw.dtype)


def _chosen(merit: Floats) -> Floats:
    """(row, extreme, resource): 1 for each resource's best extreme, if that has any merit."""
    best = merit.argmax(axis=1)[:, None] == np.arange(merit.shape[1])[:, None]
    return 1.0 * (best & (merit > 0))


def _within_budget(gain: Floats, extremes: Extremes, budget: float, depth: int = 0) -> Floats:
    """A multiple-choice knapsack, by branch and bound on the extremes that are all or nothing.

    Each resource offers two items: the extreme that gains most per unit of budget, and the way
    from there to the one that gains most.
    """
    first, last = _chosen(gain / np.maximum(extremes.cost, 1e-12)), _chosen(gain)
    items = np.array([first, last - first])
    cost = np.hstack((items * extremes.cost).sum(axis=2)).clip(1e-12)
    sacks = Knapsacks(np.hstack((items * gain).sum(axis=2)) / cost, cost)
    taken = np.split(sacks.fill(np.full(len(gain), budget)) / cost, 2, axis=1)
    weights = (items * np.array(taken)[:, :, None]).sum(axis=0)
    torn = (first > 0) & extremes.is_step & ((taken[0] > 1e-9) & (taken[0] < _WHOLE))[:, None]
    rows = np.flatnonzero(torn.any(axis=(1, 2)))
    if len(rows) and depth < tuning.MOST_BRANCHINGS:
        gain, torn = gain[rows], torn[rows]
        without = _within_budget(gain * ~torn, extremes, budget, depth + 1)
        forced = gain + torn * 1e3 * np.abs(gain).sum(axis=(1, 2), keepdims=True)
        within = _within_budget(forced, extremes, budget, depth + 1)
        better = ((within - without) * gain).sum(axis=(1, 2), keepdims=True) > 0
        weights[rows] = np.where(better, within, without)
    else:
        weights[torn] = 0.0
    return weights
