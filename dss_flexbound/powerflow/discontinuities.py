"""The edges of the devices' bands, at some of which a device's power jumps.

If the jump moves the voltage further the same way, the power flow has two solutions near the edge,
and which one OpenDSS finds depends on where it starts. If it moves the voltage back, it has none.
"""

from dataclasses import dataclass, replace

import numpy as np

from dss_flexbound.core.arrays import Bools, Complexes, Floats
from dss_flexbound.core.model.network import GROUND, Branches
from dss_flexbound.core.model.plant import OperatingPoint

LEAST_OVERSHOOT_PU = 0.012
"""How far a voltage is taken to overshoot under any change: about two steps of a regulator."""
INWARDS = np.array([1.0, -1.0])[:, None]


@dataclass(frozen=True)
class Jumps:
    """Arrays are (lower or upper edge, branch), and voltages are in pu of the branch's rating."""

    edge_pu: Floats
    step: Complexes
    """Of each jump outwards, as shares of the nominal p (real) and q (imaginary)."""
    room_pu: Floats
    """From each edge outwards to the voltage limit."""
    within: Bools
    """Jumps within the voltage limits."""
    beyond: Bools
    """Jumps beyond them: no range may lead there."""
    left_out: Bools
    """Jumps past which the AC model goes on with the law within the band."""

    @staticmethod
    def of(point: OperatingPoint, across_volts: Floats) -> "Jumps":
        branches = point.network.branches
        edge_pu, step = branches.band_pu.T.copy(), _steps(branches).T.copy()
        room_pu = (edge_pu - _reach_pu(point, across_volts).T) * INWARDS
        jumps = np.maximum(abs(step.real), abs(step.imag)) > 1e-3
        beyond = jumps & (room_pu < 0) & (branches.nodes[:, 1] == GROUND)
        return Jumps(edge_pu, step, room_pu, jumps & ~beyond, beyond, beyond)

    def without_cycles(self, moves_back: Bools) -> "Jumps":
        """Also leave out the jumps that move their voltage back, if they are large or near a limit.

        OpenDSS cycles there, even a little past where a solution exists, and the side within the
        band is the worse one.
        """
        is_near = (self.room_pu < 2 * LEAST_OVERSHOOT_PU) | self.are_large
        cycles = self.within & moves_back & is_near
        return replace(self, left_out=self.beyond | cycles)

    @property
    def are_large(self) -> Bools:
        """An inverter between two phases loses two thirds of its power; a load, about a tenth."""
        return self.size > 0.2

    @property
    def size(self) -> Floats:
        return np.maximum(abs(self.step.real), abs(self.step.imag))

    @property
    def all(self) -> Bools:
        return self.within | self.beyond

    def smooth(self) -> Floats:
        """The edges, without those that are left out."""
        return self.moved_in(-1e3 * self.left_out)

    def moved_in(self, by_pu: Floats) -> Floats:
        return self.edge_pu + by_pu * INWARDS

    def distance_pu(self, v_pu: Floats) -> Floats:
        """(flow, edge, branch) from (flow, branch): negative where a branch is past that edge."""
        return (v_pu[:, None] - self.edge_pu) * INWARDS


def _steps(branches: Branches) -> Complexes:
    powers = branches.band_pu[:, :, None] ** np.arange(3)
    steps = np.diff([branches.p_factor, branches.q_factor], axis=2)
    of_p, of_q = (steps * powers).sum(axis=3) * -INWARDS.T
    return of_p + 1j * of_q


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
