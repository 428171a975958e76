"""The Pareto frontier of a monitored value against a control's reading, by its corners."""

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.core.arrays import Floats

_ROUNDS = 3
CORNERS = 2**_ROUNDS + 1


def trace(working: WorkingSet, node: Followers, band: Followers) -> tuple[Floats, Floats]:
    """(pair, corner, move) from the node's worst move to the band's, and μ between the corners.

    Each round adds, between two corners, the one that lies furthest out from their chord.
    """
    moves = np.stack([node.move, band.move], axis=1)
    for rounds_left in reversed(range(_ROUNDS + 1)):
        chords = np.diff(moves, axis=1)
        lost, won = (np.einsum("pkm,pm->pk", chords, each.gain) for each in (node, band))
        mu = np.clip(-lost / np.maximum(won, 1e-12), 0, tuning.STEEPEST_MU)
        if not rounds_left:
            break
        gain = np.concatenate(node.gain[:, None] + mu[..., None] * band.gain[:, None])
        middle = np.concatenate(moves[:, :-1] + chords / 2)
        corner = working.best_moves(gain, np.repeat(node.ids.direction, mu.shape[1]))
        further = np.einsum("ij,ij->i", gain, corner - middle) > tuning.ROUNDING_PU
        new = np.where(further[:, None], corner, middle).reshape(chords.shape)
        moves = np.insert(moves, np.arange(1, moves.shape[1]), new, axis=1)
    return moves, mu


def between(table: Floats, at: Floats) -> Floats:
    """Interpolate (pair, corner, ...) at fractional corner numbers (pair, point)."""
    before, pair = np.minimum(at, table.shape[1] - 2).astype(int), np.arange(len(at))[:, None]
    share = (at - before).reshape(at.shape + (1,) * (table.ndim - 2))
    return table[pair, before] * (1 - share) + table[pair, before + 1] * share
