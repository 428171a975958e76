"""The splits that load lines and transformers most, whichever way their currents then flow."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.verifier.doubt import Errors
from dss_flexbound.verifier.slopes import Slopes
from dss_flexbound.verifier.trials import Trial, Trials

_TURNS = np.exp(2j * np.pi * np.arange(8) / 8)
_UNDERRATED = 1.25
"""A current can outgrow its slopes by this factor, as the voltage sags."""
_FEWEST_ROWS = 8
_MOST_ROWS = 2048
_BLOCK = 64


@dataclass(frozen=True)
class Lead:
    """A split that is worth a power flow, and the harm that it is expected to do to one row."""

    row: int
    harm: float
    move_kw: Floats
    errors: Errors


def leads(slopes: Slopes, rest: Trial, trials: Trials) -> list[Lead]:
    """One for each current that can come near its rating, the worst first."""
    splits, bounds = trials.splits, trials.doubt.bounds
    steepest, by_room, by_error = slopes.sizes(splits.room_kw, bounds.largest_kva)
    swing = np.minimum(steepest * splits.budget_kw, by_room) + by_error
    hope = rest.harm(1) + _UNDERRATED * (swing + bounds.source * rest.flow.values)
    count = np.clip(np.count_nonzero(hope > 0), _FEWEST_ROWS, _MOST_ROWS)
    rows = np.argsort(-hope)[: min(int(count), len(rest.aim.rows))].tolist()
    blocks = (rows[start : start + _BLOCK] for start in range(0, len(rows), _BLOCK))
    found = (lead for block in blocks for lead in _best_turns(slopes, rest, trials, block))
    return sorted(found, key=lambda lead: -lead.harm)


def _best_turns(slopes: Slopes, rest: Trial, trials: Trials, rows: list[int]) -> Iterator[Lead]:
    """A magnitude is the largest of its projections, and each of those has a greedy split."""
    splits, doubt = trials.splits, trials.doubt
    by_kw = slopes.rows(rows) + 1j * slopes.rows(rows, turn=-1j)
    along = (_TURNS[:, None, None] * by_kw).real
    move_kw, (error_kw, effect_kw) = splits.greedy(splits.sign * along), doubt.worst_kw(along)
    change = (by_kw * (splits.sign * move_kw + effect_kw)).sum(axis=-1)
    size = np.abs(rest.flow.values[rows] + change)
    for place, (row, turn) in enumerate(zip(rows, size.argmax(axis=0), strict=True)):
        # Constant power draws most current at a low voltage. The climb corrects this guess.
        errors = Errors(
            error_kw[turn, place].copy(), effect_kw[turn, place].copy(), -doubt.bounds.source
        )
        harm = size[turn, place] - rest.promise.upper[row]
        yield Lead(row, harm, move_kw[turn, place].copy(), errors)
