"""How far errors alone take each watched quantity, with the model's own inverter settings.

A limit that errors alone can break is relaxed to that value. The AC model finds the worst errors,
and OpenDSS measures them.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.splits import SolvedSplits
from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.bilevel.objective import Deadline
from dss_flexbound.bilevel.problem import SIGN, Decision, FollowerIds, Problem
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.powerflow.model import AcModel
from dss_flexbound.powerflow.reduction import ReducedNetwork

_BLENDED = 6
_TRIP_STEPS = 9


@dataclass(frozen=True)
class Risk:
    highest: Floats
    lowest: Floats
    errors: list[tuple[Floats, float]]
    """Those of the resources in kW, and of the sources, that were tried."""


def risk_of(own: Plant, reduced: ReducedNetwork, deadline: Deadline) -> Risk:
    """`own` has the model's own settings. With live controls, what follows their moves counts."""
    point = own.point
    still_kw = 0 * point.resources.p_kw
    problem = Problem(point)
    working = WorkingSet(problem, AcModel(point, reduced), deadline)
    working.update(
        Decision(point.law.present(), np.zeros(2)), replace(tuning.EXACT, slack_share=0.0)
    )
    found, regret = _worst_errors(working)
    kept = np.sort(np.unique(found.move.round(9), axis=0, return_index=True)[1])
    values = found.values[kept].astype(float)
    errors = list(zip(*problem.moves.errors(found.move[kept]), strict=True))
    attainable = working.attainable(found[kept]).move
    differs = not np.allclose(attainable, found.move[kept], rtol=0, atol=1e-9)
    for k, (error_kw, source) in enumerate(errors):
        if k < tuning.REPLAYS or differs:
            deadline.enforce()
            true = own.flow(still_kw, None, error_kw=error_kw, source_error=source).values
            differs |= bool(np.abs(true - values[k]).max() > tuning.ACCURACY_PU)
            values[k] = true
    ends = np.array([values.max(axis=0), values.min(axis=0)]) + SIGN[:, None] * regret
    for error_kw, source in _tripping(own, errors, values):
        deadline.enforce()
        errors.append((error_kw, source))
        with suppress(ConvergenceError):  # The check of any range meets it again.
            after = own.flow(still_kw, None, controls=True, error_kw=error_kw, source_error=source)
            ends = np.array([np.maximum(ends[0], after.values), np.minimum(ends[1], after.values)])
    return Risk(ends[0], ends[1], errors)


def _worst_errors(working: WorkingSet) -> tuple[Followers, Floats]:
    """Solve followers until those past a limit have next to no regret; returns that too."""
    problem, found = working.problem, working.samples[:2]
    target, is_promised = problem.target, problem.monitored.is_promised
    rows, solved = np.arange(len(target)), np.zeros(target.shape, dtype=bool)
    solved[:, 1] = True  # With no range, both directions are the same.
    solve_all = len(target) <= tuning.RISK_BATCHES[-1]
    for batch in (*tuning.RISK_BATCHES, 0):
        splits = SolvedSplits.of(found)
        potential = working.potential(splits, rows) * ~solved
        excess = splits.worst_seen() + potential - target
        wanted = (excess > 0) & ((potential > 3 * tuning.ACCURACY_PU) | solve_all)
        if not is_promised.all() and len(found) == 2:
            # Where a control may move, the voltages that are nearest to their limits matter too.
            tight = np.argsort(-np.where(is_promised[:, None], excess[:, 0], -np.inf), axis=0)
            wanted[tight[:_BLENDED], 0, [0, 1]] = True
        ids = FollowerIds.worst_first(np.where(wanted & ~solved, potential, -np.inf), -1.0)
        if not len(ids) or not batch:
            break
        rows, ids = np.unique(ids.row), ids if solve_all else ids[:: 1 + len(ids) // batch]
        found, solved[ids.at] = Followers.join([found, working.solve(ids)]), True
    return found, potential[:, 0].T / tuning.REGRET_FACTOR


def _tripping(
    own: Plant, errors: list[tuple[Floats, float]], values: Floats
) -> list[tuple[Floats, float]]:
    """Errors that move a control: those that leave its band furthest, and blends with others."""
    monitored, found = own.point.monitored, []
    harm = np.array([values - monitored.upper, monitored.lower - values])
    strain = np.where(~monitored.is_promised, -np.inf, harm)
    tightest = np.argsort(-strain.max(axis=1), axis=1)[:, :_BLENDED]
    partners = {0, *(k for side in range(2) for k in strain[side][:, tightest[side]].argmax(0))}
    for side, row in np.argwhere((harm.max(axis=1) > 0) & ~monitored.is_promised):
        far = int(harm[side, :, row].argmax())
        found.append(errors[far])
        for near, step in product(partners - {far}, range(_TRIP_STEPS)):
            inside, outside = harm[side, [near, far], row]
            # The guard lies a margin inside the band, so the steps are short at first.
            trip = np.clip(-inside / max(outside - inside, 1e-12), 0, 1)
            share = trip + (1 - trip) * (step / _TRIP_STEPS) ** 2
            (kw, source), (far_kw, far_source) = errors[near], errors[far]
            found.append((kw + share * (far_kw - kw), source + share * (far_source - source)))
    return found
