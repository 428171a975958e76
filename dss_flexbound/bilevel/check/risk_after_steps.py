"""How far errors alone take each watched quantity once regulators and capacitors have reacted."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.check.live_controls import LiveControls
from dss_flexbound.bilevel.lower.control_logic import ControlLogic
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.core.arrays import Bools, Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.monitored import Monitored
from dss_flexbound.core.model.plant import Plant

_SHARES = (0.05, 0.15, 0.3, 0.5, 0.75, 1.0)
"""Of the way from one set of errors to another."""


def after_steps(
    own: Plant, working: WorkingSet, logic: ControlLogic, found: Followers
) -> Iterator[tuple[Floats, Floats]]:
    """Errors as moves, each with the values in OpenDSS after the reaction, static and stepwise.

    They are the worst cases of the model, in which `found` are the worst before any step. What
    steps do to a current or an unbalance is only bounded there. So for those, each set of steps is
    tried on the way from no errors to the worst, and then from the best so far, until that stays.
    """
    problem, live = working.problem, LiveControls(working, own, logic)
    live.review(survey=True, thorough=True)
    rows = _phasor_rows(problem.monitored)
    corners = found.move[np.unique(found.values[:, rows].argmax(axis=0))][: 2 * tuning.REPLAYS]
    best, most = 0 * found.move[0], -tuning.ACCURACY_PU
    moves = np.r_[live.worst_moves(), _for_each_set_of_steps(working, logic, best, corners)]
    while True:
        before = most
        for move in moves:
            for values in _reacted(own, working, move):
                yield move, values
                if (excess := problem.monitored.excess(values)[rows].max(initial=-1)) > most:
                    best, most = move, excess
        if most < before + tuning.AGREEMENT_PU:
            return
        moves = _for_each_set_of_steps(working, logic, best, found.move[: 2 * tuning.REPLAYS])


def _phasor_rows(monitored: Monitored) -> Bools:
    rows = monitored.is_promised & ~monitored.is_delivery & ~monitored.is_boundary
    return rows & (np.arange(len(rows)) >= monitored.voltage_count)


def _reacted(own: Plant, working: WorkingSet, move: Floats) -> Iterator[Floats]:
    (error_kw,), (source,) = working.problem.moves.errors(move[None])
    for stepwise in (False, True):
        working.deadline.enforce()
        with suppress(ConvergenceError):  # The check of any range meets it again.
            yield own.flow(
                0 * error_kw,
                None,
                controls=True,
                stepwise=stepwise,
                error_kw=error_kw,
                source_error=source,
            ).values


def _for_each_set_of_steps(
    working: WorkingSet, logic: ControlLogic, start: Floats, ends: Floats
) -> Floats:
    """On each way from `start` to one of `ends`, the worst errors for each set of steps.

    The source's error takes many values at each point, since it moves every reading.
    """
    problem, chosen = working.problem, [ends[:0]]
    most, rows = problem.point.options.source_uncertainty, _phasor_rows(problem.monitored)
    sources = np.linspace(-most, most, 1 + int(np.ceil(4 * most / tuning.NEAR_PU)))
    for end in ends:
        moves = (start + np.outer(_SHARES, end - start)).repeat(len(sources), axis=0)
        moves[:, -1] = np.resize(sources, len(moves))
        splits = working.attainable(working.sample(np.zeros(len(moves), dtype=int), moves))
        excess = problem.monitored.excess(splits.values)[:, rows].max(axis=1)
        if len(order := np.argsort(-excess)[: np.count_nonzero(excess > -tuning.PHASOR_STEP_PU)]):
            logic.take_up(working.model)
            for steps in np.nan_to_num(logic.outcomes(splits.values[order][:, logic.rows])):
                first = np.unique(steps, axis=0, return_index=True)[1]
                chosen.append(splits.move[order[first[steps[first].any(axis=1)]]])
    return np.unique(np.concatenate(chosen), axis=0)
