"""The guard against voltage collapse, which can come before any watched voltage meets its limit."""

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.working_set import Unsolvable, WorkingSet
from dss_flexbound.bilevel.problem import SIGN
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.plant import Plant

_AXES = np.array([-1, 1j, -1j])
"""A phasor collapses as it shrinks, or as it turns either way."""


def has_solutions(working: WorkingSet, plant: Plant) -> bool:
    """Solve the splits that move the weakest devices' voltages most; raises `Unsolvable`.

    Those are the devices whose voltage an even split moves most, watched or not. OpenDSS, whose
    iteration can fail before the nose, replays the largest move in each direction.
    """
    model, moves = working.model, working.problem.moves
    du = working.samples.du
    for direction in range(2):
        moved = model.devices.change_pu(du[2 + direction : 3 + direction] - du[:1])[0]
        pairs = np.argsort(-moved)[: tuning.WEAKEST_PAIRS]
        by_kw, by_kvar = model.pair_sensitivities(pairs.repeat(3), np.tile(_AXES, len(pairs)))
        gain = moves.gain(by_kw, by_kvar, np.full(len(by_kw), -1.0), SIGN[direction])
        ways = np.full(len(gain), direction)
        distinct = np.unique(working.best_moves(gain, ways), axis=0)
        splits = working.sample(ways[: len(distinct)], distinct)
        furthest = splits[model.devices.change_pu(splits.du - du[:1]).max(axis=1).argmax()[None]]
        dp_kw, error_kw, source = (each[0] for each in furthest.dispatch(moves))
        try:
            plant.flow(
                dp_kw,
                working.decision.setpoints,
                guess_kvar=furthest.q_kvar[0],
                error_kw=error_kw,
                source_error=source,
            )
        except ConvergenceError as error:
            raise Unsolvable(direction) from error
    return True
