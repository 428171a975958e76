"""With thousands of inverters, the leader moves those of a neighbourhood together.

A free setpoint for each house lets the programme bring every house to its limit, for next to no
range. Its work then grows with the cube of the network, and each house needs a follower.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import depth_first_order

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lp import Optimum, WarmLp
from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.model.plant import OperatingPoint


def neighbourhoods(point: OperatingPoint) -> Ints:
    """A number for each inverter: runs of one phase, in the order of a walk through the network."""
    network = point.network
    walk = depth_first_order(abs(network.admittance), 0, return_predecessors=False)
    rank = np.zeros(len(network.volts), dtype=int)
    rank[walk] = np.arange(len(walk))
    node = np.zeros(network.branches.device.max() + 1, dtype=int)
    node[network.branches.device] = network.branches.nodes.max(axis=1)
    node = node[point.inverters.index]
    # Squaring gives the legs of a split-phase service one angle.
    phase = np.round(np.angle(network.volts[node] ** 2) * 3 / np.pi)
    number = np.empty(len(node), dtype=int)
    number[np.lexsort((rank[node], phase))] = np.arange(len(node)) // tuning.NEIGHBOURS
    return number


class GroupedLp(WarmLp):
    """The first columns are in groups. All in a group go the same share of the way to their upper
    bounds, and the same share of the way to their lower ones.
    """

    def __init__(self, group: Ints) -> None:
        super().__init__()
        self._group, self._count = group, int(group.max(initial=-1)) + 1

    def solve(
        self, cost: Floats, lower: Floats, upper: Floats, rows: Floats, bounds: Floats, names: Ints
    ) -> Optimum:
        size, ends = len(self._group), 2 * self._count
        self._base = base = np.clip(0, lower[:size], upper[:size])
        places = np.tile(np.arange(size), 2), np.r_[self._group, self._group + self._count]
        ways = np.r_[upper[:size] - base, lower[:size] - base].astype(np.float32)
        self._spread = csr_array((ways, places), (size, ends))
        cost = np.r_[cost[:size] @ self._spread, cost[size:]]
        box = np.r_[np.zeros(ends), lower[size:]], np.r_[np.ones(ends), upper[size:]]
        return self._expanded(super().solve(cost, *box, *self._gathered(rows, bounds), names))

    def extend(self, rows: Floats, bounds: Floats, names: Ints) -> Optimum:
        return self._expanded(super().extend(*self._gathered(rows, bounds), names))

    def _gathered(self, rows: Floats, bounds: Floats) -> tuple[Floats, Floats]:
        own, others = np.split(rows, [len(self._group)], axis=1)
        return np.c_[own @ self._spread, others], bounds - own @ self._base.astype(own.dtype)

    def _expanded(self, best: Optimum) -> Optimum:
        shares, others = np.split(best.x, [2 * self._count])
        return Optimum(np.r_[self._base + self._spread @ shares, others], best.duals)
