"""The splits that make a phasor largest, whichever way it then points, as a current can."""

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.verifier.slopes import Slopes, blocks
from dss_flexbound.verifier.trials import Bound, Trials
from dss_flexbound.verifier.tuning import ANGLES, REVERSIBLE_ROWS, SWING_FACTOR
from dss_flexbound.verifier.uncertainty_set import Errors
from dss_flexbound.verifier.walk import Trial

_TURNS = np.exp(2j * np.pi * np.arange(ANGLES) / ANGLES)


def candidates(
    slopes: Slopes, rest: Trial, trials: Trials, bound: Bound
) -> list[tuple[float, int, Floats, Errors]]:
    """The expected excess, row, split and errors of each row that can near its limit, worst first.

    A magnitude is the largest of its projections, and each projection has a greedy worst split.
    """
    splits, stated = trials.splits, trials.uncertainty.stated
    steepest, by_room, by_error = slopes.sizes(splits.room_kw, stated.largest_kva)
    swing = np.minimum(steepest * splits.limit_kw, by_room) + by_error
    at_most = bound.excess(rest) + SWING_FACTOR * (swing + stated.source * rest.flow.values)
    count = min(max(int(np.count_nonzero(at_most > 0)), REVERSIBLE_ROWS), len(bound.rows))
    ranked, found = np.argsort(-at_most)[:count].tolist(), []
    for rows in (ranked[block] for block in blocks(count)):
        by_kw = slopes.rows(rows) + 1j * slopes.rows(rows, turn=-1j)
        along = (_TURNS[:, None, None] * by_kw).real
        move_kw = splits.greedy(splits.sign * along)
        error_kw, effect_kw = trials.uncertainty.worst_kw(along)
        change = (by_kw * (splits.sign * move_kw + effect_kw)).sum(axis=-1)
        size = np.abs(rest.flow.values[rows] + change)
        for place, row in enumerate(rows):
            best = size[:, place].argmax(), place
            # Constant power draws most current at a low voltage. Later steps correct this guess.
            errors = Errors(error_kw[best].copy(), effect_kw[best].copy(), -stated.source)
            found.append((size[best] - bound.limit[row], row, move_kw[best].copy(), errors))
    return sorted(found, key=lambda candidate: -candidate[0])
