"""From a decision and its followers to the result that users read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version

import numpy as np
from pydantic import TypeAdapter

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.check.endings import jumps_that_limit, notes_on
from dss_flexbound.bilevel.check.live_controls import reacted, within_limits
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.bilevel.objective import Deadline, Objective
from dss_flexbound.bilevel.problem import SIGN, Decision, Problem
from dss_flexbound.core.arrays import Bools, Floats
from dss_flexbound.core.model.delivery import DELIVERY
from dss_flexbound.core.model.direction import DIRECTIONS
from dss_flexbound.core.model.monitored import Monitored
from dss_flexbound.core.model.plant import OperatingPoint, Plant
from dss_flexbound.core.results.promise import at_risk_of, boundary_kvar_of
from dss_flexbound.core.results.result import AtRisk, Binding, ResourceRange, Result, Status
from dss_flexbound.core.terms import Condition

_RESOURCES = TypeAdapter(tuple[ResourceRange, ...])
"""One call for all is several times as fast as one for each."""
_version = cache(version)
_OUT_OF_TIME = Condition(
    "The time limit ran out. This is the best range that had passed the check, if any had; "
    "the reaction of regulators and capacitors may not have been tried.",
    "unfinished_check",
)


@dataclass(frozen=True)
class Outcome:
    """A decision, its status, and the followers that come closest to their limits under it."""

    status: Status
    decision: Decision
    tightest: Followers
    binding: Followers
    problem: Problem
    holds_after_controls: bool = False
    notes: tuple[str, ...] = ()

    @staticmethod
    def of(working: WorkingSet, status: Status) -> "Outcome":
        tightest = _tightest(working)
        binds = tightest.at_most > working.problem.target[tightest.ids.at] - tuning.BINDS_PU
        has_all = working.decision.range_kw >= (1 - 1e-6) * working.problem.available_kw
        binds &= ~(_is_still(working, tightest) & has_all[tightest.ids.direction])
        splits = tightest if len(tightest) else working.samples[2:]
        found = Outcome(status, working.decision, splits, tightest[binds], working.problem)
        if not found.passed:
            return found
        limiting = jumps_that_limit(working, tightest)
        binding = tightest[binds | limiting.any(axis=(1, 2))]
        notes = notes_on(working, limiting, tightest.ids.direction, binding.ids.direction)
        return replace(found, binding=binding, notes=tuple(notes))

    @property
    def passed(self) -> bool:
        return self.status == "secure"


def result_of(
    outcome: Outcome, objective: Objective, bound_kw: float | None, deadline: Deadline
) -> Result:
    """`secure` becomes `degraded` where limits were relaxed."""
    point, decision, status = outcome.problem.point, outcome.decision, outcome.status
    options, already_out = point.options, point.monitored.already_out()
    at_risk = () if options.strict else _at_risk(point.monitored)
    overloaded = (point.monitored.true_excess(point.monitored.baseline) > 0)[
        point.monitored.is_promised & ~point.monitored.is_boundary & ~point.monitored.is_delivery
    ].any()
    allowed = _allowed(point.monitored)
    if status == "secure" and (allowed or at_risk or overloaded) and not options.strict:
        status = "degraded"
    range_kw, available_kw = decision.range_kw, outcome.problem.available_kw
    notes = (*point.notes, *_notes(point), *outcome.notes, *_unmet(outcome))
    return Result(
        status=status,
        mode=options.mode,
        method=options.method,
        v_min_pu=options.v_min_pu,
        v_max_pu=options.v_max_pu,
        dp_plus_kw=range_kw[0],
        dp_minus_kw=0.0 - range_kw[1],
        available_plus_kw=available_kw[0],
        available_minus_kw=0.0 - available_kw[1],
        holds_after_controls=outcome.holds_after_controls and not point.held_controls,
        binding=_bindings(outcome.binding, outcome.problem),
        resources=_resources(point, decision),
        circuit=point.circuit,
        already_out_of_limits=already_out,
        at_risk=at_risk,
        allowed=allowed,
        boundary_kvar=boundary_kvar_of(point.monitored) if outcome.passed else None,
        curtailed_kw=point.curtailed_kw,
        linear_bound_kw=bound_kw,
        gap=1 - objective.value(range_kw) / bound_kw if bound_kw else None,
        notes=(*notes, *[_OUT_OF_TIME] * deadline.passed),
        options=options,
        versions={name: _version(name) for name in ("dss-flexbound", "highspy")} | point.versions,
        solve_seconds=deadline.now() - point.solved_at,
    )


def _resources(point: OperatingPoint, decision: Decision) -> tuple[ResourceRange, ...]:
    resources, may_narrow = point.resources, point.options.min_device_share < 1
    setpoints = dict(zip(point.inverters.index.tolist(), decision.setpoints.tolist(), strict=True))
    modes = dict(zip(setpoints, point.inverters.modes, strict=True))
    lost = np.zeros(2) if decision.shares is None else 1 - decision.shares
    p_max_kw = np.maximum(resources.p_max_kw - lost[0] * resources.room_up_kw, resources.p_kw)
    p_min_kw = np.minimum(resources.p_min_kw + lost[1] * resources.room_down_kw, resources.p_kw)
    columns = resources.p_kw, p_min_kw, p_max_kw, resources.p_min_kw, resources.p_max_kw
    rows = zip(resources.names, *(column.tolist() for column in columns), strict=True)
    return _RESOURCES.validate_python(
        {
            "name": name,
            "p_kw": p,
            "p_min_kw": low,
            "p_max_kw": high,
            "setpoint": setpoints.get(k),
            "mode": modes.get(k),
            "own_p_min_kw": own_low if may_narrow else None,
            "own_p_max_kw": own_high if may_narrow else None,
        }
        for k, (name, p, low, high, own_low, own_high) in enumerate(rows)
    )


def _tightest(working: WorkingSet) -> Followers:
    """Of each direction and bound, the voltage and the other row that would break first."""
    followers, ids = working.followers, working.followers.ids
    slack = np.maximum(-working.excess, 0) + tuning.ACCURACY_PU
    to_spare_kw = slack / np.maximum(followers.by_range, 1e-30)
    is_still = _is_still(working, followers)
    order = np.lexsort((-working.excess, to_spare_kw, is_still, slack > tuning.BINDS_PU))
    if working.worst_excess > tuning.ACCURACY_PU:
        order = np.argsort(-working.excess)
    kinds = np.c_[ids.direction, ids.bound, ids.row < working.problem.monitored.voltage_count]
    return followers[order[np.sort(np.unique(kinds[order], axis=0, return_index=True)[1])]]


def _is_still(working: WorkingSet, followers: Followers) -> Bools:
    """Whether a sizeable range leaves the value where it is, as at a regulator's output."""
    ids, problem = followers.ids, working.problem
    by_errors = (followers.gain * followers.move)[:, problem.moves.count :].sum(axis=1)
    swing = followers.value - by_errors - SIGN[ids.bound] * working.idle[ids.row]
    is_sizeable = working.decision.range_kw > tuning.FIRST_SHARE * problem.available_kw
    still: Bools = (swing < tuning.BINDS_PU) & is_sizeable[ids.direction]
    return still


def _bindings(followers: Followers, problem: Problem) -> tuple[Binding, ...]:
    monitored, names = problem.monitored, problem.point.resources.names
    dp_kw, error_kw, source = followers.dispatch(problem.moves)
    bindings = []
    for k, (row, direction, bound) in enumerate(np.transpose(followers.ids.at).tolist()):
        limit, worst = monitored.show(row, bound, SIGN[bound] * followers.value[k])
        bindings.append(
            Binding(
                name=monitored.names[row],
                direction=DIRECTIONS[direction],
                limit=limit,
                worst=worst,
                dp_kw=_by_name(names, dp_kw[k]),
                error_kw=_by_name(names, error_kw[k]),
                source_error=source[k],
            )
        )
    return tuple(bindings)


def _by_name(names: Sequence[str], kw: Floats) -> dict[str, float]:
    return {name: each for name, each in zip(names, kw.tolist(), strict=True) if each}


def _allowed(monitored: Monitored) -> tuple[AtRisk, ...]:
    if not monitored.allowance_pu:
        return ()
    certain = replace(monitored, undispatched=None)
    return at_risk_of(replace(certain, allowance_pu=0.0), certain.upper, certain.lower)


def _at_risk(monitored: Monitored) -> tuple[AtRisk, ...]:
    if monitored.undispatched is None:
        return ()
    return at_risk_of(replace(monitored, undispatched=None), *monitored.worst_undispatched)


def _unmet(outcome: Outcome) -> list[str]:
    if outcome.status != "infeasible" or not len(outcome.binding):
        return []
    worst = _bindings(outcome.binding[:1], outcome.problem)[0]
    if worst.limit in DELIVERY.limits:
        return [
            f"No setpoints were found under which {worst.name} gives its present power with no "
            "dispatch, as its curves take some back. --reactive-reserve may help."
        ]
    return [
        f"No setpoints were found that keep {worst.name} within its {worst.limit}; the closest "
        f"leave it at {worst.worst:.4f} with no dispatch. The search is no proof that none exist."
    ]


def holds_at_tightest(outcome: Outcome, plant: Plant) -> bool:
    """Whether the tightest splits stay within limits once OpenDSS's controls have reacted."""
    moves = zip(*outcome.tightest.dispatch(outcome.problem.moves), strict=True)
    reactions = (reacted(plant, outcome.decision, *move, stepwise=False) for move in moves)
    return all(within_limits(outcome.problem, values) for values in reactions)


def _notes(point: OperatingPoint) -> list[str]:
    inverters, resources = point.inverters, point.resources
    full = inverters.index[resources.p_max_kw[inverters.index] >= inverters.kva * (1 - 1e-9)]
    full = full[resources.p_max_kw[full] > resources.p_min_kw[full]]
    full = np.setdiff1d(full, inverters.index[point.law.is_unscaled])
    if not len(full):
        return []
    return [
        f"{len(full)} of {len(inverters.index)} inverters (such as {resources.names[full[0]]}) "
        "need all their kVA for active power, and have no room for reactive power. "
        "A reactive reserve makes room."
    ]
