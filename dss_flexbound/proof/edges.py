"""Load models that change at or beyond the voltage limits.

The box for ε reaches beyond the limits, where such a load would count with all of its jump. But a
solution that keeps the limits never gets there. So the model within the band is continued past such
an edge, and the limit is drawn in to the edge if that is closer. A solution of the continued model
that keeps those limits is a solution of the true one.
"""

import numpy as np

from dss_flexbound.core.arrays import Complexes, Floats
from dss_flexbound.core.model.monitored import Monitored
from dss_flexbound.core.model.network import node_matrix
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.proof import tuning


def continued(
    point: OperatingPoint, monitored: Monitored, idle_volts: Complexes
) -> tuple[Floats, Floats, Floats]:
    """Each branch's band without those edges, and the lower and upper limits that go with it."""
    branches, count = point.network.branches, monitored.voltage_count
    limits = np.array(
        [monitored.lower - tuning.TOLERANCE_PU, monitored.upper + tuning.TOLERANCE_PU]
    )
    across = node_matrix(branches.nodes, np.array([1.0, -1.0]), len(idle_volts))
    # A branch's own row has the same nodes, with entries in proportion.
    voltages = monitored.matrix[:count]
    overlap = (across @ voltages.T).tocoo()
    lengths = [np.sqrt(abs(each).power(2).sum(axis=1)) for each in (across, voltages)]
    same = np.abs(overlap.data) > (1 - 1e-12) * lengths[0][overlap.row] * lengths[1][overlap.col]
    branch, row = overlap.row[same], overlap.col[same]
    per_row = branches.rated_volts[branch] * lengths[1][row] / lengths[0][branch]
    edge, idle = branches.band_pu[branch].T * per_row, np.abs(voltages @ idle_volts)[row]

    powers = branches.band_pu[branch, :, None] ** np.arange(3)
    steps = np.diff([branches.p_factor[branch], branches.q_factor[branch]], axis=2)
    jumps = np.abs((steps * powers).sum(axis=3)).max(axis=0).T > 1e-3
    band, outwards = branches.band_pu.copy(), np.array([[-1.0], [1.0]])
    is_far = outwards * (edge - limits[:, row]) >= -tuning.NEAR_EDGE_PU * jumps
    is_far &= (edge[0] < idle) & (idle < edge[1])
    for side, (nowhere, tighter) in enumerate(((0.0, np.maximum), (np.inf, np.minimum))):
        own = is_far[side]
        band[branch[own], side] = nowhere
        tighter.at(limits[side], row[own], edge[side, own])
    return band, limits[0], limits[1]
