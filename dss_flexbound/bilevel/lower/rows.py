"""Followers as the leader sees them: linear in its decision."""

from dataclasses import dataclass, replace

import numpy as np

from dss_flexbound.bilevel.problem import Columns, Decision, FollowerIds
from dss_flexbound.core.arrays import Floats, Ints


@dataclass(frozen=True)
class Rows(Columns):
    """excess + by_variable·Δvariables + by_range·Δrange ≤ 0, around one decision."""

    ids: FollowerIds
    excess: Floats
    """Of the follower's value over its target."""
    by_variable: Floats
    by_range: Floats

    @staticmethod
    def none(variables: int) -> "Rows":
        return Rows(FollowerIds.none(), np.zeros(0), np.zeros((0, variables), "f4"), np.zeros(0))

    def excess_at(self, here: Decision, there: Decision) -> Floats:
        moved = (there.variables - here.variables).astype(self.by_variable.dtype)
        widened_kw = (there.range_kw - here.range_kw)[self.ids.direction]
        return self.excess + self.by_variable @ moved + self.by_range * widened_kw

    def moved(self, here: Decision, there: Decision) -> "Rows":
        return replace(self, excess=self.excess_at(here, there))


def with_shares(
    by_setpoint: Floats, gain: Floats, dual: Floats, direction: Ints, headroom_kw: Floats
) -> Floats:
    """Append the slopes by each device's share of its headroom: max(gain − λ, 0)·headroom."""
    slopes = np.zeros((len(gain), *headroom_kw.shape), np.float32)
    beyond = np.maximum(gain - dual[:, None], 0)
    slopes[np.arange(len(gain)), direction] = beyond * headroom_kw[direction]
    return np.hstack([by_setpoint, slopes.reshape(len(gain), headroom_kw.size)])
