"""The region of the (Δp+, Δp−) plane that the linear bound has not ruled out, on a grid."""

import numpy as np

from dss_flexbound.bilevel.objective import Objective
from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.compiled import kernel


class Staircase:
    def __init__(self, available_kw: Floats, fine_kw: float, points: int) -> None:
        self.grid = [_grid(most_kw, fine_kw, points) for most_kw in available_kw]
        self._ceiling = np.full(len(self.grid[0]), len(self.grid[1]))
        """For each Δp+, the first −Δp− that is ruled out."""
        self._lowered: list[Ints] = []
        """For each time that it fell, the part of the ceiling that was new."""

    def best(self, objective: Objective, ceiling: Ints | None = None) -> tuple[float, Floats]:
        """The bound, and the widest grid point behind it."""
        (up, down), ceiling = self.grid, self._ceiling if ceiling is None else ceiling
        if not len(left := np.flatnonzero(ceiling > 0)):
            return 0.0, np.zeros(2)
        beyond = np.c_[up.take(left + 1, mode="clip"), down.take(ceiling[left], mode="clip")]
        value = objective.fit(beyond) @ objective.weights
        k = left[value.argmax()]
        return float(value.max()), objective.fit(np.array([up[k], down[ceiling[k] - 1]]))

    def lower(self, up: Floats, down: Floats, half: Floats) -> bool:
        """Rule out where no x within ±`half` brings constant + slope·x to zero. Says if any is new.

        `up` and `down` each give a part of that for each point of their grid, the constant last.
        """
        before = self._ceiling.copy()
        _walk(up, down, half, self._ceiling)
        if (is_new := self._ceiling < before).any():
            self._lowered.append(np.minimum.accumulate(np.where(is_new, self._ceiling, len(down))))
        return bool(is_new.any())

    def by_need(self, objective: Objective) -> list[int]:
        """The times that it fell, in the order in which the bound can best do without them."""
        left, order = list(range(len(self._lowered))), []

        def without(k: int) -> float:
            return self.best(objective, np.min([self._lowered[j] for j in left if j != k], 0))[0]

        while len(left) > 1:
            order.append(min(left, key=without))
            left.remove(order[-1])
        return order + left


def _grid(most_kw: float, fine_kw: float, points: int) -> Floats:
    """Fine as far as the range is likely to reach, and coarse beyond."""
    fine_kw = min(most_kw, max(fine_kw, 1e-4 * most_kw))
    coarse = np.geomspace(fine_kw, most_kw, 30) if most_kw > fine_kw else np.zeros(0)
    return np.unique(np.r_[np.linspace(0, fine_kw, points), coarse])


@kernel
def _walk(up: Floats, down: Floats, half: Floats, ceiling: Ints) -> None:
    """Along the staircase's edge. A point that is out takes all wider ones with it."""
    top = len(down)
    for k in range(len(up)):
        top = min(top, ceiling[k])
        while top > 0:
            least = up[k, len(half)] + down[top - 1, len(half)]
            for i in range(len(half)):
                least -= abs(up[k, i] + down[top - 1, i]) * half[i]
            if not least > 0:
                break
            top -= 1
        ceiling[k] = top


@kernel
def sum_ramps(
    grid: Floats, order: Ints, size: Floats, slope: Floats, column: Ints, out: Floats
) -> None:
    """Move each row's resources in `order`, each by its `size`, up to each grid point's total.

    `out[point]`, which starts at zero, gets Σ slope[0]·move in its last column, and each resource's
    Σ slope[1]·move in its `column`, unless that is negative.
    """
    # Each row first adds only what changes from one point to the next.
    for row in range(len(order)):
        point, spent = 0, 0.0
        for i in order[row]:
            end = spent + size[row, i]
            while spent < end and point < len(grid):
                moved = min(end, grid[point]) - spent
                out[point, -1] += slope[0, row, i] * moved
                if column[i] >= 0:
                    out[point, column[i]] += slope[1, row, i] * moved
                spent = min(end, grid[point])
                point += spent < end
    for point in range(1, len(grid)):
        for i in range(out.shape[1]):
            out[point, i] += out[point - 1, i]
