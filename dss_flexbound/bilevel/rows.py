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
    by_setpoint: Floats
    by_budget: Floats

    def __len__(self) -> int:
        return len(self.key)

    def __getitem__(self, which: Ints | Bools) -> "Rows":
        return Rows(
            self.key[which], self.excess[which], self.by_setpoint[which], self.by_budget[which]
        )

    @staticmethod
    def join(parts: "list[Rows]") -> "Rows":
        columns = ((part.key, part.excess, part.by_setpoint, part.by_budget) for part in parts)
        return Rows(*(np.concatenate(column) for column in zip(*columns, strict=True)))

    def excess_at(self, here: Offer, there: Offer) -> Floats:
        moved = (there.setpoints - here.setpoints).astype(self.by_setpoint.dtype)
        widened_kw = (there.budgets_kw - here.budgets_kw)[way_of(self.key)]
        return self.excess + self.by_setpoint @ moved + self.by_budget * widened_kw

    def moved(self, here: Offer, there: Offer) -> "Rows":
        return Rows(self.key, self.excess_at(here, there), self.by_setpoint, self.by_budget)

    def updated(self, new: "Rows") -> "Rows":
        """With `new` in place of the rows that have its keys."""
        return Rows.join([self[~np.isin(self.key, new.key)], new])
