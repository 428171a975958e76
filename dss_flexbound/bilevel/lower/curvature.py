"""A low voltage can have a second local minimum, one device away, which slopes do not show.

A power S = P + jQ behind an impedance Z = R + jX moves the voltage by a − a² − b²/2 in pu, where
a = RP + XQ and b = XP − RQ. So it sags by up to |ZS|² more than its slope says. A power factor
can cancel a, and then either end of the device's range may be the worse one.
"""

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.core.arrays import Floats


def curvature_of(by_kw: Floats, by_kvar: Floats, kvar_per_kw: Floats) -> Floats:
    """|Z|²·(1 + γ²) in pu/kW², by row and inverter. `by_kw` includes the kvar that follow."""
    resistance = by_kw - by_kvar * kvar_per_kw
    return (resistance**2 + by_kvar**2) * (tuning.CURVATURE_FACTOR * (1 + kvar_per_kw**2))


def possible_sag(curvature: Floats, gain: Floats, dual: Floats, distance_kw: Floats) -> Floats:
    """How much lower the voltage may get if one device moves that far against its ranking.

    That is curvature·d², less the knapsack's loss, which is the reduced cost |gain − λ| times d.
    """
    return np.maximum(curvature * distance_kw - np.abs(gain - dual[:, None]), 0) * distance_kw
