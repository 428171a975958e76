"""A follower of the linear model is a fractional knapsack.

    max gain·s    s.t.  0 ≤ s ≤ headroom,  Σs ≤ total

Its solution moves the devices in order of gain, and only while the gain is positive. The dual
variable λ of the total is the gain of the last device that moves. Nothing is sorted: λ is found by
selection, with the mean gain of the devices that are still in doubt as the pivot.
"""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.compiled import kernel

_SLIVER = 1e-6
"""A share of the total that is only rounding."""
_RELATIVE_GAP, _MOST_PIVOTS = 3e-6, 40


@dataclass(frozen=True)
class Solutions:
    """One for each knapsack."""

    split: Floats
    value: Floats
    dual: Floats
    """λ: what the last unit of the total gains; 0 if some of it is left over."""


class Knapsacks:
    """One knapsack per row of `gain`. `headroom` has a row for each, or one for all."""

    def __init__(self, gain: Floats, headroom: Floats) -> None:
        self._gain = np.require(gain, float, ["C", "W"])
        self._headroom = np.require(np.atleast_2d(headroom), float, ["C", "W"])

    def solve(self, total: Floats) -> Solutions:
        return self._fill(total, by_value=False)

    def fill(self, total: Floats) -> Floats:
        """The best split of each row's total."""
        return self.solve(total).split

    def reach(self, value: Floats) -> Solutions:
        """With the largest total that gains no more than `value`."""
        return self._fill(np.maximum(value, 0), by_value=True)

    def _fill(self, amount: Floats, *, by_value: bool) -> Solutions:
        count, items = self._gain.shape
        found = Solutions(np.empty((count, items)), np.empty(count), np.empty(count))
        _fill(
            *(self._gain, self._headroom, np.array(amount, float), by_value),
            *(np.empty((2, items + 1)), found.split, found.value, found.dual),
        )
        return found


@kernel
def _fill(
    gain: Floats,
    headroom: Floats,
    amount: Floats,
    by_value: bool,
    scratch: Floats,
    split: Floats,
    value: Floats,
    dual: Floats,
) -> None:
    """Spend each row's `amount`, of which a device takes its kW, or `by_value` what they gain."""
    gains, costs = scratch[0], scratch[1]
    for row in range(len(gain)):
        g, room, s = gain[row], headroom[row % len(headroom)], split[row]
        # Vector sums over all devices narrow the gains in doubt down to a few.
        low, high, pivot, left = 0.0, np.inf, 0.0, amount[row]
        low_sums = high_sums = 0.0, 0.0, 0
        for _ in range(_MOST_PIVOTS):
            cost, weighted, count = 0.0, 0.0, 0
            for i in range(len(g)):
                own = (room[i] * g[i] if by_value else room[i]) if g[i] > pivot else 0.0
                cost += own
                weighted += own * g[i]
                count += own > 0
            if cost > amount[row]:
                low, low_sums = pivot, (cost, weighted, count)
            else:
                high, high_sums, left = pivot, (cost, weighted, count), amount[row] - cost
            pivot = (low_sums[1] - high_sums[1]) / (low_sums[0] - high_sums[0])
            if 16 * (low_sums[2] - high_sums[2]) <= len(g) or not low < pivot < high:
                break
        count = 0
        for i in range(len(g) if high > 0 else 0):
            if (g[i] > low) & (g[i] <= high) & (room[i] > 0):
                gains[count], costs[count] = g[i], room[i] * (g[i] if by_value else 1.0)
                count += 1
        last, left = _select(gains, costs, count, left)
        last = max(last, low)
        for i in range(len(g)):
            s[i] = room[i] if g[i] > last else 0.0
        if last > 0:
            left /= last if by_value else 1.0
            for i in range(len(g)):
                if g[i] == last:
                    s[i] = min(room[i], left)
                    left -= s[i]
        gained, spent, least = 0.0, 0.0, np.inf
        for i in range(len(g)):
            gained += g[i] * s[i]
            spent += s[i]
        if (gained if by_value else spent) >= (1 - _SLIVER) * amount[row]:
            for i in range(len(g)):
                if (g[i] < least) & (s[i] > _SLIVER * spent):
                    least = g[i]
        value[row], dual[row] = gained, least if least < np.inf else last


@kernel
def _select(gains: Floats, costs: Floats, count: int, amount: float) -> tuple[float, float]:
    """The gain at which `amount` runs out, and how much the better devices leave of it."""
    while count:
        mean = 0.0
        for i in range(count):
            mean += gains[i]
        pivot, higher, lower = mean / count, 0, 0
        for i in range(count):
            higher += gains[i] > pivot
            lower += gains[i] < pivot
        if higher == count or lower == count or not pivot < np.inf:  # By rounding or overflow.
            pivot = gains[0]
        above, level = 0.0, 0.0
        for i in range(count):
            above += costs[i] if gains[i] > pivot else 0.0
            level += costs[i] if gains[i] == pivot else 0.0
        if above <= amount < above + level:
            return pivot, amount - above
        side, kept = 1.0 if above > amount else -1.0, 0
        amount -= 0.0 if above > amount else above + level
        for i in range(count):
            gain = gains[i]
            gains[kept], costs[kept] = gain, costs[i]
            kept += side * gain > side * pivot
        count = kept
    return 0.0, 0.0


@dataclass(frozen=True)
class Optima:
    """Of many knapsacks, as (direction, sign, rows)."""

    value: Floats
    """Never less than the optimum, but for rounding."""
    dual: Floats
    low: Floats
    high: Floats
    share: Floats
    """Resources that gain over `high` move all the way, and others over `low` by this share."""


def all_optima(by_kw: Floats, headroom: Floats, range_kw: Floats) -> Optima:
    """All four knapsacks of each row, in single precision.

    They maximise ±`by_kw`·s with each direction's headroom and total.
    """
    found = np.empty((5, 2, 2, len(by_kw)), np.float32)
    single = (np.require(each, np.float32, ["C", "W"]) for each in (by_kw, headroom, range_kw))
    _minimise_duals(*single, found)
    return Optima(*found)


@kernel
def _minimise_duals(by_kw: Floats, headroom: Floats, range_kw: Floats, found: Floats) -> None:
    """For any λ ≥ 0, λ·total + Σ headroom·(gain − λ)₊ bounds the optimum; cutting planes on that.

    Each pass over the devices is a vector sum, and a tenth of a sort.
    """
    zero = np.float32(0)
    for row in range(len(by_kw)):
        for sack in range(4):
            direction, sign = sack // 2, np.float32(1 - 2 * (sack % 2))
            slopes, room, total = by_kw[row], headroom[direction], range_kw[direction]
            low, high, pivot, share = zero, np.float32(np.inf), zero, np.float32(1)
            low_kw, low_gain, high_kw, high_gain, reached = zero, zero, zero, zero, zero
            bound, dual = np.float32(np.inf), zero
            for number in range(_MOST_PIVOTS):
                kw, beyond = zero, zero
                for i in range(len(room)):
                    more = sign * slopes[i] - pivot
                    moved = room[i] if more > zero else zero
                    kw += moved
                    beyond += moved * more
                if beyond + pivot * total < bound:
                    bound, dual = beyond + pivot * total, pivot
                if bound - reached <= _RELATIVE_GAP * bound + 1e-12 or (not number and kw <= total):
                    break
                if kw > total:
                    low, low_kw, low_gain = pivot, kw, beyond + pivot * kw
                else:
                    high, high_kw, high_gain = pivot, kw, beyond + pivot * kw
                share = (total - high_kw) / (low_kw - high_kw)
                reached = high_gain + share * (low_gain - high_gain)
                pivot = (low_gain - high_gain) / (low_kw - high_kw)
                if not low < pivot < high:
                    break
            out = found[:, direction, sack % 2, row]
            out[0], out[1], out[2], out[3], out[4] = bound, dual, low, high, share
