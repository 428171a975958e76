"""Splits to start from, and what those that have been solved show of every follower."""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.bilevel.lower.followers import Climber, Followers
from dss_flexbound.bilevel.lower.knapsack import Knapsacks
from dss_flexbound.bilevel.lower.phasors import Currents
from dss_flexbound.bilevel.problem import SIGN, row_of, side_of, way_of
from dss_flexbound.core.arrays import Floats, Ints


@dataclass(frozen=True)
class Splits:
    """The splits that have been solved under one offer, by way."""

    spend_kw: list[Floats]
    values: list[Floats]
    response: list[Floats]

    @staticmethod
    def of(followers: Followers) -> "Splits":
        ways = [way_of(followers.key) == way for way in range(2)]
        return Splits(
            [followers.spend_kw[mine].astype(np.float32) for mine in ways],
            [followers.values[mine] for mine in ways],
            [followers.response[mine] for mine in ways],
        )

    def plus(self, followers: Followers) -> "Splits":
        more = Splits.of(followers)
        return Splits(
            [np.concatenate(pair) for pair in zip(self.spend_kw, more.spend_kw, strict=True)],
            [np.concatenate(pair) for pair in zip(self.values, more.values, strict=True)],
            [np.concatenate(pair) for pair in zip(self.response, more.response, strict=True)],
        )

    def worst_seen(self) -> Floats:
        """By key."""
        ends = [end for v in self.values for end in (v.max(axis=0), -v.min(axis=0))]
        return np.stack(ends, axis=1, dtype=float).ravel()

    def worst_split(self, key: Ints, least_kw: Floats | None = None, count: int = 0) -> Floats:
        """For each follower the worst split, among those that spend `least_kw` on `count`."""
        spend_kw = np.empty((len(key), self.spend_kw[0].shape[1]))
        for way, (splits, values) in enumerate(zip(self.spend_kw, self.values, strict=True)):
            mine = way_of(key) == way
            harm = values[:, row_of(key[mine])] * SIGN[side_of(key[mine])]
            if least_kw is not None:
                harm[splits[:, :count].sum(axis=1) < least_kw[way]] = -np.inf
            spend_kw[mine] = splits[harm.argmax(axis=0)]
        return spend_kw


def probes(climber: Climber, last: Followers | None = None) -> Followers:
    """In each way: no dispatch, and the whole budget in proportion to the room."""
    share = climber.offer.budgets_kw / np.maximum(climber.room_kw.sum(axis=1), 1e-12)
    even = climber.room_kw * np.minimum(share, 1)[:, None]
    spend_kw = climber.problem.moves.of_splits(np.concatenate([np.zeros_like(even), even]))
    return climber.probe(np.array([0, 1, 0, 1]), spend_kw, last)


def linear_splits(climber: Climber, key: Ints) -> Floats:
    """The followers' solutions in the linear model."""
    moves, rows, way, side = climber.problem.moves, row_of(key), way_of(key), SIGN[side_of(key)]
    by_kw, by_kvar = (by * side[:, None] for by in climber.model.sensitivities(rows))
    gain = moves.gain(by_kw, by_kvar, climber.model.by_source[rows] * side, SIGN[way][:, None])
    best = moves.best(gain, climber.room_kw[way], climber.offer.budgets_kw[way])
    for each in range(2):
        if len(mine := np.flatnonzero(climber.problem.is_current[rows] & (way == each))):
            best[mine] = Currents(climber, rows[mine]).worst(each, np.arange(len(mine)))[0]
    return best


def midway_splits(climber: Climber, now: Followers) -> Floats:
    """The knapsacks' solutions, ranked with the devices nearest the price at half their room.

    A slope at either end of a device's range favours that end. Halfway it is the chord's.
    """
    moves, way = climber.problem.moves, way_of(now.key)
    budget_kw, spend_kw = climber.offer.budgets_kw[way], now.spend_kw.copy()
    most_kw = np.minimum(climber.room_kw[way], budget_kw[:, None])
    closeness = 1 / (np.abs(now.gain[:, : moves.count] - now.price[:, None]) + 1e-15)
    close = Knapsacks(closeness, most_kw).spend(2 * budget_kw) > 0
    spend_kw[:, : moves.count][close] = most_kw[close] / 2
    return moves.best(climber.gains_at(now, spend_kw), climber.room_kw[way], budget_kw)
