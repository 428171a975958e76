"""Moves from which followers start, and what the solved ones show of all other followers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.frank_wolfe import FrankWolfe
from dss_flexbound.bilevel.lower.knapsack import Knapsacks
from dss_flexbound.bilevel.lower.phasors import Phasors
from dss_flexbound.bilevel.problem import SIGN, FollowerIds
from dss_flexbound.core.arrays import Floats


@dataclass(frozen=True)
class SolvedSplits:
    """The moves whose power flow is known under one decision. Each list is by direction."""

    move: list[Floats]
    values: list[Floats]
    response: list[Floats]

    @staticmethod
    def of(*parts: Followers) -> "SolvedSplits":
        def gathered(name: str) -> list[Floats]:
            return [
                np.concatenate([getattr(p, name)[p.ids.direction == d] for p in parts], dtype="f4")
                for d in range(2)
            ]

        return SolvedSplits(gathered("move"), gathered("values"), gathered("response"))

    def worst_seen(self) -> Floats:
        """For all followers: the worst value of its quantity under any of these moves."""
        return self._ends.transpose(2, 0, 1).astype(float)

    @cached_property
    def _ends(self) -> Floats:
        return np.array([[each.max(axis=0), -each.min(axis=0)] for each in self.values])

    def worst_move(self, ids: FollowerIds) -> Floats:
        """For each of these followers, the move that does most for it."""
        found = np.empty((len(ids), self.move[0].shape[1]))
        for direction, (move, values) in enumerate(zip(self.move, self.values, strict=True)):
            mine = ids.direction == direction
            signed = values[:, ids.row[mine]] * SIGN[ids.bound[mine]]
            found[mine] = move[signed.argmax(axis=0)]
        return found


def linear_moves(solver: FrankWolfe, ids: FollowerIds) -> Floats:
    """The followers' solutions in the linear model."""
    sign, model = SIGN[ids.bound], solver.model
    by_kw, by_kvar = (by * sign[:, None] for by in model.sensitivities(ids.row))
    by_source, direction = model.by_source[ids.row] * sign, SIGN[ids.direction][:, None]
    gain = solver.problem.moves.gain(by_kw, by_kvar, by_source, direction)
    best, turns = solver.best_moves(gain, ids.direction), solver.problem.monitored.can_reverse
    for each in range(2):
        if len(mine := np.flatnonzero(turns[ids.row] & (ids.direction == each))):
            best[mine] = Phasors(solver, ids.row[mine]).worst(each, np.arange(len(mine)))[0]
    return best


def chord_moves(solver: FrankWolfe, now: Followers) -> Floats:
    """The knapsacks' solutions, ranked with the devices whose gain is nearest λ moved halfway.

    A slope at either end of a device's range favours that end. Halfway it is the chord's.
    """
    count, direction = solver.problem.moves.count, now.ids.direction
    total_kw, move = solver.decision.range_kw[direction], now.move.copy()
    most_kw = np.minimum(solver.headroom_kw[direction], total_kw[:, None])
    closeness = 1 / (np.abs(now.gain[:, :count] - now.dual[:, None]) + 1e-15)
    close = Knapsacks(closeness, most_kw).fill(2 * total_kw) > 0
    move[:, :count][close] = most_kw[close] / 2
    there = solver.evaluate(now.ids, move, now.du, now.adjoint)
    return solver.best_moves(
        np.where(np.isnan(there.value)[:, None], now.gain, there.gain), direction
    )
