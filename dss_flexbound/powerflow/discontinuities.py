"""The edges of the load models' bands, at some of which a load's power jumps.

A load that crosses such an edge moves the voltage further the same way. So near an edge the power
flow can have two solutions, and which one OpenDSS finds depends on where it starts. The promise
must hold for the outer one.
"""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Bools, Floats
from dss_flexbound.core.model.network import GROUND, Branches
from dss_flexbound.core.model.plant import OperatingPoint

_HYSTERESIS_PU = 0.012
"""How far from an edge a load can stand and still have a solution beyond it."""
_INWARDS = np.array([1.0, -1.0])[:, None]


@dataclass(frozen=True)
class Jumps:
    """Arrays are (lower or upper edge, branch)."""

    edge_pu: Floats
    within: Bools
    """Jumps within the voltage limits."""
    beyond: Bools
    """Jumps beyond them. The search ignores these, and the check keeps clear of them."""

    @staticmethod
    def of(point: OperatingPoint, across_volts: Floats) -> "Jumps":
        branches = point.network.branches
        edge_pu, jumps = branches.band_pu.T.copy(), _jumps(branches).T.copy()
        beyond = (_reach_pu(point, across_volts).T - edge_pu) * _INWARDS > 0
        beyond &= branches.nodes[:, 1] == GROUND
        return Jumps(edge_pu, jumps & ~beyond, jumps & beyond)

    def smooth(self) -> Floats:
        return self.moved_in(-1e3)

    def early(self) -> Floats:
        """A power flow that starts with these bands goes on to the outer solution."""
        return self.smooth() + self.within * _HYSTERESIS_PU * _INWARDS

    def moved_in(self, inwards_pu: float) -> Floats:
        return self.edge_pu + self.beyond * inwards_pu * _INWARDS

    def is_past(self, v_pu: Floats, inwards_pu: float) -> Bools:
        """For each row of `v_pu`: whether any branch is past a jump that lies beyond the limits."""
        low, high = np.where(self.beyond, self.moved_in(inwards_pu), -np.inf * _INWARDS)
        return np.asarray(((v_pu < low) | (v_pu > high)).any(axis=1))


def _jumps(branches: Branches) -> Bools:
    powers = branches.band_pu[:, :, None] ** np.arange(3)
    steps = np.diff([branches.p_factor, branches.q_factor], axis=2)
    return np.abs((steps * powers).sum(axis=3)).max(axis=0) > 1e-3


def _reach_pu(point: OperatingPoint, across_volts: Floats) -> Floats:
    """The lowest and highest voltage of each grounded branch that the limits allow."""
    branches, monitored = point.network.branches, point.monitored
    entries = monitored.matrix[: monitored.voltage_count].tocoo()
    extremes = np.tile([0.0, np.inf], (len(point.network.volts) + 1, 1))
    shares = np.c_[monitored.lower, monitored.upper] / np.maximum(monitored.present, 1e-9)[:, None]
    np.maximum.at(extremes[:, 0], entries.col, shares[entries.row, 0])
    np.minimum.at(extremes[:, 1], entries.col, shares[entries.row, 1])
    return (
        extremes[branches.nodes[:, 0]]
        * (np.maximum(across_volts, 1e-9) / branches.rated_volts)[:, None]
    )
