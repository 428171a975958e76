"""Fixed points of many lanes at once."""

from collections.abc import Callable

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.compiled import kernel
from dss_flexbound.powerflow.blocks import new_blocks
from dss_flexbound.powerflow.lanes import LANES, any_lane, full, get, put, where

_MOST_ITERATIONS = 40


def iterate(
    step: Callable[[Floats, Floats], None],
    state: Floats,
    weight: Floats,
    tolerance: float,
    scale: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Find each lane's fixed point and its error, weighted by row and scaled by lane.

    `step` writes the image of its first argument into its second, and `state` is overwritten.
    Slow ones get Anderson's acceleration, of depth one.
    """
    image, last, residual = (new_blocks(len(state), len(weight), state.dtype) for _ in range(3))
    error = np.empty((len(state), LANES), state.dtype)
    scale = np.ones(error.shape, state.dtype) if scale is None else scale
    for count in range(_MOST_ITERATIONS):
        image, last = last, image
        step(state, image)
        if _advance(count, weight, scale, tolerance, image, last, residual, state, error):
            break
    return image, error


def largest(state: Floats, weight: Floats) -> Floats:
    """(blocks, lanes): the largest weighted entry."""
    sizes = np.empty((len(state), LANES), state.dtype)
    _largest(state, weight, sizes)
    return sizes


@kernel
def _largest(state: Floats, weight: Floats, out: Floats) -> None:
    for block in range(len(state)):
        most = full(state, 0)
        for k in range(len(weight)):
            size = get(state, block * len(weight) + k) * weight[k]
            size = where(size > 0, size, 0 - size)
            most = where(size > most, size, most)
        put(out, block, most)


@kernel
def _advance(
    count: int,
    weight: Floats,
    scale: Floats,
    tolerance: float,
    image: Floats,
    last_image: Floats,
    last_residual: Floats,
    state: Floats,
    error: Floats,
) -> bool:
    """Take the next state. Returns whether each lane has converged, or is NaN and will stay so."""
    done, rows = True, len(weight)
    for block in range(len(state)):
        most = overlap = turns = full(state, 0)
        for k in range(rows):
            row = block * rows + k
            residual = (get(image, row) - get(state, row)) * (weight[k] * get(scale, block))
            size = where(residual > 0, residual, 0 - residual)
            most = where(size > most, size, most)
            turn = residual - get(last_residual, row) if count else residual
            overlap += turn * residual
            turns += turn * turn
            put(last_residual, row, residual)
        most = where(turns != turns, turns, most)  # A NaN passes no comparison, but enters a sum.
        put(error, block, most)
        done &= not any_lane(most > tolerance)
        if done and block == len(state) - 1:
            break
        share = overlap / (turns + 1e-30)
        share = where(share > 0.9, 0.9, where(share > -5.0, share, -5.0))
        for row in range(block * rows, (block + 1) * rows):
            new = get(image, row)
            put(state, row, new - share * (new - get(last_image, row)) if count >= 2 else new)
    return done
