"""The AC check of a decision that was found some other way. It changes nothing."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.check.guards import passes
from dss_flexbound.bilevel.check.outcome import Outcome, result_of
from dss_flexbound.bilevel.lower.working_set import Unsolvable, WorkingSet
from dss_flexbound.bilevel.objective import Deadline, Objective
from dss_flexbound.bilevel.problem import Decision, Problem
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.core.results.result import Result
from dss_flexbound.powerflow.model import AcModel

_MOST_CORRECTIONS = 8


def judge(
    plant: Plant, setpoints: Floats, range_kw: Floats, bound_kw: float | None = None
) -> Result:
    """`range_kw` is Δp+ and −Δp−. The status is `unverified` unless the check passes."""
    decision = Decision(np.asarray(setpoints, dtype=float), np.maximum(range_kw, 0.0))
    problem, no_limit = Problem(plant.point, margin_pu=0.0), Deadline()
    with threadpool_limits(1):
        working = WorkingSet(problem, AcModel(plant.point))
        deliverable = Decision(
            decision.setpoints, np.minimum(decision.range_kw, problem.available_kw)
        )
        passed = False
        with suppress(Unsolvable, ConvergenceError):
            for _ in range(_MOST_CORRECTIONS):
                passed = passes(working, plant, deliverable)
                if passed or working.worst_excess > tuning.ACCURACY_PU:
                    break
            if not passed:
                working.add_violated(survey=True)
    found = Outcome.of(working, "secure" if passed else "unverified")
    # Without bands, nothing is known of the splits that only just move a control.
    outcome = replace(
        found, decision=decision, holds_after_controls=passed and not plant.point.controls
    )
    return result_of(outcome, Objective.of(plant.point.options), bound_kw, no_limit)
