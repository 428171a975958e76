"""Which of the thousands of followers need solving.

Every split that has been solved shows all watched quantities. A follower can beat the solved
split that suits it best only by its regret: what its own knapsack gains over that split in the
linear model. So the linear model's error is a share of the regret, and not of the whole swing.
"""

import numpy as np

from dss_flexbound.bilevel.lower.curvature import bend_of, hope_of
from dss_flexbound.bilevel.lower.followers import Climber
from dss_flexbound.bilevel.lower.knapsack import all_optima
from dss_flexbound.bilevel.lower.phasors import Currents
from dss_flexbound.bilevel.lower.splits import Splits
from dss_flexbound.bilevel.problem import SIGN, row_of
from dss_flexbound.bilevel.upper.rows import Rows, with_shares
from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.powerflow.parallel import in_blocks

REGRET_FACTOR = 1.5
_CURRENT_FACTOR = 1.25
_HOPE = 0.9
"""Estimated rows only fend off gross violations: cautious ones would stall the search."""
_SAME_SPLIT_PU = 2e-6
_IN_SIGHT_PU = 0.02
_ROW_ENTRIES = 12_000_000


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
        erring = moves.error_swings(by_kw, by_kvar, by_source)
        each, inverters, found = np.arange(len(rows)), point.inverters.index, []
        bend = None
        if climber.model.is_exact and not keep_rows:
            kvar_per_kw = point.law.by_power(climber.offer.setpoints).astype(np.float32)
            bend = bend_of(by_kw[:, inverters], by_kvar, kvar_per_kw)
        for way in range(2):
            linear = moves.gain(by_kw, by_kvar, by_source, SIGN[way]) @ splits.spend_kw[way].T
            values = splits.values[way][:, rows].T
            for side in range(2):
                sign, key = side ^ way, 4 * rows + 2 * way + side
                regret = (optima.value[way, sign] + erring[side])[:, None] - SIGN[side] * linear
                harm = SIGN[side] * values
                nearest, worst = regret.argmin(axis=1), harm.argmax(axis=1)
                least = np.maximum(regret[each, nearest], 0)
                behind = harm[each, worst] - harm[each, nearest]
                self.lead[key] = self._rate(key, nearest, least, behind)
                if side and bend is not None:
                    most_kw = np.minimum(climber.room_kw, climber.offer.budgets_kw[:, None])
                    self.lead[key] += hope_of(
                        bend,
                        by_kw[:, inverters] * (1 - 2 * sign),
                        optima.price[way, sign],
                        most_kw[way, inverters].astype(np.float32),
                    ).sum(axis=1)
                if not keep_rows:
                    continue
                excess = (
                    harm[each, nearest] + np.maximum(_HOPE * least, behind) - problem.target[key]
                )
                near = np.flatnonzero(excess > -_IN_SIGHT_PU)
                price = optima.price[way, sign][near]
                response = splits.response[way][nearest[near]]
                if point.law.follows_power.any():
                    gain = by_kw[near][:, inverters] * (1 - 2 * sign)
                    room = climber.room_kw[way, inverters].astype(np.float32)
                    marginal = np.minimum(optima.marginal_kw[way, sign][near, None], room)
                    spend = room * (gain > price[:, None]) + marginal * (gain == price[:, None])
                    spend -= splits.spend_kw[way][:, inverters][nearest[near]]
                    response += spend * (point.law.follows_power * np.float32(SIGN[way]))
                slopes = (by_kvar[near] * response * (1 - 2 * side)).astype(np.float32, copy=False)
                if climber.offer.shares is not None:
                    gain, ways = by_kw[near] * (1 - 2 * sign), np.full(len(near), way)
                    slopes = with_shares(slopes, gain, price, ways, problem.room_kw)
                found.append(Rows(key[near], excess[near], slopes, price))
        return found
