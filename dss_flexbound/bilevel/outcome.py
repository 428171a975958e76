"""From an offer and its followers to the result that users read."""

import time
from dataclasses import dataclass
from importlib.metadata import version

import numpy as np

from dss_flexbound.bilevel.adversary import Adversary
from dss_flexbound.bilevel.followers import Followers
from dss_flexbound.bilevel.goal import Deadline, Goal
from dss_flexbound.bilevel.problem import ACCURACY_PU, Offer, row_of, side_of, way_of
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.plant import OperatingPoint, Plant
from dss_flexbound.core.result import Binding, Direction, ResourceRange, Result, Status

_BINDS_WITHIN_PU = 2e-4
_OUT_OF_TIME = (
    "The time limit ran out. This is the best range that had passed the check, if any had; "
    "the reaction of regulators and capacitors may not have been tried."
)
_DIRECTIONS: tuple[Direction, Direction] = ("up", "down")


@dataclass(frozen=True)
class Standing:
    """An offer, and what the followers made of it."""

    status: Status
    offer: Offer
    tightest: Followers
    binding: Followers

    @staticmethod
    def of(adversary: Adversary, status: Status) -> "Standing":
        tightest = _tightest(adversary)
        binds = tightest.bound > adversary.problem.target[tightest.key] - _BINDS_WITHIN_PU
        splits = tightest if len(tightest) else adversary.probes[2:]
        return Standing(status, adversary.offer, splits, tightest[binds])

    @property
    def passed(self) -> bool:
        return self.status == "secure"


def result_of(
    standing: Standing, plant: Plant, goal: Goal, bound_kw: float | None, deadline: Deadline
) -> Result:
    """`secure` becomes `degraded` where limits were relaxed."""
    point, offer, status = plant.point, standing.offer, standing.status
    options, resources = point.options, point.resources
    if status == "secure" and _already_out(point) and not options.strict:
        status = "degraded"
    budgets_kw = offer.budgets_kw
    available_kw = np.maximum([resources.room_up_kw, resources.room_down_kw], 0.0).sum(axis=1)
    holds = standing.passed and _holds(standing, plant, deadline)
    return Result(
        status=status,
        mode=options.mode,
        method=options.method,
        v_min_pu=options.v_min_pu,
        v_max_pu=options.v_max_pu,
        dp_plus_kw=budgets_kw[0],
        dp_minus_kw=0.0 - budgets_kw[1],
        available_plus_kw=available_kw[0],
        available_minus_kw=0.0 - available_kw[1],
        holds_after_controls=holds,
        binding=_bindings(standing.binding, point),
        resources=_resources(point, offer),
        circuit=point.circuit,
        already_out_of_limits=_already_out(point),
        curtailed_kw=point.curtailed_kw,
        linear_bound_kw=bound_kw,
        gap=1 - goal.worth(budgets_kw) / bound_kw if bound_kw else None,
        notes=(*point.notes, *_notes(point), *[_OUT_OF_TIME] * deadline.passed),
        options=options,
        versions={name: version(name) for name in ("dss-flexbound", "highspy")} | point.versions,
        solve_seconds=time.perf_counter() - point.solved_at,
    )


def _resources(point: OperatingPoint, offer: Offer) -> tuple[ResourceRange, ...]:
    resources, may_narrow = point.resources, point.options.min_device_share < 1
    setpoints = dict(zip(point.inverters.index.tolist(), offer.setpoints.tolist(), strict=True))
    modes = dict(zip(setpoints, point.inverters.modes, strict=True))
    lost = np.zeros(2) if offer.shares is None else 1 - offer.shares
    p_max_kw = resources.p_max_kw - lost[0] * resources.room_up_kw
    p_min_kw = resources.p_min_kw + lost[1] * resources.room_down_kw
    return tuple(
        ResourceRange(
            name=name,
            p_kw=resources.p_kw[k],
            p_min_kw=min(p_min_kw[k], resources.p_kw[k]),
            p_max_kw=max(p_max_kw[k], resources.p_kw[k]),
            setpoint=setpoints.get(k),
            mode=modes.get(k),
            own_p_min_kw=resources.p_min_kw[k] if may_narrow else None,
            own_p_max_kw=resources.p_max_kw[k] if may_narrow else None,
        )
        for k, name in enumerate(resources.names)
    )


def _tightest(adversary: Adversary) -> Followers:
    """One follower of each way and side: the first that a wider range would break."""
    followers = adversary.followers
    slack = np.maximum(-adversary.excess, 0) + ACCURACY_PU
    to_spare_kw = slack / np.maximum(followers.by_budget, 1e-30)
    order = np.lexsort((-adversary.excess, to_spare_kw, slack > _BINDS_WITHIN_PU))
    if adversary.worst_excess > ACCURACY_PU:
        order = np.argsort(-adversary.excess)
    first = np.unique(followers.key[order] % 4, return_index=True)[1]
    return followers[order[np.sort(first)]]


def _bindings(followers: Followers, point: OperatingPoint) -> tuple[Binding, ...]:
    names = point.resources.names
    return tuple(
        Binding(
            name=point.watch.names[row_of(key)],
            direction=_DIRECTIONS[way_of(key)],
            limit=limit,
            worst=worst,
            dp_kw={names[k]: dp_kw[k] for k in np.flatnonzero(dp_kw)},
        )
        for key, value, dp_kw in zip(followers.key, followers.value, followers.dp_kw, strict=True)
        for limit, worst in [point.watch.show(int(row_of(key)), int(side_of(key)), abs(value))]
    )


def _holds(standing: Standing, plant: Plant, deadline: Deadline) -> bool:
    """Whether these splits stay within limits once regulators and capacitors have reacted."""
    splits = standing.tightest
    for dp_kw, q_kvar in zip(splits.dp_kw, splits.q_kvar, strict=True):
        if deadline.passed:
            return False
        try:
            flow = plant.flow(dp_kw, standing.offer.setpoints, controls=True, guess_kvar=q_kvar)
        except ConvergenceError:
            return False
        if plant.point.watch.violations(flow.values):
            return False
    return True


def _already_out(point: OperatingPoint) -> dict[str, float]:
    watch = point.watch
    excess = np.maximum(watch.present - watch.true_upper, watch.true_lower - watch.present)
    excess = excess[: watch.voltage_count]
    worst_first = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 0)]
    return {watch.names[row]: float(watch.present[row]) for row in worst_first}


def _notes(point: OperatingPoint) -> list[str]:
    inverters, resources = point.inverters, point.resources
    full = inverters.index[resources.p_max_kw[inverters.index] >= inverters.kva * (1 - 1e-9)]
    full = full[resources.p_max_kw[full] > resources.p_min_kw[full]]
    if not len(full):
        return []
    return [
        f"{len(full)} of {len(inverters.index)} inverters (such as {resources.names[full[0]]}) "
        "need all their kVA for active power, and have no room for reactive power. "
        "A reactive reserve makes room."
    ]
