"""The splits that have been tried in OpenDSS, and the worst of them for each limit."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from dss_flexbound.core.arrays import Bools, Floats
from dss_flexbound.core.model.direction import DIRECTIONS, Direction
from dss_flexbound.core.model.monitored import TOLERANCE_PU, Monitored, Quantity
from dss_flexbound.opendss.notes import note
from dss_flexbound.verifier.claim import Splits
from dss_flexbound.verifier.tuning import STILL_PU
from dss_flexbound.verifier.uncertainty_set import Errors, UncertaintySet
from dss_flexbound.verifier.walk import Step, Trial, Walk, direction_of

OUTWARD = np.array([[1.0], [-1.0]])
"""By edge: upper, lower. Multiplied by this, every limit is an upper one."""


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

    def among(self, rows: Bools) -> "Bound":
        """For these rows alone, unless that leaves none."""
        has_limit = np.isfinite(self.limit)
        if rows[has_limit].all() or not rows[has_limit].any():
            return self
        return replace(self, limit=np.where(rows, self.limit, self.sign * np.inf))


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


class Tried(ABC):
    """Solves steps within one convex set, and keeps those that take each row highest and lowest."""

    uncertainty: UncertaintySet
    middle: Step
    """No dispatch, or the centre of a box."""
    directions: tuple[Direction, ...] = DIRECTIONS

    def __init__(self, walk: Walk) -> None:
        self.walk, self.count = walk, 0
        self.unfinished: dict[str, None] = {}
        """What was still being searched for when a stage ran out of power flows."""
        self.doubts: list[list[Step]] = []
        """Sequences that fell short of a second solution which would break a limit."""
        self.reached = np.full((2, len(walk.plant.point.monitored.names)), -np.inf)
        """(upper or lower edge, row). The lowest values are negated."""
        self.leaders = np.full(self.reached.shape, None)
        self._own_reach = self.reached.copy()

    @abstractmethod
    def corner(self, by_kw: Floats, by_source: float) -> Step:
        """The step that raises a value with these slopes most."""

    def solve(self, step: Step, near: Trial | None = None) -> Trial:
        """Raises `NoSolution`."""
        self.count += 1
        direction = self.directions[0] if len(self.directions) == 1 else direction_of(step)
        return self.record(self.walk.solve(step, direction, near))

    def record(self, trial: Trial) -> Trial:
        values = OUTWARD * trial.flow.values
        further = values > self.reached
        self.reached[further], self.leaders[further] = values[further], trial
        self._own_reach = np.maximum(self._own_reach, values / (1 + trial.errors.source))
        return trial

    @property
    def swing(self) -> Floats:
        """How far each row has been seen to move, other than along with the source."""
        return self._own_reach.sum(axis=0)

    @property
    def moving(self) -> Bools:
        """The rest, such as nodes at a stiff source, must not draw the search to themselves."""
        return self.swing > STILL_PU

    def excess(self, bound: Bound) -> Floats:
        """How far each row has been past its limit."""
        return self.reached[int(bound.sign < 0)] - bound.sign * bound.limit

    def leader(self, bound: Bound) -> tuple[int, Trial]:
        """The row that has been furthest past its limit, and the trial that took it there."""
        row = int(self.excess(bound).argmax())
        return row, self.leaders[int(bound.sign < 0), row]


def stands(sets: Sequence[Tried], bounds: Sequence[Bound]) -> bool:
    """Whether no step so far breaks one of these bounds."""
    return all(
        each.excess(bound).max() <= TOLERANCE_PU
        for each in sets
        for bound in bounds
        if {*bound.directions} & {*each.directions}
    )


def set_of(step: Step, sets: Sequence[Tried]) -> Tried:
    """The one that a step of any of them belongs to."""
    return next(each for each in sets if direction_of(step) in each.directions)


def notes_on(sets: Sequence[Tried]) -> list[str]:
    """What the user must know about the search itself."""
    cycling = list({name: None for each in sets for name in each.walk.cycling})
    unfinished = list({aim: None for each in sets for aim in each.unfinished})
    return [
        *note("OpenDSS cycles where these jump, so both sides of the jump were judged", cycling),
        *note("The search ran out of power flows, and may have missed", unfinished),
    ]


class Trials(Tried):
    """The splits of one direction. Every solution is compared with every bound."""

    def __init__(self, walk: Walk, splits: Splits, bounds: list[Bound]) -> None:
        super().__init__(walk)
        self.splits, self.directions, self._bounds = splits, (splits.direction,), [*bounds]
        self.uncertainty = UncertaintySet(walk.plant.point)
        self.middle = Step(0 * splits.room_kw, self.uncertainty.none)
        self.worst: dict[Bound, Trial] = {}
        self.furthest: dict[tuple[int, Bound], Trial] = {}
        """For each edge of a deadband, the split that passes it furthest."""
        self.straining: dict[tuple[frozenset[tuple[int, Bound]], Bound], Trial] = {}
        """For each set of edges that one split passes, the worst for each voltage bound."""

    def corner(self, by_kw: Floats, by_source: float) -> Step:
        sign, uncertainty = self.splits.sign, self.uncertainty
        errors = uncertainty.worst(by_kw, by_source) if uncertainty.exists else uncertainty.none
        return Step(sign * self.splits.greedy(sign * by_kw), errors)

    def watch(self, bound: Bound) -> None:
        """Keep the worst split for one more bound."""
        if bound not in self._bounds:
            self._bounds.append(bound)
            self.worst[bound] = self.leader(bound)[1]

    def run(
        self, move_kw: Floats, near: Trial | None = None, errors: Errors | None = None
    ) -> Trial:
        """Solve a split and record it. Without `errors`, those of the `near` trial are kept."""
        errors = errors or (near.errors if near else self.uncertainty.none)
        return self.solve(Step(self.splits.sign * self.splits.clip(move_kw), errors), near)

    def record(self, trial: Trial) -> Trial:
        super().record(trial)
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
