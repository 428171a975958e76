"""What one solve of a feeder hands to the next."""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.bilevel.goal import Goal
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.problem import Offer
from dss_flexbound.bilevel.upper.bound import Cuts
from dss_flexbound.bilevel.upper.lp import WarmLp
from dss_flexbound.bilevel.upper.rows import Rows
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.powerflow.reduction import ReducedNetwork

_MOST_DRIFT = 0.2
"""Once powers have moved by this share since the last cold search, it is time for another."""


@dataclass(frozen=True)
class Peak:
    """A local optimum."""

    worth_kw: float
    offer: Offer
    followers: Followers
    reach: Floats | float
    rows: Rows | None
    """The screen's, as long as the operating point is the same."""


@dataclass(frozen=True)
class Memory:
    point: OperatingPoint
    reduced: ReducedNetwork
    goal: Goal
    searched_at: OperatingPoint
    peaks: list[Peak]
    lp: WarmLp
    certificates: list[Cuts]

    def fits(self, point: OperatingPoint) -> bool:
        old = self.point
        return (
            old.resources.names == point.resources.names
            and old.monitored.names == point.monitored.names
            and old.inverters.modes == point.inverters.modes
            and np.array_equal(old.network.branches.nodes, point.network.branches.nodes)
        )

    def network_for(self, point: OperatingPoint) -> ReducedNetwork | None:
        """The reduction holds until a tap or a switch moves."""
        old, new = self.point.network.admittance, point.network.admittance
        scale = np.abs(old.diagonal())[:, None]
        same = old.shape == new.shape and abs((new - old).multiply(1 / scale)).max() < 1e-13
        return (
            self.reduced
            if same and not (self.point.monitored.matrix != point.monitored.matrix).nnz
            else None
        )

    def is_near(self, point: OperatingPoint) -> bool:
        then, now = (
            np.array([p.resources.p_kw, p.resources.room_up_kw, p.resources.room_down_kw])
            for p in (self.searched_at, point)
        )
        moved = np.abs(now - then).sum(axis=1) <= _MOST_DRIFT * np.abs(then).sum(axis=1)
        return bool(moved.all()) and self.searched_at.options == point.options
