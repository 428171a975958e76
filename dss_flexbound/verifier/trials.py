"""Splits tried in OpenDSS, and the worst that they have done."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.plant import Flow, Plant
from dss_flexbound.core.watch import Watch
from dss_flexbound.verifier.claim import Splits

Side = Literal[1, -1]
"""Towards the upper limits, or the lower ones."""
SIDES: tuple[Side, ...] = (1, -1)


@dataclass(frozen=True)
class Trial:
    dp_kw: Floats
    flow: Flow
    watch: Watch

    @property
    def move_kw(self) -> Floats:
        return np.abs(self.dp_kw)

    def harm(self, side: Side) -> Floats:
        """How far each watched quantity is past its promised limit on one side."""
        return side * (self.flow.values - (self.watch.upper if side > 0 else self.watch.lower))


class NoSolution(Exception):
    """A split has no power flow solution, which ends the search."""

    def __init__(self, dp_kw: Floats) -> None:
        self.dp_kw = dp_kw


class Trials:
    """Tries the splits of one direction. Every trial is held against every limit."""

    def __init__(self, plant: Plant, setpoints: Floats, splits: Splits) -> None:
        self._plant, self._setpoints, self.splits = plant, setpoints, splits
        self.count = 0
        self.worst: dict[Side, Trial] = {}
        self.lowest = np.full(len(plant.point.watch.names), np.inf)
        self.highest = -self.lowest

    def run(self, move_kw: Floats, near: Trial | None = None) -> Trial:
        dp_kw = self.splits.sign * self.splits.clip(move_kw)
        trial = Trial(dp_kw, self._flow(dp_kw, near), self._plant.point.watch)
        self.lowest = np.minimum(self.lowest, trial.flow.values)
        self.highest = np.maximum(self.highest, trial.flow.values)
        for side in SIDES:
            if side not in self.worst or trial.harm(side).max() > self.peak(side):
                self.worst[side] = trial
        return trial

    def peak(self, side: Side) -> float:
        return float(self.worst[side].harm(side).max())

    def _flow(self, dp_kw: Floats, near: Trial | None) -> Flow:
        self.count += 1
        # The second attempt starts afresh, so that a poor start is not taken for a collapse.
        for guess_kvar in (near.flow.q_kvar if near else None, None):
            with suppress(ConvergenceError):
                return self._plant.flow(dp_kw, self._setpoints, guess_kvar=guess_kvar)
        raise NoSolution(dp_kw)
