"""Whole steps for taps and capacitors, from a mixed-integer programme on the leader's rows.

    max   weights·Δrange − PENALTY·t − step_kw·Σ|steps − held|
    s.t.  excess + by_variable·Δvariables + by_range·Δrange ≤ t    for each follower in sight

The steps are integers. The setpoints may move a little too, unless there are very many.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.rows import Rows
from dss_flexbound.bilevel.lower.splits import SolvedSplits
from dss_flexbound.bilevel.lower.working_set import Unsolvable, WorkingSet
from dss_flexbound.bilevel.objective import Deadline, Objective
from dss_flexbound.bilevel.problem import SIGN, Decision
from dss_flexbound.bilevel.upper.leader import Leader
from dss_flexbound.bilevel.upper.local_search import approach, widen
from dss_flexbound.bilevel.upper.lp import WarmLp, integer_optimum
from dss_flexbound.core.arrays import Ints


def whole_steps(
    working: WorkingSet, objective: Objective, held: Ints, stop: Deadline
) -> list[tuple[float, Decision]]:
    """From the working set's relaxed decision, those with whole steps and their values; best first.

    Each proposal is judged by a local search with its steps fixed, and the programme is then set up
    again around the best. Where controls are few, each single step from the best is tried too.
    """
    problem, effort = working.problem, working.effort
    bounds, step_kw = (
        problem.step_bounds,
        tuning.STEP_COST * max(working.decision.range_kw.sum(), 1e-3),
    )
    tried: dict[bytes, tuple[float, Decision, Followers]] = {}

    def judge(steps: Ints, near: Decision) -> None:
        if steps.tobytes() in tried or stop.passed:
            return
        problem.step_bounds, value_kw = np.array([steps, steps]), -np.inf
        with suppress(Unsolvable):
            approach(working, start := replace(near, steps=1.0 * steps), survey=True)
            leader = Leader(problem, objective, 0.15, WarmLp(), like=start)
            value_kw = widen(working, leader, *effort.step_search, stop)
        value_kw -= step_kw * np.abs(steps - held).sum()
        problem.step_bounds = bounds
        tried[steps.tobytes()] = value_kw, working.decision, working.followers

    best = working.decision
    are_few = len(held) <= tuning.FEW_CONTROLS
    for number in range(tuning.FEW_ROUNDS if are_few else effort.rounding_rounds):
        # Of many controls, round first, and only then see which steps can be spared.
        rows, reach = _rows_in_sight(working), tuning.STEP_UNIT if are_few or number else 1
        proposals = [
            _proposal(working, objective, each, held, step_kw, reach)
            for each in [_with_chords(working, rows), rows][: 1 + are_few]
        ]
        if tried and are_few:
            single = np.r_[np.eye(len(held), dtype=int), -np.eye(len(held), dtype=int)]
            proposals += list(
                (np.rint(best.variables[-len(held) :]) + single).clip(*bounds).astype(int)
            )
        for steps in proposals:
            judge(steps, best)
        leading = max(tried.values(), key=lambda each: each[0], default=None)
        if not leading or (leading[1] is best and reach > 1):
            break
        _, best, followers = leading
        working.jump_to(best, followers)
        approach(working, best, survey=False)
    return sorted((each[:2] for each in tried.values()), key=lambda each: -each[0])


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
