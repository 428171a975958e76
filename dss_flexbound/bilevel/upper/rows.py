"""Followers as rows of the leader's linear programme."""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.bilevel.problem import Offer, way_of
from dss_flexbound.core.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Rows:
    """Each follower's excess over its target at one offer, and its slopes there."""

    key: Ints
    excess: Floats
    by_decision: Floats
    by_budget: Floats

    def __len__(self) -> int:
        return len(self.key)

    def __getitem__(self, which: Ints | Bools) -> "Rows":
        return Rows(
            self.key[which], self.excess[which], self.by_decision[which], self.by_budget[which]
        )

    @staticmethod
    def none(decisions: int) -> "Rows":
        slopes = np.zeros((0, decisions), np.float32)
        return Rows(np.zeros(0, dtype=np.int64), np.zeros(0), slopes, np.zeros(0))

    @staticmethod
    def join(parts: "list[Rows]") -> "Rows":
        columns = ((part.key, part.excess, part.by_decision, part.by_budget) for part in parts)
        return Rows(*(np.concatenate(column) for column in zip(*columns, strict=True)))

    def excess_at(self, here: Offer, there: Offer) -> Floats:
        moved = (there.decisions - here.decisions).astype(self.by_decision.dtype)
        widened_kw = (there.budgets_kw - here.budgets_kw)[way_of(self.key)]
        return self.excess + self.by_decision @ moved + self.by_budget * widened_kw

    def moved(self, here: Offer, there: Offer) -> "Rows":
        return Rows(self.key, self.excess_at(here, there), self.by_decision, self.by_budget)

    @property
    def names(self) -> Ints:
        """The keys, made distinct: a follower's later rows are named after their place."""
        names = -3 - np.arange(len(self))
        first = np.unique(self.key, return_index=True)[1]
        names[first] = self.key[first]
        return names


def with_shares(
    by_setpoint: Floats, gain: Floats, price: Floats, way: Ints, room_kw: Floats
) -> Floats:
    """Append the slopes by each device's share: its room times what it gains beyond the price."""
    slopes = np.zeros((len(gain), *room_kw.shape), np.float32)
    slopes[np.arange(len(gain)), way] = np.maximum(gain - price[:, None], 0) * room_kw[way]
    return np.hstack([by_setpoint, slopes.reshape(len(gain), room_kw.size)])


class Bundle:
    """Earlier rows of the solved followers.

    A power factor changes which split is worst, so a follower has kinks. Its rows from both sides
    of a kink keep the leader from crossing it back and forth.
    """

    def __init__(self, steps: int) -> None:
        self._steps = steps
        self._kept: tuple[Offer, Rows] | None = None
        self._life: Ints = np.zeros(0, dtype=np.int64)

    def at(self, offer: Offer, solved: Rows) -> Rows:
        """The rows at `offer`; none claims more there than its follower has shown."""
        if self._kept is None or not len(solved):
            self._life = self._life[:0]
            return Rows.none(len(offer.decisions))
        anchor, rows = self._kept
        known = np.isin(rows.key, solved.key)
        rows, self._life = rows[known].moved(anchor, offer), self._life[known]
        now = solved[(rows.key[:, None] == solved.key).argmax(axis=1)]
        return Rows(rows.key, np.minimum(rows.excess, now.excess), rows.by_decision, now.by_budget)

    def keep(self, offer: Offer, rows: Rows, binding: Bools) -> None:
        """`rows` are the solved ones, followed by those of `at`."""
        life = np.r_[np.zeros(len(rows) - len(self._life), dtype=np.int64), self._life - 1]
        life[binding] = self._steps
        self._kept, self._life = (offer, rows[life > 0]), life[life > 0]
