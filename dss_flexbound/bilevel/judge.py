"""The AC check of an offer that was found some other way. It changes nothing."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from dss_flexbound.bilevel.check.repair import passes
from dss_flexbound.bilevel.goal import Deadline, Goal
from dss_flexbound.bilevel.lower.working_set import Adversary, Unsolvable
from dss_flexbound.bilevel.outcome import Standing, result_of
from dss_flexbound.bilevel.problem import ACCURACY_PU, Offer, Problem
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.core.results.result import Result
from dss_flexbound.powerflow.model import AcModel

_MOST_CORRECTIONS = 8


def judge(
    plant: Plant, setpoints: Floats, budgets_kw: Floats, bound_kw: float | None = None
) -> Result:
    """`budgets_kw` is Δp+ and −Δp−. The status is `unverified` unless the check passes."""
    offer = Offer(np.asarray(setpoints, dtype=float), np.maximum(budgets_kw, 0.0))
    problem = Problem(plant.point, margin_pu=0.0)
    with threadpool_limits(1):
        adversary = Adversary(problem, AcModel(plant.point))
        deliverable = Offer(offer.setpoints, np.minimum(offer.budgets_kw, problem.available_kw))
        passed = False
        with suppress(Unsolvable, ConvergenceError):
            for _ in range(_MOST_CORRECTIONS):
                passed = passes(adversary, plant, deliverable)
                if passed or adversary.worst_excess > ACCURACY_PU:
                    break
            if not passed:
                adversary.recruit(survey=True)
    found = Standing.of(adversary, "secure" if passed else "unverified")
    standing = replace(found, offer=offer)
    return result_of(standing, plant, Goal.of(plant.point.options), bound_kw, Deadline())
