"""Device limits in stages, so that a smaller least share does not give a narrower range.

The least share falls by quarters until it reaches the user's. A stage depends only on those before
it, and keeps their best checked range. So a solve repeats the whole solve for each larger quarter,
and cannot end below it. A large feeder has only the last stage.

Each stage first solves the ordinary problem in which all devices keep just that share. It then
lets the leader choose the shares, from the best decision so far and from an envelope.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.check.outcome import Outcome
from dss_flexbound.bilevel.lower.working_set import Unsolvable, WorkingSet
from dss_flexbound.bilevel.objective import Deadline, Objective
from dss_flexbound.bilevel.problem import Problem
from dss_flexbound.bilevel.upper.device_limits import search_shares, with_shares
from dss_flexbound.bilevel.upper.leader import Leader
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.core.model.reactive import ReactiveLaw

_STAGES = (0.75, 0.5, 0.25)
_AS_WIDE = 0.999
"""A range with chosen shares replaces one that narrows all devices, if it has this much of it."""


class _Attempt(Protocol):
    plant: Plant
    working: WorkingSet
    best: Outcome

    @property
    def value_kw(self) -> float: ...
    @property
    def has_everything(self) -> bool: ...
    def run(self) -> "_Attempt": ...


def narrow_in_stages(
    attempt: _Attempt,
    attempt_on: Callable[[Plant], _Attempt],
    secure: Callable[[Leader, float], None],
    objective: Objective,
    stop: Deadline,
) -> None:
    """Improve `attempt.best`, which has no device limits yet.

    `secure` checks the working set's decision, and takes it if it beats the best by a factor.
    """
    working, problem, plain = attempt.working, attempt.working.problem, attempt.best
    options = problem.point.options
    # Without a checked range the solver falls back on the model's settings, unless those fail too.
    if not (plain.passed or (options.strict and problem.point.monitored.already_out())):
        return
    least = options.min_device_share
    stages = [each for each in _STAGES if each > least and not working.model.is_large]
    for share in (*stages, least):
        if attempt.has_everything or stop.passed:
            return
        gain, to_beat_kw = tuning.NARROWING_GAIN, tuning.NARROWING_GAIN * attempt.value_kw
        if share and objective.value(objective.fit(share * problem.available_kw)) > to_beat_kw:
            with suppress(Unsolvable, ConvergenceError):
                uniform = attempt_on(_all_narrowed(attempt.plant, problem, share)).run()
                if uniform.value_kw > to_beat_kw:
                    shares = np.where(problem.headroom_kw > 0, share, 1.0)
                    decision = replace(uniform.best.decision, shares=shares)
                    attempt.best = replace(uniform.best, decision=decision, problem=problem)
                    gain = _AS_WIDE
        starts = [] if attempt.best is plain else [attempt.best.decision]
        fresh = with_shares(problem, objective, plain.decision, share)
        if plain.passed and (not starts or np.any(fresh.shares != 1)):
            starts.append(fresh)
        for start in starts:
            before = attempt.best
            try:
                leader, hoped_kw = search_shares(working, objective, start, share, stop)
                if hoped_kw > gain * attempt.value_kw:
                    secure(leader, gain)
            except Unsolvable:
                working.start_over()
            gain = gain if attempt.best is before else tuning.NARROWING_GAIN


def _all_narrowed(plant: Plant, problem: Problem, share: float) -> Plant:
    """The plant as if a resource table left each device this share of its room."""
    point, resources = plant.point, problem.resources_under(share)
    options = point.options.model_copy(update={"min_device_share": 1.0})
    law = ReactiveLaw(resources, point.inverters, options)
    twin: Any = copy(plant)
    twin.point = replace(point, options=options, resources=resources, law=law)
    narrowed: Plant = twin
    return narrowed
