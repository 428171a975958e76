"""The local search: sequential linear programming, with the followers solved after each step."""

import logging
from collections import Counter
from dataclasses import replace

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.working_set import Unsolvable, WorkingSet
from dss_flexbound.bilevel.objective import Deadline
from dss_flexbound.bilevel.problem import Decision, FollowerIds
from dss_flexbound.bilevel.upper.leader import Leader, Step

_log = logging.getLogger(__name__)


def approach(
    working: WorkingSet, decision: Decision, survey: bool, wanted: FollowerIds | None = None
) -> None:
    """Move to `decision`, or as far towards it as the power flow can be solved."""
    known = working.decision.setpoints
    for _ in range(tuning.MOST_RETREATS):
        try:
            working.update(decision, tuning.ROUGH)
            return working.add_violated(survey, wanted)
        except Unsolvable as error:
            working.problem.collapses.update(error.directions)
        setpoints = (decision.setpoints + known) / 2
        decision = replace(decision, setpoints=setpoints, range_kw=decision.range_kw * 0.6)
    raise Unsolvable


def widen(
    working: WorkingSet,
    leader: Leader,
    steps: int,
    tolerance: float,
    stop: Deadline | None = None,
    rival_kw: float = 0.0,
) -> float:
    """Take up to so many steps, until the next promises less than the share `tolerance`.

    It gives up once the steps that are left would not reach `rival_kw` at the pace of the next.
    Returns the objective, less what it would cost to bring all followers back to their targets.
    """
    available_kw, objective = working.problem.available_kw, leader.objective
    whole_kw, unused = objective.fit(available_kw), _Unused()
    values: list[float] = []
    promised, survey_due, finishing = 0.0, 0.0, False
    growth = np.full(2, leader.growth)
    best: tuple[float, Decision] | None = None
    while True:
        here = working.decision
        most_kw = np.minimum(growth * here.range_kw + 0.005 * available_kw, available_kw)
        step = leader.step(here, working.rows, working.estimates, most_kw)
        value = objective.value(here.range_kw) - step.loss_kw
        hope = objective.value(step.decision.range_kw)
        values.append(value)
        _log.debug(
            "step: %s kW, %d followers, %d bind, excess %.1e pu, value %.1f kW",
            *(here.range_kw, len(working.followers), len(step.binding)),
            *(working.worst_excess, value),
        )
        # A side that has all that is available should not make the other's gains look small.
        full_kw = objective.value(available_kw * (here.range_kw >= available_kw))
        small = tolerance * max(hope - full_kw, hope / 5) + 1e-6 * available_kw.sum()
        # While steps keep their promise, a small gain may only mean that they are too short.
        trusted = len(values) < 3 or step.loss_kw <= tuning.GOOD_STEP * promised
        feasible = step.shortfall_pu <= tuning.ACCURACY_PU
        done = feasible and hope - value <= small / (4 if trusted else 1)
        stalled = len(values) > 4 and max(values[-3:]) - max(values[:-3]) <= 2 * small
        done |= (stalled or finishing) and hope - value <= max(3 * small, 0.01 * hope)
        done &= step.loss_kw <= max(3 * small, 0.005 * hope)
        if np.allclose(here.range_kw, whole_kw) and hope >= objective.value(whole_kw):
            done = working.worst_excess <= tuning.ACCURACY_PU
        if working.model.is_large and len(values) == steps < tuning.MOST_FAST_STEPS:
            steps += hope > tuning.FAST_GAIN * max(values) > 0
        # It ends only on a step that has seen a survey.
        if len(values) > steps or (done and not survey_due) or (stop and stop.passed):
            if not best or best[0] <= (1 + tuning.POOR_END) * value or (stop and stop.passed):
                return value
            # It is judged again, with the followers that have come to light since, and may lose.
            approach(working, best[1], survey=True)
            best, steps = (value, here) if steps else None, 0
            continue
        if step.loss_kw < tuning.POOR_END * value and value > (best[0] if best else 0):
            best = value, here
        if feasible and value + (hope - value) * (steps + 1 - len(values)) < rival_kw:
            return value
        if len(values) > 1:
            if not feasible or step.loss_kw <= tuning.GOOD_STEP * promised:
                leader.scale_radius(1.5)
            elif step.loss_kw > tuning.POOR_STEP * promised:
                leader.scale_radius(0.75)
        if working.model.is_large:  # A side that nothing holds back grows ever faster.
            growth = np.where(step.decision.range_kw >= most_kw, 1.5 * growth, leader.growth)
        unused.drop(working, step)
        stride = np.abs(step.decision.range_kw - here.range_kw).sum() / (here.range_kw.sum() + 1e-9)
        survey_due += 1 / tuning.SURVEY_EVERY + 2 * stride
        if here.steps is not None and step.decision.steps is not None:
            # A tap moves every node behind it.
            survey_due += 2 * np.abs(step.decision.steps - here.steps).max()
        if done or len(values) == steps or survey_due >= 1:
            survey_due = 0.0
        approach(working, step.decision, not survey_due, step.binding)
        promised, finishing = hope - value, done


def fit_setpoints(working: WorkingSet, leader: Leader, steps: int) -> None:
    """Hold a range that is too wide, and move the setpoints to bring the worst excess down.

    A follower's first kilowatts hurt most, so a search from a narrow range sees a steep slope
    and stops. From here it sees what lies beyond.
    """
    unused = _Unused()
    for number in range(steps):
        if working.worst_excess <= 2 * tuning.NEAR_PU:
            return
        step = leader.step(working.decision, working.rows, working.screen.rows, None)
        unused.drop(working, step)
        approach(working, step.decision, number % 2 == 1, step.binding)


class _Unused:
    """Drops followers that have ceased to bind. It waits longer with those that once did."""

    def __init__(self) -> None:
        self._steps_unused: Counter[int] = Counter()
        self._steps_used: Counter[int] = Counter()
        self._dropped: set[int] = set()

    def drop(self, working: WorkingSet, step: Step) -> None:
        ids, stays = working.followers.ids, []
        columns = ids.number.tolist(), ids.among(step.binding).tolist(), working.excess.tolist()
        for number, binds, excess in zip(*columns, strict=True):
            self._steps_unused[number] = 0 if binds else self._steps_unused[number] + 1
            self._steps_used[number] += binds + 2 * (excess > 0 and number in self._dropped)
            patience = min(self._steps_used[number], tuning.MOST_PATIENCE)
            stays.append(self._steps_unused[number] <= patience + (excess > -tuning.NEAR_PU))
            if not stays[-1]:
                self._dropped.add(number)
                del self._steps_unused[number]
        working.keep(np.array(stays, dtype=bool))
