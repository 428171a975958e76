"""Splits tried in OpenDSS, and the worst that they have done."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.plant import Flow, Plant
from dss_flexbound.core.watch import Watch
from dss_flexbound.verifier.aims import Aim
from dss_flexbound.verifier.claim import Splits

Side = Literal[1, -1]
"""Towards the upper limits, or the lower ones."""
SIDES: tuple[Side, ...] = (1, -1)


@dataclass(frozen=True)
class Trial:
    dp_kw: Floats
    flow: Flow
    watch: Watch
    aim: Aim

    @property
    def move_kw(self) -> Floats:
        return np.abs(self.dp_kw)

    def harm(self, side: Side) -> Floats:
        """How far each quantity is past its promised limit on one side; −∞ outside the aim."""
        rows = slice(self.aim.rows.start, self.aim.rows.stop)
        limit = self.watch.upper if side > 0 else self.watch.lower
        harm = np.full(len(limit), -np.inf)
        harm[rows] = side * (self.flow.values[rows] - limit[rows])
        return harm

    def peak(self, side: Side) -> float:
        return float(self.harm(side).max())


class NoSolution(Exception):
    """A split has no power flow solution, which ends the search."""

    def __init__(self, dp_kw: Floats) -> None:
        self.dp_kw = dp_kw


class Trials:
    """Tries the splits of one direction. Every trial is held against every limit."""

    def __init__(self, plant: Plant, setpoints: Floats, splits: Splits, aims: list[Aim]) -> None:
        self._plant, self._setpoints, self.splits = plant, setpoints, splits
        self.aims, self.aim = aims, aims[0]
        self.count = 0
        self.worst_by_aim: dict[Aim, dict[Side, Trial]] = {aim: {} for aim in aims}
        self.furthest: dict[tuple[int, Side], Trial] = {}
        """By row and side, the split that goes furthest out of a deadband."""
        self.straining: dict[tuple[frozenset[tuple[int, Side]], Side], Trial] = {}
        """For each set of deadbands left and each side, the split with the worst voltage."""
        self.lowest = np.full(len(plant.point.watch.names), np.inf)
        self.highest = -self.lowest

    @property
    def worst(self) -> dict[Side, Trial]:
        """For the present aim."""
        return self.worst_by_aim[self.aim]

    def run(self, move_kw: Floats, near: Trial | None = None) -> Trial:
        dp_kw = self.splits.sign * self.splits.clip(move_kw)
        trial = Trial(dp_kw, self._flow(dp_kw, near), self._plant.point.watch, self.aim)
        self.lowest = np.minimum(self.lowest, trial.flow.values)
        self.highest = np.maximum(self.highest, trial.flow.values)
        views = [replace(trial, aim=aim) for aim in self.aims]
        for view, side in product(views, SIDES):
            worst = self.worst_by_aim[view.aim]
            if side not in worst or view.peak(side) > worst[side].peak(side):
                worst[side] = view
        self._note_bands(views)
        return trial

    def peak(self, side: Side) -> float:
        return self.worst[side].peak(side)

    def bar(self, side: Side) -> float:
        """The harm that is worth going for. Any control that moves matters, not only the first."""
        return self.peak(side) if self.aim.counts else min(self.peak(side), 0.0)

    def _note_bands(self, views: list[Trial]) -> None:
        left = {
            (int(row), side): view
            for view, side in product(views, SIDES)
            if not view.aim.counts
            for row in np.flatnonzero(view.harm(side) > 0)
        }
        for (row, side), view in left.items():
            if view.harm(side)[row] >= self.furthest.get((row, side), view).harm(side)[row]:
                self.furthest[row, side] = view
        for side in SIDES if left else ():
            key, voltages = (frozenset(left), side), views[0]
            if voltages.peak(side) >= self.straining.get(key, voltages).peak(side):
                self.straining[key] = voltages

    def _flow(self, dp_kw: Floats, near: Trial | None) -> Flow:
        self.count += 1
        # The second attempt starts afresh, so that a poor start is not taken for a collapse.
        for guess_kvar in (near.flow.q_kvar if near else None, None):
            with suppress(ConvergenceError):
                return self._plant.flow(dp_kw, self._setpoints, guess_kvar=guess_kvar)
        raise NoSolution(dp_kw)
