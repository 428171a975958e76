"""The leader chooses taps and capacitors too: relax, round, and solve again at the new positions.

While the search takes the steps to be continuous, each shifts the monitored values by a constant.
A mixed-integer programme then makes them whole. OpenDSS solves the feeder at those positions, and
an ordinary attempt finds and checks the range there.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.attempt import Attempt, Setting
from dss_flexbound.bilevel.lower.control_logic import effect_under
from dss_flexbound.bilevel.lower.working_set import Unsolvable, WorkingSet
from dss_flexbound.bilevel.lp import WarmLp
from dss_flexbound.bilevel.objective import OutOfTime
from dss_flexbound.bilevel.problem import Decision
from dss_flexbound.bilevel.upper.device_limits import narrow
from dss_flexbound.bilevel.upper.leader import Leader
from dss_flexbound.bilevel.upper.local_search import approach, widen
from dss_flexbound.bilevel.upper.multistart import Multistart
from dss_flexbound.bilevel.upper.rounding import Candidate, Rounding
from dss_flexbound.bilevel.upper.warm_start import WarmStart
from dss_flexbound.core.arrays import Ints
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.powerflow.reduction import ReducedNetwork


def with_chosen_controls(
    plant: Plant, setting: Setting, reduced: ReducedNetwork, last: WarmStart | None
) -> tuple[Attempt, Ints]:
    """The best attempt, and its steps from the model's own operating point."""
    controls, most = plant.point.controls, plant.point.options.max_tap_steps
    held = np.array([each.held for each in controls], dtype=int)
    bounds = np.array([(each.lowest, each.highest) for each in controls]).T
    if most is not None:
        most_steps = np.array([most if each.tap_step else np.inf for each in controls])
        bounds = bounds.clip(held - most_steps, held + most_steps).astype(int)
    if held.any():
        first = Attempt(plant.with_steps(held), setting).run()
    else:
        first = Attempt(plant, setting, reduced, last).run()
    tried = [(first, held)]
    if not (first.has_everything or (bounds[0] == bounds[1]).all()):
        with suppress(OutOfTime, Unsolvable, ConvergenceError):
            ranked = _candidates(plant, first, setting, held, bounds)
            for k, each in enumerate(ranked[: tuning.STEP_TRIALS]):
                latest, best_kw = tried[-1][0], max(attempt.value_kw for attempt, _ in tried)
                gain = each.value_kw / max(best_kw, 1e-9)
                # A short search may promise far too little, so the first is tried even then.
                is_known = k > 0 or gain > 1 - tuning.STEP_PROGRESS
                if is_known and latest.best.passed and gain <= tuning.STEP_RIVAL:
                    break
                if (each.positions != held).any():
                    start = replace(each.decision, steps=None)
                    attempt = Attempt(plant.with_steps(each.positions), setting, start=start)
                    tried.append((attempt.run(), each.positions))
                    if attempt.has_everything:
                        break
    step_kw = tuning.STEP_COST * max(0.0, *(attempt.value_kw for attempt, _ in tried))
    return max(tried, key=lambda each: each[0].value_kw - step_kw * np.abs(each[1] - held).sum())


def _candidates(
    plant: Plant, first: Attempt, setting: Setting, held: Ints, bounds: Ints
) -> list[Candidate]:
    """Positions that promise a wide range; the best first."""
    objective, stop = setting.objective, setting.deadline
    working = _with_free_steps(first, bounds - held)
    # A range that one node has closed says nothing of the one that steps will open.
    least_kw = objective.fit(tuning.FIRST_SHARE * first.problem.available_kw)
    start = Decision(first.best.decision.setpoints, least_kw, steps=0.0 * held)
    if len(held) <= tuning.FEW_CONTROLS or not working.model.is_large:

        def model_at(positions: Ints) -> WorkingSet:
            moved = Attempt(plant.with_steps(positions), setting).working
            moved.problem.step_effect = working.problem.step_effect
            return moved

        exact = None if working.model.is_large else model_at
        relaxed = _relaxed_optima(working, setting, start, held)
        return Rounding(objective, held, bounds, stop, exact).ranked(relaxed, first.value_kw)
    if first.value_kw > objective.value(least_kw) / 10:
        start = replace(first.best.decision, steps=start.steps)
    _relax(working, setting, start)
    # Steps do not quite add up, least of all a large capacitor's. So start anew from near the end.
    origin = Candidate.of(working, held).positions
    start = replace(working.decision, steps=start.steps)
    bounds = np.where([each.tap_step for each in plant.point.controls], bounds, origin)
    working = _with_free_steps(Attempt(plant.with_steps(origin), setting), bounds - origin)
    _relax(working, setting, start)
    relaxed = [Candidate.of(working, origin)]
    return Rounding(objective, held, bounds, stop).ranked(relaxed, first.value_kw)


def _with_free_steps(attempt: Attempt, bounds: Ints) -> WorkingSet:
    measured = np.array([attempt.plant.step_effect(k) for k in range(bounds.shape[1])])
    attempt.problem.step_effect = effect_under(attempt.working.model, measured)
    attempt.problem.step_bounds = 1.0 * bounds
    return attempt.working


def _relaxed_optima(
    working: WorkingSet, setting: Setting, start: Decision, held: Ints
) -> list[Candidate]:
    """The best decision with continuous steps, and its rivals that lie elsewhere."""
    multistart = Multistart(working, setting.objective, None, start)
    found: list[Candidate] = []
    multistart.search(setting.deadline)
    for each in multistart.warm_start().optima[: 1 if working.model.is_large else None]:
        if found:
            working.jump_to(each.decision, each.followers)
            approach(working, each.decision, survey=True)
        _narrow_too(working, setting)
        found.append(Candidate.of(working, held))
    return found


def _relax(working: WorkingSet, setting: Setting, start: Decision) -> None:
    """A local search in which the steps are continuous."""
    approach(working, start, survey=True)
    problem, objective = working.problem, setting.objective
    leader = Leader(problem, objective, tuning.STEP_RADIUS, WarmLp(), growth=2.0, like=start)
    widen(working, leader, *working.effort.relaxed_search, setting.deadline)
    _narrow_too(working, setting)


def _narrow_too(working: WorkingSet, setting: Setting) -> None:
    if working.problem.point.options.min_device_share < 1 and working.decision.shares is None:
        narrow(working, setting.objective, working.decision, setting.deadline)
