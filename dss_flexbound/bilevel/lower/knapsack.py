"""A follower of the linear model: max gain·s, with 0 ≤ s ≤ room and Σs ≤ budget.

Its solution spends the budget in order of gain, and only while the gain is positive.
"""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Floats, Ints

_COARSE_ITEMS = 8000


class Knapsacks:
    """One knapsack per row of `gain`, ranked once and then filled for any budgets."""

    def __init__(self, gain: Floats, room: Floats) -> None:
        rows, items = gain.shape
        order = _order(-gain)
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


@dataclass(frozen=True)
class Optima:
    """Of many knapsacks, as (way, sign, rows)."""

    value: Floats
    price: Floats
    """λ: resources that gain more move all the way, and those that gain less not at all."""
    marginal_kw: Floats
    """How far the one that gains exactly λ moves."""


def all_optima(by_kw: Floats, room: Floats, budgets: Floats) -> Optima:
    """All four knapsacks of each row from one sort, in single precision.

    They maximise ±`by_kw`·s with each way's room and budget.
    """
    order = _order(by_kw, _COARSE_ITEMS)
    optima = Optima(*np.zeros((3, 2, 2, len(by_kw)), np.float32))
    for way, sign in np.ndindex(2, 2):
        budget, rooms = np.float32(budgets[way]), room[way].astype(np.float32)
        ranking = order if sign else order[:, ::-1]
        rows = np.arange(len(by_kw))
        if budget > 0.15 * rooms.sum():
            # A large budget often pays for all that gains anything.
            gain = np.maximum(by_kw * (1 - 2 * sign), 0)
            optima.value[way, sign] = gain @ rooms
            rows = rows[np.sign(gain) @ rooms > budget]
        # A small budget is spent near the top of the ranking; rows that need more come again.
        reach = int(1.6 * budget / (np.minimum(rooms, budget / 10).mean() + 1e-9)) + 16
        while len(rows):
            top = ranking[rows, :reach].astype(np.intp)
            size = rooms.take(top)
            top += rows[:, None] * len(rooms)
            gain = np.maximum(by_kw.take(top) * (1 - 2 * sign), 0)
            spent = np.cumsum(size, axis=1)
            whole = spent <= budget
            last = np.arange(len(rows)), whole.argmin(axis=1)
            price = np.where(whole[last], 0, gain[last])
            marginal = (budget - spent[last] + size[last]) * (price > 0)
            size *= whole
            optima.value[way, sign, rows] = np.einsum("ij,ij->i", gain, size) + price * marginal
            optima.price[way, sign, rows], optima.marginal_kw[way, sign, rows] = price, marginal
            rows = rows[whole[:, -1] & (gain[:, -1] > 0) & (reach < len(rooms))]
            reach *= 3
    return optima


def _order(numbers: Floats, coarse_items: int = 0) -> Ints:
    """An ascending argsort of each row, several times faster than NumPy's.

    It sorts floats that carry their column in the lowest bits. Up to `coarse_items` columns they
    are single ones, which may swap numbers that differ by less than a part in a thousand.
    """
    columns = numbers.shape[1]
    real, whole = (np.float32, np.int32) if columns <= coarse_items else (np.float64, np.int64)
    packed: Floats = numbers.astype(real, order="C")
    packed += 1e-30  # A zero would become subnormal, and some processors drop those.
    bits: Ints = packed.view(whole)
    mask = (1 << columns.bit_length()) - 1
    bits &= ~mask
    bits |= np.arange(columns).astype(bits.dtype)
    packed.sort(axis=1)
    bits &= mask
    return bits
