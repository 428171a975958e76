"""From an offer and its followers to the result that users read."""

import time
from dataclasses import dataclass, replace
from importlib.metadata import version

import numpy as np

from dss_flexbound.bilevel.goal import Deadline, Goal
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.working_set import Adversary
from dss_flexbound.bilevel.problem import ACCURACY_PU, Offer, Problem, row_of, side_of, way_of
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.direction import DIRECTIONS
from dss_flexbound.core.model.monitored import TOLERANCE_PU, Monitored
from dss_flexbound.core.model.plant import OperatingPoint, Plant
from dss_flexbound.core.results.promise import at_risk_of
from dss_flexbound.core.results.result import AtRisk, Binding, ResourceRange, Result, Status

_BINDS_WITHIN_PU = 2e-4
_OUT_OF_TIME = (
    "The time limit ran out. This is the best range that had passed the check, if any had; "
    "the reaction of regulators and capacitors may not have been tried."
)


@dataclass(frozen=True)
class Standing:
    """An offer, and what the followers made of it."""

    status: Status
    offer: Offer
    tightest: Followers
    binding: Followers
    problem: Problem

    @staticmethod
    def of(adversary: Adversary, status: Status) -> "Standing":
        tightest = _tightest(adversary)
        binds = tightest.bound > adversary.problem.target[tightest.key] - _BINDS_WITHIN_PU
        splits = tightest if len(tightest) else adversary.probes[2:]
        return Standing(status, adversary.offer, splits, tightest[binds], adversary.problem)

    @property
    def passed(self) -> bool:
        return self.status == "secure"


def result_of(
    standing: Standing, plant: Plant, goal: Goal, bound_kw: float | None, deadline: Deadline
) -> Result:
    """`secure` becomes `degraded` where limits were relaxed."""
    point, offer, status = standing.problem.point, standing.offer, standing.status
    options, already_out = point.options, point.monitored.already_out()
    at_risk = () if options.strict else _at_risk(point.monitored)
    overloaded = (point.monitored.true_excess(point.monitored.present) > 0).any()
    if status == "secure" and (already_out or at_risk or overloaded) and not options.strict:
        status = "degraded"
    budgets_kw, available_kw = offer.budgets_kw, standing.problem.available_kw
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
        binding=_bindings(standing.binding, standing.problem),
        resources=_resources(point, offer),
        circuit=point.circuit,
        already_out_of_limits=already_out,
        at_risk=at_risk,
        curtailed_kw=point.curtailed_kw,
        linear_bound_kw=bound_kw,
        gap=1 - goal.worth(budgets_kw) / bound_kw if bound_kw else None,
        notes=(*point.notes, *_notes(point), *_unmet(standing), *[_OUT_OF_TIME] * deadline.passed),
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
    """Of each way and side, the voltage and the guard that a wider range would break first."""
    followers = adversary.followers
    slack = np.maximum(-adversary.excess, 0) + ACCURACY_PU
    to_spare_kw = slack / np.maximum(followers.by_budget, 1e-30)
    order = np.lexsort((-adversary.excess, to_spare_kw, slack > _BINDS_WITHIN_PU))
    if adversary.worst_excess > ACCURACY_PU:
        order = np.argsort(-adversary.excess)
    is_guard = row_of(followers.key) >= adversary.problem.point.monitored.voltage_count
    first = np.unique((followers.key % 4 + 4 * is_guard)[order], return_index=True)[1]
    return followers[order[np.sort(first)]]


def _bindings(followers: Followers, problem: Problem) -> tuple[Binding, ...]:
    watch, names = problem.point.monitored, problem.point.resources.names
    dp_kw, error_kw, source = followers.dispatch(problem.moves)
    bindings = []
    for k, key in enumerate(followers.key):
        limit, worst = watch.show(int(row_of(key)), int(side_of(key)), abs(followers.value[k]))
        bindings.append(
            Binding(
                name=watch.names[row_of(key)],
                direction=DIRECTIONS[way_of(key)],
                limit=limit,
                worst=worst,
                dp_kw={names[j]: dp_kw[k, j] for j in np.flatnonzero(dp_kw[k])},
                error_kw={names[j]: error_kw[k, j] for j in np.flatnonzero(error_kw[k])},
                source_error=source[k],
            )
        )
    return tuple(bindings)


def _at_risk(watch: Monitored) -> tuple[AtRisk, ...]:
    return at_risk_of(replace(watch, undispatched=None), *watch.worst_undispatched)


def _unmet(standing: Standing) -> list[str]:
    if standing.status != "infeasible" or not len(standing.binding):
        return []
    worst = _bindings(standing.binding[:1], standing.problem)[0]
    return [
        f"No setpoints were found that keep {worst.name} within its {worst.limit}; the closest "
        f"leave it at {worst.worst:.4f} with no dispatch. The search is no proof that none exist."
    ]


def _holds(standing: Standing, plant: Plant, deadline: Deadline) -> bool:
    """Whether these splits stay within limits once regulators and capacitors have reacted."""
    splits, watch = standing.tightest, standing.problem.point.monitored
    moves = zip(*splits.dispatch(standing.problem.moves), splits.q_kvar, strict=True)
    for dp_kw, error_kw, source, q_kvar in moves:
        if deadline.passed:
            return False
        try:
            flow = plant.flow(
                dp_kw,
                standing.offer.setpoints,
                controls=True,
                guess_kvar=q_kvar,
                error_kw=error_kw,
                source_error=source,
            )
        except ConvergenceError:
            return False
        if watch.excess(flow.values)[watch.is_promised].max() > TOLERANCE_PU:
            return False
    return True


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
