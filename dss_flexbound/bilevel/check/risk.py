"""How far errors alone take each watched quantity, with the model's own inverter settings.

A limit that errors alone can break is relaxed to that value. The AC model finds the worst errors,
and OpenDSS measures them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.check.jumps import dispatches_of, overshoot_of
from dss_flexbound.bilevel.check.risk_after_steps import after_steps
from dss_flexbound.bilevel.lower.control_logic import ControlLogic
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.moves import Changes
from dss_flexbound.bilevel.lower.splits import SolvedSplits
from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.bilevel.objective import Deadline
from dss_flexbound.bilevel.problem import SIGN, Decision, FollowerIds, Problem
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.powerflow.discontinuities import LEAST_OVERSHOOT_PU
from dss_flexbound.powerflow.model import AcModel
from dss_flexbound.powerflow.reduction import ReducedNetwork
from dss_flexbound.powerflow.second_solutions import SecondSolutions


@dataclass(frozen=True)
class Risk:
    highest: Floats
    lowest: Floats
    errors: list[tuple[Floats, float]]
    """Those of the resources in kW, and of the sources, that were tried."""
    changes: Changes
    """What they do in the AC model."""


def risk_of(own: Plant, reduced: ReducedNetwork, logic: ControlLogic, deadline: Deadline) -> Risk:
    """`own` has the model's own settings. With live controls, what follows their moves counts."""
    point = own.point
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
        if k < 2 * tuning.REPLAYS or differs:
            deadline.enforce()
            for _ in range(2):  # OpenDSS stops once magnitudes rest, though angles may not yet.
                true = _under_errors(own, error_kw, source)
            differs |= bool(np.abs(true - values[k]).max() > tuning.ACCURACY_PU)
            values[k] = true
    ends = np.array([values.max(axis=0), values.min(axis=0)]) + SIGN[:, None] * regret
    for after in _second_solutions(own, working, found[kept]):
        ends = _including(ends, after)
    if point.options.controls == "live" and len(logic.rows):
        for move, after in after_steps(own, working, logic, found[kept]):
            errors += zip(*problem.moves.errors(move[None]), strict=True)
            ends = _including(ends, after)
    return Risk(
        ends[0], ends[1], errors, problem.moves.change(found.move[kept], np.ones(len(kept)))
    )


def _under_errors(own: Plant, error_kw: Floats, source: float) -> Floats:
    """The plant keeps OpenDSS's own volt-watt from acting, so it follows that curve itself."""
    law = own.point.law
    setpoints = law.present() if law.watt.given.any() else None
    return own.flow(0 * error_kw, setpoints, error_kw=error_kw, source_error=source).values


def _including(ends: Floats, values: Floats) -> Floats:
    return np.array([np.maximum(ends[0], values), np.minimum(ends[1], values)])


def _second_solutions(own: Plant, working: WorkingSet, found: Followers) -> Iterator[Floats]:
    """The values in OpenDSS where one set of errors follows another, and devices stay jumped."""
    solutions, moves = working.second_solutions, working.problem.moves
    if not solutions.exist:
        return
    overshoot_pu = overshoot_of(working, found)
    distance_pu = solutions.distance_pu(found.du)
    weight = solutions.kva * (np.abs(distance_pu) < overshoot_pu)
    errors_kw, sources = moves.errors(found.move)
    for k in np.argsort(-weight.sum(axis=(1, 2)))[: np.count_nonzero(weight.any(axis=(1, 2)))]:
        if not _may_differ(solutions, working, found[k : k + 1], overshoot_pu):
            continue
        # From where the devices near an edge are furthest past it, and from the far side.
        order = np.argsort((distance_pu * weight[k]).sum(axis=(1, 2)))
        for sequence in ((order[0], k), (order[-1], k), (order[-1], order[0], k)):
            working.deadline.enforce()
            yield [_under_errors(own, errors_kw[each], sources[each]) for each in sequence][-1]
    own.start_from(own.point.network.volts)


def _may_differ(
    solutions: SecondSolutions, working: WorkingSet, one: Followers, overshoot_pu: Floats
) -> bool:
    """Whether these errors have a second solution, and either passes a limit."""
    monitored = working.problem.monitored
    flows = dispatches_of(working.problem, one)
    values = np.concatenate([each.values for each in solutions.after_pushes(flows, overshoot_pu)])
    is_over = ~(monitored.excess(values).max(axis=0) <= 0) & monitored.is_promised
    return bool((~(np.ptp(values, axis=0) <= tuning.AGREEMENT_PU) & is_over).any())


def _worst_errors(working: WorkingSet) -> tuple[Followers, Floats]:
    """Solve followers until those past a limit have next to no regret; returns that too."""
    problem, found = working.problem, working.samples[:2]
    # A voltage that comes close to its limit may pass it once loads have jumped.
    target = problem.target - LEAST_OVERSHOOT_PU * working.second_solutions.exist
    rows, solved = np.arange(len(target)), np.zeros(target.shape, dtype=bool)
    solved[:, 1] = True  # With no range, both directions are the same.
    for batch in (*tuning.RISK_BATCHES, 0):
        splits = SolvedSplits.of(found)
        potential = working.potential(splits, rows) * ~solved
        excess = splits.worst_seen() + potential - target
        solve_all = np.count_nonzero((excess > 0) & ~solved) <= 2 * tuning.RISK_BATCHES[-1]
        wanted = (excess > 0) & ((potential > 3 * tuning.ACCURACY_PU) | solve_all)
        ids = FollowerIds.worst_first(np.where(wanted & ~solved, potential, -np.inf), -1.0)
        if not len(ids) or not batch:
            break
        rows, ids = np.unique(ids.row), ids if solve_all else ids[:: 1 + len(ids) // batch]
        found, solved[ids.at] = Followers.join([found, working.solve(ids)]), True
    if (at_boundary := problem.monitored.is_boundary[found.ids.row]).any():
        found = Followers.join([found, working.with_other_starts(found[at_boundary])])
    potential[problem.monitored.is_boundary] = 0.0  # It has been solved, or is far from its limits.
    return found, potential[:, 0].T / tuning.REGRET_FACTOR
