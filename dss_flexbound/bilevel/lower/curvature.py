"""A low voltage can have a second local minimum, one device away, which slopes do not show.

A power S = P + jQ behind an impedance Z = R + jX moves the voltage by a − a² − b²/2 in pu, where
a = RP + XQ and b = XP − RQ. So it sags by up to |ZS|² more than its slope says. A power factor γ
can cancel a, and then either end of the device's range may be the worse one.

If a device moves by d against its ranking, the voltage may so get lower by |Z|²·(1 + γ²)·d², less
the knapsack's loss, which is the reduced cost |gain − λ| times d.
"""

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.compiled import kernel


def possible_sags(
    by_kw: Floats, by_kvar: Floats, kvar_per_kw: Floats, dual_by_kw: Floats, distance_kw: Floats
) -> Floats:
    """(row, device). `by_kw` includes the kvar that follow, and λ has the same sign as that.

    `distance_kw` has a row for each, or one for all.
    """
    parts = by_kw, by_kvar, kvar_per_kw, dual_by_kw, np.atleast_2d(distance_kw)
    sags = np.empty(by_kw.shape, np.float32)
    single = [np.require(each, np.float32, ["C", "W"]) for each in parts]
    _sags(*single, np.float32(tuning.CURVATURE_FACTOR), sags)
    return sags


@kernel
def _sags(
    by_kw: Floats,
    by_kvar: Floats,
    gamma: Floats,
    dual: Floats,
    distance_kw: Floats,
    factor: np.float32,
    sags: Floats,
) -> None:
    for row in range(len(by_kw)):
        slope, x, far, sag = (
            by_kw[row],
            by_kvar[row],
            distance_kw[row % len(distance_kw)],
            sags[row],
        )
        marginal = dual[row]
        for i in range(len(sag)):
            r = slope[i] - x[i] * gamma[i]
            curvature = (r * r + x[i] * x[i]) * (factor + factor * gamma[i] * gamma[i])
            net = curvature * far[i] - abs(slope[i] - marginal)
            sag[i] = net * far[i] if net > 0 else np.float32(0)
