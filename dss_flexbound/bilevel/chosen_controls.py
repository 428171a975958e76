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
from dss_flexbound.bilevel.lower.working_set import Unsolvable
from dss_flexbound.bilevel.objective import OutOfTime
from dss_flexbound.bilevel.problem import Decision
from dss_flexbound.bilevel.upper.device_limits import narrow
from dss_flexbound.bilevel.upper.multistart import Multistart
from dss_flexbound.bilevel.upper.rounding import whole_steps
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
        bounds = bounds.clip(held - most_steps, held + most_steps)
    if held.any():
        first = Attempt(plant.with_steps(held), setting).run()
    else:
        first = Attempt(plant, setting, reduced, last).run()
    tried = [(first, held)]
    if not (first.has_everything or (bounds[0] == bounds[1]).all()):
        with suppress(OutOfTime, Unsolvable, ConvergenceError):
            ranked = _candidates(first, setting, bounds - held)
            for k, (value_kw, decision) in enumerate(
                ranked[: first.working.effort.step_trials + 1]
            ):
                best_kw = max(attempt.value_kw for attempt, _ in tried)
                is_rival = (
                    k < first.working.effort.step_trials and value_kw > tuning.STEP_RIVAL * best_kw
                )
                if not (is_rival or tried[-1][0].value_kw < 0):
                    break
                change = np.rint(decision.variables[-len(held) :]).astype(int)
                if change.any():
                    start = Decision(decision.setpoints, decision.range_kw)
                    start = (
                        start
                        if decision.shares is None
                        else replace(start, range_kw=start.range_kw / 4)
                    )
                    attempt = Attempt(plant.with_steps(held + change), setting, start=start)
                    tried.append((attempt.run(), held + change))
                if tried[-1][0].has_everything:
                    break
    step_kw = tuning.STEP_COST * max(0.0, *(attempt.value_kw for attempt, _ in tried))
    return max(tried, key=lambda each: each[0].value_kw - step_kw * np.abs(each[1] - held).sum())


def _candidates(attempt: Attempt, setting: Setting, bounds: Ints) -> list[tuple[float, Decision]]:
    """Decisions with whole steps from the attempt's positions, and what each promises."""
    working, problem, objective = attempt.working, attempt.problem, setting.objective
    measured = np.array([attempt.plant.step_effect(k) for k in range(bounds.shape[1])])
    problem.step_effect, problem.step_bounds = effect_under(working.model, measured), 1.0 * bounds
    # A range that one node has closed says nothing of the one that steps will open.
    range_kw, still = objective.fit(tuning.FIRST_SHARE * problem.available_kw), 0 * bounds[0]
    start = Decision(attempt.best.decision.setpoints, range_kw, steps=1.0 * still)
    Multistart(working, objective, None, start).search(setting.deadline)
    if problem.point.options.min_device_share < 1:
        narrow(working, objective, working.decision, setting.deadline)
    return whole_steps(working, objective, still, setting.deadline)
