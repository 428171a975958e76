"""Which of the thousands of followers need solving.

Every split that has been solved shows all watched quantities. A follower can beat the solved
split that suits it best only by its regret: what its own knapsack gains over that split in the
linear model. So the linear model's error is a share of the regret, and not of the whole swing.
"""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.bilevel.currents import Currents
from dss_flexbound.bilevel.followers import Climber, Followers
from dss_flexbound.bilevel.knapsack import all_optima
from dss_flexbound.bilevel.parallel import in_blocks
from dss_flexbound.bilevel.problem import SIGN, row_of, side_of, way_of
from dss_flexbound.bilevel.rows import Rows, with_shares
from dss_flexbound.core.arrays import Floats, Ints

REGRET_FACTOR = 1.5
_CURRENT_FACTOR = 1.25
_HOPE = 0.9
"""Estimated rows only fend off gross violations: cautious ones would stall the search."""
_SAME_SPLIT_PU = 2e-6
_IN_SIGHT_PU = 0.02
_ROW_ENTRIES = 12_000_000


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


class Screen:
    """Estimates every follower's value, and remembers the regrets from one offer to the next."""

    def __init__(self, follower_count: int, inverter_count: int) -> None:
        self.rows = Rows.none(inverter_count)
        """Of the followers that are in sight of their targets, from the linear model."""
        self.lead = np.zeros(follower_count)
        """By key: how far the follower may get beyond the worst value seen."""
        self._likeness = np.zeros(follower_count, dtype=np.int64)
        """By key: equal for followers that are expected to share their worst split."""

    def estimate(self, climber: Climber, splits: Splits, rows: Ints, keep_rows: bool) -> None:
        """Work out `lead` anew for all followers of `rows`, and `rows` if it is wanted."""
        size, is_current = climber.model.state_size // 4 + 1, climber.problem.is_current[rows]
        currents, rows = rows[is_current], rows[~is_current]
        if len(currents):
            in_blocks(lambda k: self._currents(climber, splits, currents[k]), len(currents), size)
        if not len(rows):
            return
        blocks = in_blocks(
            lambda k: self._estimate(climber, splits, rows[k], keep_rows), len(rows), size
        )
        if keep_rows:
            old = self.rows[~np.isin(row_of(self.rows.key), rows)]
            self.rows = Rows.join([old, *(part for block in blocks for part in block)])
            if self.rows.by_decision.size > _ROW_ENTRIES:
                most = _ROW_ENTRIES // self.rows.by_decision.shape[1]
                self.rows = self.rows[np.argsort(-self.rows.excess)[:most]]

    def distinct(self, key: Ints) -> Ints:
        """Keep the first of each set of followers that share a split."""
        return key[np.sort(np.unique(self._likeness[key], return_index=True)[1])]

    def _rate(self, key: Ints, nearest: Ints, regret: Floats, behind: Floats) -> Floats:
        """Note which followers are alike, and return their leads."""
        # Where another split does worse than the linear model's own, it ranks wrongly.
        lead = np.maximum(REGRET_FACTOR * regret - behind, 0.5 * regret + behind)
        # Followers that differ by the same amount from the same split are near twins.
        grade = np.round(np.log1p(lead / _SAME_SPLIT_PU) * 50).astype(np.int64)
        self._likeness[key] = (grade << 32) + 4 * nearest + key % 4
        return lead

    def _currents(self, climber: Climber, splits: Splits, rows: Ints) -> None:
        currents = Currents(climber, rows)
        for way in range(2):
            key, harm = 4 * rows + 2 * way, splits.values[way][:, rows].T
            worst = harm.max(axis=1)
            # Currents rise as voltages sag, which the linear model does not know.
            lead = np.maximum(_CURRENT_FACTOR * currents.ceiling(way) - worst, 0)
            self._likeness[key] = -key
            near = np.flatnonzero(worst + lead > climber.problem.target[key])
            if len(near):
                by_move = currents.by_move(way, near)
                known = np.abs(currents.idle[near, None] + by_move @ splits.spend_kw[way].T)
                regret = np.maximum(currents.worst(way, near)[1] - known.max(axis=1), 0)
                behind = worst[near] - harm[near, known.argmax(axis=1)]
                lead[near] = self._rate(key[near], known.argmax(axis=1), regret, behind)
            self.lead[key] = lead

    def _estimate(
        self, climber: Climber, splits: Splits, rows: Ints, keep_rows: bool
    ) -> list[Rows]:
        problem, point = climber.problem, climber.problem.point
        by_kw, by_kvar = (
            by.astype(np.float32, copy=False) for by in climber.model.sensitivities(rows)
        )
        optima = all_optima(by_kw, climber.room_kw, climber.offer.budgets_kw)
        moves, by_source = problem.moves, climber.model.by_source[rows]
        erring = moves.error_swings(by_kw, by_source)
        each, inverters, found = np.arange(len(rows)), point.inverters.index, []
        for way in range(2):
            linear = moves.gain(by_kw, by_source, SIGN[way]) @ splits.spend_kw[way].T
            values = splits.values[way][:, rows].T
            for side in range(2):
                sign, key = side ^ way, 4 * rows + 2 * way + side
                regret = (optima.value[way, sign] + erring[side])[:, None] - SIGN[side] * linear
                harm = SIGN[side] * values
                nearest, worst = regret.argmin(axis=1), harm.argmax(axis=1)
                least = np.maximum(regret[each, nearest], 0)
                behind = harm[each, worst] - harm[each, nearest]
                self.lead[key] = self._rate(key, nearest, least, behind)
                if not keep_rows:
                    continue
                excess = (
                    harm[each, nearest] + np.maximum(_HOPE * least, behind) - problem.target[key]
                )
                near = np.flatnonzero(excess > -_IN_SIGHT_PU)
                price = optima.price[way, sign][near]
                response = splits.response[way][nearest[near]]
                if point.law.is_pf.any():
                    gain = by_kw[near][:, inverters] * (1 - 2 * sign)
                    room = climber.room_kw[way, inverters].astype(np.float32)
                    marginal = np.minimum(optima.marginal_kw[way, sign][near, None], room)
                    spend = room * (gain > price[:, None]) + marginal * (gain == price[:, None])
                    spend -= splits.spend_kw[way][:, inverters][nearest[near]]
                    response += spend * (point.law.is_pf * np.float32(SIGN[way]))
                slopes = (by_kvar[near] * response * (1 - 2 * side)).astype(np.float32, copy=False)
                if climber.offer.shares is not None:
                    gain, ways = by_kw[near] * (1 - 2 * sign), np.full(len(near), way)
                    slopes = with_shares(slopes, gain, price, ways, problem.room_kw)
                found.append(Rows(key[near], excess[near], slopes, price))
        return found


def probes(climber: Climber, last: Followers | None = None) -> Followers:
    """In each way: no dispatch, and the whole budget in proportion to the room."""
    share = climber.offer.budgets_kw / np.maximum(climber.room_kw.sum(axis=1), 1e-12)
    even = climber.room_kw * np.minimum(share, 1)[:, None]
    spend_kw = climber.problem.moves.of_splits(np.concatenate([np.zeros_like(even), even]))
    return climber.probe(np.array([0, 1, 0, 1]), spend_kw, last)


def linear_splits(climber: Climber, key: Ints) -> Floats:
    """The followers' solutions in the linear model."""
    moves, rows, way, side = climber.problem.moves, row_of(key), way_of(key), SIGN[side_of(key)]
    by_kw = climber.model.sensitivities(rows)[0] * side[:, None]
    gain = moves.gain(by_kw, climber.model.by_source[rows] * side, SIGN[way][:, None])
    best = moves.best(gain, climber.room_kw[way], climber.offer.budgets_kw[way])
    for each in range(2):
        if len(mine := np.flatnonzero(climber.problem.is_current[rows] & (way == each))):
            best[mine] = Currents(climber, rows[mine]).worst(each, np.arange(len(mine)))[0]
    return best
