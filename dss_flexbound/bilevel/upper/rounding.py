"""Whole steps for taps and capacitors, from a mixed-integer programme on the leader's rows.

    max   weights·Δrange − PENALTY·t − step_kw·Σ|steps − held|
    s.t.  excess + by_variable·Δvariables + by_range·Δrange ≤ t    for each follower in sight

The steps are integers. The setpoints may move a little too, unless there are very many.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.rows import Rows
from dss_flexbound.bilevel.lower.splits import SolvedSplits
from dss_flexbound.bilevel.lower.working_set import Unsolvable, WorkingSet
from dss_flexbound.bilevel.lp import WarmLp, integer_optimum
from dss_flexbound.bilevel.objective import Deadline, Objective
from dss_flexbound.bilevel.problem import SIGN, Decision
from dss_flexbound.bilevel.upper.leader import Leader
from dss_flexbound.bilevel.upper.local_search import approach, widen
from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.errors import ConvergenceError


@dataclass(frozen=True)
class Candidate:
    """Positions of the controls, and what a local search found there."""

    value_kw: float
    origin: Ints
    """The positions at which the working set's model was built. The decision's steps start here."""
    working: WorkingSet
    decision: Decision
    followers: Followers

    @staticmethod
    def of(working: WorkingSet, origin: Ints, value_kw: float = 0.0) -> "Candidate":
        return Candidate(value_kw, origin, working, working.decision, working.followers)

    @property
    def positions(self) -> Ints:
        assert self.decision.steps is not None
        return self.origin + np.rint(self.decision.steps).astype(int)


class Rounding:
    """Judges each proposal by a local search with its steps fixed.

    A step shifts a value by up to 0.001 pu more or less under a dispatch than without, which can
    be worth a fifth of the range. So with `model_at`, each is judged on a model of its own.
    """

    def __init__(
        self,
        objective: Objective,
        held: Ints,
        bounds: Ints,
        stop: Deadline,
        model_at: Callable[[Ints], WorkingSet] | None = None,
    ) -> None:
        self._objective, self._held, self._bounds = objective, held, bounds
        self._stop, self._model_at = stop, model_at
        self._are_few, self._step_kw = len(held) <= tuning.FEW_CONTROLS, 0.0
        self._is_cheap = self._are_few or model_at is not None
        self._tried: dict[bytes, Candidate] = {}

    def ranked(self, relaxed: list[Candidate], held_kw: float) -> list[Candidate]:
        """From decisions with continuous steps, those with whole steps; the best first.

        `held_kw` is what the present positions give.
        """
        self._step_kw = tuning.STEP_COST * max(relaxed[0].decision.range_kw.sum(), 1e-3)
        for each in relaxed:
            # Where only one proposal can be afforded, it stays next to the continuous steps.
            self._propose(each, tuning.STEP_UNIT if self._is_cheap else 1)
        rounds = tuning.FEW_ROUNDS if self._are_few else relaxed[0].working.effort.rounding_rounds
        best = None
        for _ in range(rounds - 1):
            last, best = best, max(self._tried.values(), key=self._merit, default=None)
            if best is None or best is last or not np.isfinite(best.value_kw):
                break
            if self._has_levelled(best, last, held_kw):
                break
            self._propose(best, tuning.STEP_UNIT, neighbours=self._are_few)
        return sorted(self._tried.values(), key=self._merit, reverse=True)

    def _merit(self, candidate: Candidate) -> float:
        return candidate.value_kw - self._step_kw * self._moved(candidate)

    def _moved(self, candidate: Candidate) -> int:
        return int(np.abs(candidate.positions - self._held).sum())

    def _has_levelled(self, best: Candidate, last: Candidate | None, held_kw: float) -> bool:
        """Whether the last round gained next to nothing, or at first, whether many steps did."""
        if last is None:
            is_level = abs(best.value_kw - held_kw) < tuning.STEP_PROGRESS * best.value_kw
            return is_level and self._are_few and self._moved(best) > tuning.STEP_UNIT
        is_level = best.value_kw - last.value_kw <= tuning.STEP_PROGRESS * best.value_kw
        return is_level and self._moved(best) >= self._moved(last)

    def _propose(self, near: Candidate, reach: float, *, neighbours: bool = False) -> None:
        """Set up the programme around a candidate, and judge its solutions."""
        working, held = near.working, self._held - near.origin
        working.problem.step_bounds = 1.0 * (self._bounds - near.origin)
        if working.decision is not near.decision:
            working.jump_to(near.decision, near.followers)
            approach(working, near.decision, survey=False)
        rows = _rows_in_sight(working)
        proposals = [
            near.origin + _proposal(working, self._objective, each, held, self._step_kw, reach)
            for each in [_with_chords(working, rows), rows][: 1 + self._is_cheap]
        ]
        if neighbours:
            proposals += list(near.positions + _small_moves(working.problem.step_effect))
        for positions in np.clip(proposals, *self._bounds):
            if positions.tobytes() not in self._tried and not self._stop.passed:
                self._tried[positions.tobytes()] = self._judged(positions, near)

    def _judged(self, positions: Ints, near: Candidate) -> Candidate:
        working, origin = near.working, near.origin
        with suppress(Unsolvable, ConvergenceError):
            if self._model_at:
                working, origin = self._model_at(positions), positions
            start = replace(near.decision, steps=(steps := 1.0 * (positions - origin)))
            if self._model_at:  # From below, cautious estimates can stop so short a search early.
                most_kw = working.problem.headroom_under(start).sum(axis=1)
                range_kw = np.minimum(tuning.STEP_BEYOND * start.range_kw, most_kw)
                start = replace(start, range_kw=self._objective.fit(range_kw))
            working.problem.step_bounds = np.array([steps, steps])
            approach(working, start, survey=True)
            radius, growth = (0.4, 4.0) if self._model_at else (0.15, 1.4)
            problem, objective = working.problem, self._objective
            leader = Leader(problem, objective, radius, WarmLp(), growth=growth, like=start)
            value_kw = widen(working, leader, *working.effort.step_search, self._stop)
            return Candidate.of(working, origin, value_kw)
        failed = replace(near.decision, steps=1.0 * (positions - near.origin))
        return replace(near, value_kw=-np.inf, decision=failed)


def _small_moves(effect: Floats) -> Ints:
    """One step of one control; and one up with one down, of two that move the same nodes."""
    eye, size = np.eye(len(effect), dtype=int), np.linalg.norm(effect, axis=1)
    alike = effect @ effect.T > tuning.ALIKE_STEPS * np.outer(size, size)
    up, down = np.nonzero(alike & (eye == 0))
    return np.concatenate([eye, -eye, eye[up] - eye[down]])


def _with_chords(working: WorkingSet, rows: Rows) -> Rows:
    """A follower's slope understates what a much narrower range sheds; its chord does not."""
    value = rows.excess + working.problem.target[rows.ids.at]
    swing = value - SIGN[rows.ids.bound] * working.idle[rows.ids.row]
    chord = swing / working.decision.range_kw[rows.ids.direction].clip(1e-3)
    return replace(rows, by_range=np.maximum(rows.by_range, chord))


def _proposal(
    working: WorkingSet, objective: Objective, rows: Rows, held: Ints, step_kw: float, reach: float
) -> Ints:
    """The steps that solve the programme, within about `reach` of the present ones."""
    problem, here, law = working.problem, working.decision, working.problem.point.law
    count, unit_kw = len(held), max(problem.available_kw.sum(), 1e-9) / 100
    steps, eye = here.variables[-count:], np.eye(count)
    free = np.flatnonzero(law.upper > law.lower)
    free = free[: len(free) * (len(free) <= tuning.MOST_ROUNDED_SETPOINTS)]
    span = (law.upper - law.lower)[free]

    # The columns are the steps, their distances from `held`, the range, t, and setpoints' moves.
    by_step = rows.by_variable[:, -count:]
    by_range = rows.by_range[:, None] * (rows.ids.direction[:, None] == np.arange(2))
    by_setpoint, by_t = rows.by_variable[:, free] * span, np.full(len(rows), -1e-3)
    followers = np.column_stack([by_step, 0 * by_step, by_range * unit_kw, by_t, by_setpoint])
    slack = by_step @ steps + by_range @ here.range_kw - rows.excess
    rest = np.zeros((count, 3 + len(free)))
    ray = np.zeros(2) if objective.ray is None else objective.ray[::-1] * [1, -1]
    across = np.r_[np.zeros(2 * count), ray, 0, 0 * span]
    matrix = np.vstack(
        [1e3 * followers, np.block([[eye, -eye, rest], [-eye, -eye, rest]]), across, -across]
    )

    near = problem.step_bounds.clip(np.floor(steps + 0.5 - reach), np.ceil(steps - 0.5 + reach))
    deliverable_kw = problem.headroom_under(here).sum(axis=1)
    most_kw = np.minimum(deliverable_kw, 1.5 * here.range_kw + 0.1 * here.range_kw.sum())
    moves = (np.array([law.lower, law.upper]) - here.setpoints)[:, free] / span
    moves = moves.clip(-tuning.ROUNDING_RADIUS, tuning.ROUNDING_RADIUS)
    lower = np.r_[near[0], np.zeros(count + 3), moves[0]]
    upper = np.r_[near[1], np.full(count, np.inf), most_kw / unit_kw, np.inf, moves[1]]
    value = np.r_[
        np.zeros(count),
        np.full(count, -step_kw / unit_kw),
        objective.weights,
        -tuning.PENALTY,
        0 * span,
    ]
    x = integer_optimum(value, lower, upper, matrix, np.r_[1e3 * slack, held, -held, 0, 0], count)
    return np.rint(steps if x is None else x[:count]).astype(int)


def _rows_in_sight(working: WorkingSet) -> Rows:
    """The solved rows, and the tightest estimate for each way in which steps can move a row.

    Estimates are made for all rows, as steps also move those that no dispatch does.
    """
    splits = SolvedSplits.of(working.samples, working.followers)
    working.estimate(splits, np.arange(len(working.idle)), tuning.STEP_SIGHT_PU)
    rows = working.screen.rows[~working.screen.rows.ids.among(working.followers.ids)]
    rows = rows[np.argsort(-rows.excess)]
    by_step = rows.by_variable[:, -working.problem.step_effect.shape[0] :]
    steepness = np.log2(rows.by_range + 1e-12)
    kind = np.c_[(by_step / tuning.NEAR_PU).round() + 0.0, rows.ids.direction, steepness.round()]
    return Rows.join([working.rows, rows[np.unique(kind, axis=0, return_index=True)[1]]])
