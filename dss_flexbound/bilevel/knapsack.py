"""A follower of the linear model: max gain·s, with 0 ≤ s ≤ room and Σs ≤ budget.

Its solution spends the budget in order of gain, and only while the gain is positive.
"""

import numpy as np

from dss_flexbound.core.arrays import Floats, Ints


class Knapsacks:
    """One knapsack per row of `gain`, ranked once and then filled for any budgets."""

    def __init__(self, gain: Floats, room: Floats) -> None:
        rows, items = gain.shape
        order = _sort_rows(-gain)[1]
        self._order = order + items * np.arange(rows)[:, None]
        self._gain = np.maximum(np.ascontiguousarray(gain).take(self._order), 0)
        self._room = room.take(order if room.ndim == 1 else self._order) * (self._gain > 0)
        self._spent = np.cumsum(self._room, axis=1)

    def spend(self, budget: Floats) -> Floats:
        """The best split of each row's budget."""
        split = np.empty_like(self._room)
        split.ravel()[self._order] = self._ranked_spend(budget)
        return split

    def value(self, budget: Floats) -> Floats:
        return np.einsum("ij,ij->i", self._gain, self._ranked_spend(budget))

    def price(self, budget: Floats) -> Floats:
        """λ: what one more unit of budget would gain."""
        return (self._gain * (self._spent > budget[:, None])).max(axis=1)

    def budget_for(self, value: Floats) -> Floats:
        """The largest budget that gains no more than `value`; infinite where none gains as much."""
        gained = np.cumsum(self._gain * self._room, axis=1)
        over = gained > np.maximum(value, 0)[:, None]
        last = np.arange(len(value)), over.argmax(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            budget = self._spent[last] - (gained[last] - np.maximum(value, 0)) / self._gain[last]
        return np.where(over[:, -1], np.maximum(budget, 0), np.inf)

    def ramps(self) -> tuple[Floats, Floats]:
        """The budget at which each resource starts to move, and how far it will."""
        start, room = np.empty_like(self._room), np.empty_like(self._room)
        start.ravel()[self._order], room.ravel()[self._order] = self._spent - self._room, self._room
        return start, room

    def _ranked_spend(self, budget: Floats) -> Floats:
        left = budget.astype(self._room.dtype)[:, None] - self._spent + self._room
        return np.minimum(np.maximum(left, 0, out=left), self._room, out=left)


def best_values(by_kw: Floats, room: Floats, budgets: Floats) -> Floats:
    """The values of all four knapsacks of each row, from one sort, in single precision.

    Returns (way, sign, rows): the most that ±`by_kw`·s can be with that way's room and budget.
    """
    ranked, order = _sort_rows(by_kw)
    values = np.empty((2, 2, len(by_kw)))
    for way in range(2):
        rooms = room[way].astype(np.float32).take(order)
        # No budget reaches further into the ranking than it does through the smallest rooms.
        reach = int(np.searchsorted(np.cumsum(np.sort(room[way])), budgets[way])) + 1
        for sign, part in enumerate((np.s_[:, : -reach - 1 : -1], np.s_[:, :reach])):
            gain = np.maximum(ranked[part] * (1 - 2 * sign), 0)
            left = np.float32(budgets[way]) - np.cumsum(rooms[part], axis=1) + rooms[part]
            spend = np.minimum(np.maximum(left, 0, out=left), rooms[part], out=left)
            values[way, sign] = np.einsum("ij,ij->i", gain, spend)
    return values


def _sort_rows(numbers: Floats) -> tuple[Floats, Ints]:
    """Sort with each column's index in the unused low bits of a double: twice argsort's speed."""
    packed = numbers.astype(np.float32, copy=False).astype(np.float64)
    bits = packed.view(np.int64)
    bits |= np.arange(numbers.shape[1])
    packed.sort(axis=1)
    return packed.astype(np.float32), bits & (2**28 - 1)
