"""The edges of the load models' bands, at some of which a load's power jumps.

Near a jump the power flow can have two solutions, and which one OpenDSS finds depends on where
it starts. A load that crosses its edge moves the voltage further the same way.
"""

import numpy as np

from dss_flexbound.core.arrays import Bools, Floats
from dss_flexbound.core.network import GROUND, Branches
from dss_flexbound.core.plant import OperatingPoint

_HYSTERESIS_PU = 0.003
_INWARDS = np.array([1.0, -1.0])


def bands(point: OperatingPoint, across_volts: Floats) -> tuple[Floats, Floats | None]:
    """The branches' bands, and narrower ones that lead to the solution furthest out, if any.

    A jump beyond the voltage limits is left out. No secure split crosses it, and it would
    mislead the search: one load that crosses can pull a whole lateral after it.
    """
    branches = point.network.branches
    jumps = _jumps(branches)
    beyond = (_reach_pu(point, across_volts) - branches.band_pu) * _INWARDS > 0
    beyond &= branches.nodes[:, 1:] == GROUND
    band_pu = np.where(jumps & beyond, [0.0, np.inf], branches.band_pu)
    met = jumps & ~beyond
    return band_pu, band_pu + met * _HYSTERESIS_PU * _INWARDS if met.any() else None


def _jumps(branches: Branches) -> Bools:
    powers = branches.band_pu[:, :, None] ** np.arange(3)
    steps = np.diff([branches.p_factor, branches.q_factor], axis=2)
    return np.abs((steps * powers).sum(axis=3)).max(axis=0) > 1e-3


def _reach_pu(point: OperatingPoint, across_volts: Floats) -> Floats:
    """The lowest and highest voltage of each grounded branch that the limits allow."""
    branches, watch = point.network.branches, point.watch
    entries = watch.matrix.tocoo()
    extremes = np.tile([0.0, np.inf], (len(point.network.volts) + 1, 1))
    shares = np.c_[watch.lower, watch.upper] / np.maximum(watch.present, 1e-9)[:, None]
    np.maximum.at(extremes[:, 0], entries.col, shares[entries.row, 0])
    np.minimum.at(extremes[:, 1], entries.col, shares[entries.row, 1])
    return (
        extremes[branches.nodes[:, 0]]
        * (np.maximum(across_volts, 1e-9) / branches.rated_volts)[:, None]
    )
