"""A follower of the linear model is a fractional knapsack.

    max gain·s    s.t.  0 ≤ s ≤ headroom,  Σs ≤ total

Its solution moves the devices in order of gain, and only while the gain is positive. The dual
variable λ of the total is the gain of the last device that moves.
"""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Floats, Ints

_COARSE_ITEMS = 8000


class Knapsacks:
    """One knapsack per row of `gain`, ranked once and then filled for any range_kw."""

    def __init__(self, gain: Floats, headroom: Floats) -> None:
        rows, items = gain.shape
        order = _order(-gain)
        self._order = order + items * np.arange(rows)[:, None]
        self._gain = np.maximum(np.ascontiguousarray(gain).take(self._order), 0)
        self._headroom = headroom.take(order if headroom.ndim == 1 else self._order) * (
            self._gain > 0
        )
        self._spent = np.cumsum(self._headroom, axis=1)

    def fill(self, total: Floats) -> Floats:
        """The best split of each row's total."""
        split = np.empty_like(self._headroom)
        split.ravel()[self._order] = self._ranked_fill(total)
        return split

    def value(self, total: Floats) -> Floats:
        return np.einsum("ij,ij->i", self._gain, self._ranked_fill(total))

    def dual(self, total: Floats) -> Floats:
        """λ: what one more unit of total would gain."""
        return (self._gain * (self._spent > total[:, None])).max(axis=1)

    def total_for(self, value: Floats) -> Floats:
        """The largest total that gains no more than `value`; infinite where none gains as much."""
        gained = np.cumsum(self._gain * self._headroom, axis=1)
        over = gained > np.maximum(value, 0)[:, None]
        last = np.arange(len(value)), over.argmax(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            total = self._spent[last] - (gained[last] - np.maximum(value, 0)) / self._gain[last]
        return np.where(over[:, -1], np.maximum(total, 0), np.inf)

    def ramps(self) -> tuple[Floats, Floats]:
        """The total at which each resource starts to move, and how far it will."""
        start, headroom = np.empty_like(self._headroom), np.empty_like(self._headroom)
        start.ravel()[self._order], headroom.ravel()[self._order] = (
            self._spent - self._headroom,
            self._headroom,
        )
        return start, headroom

    def _ranked_fill(self, total: Floats) -> Floats:
        left = total.astype(self._headroom.dtype)[:, None] - self._spent + self._headroom
        return np.minimum(np.maximum(left, 0, out=left), self._headroom, out=left)


@dataclass(frozen=True)
class Optima:
    """Of many knapsacks, as (direction, sign, rows)."""

    value: Floats
    dual: Floats
    """λ: resources that gain more move all the way, and those that gain less not at all."""
    marginal_kw: Floats
    """How far the one that gains exactly λ moves."""


def all_optima(by_kw: Floats, headroom: Floats, range_kw: Floats) -> Optima:
    """All four knapsacks of each row from one sort, in single precision.

    They maximise ±`by_kw`·s with each direction's headroom and total.
    """
    order = _order(by_kw, _COARSE_ITEMS)
    optima = Optima(*np.zeros((3, 2, 2, len(by_kw)), np.float32))
    for direction, sign in np.ndindex(2, 2):
        total, sizes = np.float32(range_kw[direction]), headroom[direction].astype(np.float32)
        ranking = order if sign else order[:, ::-1]
        rows = np.arange(len(by_kw))
        if total > 0.15 * sizes.sum():
            # A large total often pays for all that gains anything.
            gain = np.maximum(by_kw * (1 - 2 * sign), 0)
            optima.value[direction, sign] = gain @ sizes
            rows = rows[np.sign(gain) @ sizes > total]
        # A small total is spent near the top of the ranking; rows that need more come again.
        reach = int(1.6 * total / (np.minimum(sizes, total / 10).mean() + 1e-9)) + 16
        while len(rows):
            top = ranking[rows, :reach].astype(np.intp)
            size = sizes.take(top)
            top += rows[:, None] * len(sizes)
            gain = np.maximum(by_kw.take(top) * (1 - 2 * sign), 0)
            spent = np.cumsum(size, axis=1)
            whole = spent <= total
            last = np.arange(len(rows)), whole.argmin(axis=1)
            dual = np.where(whole[last], 0, gain[last])
            marginal = (total - spent[last] + size[last]) * (dual > 0)
            size *= whole
            optima.value[direction, sign, rows] = (
                np.einsum("ij,ij->i", gain, size) + dual * marginal
            )
            optima.dual[direction, sign, rows], optima.marginal_kw[direction, sign, rows] = (
                dual,
                marginal,
            )
            rows = rows[whole[:, -1] & (gain[:, -1] > 0) & (reach < len(sizes))]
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
