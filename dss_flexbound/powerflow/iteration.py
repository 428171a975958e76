"""Fixed points of many columns at once."""

from collections.abc import Callable

import numpy as np

from dss_flexbound.core.arrays import Floats

_MOST_ITERATIONS = 40


@np.errstate(all="ignore")
def iterate(
    step: Callable[[Floats], Floats], state: Floats, weight: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """Find each column's fixed point and its weighted error.

    Slow ones get Anderson's acceleration, of depth one.
    """
    last_image = last_residual = state
    for iteration in range(_MOST_ITERATIONS):
        image = step(state)
        residual = (image - state) * weight
        if np.abs(residual).max() <= tolerance:
            return image, np.zeros(state.shape[1])
        state = image
        if iteration >= 2:
            turn = residual - last_residual
            overlap = np.einsum("ij,ij->j", turn, residual)
            share = overlap / (np.einsum("ij,ij->j", turn, turn) + 1e-30)
            state = image - np.clip(share, -5.0, 0.9) * (image - last_image)
        last_image, last_residual = image, residual
    return image, np.abs(residual).max(axis=0)
