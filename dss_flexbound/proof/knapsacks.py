"""Upper bounds on knapsacks with one further row, by weak duality.

    max gain·y    s.t.  0 ≤ y ≤ size,  Σ counted·y ≤ total,  normal·y ≥ floor

For any λ, α ≥ 0, that is at most λ·total − α·floor + Σ size·(gain + α·normal − λ·counted)₊.
Cutting planes look for good multipliers. However poor those are, the bound holds.
"""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.compiled import kernel

_MOST_PIVOTS, _MOST_TURNS = 30, 10


@dataclass(frozen=True)
class Cut:
    """normal·y ≥ floor: a row for each knapsack, or one for all."""

    normal: Floats
    floor: Floats


@dataclass(frozen=True)
class Knapsack:
    size: Floats
    counted: Floats
    """1 for a part of the split, and 0 for an error."""
    total: float

    def most(self, gain: Floats, gap: float, cut: Cut | None = None) -> Floats:
        """For each row of `gain`, to within about `gap`; −∞ where nothing meets the cut."""
        cut, found = cut or Cut(np.zeros(len(self.size)), np.array(-1.0)), np.empty(len(gain))
        tables = gain, np.atleast_2d(cut.normal), np.atleast_1d(cut.floor), self.size, self.counted
        _bounds(*(np.require(each, float, ["C", "W"]) for each in tables), self.total, gap, found)
        return found

    def best(self, gain: Floats, cut: Cut | None = None) -> Floats:
        """About a solution for one row of gains."""
        short = self._greedy(gain)
        if not cut or cut.normal @ short >= cut.floor:
            return short
        far = self._greedy(cut.normal)
        for _ in range(_MOST_TURNS):
            if (rise := cut.normal @ (far - short)) <= 0:
                return far
            new = self._greedy(gain + max(float(gain @ (short - far) / rise), 0) * cut.normal)
            short, far = (new, far) if cut.normal @ new < cut.floor else (short, new)
        share = (cut.floor - cut.normal @ short) / max(float(cut.normal @ (far - short)), 1e-30)
        return short + np.clip(share, 0, 1) * (far - short)

    def _greedy(self, gain: Floats) -> Floats:
        order, useful = np.argsort(-gain), self.size * (gain > 0)
        before = np.empty_like(useful)
        before[order] = np.cumsum((useful * self.counted)[order]) - (useful * self.counted)[order]
        return np.where(self.counted > 0, np.clip(self.total - before, 0, useful), useful)


@kernel
def _bounds(
    gain: Floats,
    normal: Floats,
    floor: Floats,
    size: Floats,
    counted: Floats,
    total: float,
    gap: float,
    found: Floats,
) -> None:
    for row in range(len(gain)):
        g, n, least = gain[row], normal[row % len(normal)], floor[row % len(floor)]
        best, short_g, short_n = _relaxed(g, n, 1.0, 0.0, size, counted, total, gap)
        if short_n < least:
            reach, far_g, far_n = _relaxed(g, n, 0.0, 1.0, size, counted, total, gap / 4)
            best = best if reach >= least else -np.inf
            # One solution falls short of the cut and one meets it. Their chord gives the next α.
            for _ in range(_MOST_TURNS if far_n >= least else 0):
                alpha = max((short_g - far_g) / (far_n - short_n), 0.0)
                bound, new_g, new_n = _relaxed(g, n, 1.0, alpha, size, counted, total, gap)
                best = min(best, bound - alpha * least)
                if best - (far_g + alpha * (far_n - least)) <= 2 * gap:
                    break
                if new_n < least:
                    short_g, short_n = new_g, new_n
                else:
                    far_g, far_n = new_g, new_n
        found[row] = best


@kernel
def _relaxed(
    g: Floats,
    n: Floats,
    of_g: float,
    of_n: float,
    size: Floats,
    counted: Floats,
    total: float,
    gap: float,
) -> tuple[float, float, float]:
    """A bound for the gains of_g·g + of_n·n, and g·y and n·y of a solution that comes near it."""
    over = under = 0.0, 0.0, 0.0
    bound, dual, near_g, near_n = np.inf, 0.0, 0.0, 0.0
    for number in range(_MOST_PIVOTS):
        spent, by_g, by_n = 0.0, 0.0, 0.0
        for i in range(len(size)):
            y = size[i] if of_g * g[i] + of_n * n[i] > dual * counted[i] else 0.0
            spent += y * counted[i]
            by_g += y * g[i]
            by_n += y * n[i]
        bound = min(bound, of_g * by_g + of_n * by_n + dual * (total - spent))
        if spent > total:
            over = spent, by_g, by_n
        elif not number:
            return bound, by_g, by_n
        else:
            under = spent, by_g, by_n
        if not number:  # With λ = ∞, only the errors move.
            by_g, by_n = 0.0, 0.0
            for i in range(len(size)):
                y = size[i] * (1 - counted[i]) if of_g * g[i] + of_n * n[i] > 0 else 0.0
                by_g += y * g[i]
                by_n += y * n[i]
            under = 0.0, by_g, by_n
        share = (total - under[0]) / (over[0] - under[0])
        near_g = under[1] + share * (over[1] - under[1])
        near_n = under[2] + share * (over[2] - under[2])
        if bound - (of_g * near_g + of_n * near_n) <= gap:
            break
        dual = max(
            (of_g * (over[1] - under[1]) + of_n * (over[2] - under[2])) / (over[0] - under[0]), 0.0
        )
    return bound, near_g, near_n
