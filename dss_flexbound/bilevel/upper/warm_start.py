"""What one solve of a feeder hands to the next."""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.rows import Estimates
from dss_flexbound.bilevel.lp import WarmLp
from dss_flexbound.bilevel.objective import Objective
from dss_flexbound.bilevel.problem import Decision
from dss_flexbound.bilevel.upper.linear_bound import Cuts
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.powerflow.reduction import ReducedNetwork


@dataclass(frozen=True)
class LocalOptimum:
    value_kw: float
    decision: Decision
    followers: Followers
    radius: Floats | float
    rows: Estimates | None
    """The screen's estimates, as long as the operating point is the same."""


@dataclass(frozen=True)
class WarmStart:
    point: OperatingPoint
    reduced: ReducedNetwork
    objective: Objective
    searched_at: OperatingPoint
    """Where the last cold search was made."""
    optima: list[LocalOptimum]
    """The best first."""
    lp: WarmLp
    certificates: list[Cuts]

    def fits(self, point: OperatingPoint) -> bool:
        """Whether that is the same feeder, with the same resources and monitored quantities."""
        old = self.point
        return (
            old.resources.names == point.resources.names
            and old.monitored.names == point.monitored.names
            and len(old.controls) == len(point.controls)
            and old.inverters.modes == point.inverters.modes
            and np.array_equal(old.network.branches.nodes, point.network.branches.nodes)
        )

    def network_for(self, point: OperatingPoint) -> ReducedNetwork | None:
        """The reduced network, which holds until a tap or a switch moves."""
        old, new = self.point.network.admittance, point.network.admittance
        scale = np.abs(old.diagonal())[:, None]
        same = old.shape == new.shape and abs((new - old).multiply(1 / scale)).max() < 1e-13
        same = same and not (self.point.monitored.matrix != point.monitored.matrix).nnz
        return self.reduced if same else None

    def serves(self, point: OperatingPoint, objective: Objective) -> bool:
        """Whether the local optima are still a good place to start."""
        then, now = (
            np.array([p.resources.p_kw, p.resources.room_up_kw, p.resources.room_down_kw])
            for p in (self.searched_at, point)
        )
        near = np.abs(now - then).sum(axis=1) <= tuning.MOST_DRIFT * np.abs(then).sum(axis=1)
        return bool(
            self.optima
            and near.all()
            and self.searched_at.options == point.options
            and np.array_equal(self.objective.weights, objective.weights)
            and (self.objective.ray is None) == (objective.ray is None)
        )
