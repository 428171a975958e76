"""Followers as the leader sees them: linear in its decision."""

from dataclasses import dataclass, replace

import numpy as np

from dss_flexbound.bilevel.problem import SIGN, Columns, Decision, FollowerIds, Problem
from dss_flexbound.core.arrays import Bools, Floats, Ints
from dss_flexbound.powerflow.model import AcModel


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


@dataclass(frozen=True)
class ImpliedRows:
    """Rows whose only variables are constant kvar, so that their slopes are the linear model's own.

    One plain solve then gives the change of them all, and no table of slopes has to be kept.
    """

    ids: FollowerIds
    excess: Floats
    by_range: Floats
    model: AcModel

    @staticmethod
    def serve(problem: Problem, decision: Decision) -> bool:
        law = problem.point.law
        return law.is_constant.all() and len(decision.variables) == len(law.lower)

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, which: Bools | Ints) -> Rows:
        ids = self.ids[which]
        slopes = self.model.sensitivities(ids.row)[1].astype("f4", copy=False)
        slopes *= SIGN[ids.bound, None].astype("f4")
        return Rows(ids, self.excess[which], slopes, self.by_range[which])

    def excess_at(self, here: Decision, there: Decision) -> Floats:
        point, ids = self.model.point, self.ids
        kva = np.zeros((1, len(point.resources.names)), dtype=complex)
        kva[0, point.inverters.index] = 1j * (there.setpoints - here.setpoints)
        moved = self.model.linear_change(kva)[0, ids.row] * SIGN[ids.bound]
        return self.excess + moved + self.by_range * (there.range_kw - here.range_kw)[ids.direction]

    def moved(self, here: Decision, there: Decision) -> "ImpliedRows":
        return replace(self, excess=self.excess_at(here, there))


Estimates = Rows | ImpliedRows


def slopes_by_variable(
    problem: Problem, decision: Decision, ids: FollowerIds, by_setpoint: Floats, beyond: Floats
) -> Floats:
    """Append the slopes by each device's share of its headroom, and by each control's steps.

    `beyond` is gain − λ. A share is worth that, where it is positive, times the headroom.
    `by_setpoint` is through the reactive power. What rows of delivery have beside is added to it.
    """
    for delivery, span in problem.monitored.deliveries:
        among = np.flatnonzero((span.start <= ids.row) & (ids.row < span.stop))
        place = ids.row[among] - span.start
        direct = SIGN[ids.bound[among]] * delivery.by_setpoint[place]
        by_setpoint[among, delivery.inverter[place]] += direct
    parts = [by_setpoint]
    if decision.shares is not None:
        headroom_kw = problem.headroom_kw
        by_share = np.zeros((len(ids), *headroom_kw.shape), np.float32)
        by_share[np.arange(len(ids)), ids.direction] = beyond.clip(0) * headroom_kw[ids.direction]
        parts.append(by_share.reshape(len(ids), headroom_kw.size))
    if decision.steps is not None:
        parts.append(SIGN[ids.bound, None] * problem.step_effect[:, ids.row].T)
    return np.hstack(parts, dtype="f4") if parts[1:] else by_setpoint.astype("f4", copy=False)
