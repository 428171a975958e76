"""Followers as the leader sees them: linear in its decision."""

from dataclasses import dataclass, replace

import numpy as np

from dss_flexbound.bilevel.problem import SIGN, Columns, Decision, FollowerIds, Problem
from dss_flexbound.core.arrays import Floats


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


def slopes_by_variable(
    problem: Problem, decision: Decision, ids: FollowerIds, by_setpoint: Floats, beyond: Floats
) -> Floats:
    """Append the slopes by each device's share of its headroom, and by each control's steps.

    `beyond` is gain − λ. A share is worth that, where it is positive, times the headroom.
    """
    parts = [by_setpoint]
    if decision.shares is not None:
        headroom_kw = problem.headroom_kw
        by_share = np.zeros((len(ids), *headroom_kw.shape), np.float32)
        by_share[np.arange(len(ids)), ids.direction] = beyond.clip(0) * headroom_kw[ids.direction]
        parts.append(by_share.reshape(len(ids), headroom_kw.size))
    if decision.steps is not None:
        parts.append(SIGN[ids.bound, None] * problem.step_effect[:, ids.row].T)
    return np.hstack(parts, dtype="f4") if parts[1:] else by_setpoint.astype("f4", copy=False)
