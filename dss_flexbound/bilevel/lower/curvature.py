"""What slopes overlook: a low voltage can have a second trough, one device away.

A power S = P + jQ behind an impedance Z = R + jX moves the voltage by a − a² − b²/2 in pu, where
a = RP + XQ and b = XP − RQ. So it sags by up to |ZS|² more than its slope says. A power factor
can cancel a, and then either end of the device's range may be the worse one.
"""

import numpy as np

from dss_flexbound.core.arrays import Floats

_CAUTION = 3.0
"""A device also acts through impedance that it does not share with the node, and below 1 pu."""


def bend_of(by_kw: Floats, by_kvar: Floats, kvar_per_kw: Floats) -> Floats:
    """(row, inverter): the most sag per kW², from slopes in which `by_kw` includes the kvar."""
    by_kw_alone = by_kw - by_kvar * kvar_per_kw
    return (by_kw_alone * by_kw_alone + by_kvar * by_kvar) * (_CAUTION * (1 + kvar_per_kw**2))


def hope_of(bend: Floats, gain: Floats, price: Floats, distance_kw: Floats) -> Floats:
    """How much lower the voltage may get if one device moves that far against its ranking."""
    return np.maximum(bend * distance_kw - np.abs(gain - price[:, None]), 0) * distance_kw
