"""The splits that have been tried in OpenDSS, and the worst of them for each limit."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import compress

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.direction import DIRECTIONS, Direction
from dss_flexbound.core.model.monitored import Monitored, Quantity
from dss_flexbound.core.model.plant import Flow, Plant
from dss_flexbound.verifier.claim import Splits
from dss_flexbound.verifier.uncertainty_set import Errors, UncertaintySet


@dataclass(frozen=True)
class Trial:
    """One split with its errors, and the power flow that OpenDSS found for them."""

    direction: Direction
    dp_kw: Floats
    errors: Errors
    flow: Flow
    stepwise: bool = False
    """Whether regulators move one tap at a time when they react to it."""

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


@dataclass(frozen=True, eq=False)
class Bound:
    """The upper (sign 1) or lower (−1) limits of one group of rows; infinite for other rows.

    Each bound is searched by itself, so that none hides another.
    """

    quantity: Quantity
    rows: range
    sign: int
    limit: Floats
    directions: tuple[Direction, ...] = DIRECTIONS
    """Those in which it holds."""

    def excess(self, trial: Trial) -> Floats:
        """How far each row is past its limit; negative inside it."""
        return self.sign * (trial.flow.values - self.limit)

    def peak(self, trial: Trial) -> float:
        return float(self.excess(trial).max())


def bounds_of(promise: Monitored) -> list[Bound]:
    """Group after group, so the first two are those of the voltages."""
    bounds = []
    for group, rows in promise.spans():
        for sign in (1,) if group.quantity.can_reverse else (1, -1):
            limit = np.full(len(promise.names), sign * np.inf)
            limit[rows] = (promise.upper if sign > 0 else promise.lower)[rows]
            directions: tuple[Direction, ...] = DIRECTIONS
            if group.delivery:  # Each row has one real limit at most, in one direction.
                limit[rows][~(is_real := limit[rows] == group.zero)] = sign * np.inf
                relied_on = ~promise.is_waived[rows][is_real]
                directions = tuple(compress(DIRECTIONS, relied_on.any(axis=0)))
            own = range(rows.start, rows.stop)
            bounds.append(Bound(group.quantity, own, sign, limit, directions))
    return [bound for bound in bounds if bound.rows and bound.directions]


class NoSolution(Exception):
    """A split has no power flow solution, which ends the search."""

    def __init__(self, dp_kw: Floats, errors: Errors) -> None:
        self.dp_kw, self.errors = dp_kw, errors


def flow_of(
    plant: Plant,
    setpoints: Floats | None,
    dp_kw: Floats,
    errors: Errors,
    guess_kvar: Floats | None = None,
    controls: bool = False,
    stepwise: bool = False,
) -> Flow:
    return plant.flow(
        dp_kw,
        setpoints,
        controls=controls,
        stepwise=stepwise,
        guess_kvar=guess_kvar,
        error_kw=errors.kw if errors.kw.any() else None,
        source_error=errors.source,
    )


class Trials:
    """Solves the splits of one direction, and compares every solution with every bound."""

    def __init__(
        self, plant: Plant, setpoints: Floats, splits: Splits, bounds: list[Bound]
    ) -> None:
        self._plant, self._setpoints, self._bounds = plant, setpoints, bounds
        self.splits, self.uncertainty, self.count = splits, UncertaintySet(plant.point), 0
        self.worst: dict[Bound, Trial] = {}
        self.furthest: dict[tuple[int, Bound], Trial] = {}
        """For each edge of a deadband, the split that passes it furthest."""
        self.straining: dict[tuple[frozenset[tuple[int, Bound]], Bound], Trial] = {}
        """For each set of edges that one split passes, the worst for each voltage bound."""
        self.lowest = np.full(len(plant.point.monitored.names), np.inf)
        self.highest = -self.lowest

    def run(
        self, move_kw: Floats, near: Trial | None = None, errors: Errors | None = None
    ) -> Trial:
        """Solve a split and record it. Without `errors`, those of the `near` trial are kept."""
        errors = errors or (near.errors if near else self.uncertainty.none)
        dp_kw = self.splits.sign * self.splits.clip(move_kw)
        trial = Trial(self.splits.direction, dp_kw, errors, self._flow(dp_kw, errors, near))
        self.lowest = np.minimum(self.lowest, trial.flow.values)
        self.highest = np.maximum(self.highest, trial.flow.values)
        for bound in self._bounds:
            self.worst[bound] = max(self.worst.get(bound, trial), trial, key=bound.peak)
        edges = self.passed(trial)
        for row, band in edges:
            if band.excess(trial)[row] >= band.excess(self.furthest.get((row, band), trial))[row]:
                self.furthest[row, band] = trial
        for bound in self._bounds[:2] if edges else ():
            key = frozenset(edges), bound
            self.straining[key] = max(trial, self.straining.get(key, trial), key=bound.peak)
        return trial

    def passed(self, trial: Trial) -> list[tuple[int, Bound]]:
        """The edges of deadbands that a split passes, each as its row and bound."""
        bands = (bound for bound in self._bounds if not bound.quantity.is_promised)
        return [(int(row), b) for b in bands for row in np.flatnonzero(b.excess(trial) > 0)]

    def peak(self, bound: Bound) -> float:
        """The largest excess over this bound so far."""
        return bound.peak(self.worst[bound])

    def _flow(self, dp_kw: Floats, errors: Errors, near: Trial | None) -> Flow:
        self.count += 1
        # The second attempt starts afresh, so that a poor start is not taken for a collapse.
        for guess_kvar in (near.flow.q_kvar if near else None, None):
            with suppress(ConvergenceError):
                return flow_of(self._plant, self._setpoints, dp_kw, errors, guess_kvar)
        raise NoSolution(dp_kw, errors)
