"""Splits that only just set off several controls at once, such as two regulators in a row.

The readings fall into cells, in each of which the controls' steps shift a monitored value y by the
same amount. From a split's cell, each neighbour with a larger shift is tried:

    max  ∂y·move   s.t.  lowest ≤ readings(move) ≤ highest

over convex combinations of knapsack solutions. The duals μ give further ones, for ∂y + μ·∂s.
"""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.control_logic import ControlLogic
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.bilevel.lp import WarmLp
from dss_flexbound.bilevel.problem import SIGN
from dss_flexbound.core.arrays import Floats

_PER_PU = 1e3
_SAME_PU = 1e-8


@dataclass(frozen=True)
class Point:
    split: Followers
    """One sample."""
    steps: Floats
    value: float
    """y after those steps, signed by the bound."""
    mu: Floats
    """For each band."""


class JointSteps:
    """The search for one follower. `gains` are the readings', (band, move)."""

    def __init__(
        self, working: WorkingSet, logic: ControlLogic, node: Followers, gains: Floats
    ) -> None:
        self._working, self._logic, self._node, self._gains = working, logic, node, gains
        self._row, self._sign = node.ids.row[0], SIGN[node.ids.bound[0]]
        self._effect = self._sign * logic.effect[:, self._row]
        self._corners = node.move

    def climb(self, start: Floats, least: float) -> Point | None:
        """The worst point that neighbouring cells lead to, if its value is above `least`."""
        here, best = self._point(start, np.zeros(len(self._gains))), None
        for _ in range(tuning.JOINT_ROUNDS):
            found = [self._best_in(*cell, here, least) for cell in self._neighbours(here, least)]
            worse = [each for each in found if each and each.value > least]
            if not worse:
                break
            here = best = max(worse, key=lambda each: each.value)
            least = best.value + tuning.AGREEMENT_PU
        return best

    def _point(self, move: Floats, mu: Floats) -> Point:
        split = self._working.sample(self._node.ids.direction, move[None])
        shift, steps = self._logic.worst_shift(split.values[:, self._logic.rows], self._effect)
        value = self._sign * split.values[0, self._row] + shift[0]
        return Point(split, np.nan_to_num(steps[0]), float(value), mu)

    def _neighbours(self, here: Point, least: float) -> list[tuple[Floats, float]]:
        """Cells, each with what it adds to the shift.

        A cell is (band, side): how far each reading may rise, and how far it may fall.
        """
        readings, count = here.split.values[0, self._logic.rows], len(self._gains)
        own = here.value - self._sign * here.split.values[0, self._row]

        def shifts(distance: Floats) -> Floats:
            """(band, side, point), if that one reading moves so far."""
            moved = readings + (distance * SIGN[:, None])[..., None] * np.eye(count)[:, None, None]
            shift = self._logic.worst_shift(moved.reshape(-1, count), self._effect)[0]
            return shift.reshape(distance.shape) - own

        width, points = tuning.JOINT_SCAN
        grid = np.tile(width * np.arange(1, points + 1), (count, 2, 1))
        coarse = shifts(grid)

        def first(sign: float) -> tuple[Floats, Floats]:
            """The distance at which the shift first rises or falls, and by how much."""
            changes = sign * coarse > tuning.NEAR_PU / 4
            at = changes.argmax(axis=2)[..., None]
            zoom = width * (at + np.linspace(0, 1, 17))
            fine = (sign * shifts(zoom) > tuning.NEAR_PU / 4).argmax(axis=2)[..., None]
            distance = np.take_along_axis(zoom, fine, 2)[..., 0]
            change = np.take_along_axis(coarse, at, 2)[..., 0]
            return np.where(changes.any(axis=2), distance, np.inf), change

        (cell, _), (rise, gain) = first(-1.0), first(1.0)
        cell, rise = cell - width / 8, rise + width / 16
        cells = [(cell, 0.0)] if np.isfinite(cell).any(axis=1).sum() > 1 else []
        hopeful = np.isfinite(rise) & (self._node.at_most[0] + own + gain > least)
        for band, side in zip(*np.nonzero(hopeful), strict=True):
            cells.append((other := cell.copy(), gain[band, side]))
            other[band, side], other[band, 1 - side] = np.inf, -rise[band, side]
        return cells

    def _best_in(self, cell: Floats, rise: float, here: Point, least: float) -> Point | None:
        band, side = np.nonzero(np.isfinite(cell))
        gain, normals = self._node.gain[0], SIGN[side, None] * self._gains[band]
        rows, direction = self._logic.rows[band], self._node.ids.direction
        walls = SIGN[side] * here.split.values[0, rows] + cell[band, side]
        self._corners, count = np.r_[self._corners, here.split.move], len(band)
        point = here
        mu: Floats = np.zeros(count)
        move, miss_pu, solved_for = here.split.move[0], np.inf, None
        for number in range(tuning.JOINT_PROGRAMMES):
            room = walls - SIGN[side] * point.split.values[0, rows] + normals @ point.split.move[0]
            if solved_for is None or np.abs(room - solved_for).max(initial=0) > _SAME_PU:
                spread = np.r_[np.ones((1, count)), 1 + np.eye(count), 1 - np.eye(count) / 2]
                weights = spread * mu if number else np.r_[np.eye(count), 8 * np.eye(count)] / 2
                prices = gain - weights @ normals
                new = self._working.best_moves(prices, direction.repeat(len(weights)))
                # If no corner beats the known ones at the last duals, the last answer stands.
                added_pu = prices[0] @ new[0] - (self._corners @ prices[0]).max()
                self._corners = np.r_[self._corners, new]
                if 0 < number < tuning.JOINT_PROGRAMMES - 2 and added_pu < _SAME_PU:
                    solved_for = room
                else:
                    move, mu, miss_pu = self._combine(gain, normals, room)
            elif point is not here:
                break
            if number < tuning.JOINT_PROGRAMMES - 3:
                continue
            # The last programmes start from a power flow, which corrects the linear readings.
            hope = here.value + gain @ (move - here.split.move[0]) + rise + tuning.NEAR_PU
            if miss_pu > 2 * tuning.NEAR_PU or hope < least:
                return None
            by_band = -(SIGN[side] * mu) @ np.eye(len(self._gains))[band]
            point = self._point(move, by_band)
        return point

    def _combine(self, gain: Floats, normals: Floats, room: Floats) -> tuple[Floats, Floats, float]:
        """The best combination of the corners, its duals, and by how much it misses the cell."""
        corners, count = self._corners, len(room)
        whole = np.r_[np.ones(len(corners)), 0]
        rows = np.r_[np.c_[_PER_PU * normals @ corners.T, -np.ones(count)], [whole, -whole]]
        value = np.r_[_PER_PU * corners @ gain, -tuning.STEEPEST_MU]
        bounds = np.r_[_PER_PU * room, 1, -1]
        upper = np.full(len(value), np.inf)
        best = WarmLp().solve(value, 0 * value, upper, rows, bounds, np.arange(count + 2))
        return best.x[:-1] @ corners, best.duals[:count], best.x[-1] / _PER_PU
