"""Splits tried in OpenDSS, and the worst that they have done."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.plant import Flow, Plant
from dss_flexbound.verifier.aims import Aim
from dss_flexbound.verifier.claim import Splits
from dss_flexbound.verifier.doubt import Doubt, Errors
from dss_flexbound.verifier.promise import Promise

Side = Literal[1, -1]
"""Towards the upper limits, or the lower ones."""
SIDES: tuple[Side, ...] = (1, -1)


@dataclass(frozen=True)
class Trial:
    dp_kw: Floats
    errors: Errors
    flow: Flow
    promise: Promise
    aim: Aim

    @property
    def move_kw(self) -> Floats:
        return np.abs(self.dp_kw)

    @property
    def change_kw(self) -> Floats:
        """How far each resource truly is from the operating point."""
        return self.dp_kw + self.errors.effect_kw

    @property
    def key(self) -> bytes:
        return (np.r_[self.dp_kw, self.errors.kw, self.errors.source] + 0.0).tobytes()

    def harm(self, side: Side) -> Floats:
        """How far each quantity is past its promised limit on one side; −∞ outside the aim."""
        rows = slice(self.aim.rows.start, self.aim.rows.stop)
        limit = self.promise.upper if side > 0 else self.promise.lower
        harm = np.full(len(limit), -np.inf)
        harm[rows] = side * (self.flow.values[rows] - limit[rows])
        return harm

    def peak(self, side: Side) -> float:
        return float(self.harm(side).max())


class NoSolution(Exception):
    """A split has no power flow solution, which ends the search."""

    def __init__(self, dp_kw: Floats, errors: Errors) -> None:
        self.dp_kw, self.errors = dp_kw, errors


def flow_of(
    plant: Plant,
    setpoints: Floats,
    dp_kw: Floats,
    errors: Errors,
    guess_kvar: Floats | None = None,
    controls: bool = False,
) -> Flow:
    return plant.flow(
        dp_kw,
        setpoints,
        controls=controls,
        guess_kvar=guess_kvar,
        error_kw=errors.kw if errors.kw.any() else None,
        source_error=errors.source,
    )


class Trials:
    """Tries the splits of one direction. Every trial is held against every limit."""

    def __init__(
        self, plant: Plant, setpoints: Floats, splits: Splits, aims: list[Aim], promise: Promise
    ) -> None:
        self.promise, self.doubt = promise, Doubt(plant.point)
        self._plant, self._setpoints, self.splits = plant, setpoints, splits
        self.aims, self.aim = aims, aims[0]
        self.count = 0
        self.worst_by_aim: dict[Aim, dict[Side, Trial]] = {aim: {} for aim in aims}
        self.furthest: dict[tuple[int, Side], Trial] = {}
        """By row and side, the split that goes furthest out of a deadband."""
        self.straining: dict[tuple[frozenset[tuple[int, Side]], Side], Trial] = {}
        """For each set of deadbands left and each side, the split with the worst voltage."""
        self.lowest = np.full(len(plant.point.monitored.names), np.inf)
        self.highest = -self.lowest

    @property
    def varies(self) -> bool:
        return self.splits.budget_kw > 0 or self.doubt.exists

    @property
    def worst(self) -> dict[Side, Trial]:
        """For the present aim."""
        return self.worst_by_aim[self.aim]

    def run(
        self, move_kw: Floats, near: Trial | None = None, errors: Errors | None = None
    ) -> Trial:
        """Without `errors`, those of the `near` trial are kept."""
        errors = errors or (near.errors if near else self.doubt.none)
        dp_kw = self.splits.sign * self.splits.clip(move_kw)
        trial = Trial(dp_kw, errors, self._flow(dp_kw, errors, near), self.promise, self.aim)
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

    def _flow(self, dp_kw: Floats, errors: Errors, near: Trial | None) -> Flow:
        self.count += 1
        # The second attempt starts afresh, so that a poor start is not taken for a collapse.
        for guess_kvar in (near.flow.q_kvar if near else None, None):
            with suppress(ConvergenceError):
                return flow_of(self._plant, self._setpoints, dp_kw, errors, guess_kvar)
        raise NoSolution(dp_kw, errors)
