"""From a promising decision to a checked one: check, repair what fails, and check again."""

import logging
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.check.guards import passes
from dss_flexbound.bilevel.check.live_controls import LiveControls
from dss_flexbound.bilevel.lower.rows import Estimates
from dss_flexbound.bilevel.lower.working_set import Unsolvable, WorkingSet
from dss_flexbound.bilevel.objective import Objective
from dss_flexbound.bilevel.problem import SIGN, Decision, FollowerIds
from dss_flexbound.bilevel.upper.leader import Leader
from dss_flexbound.bilevel.upper.local_search import widen
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.plant import Plant

R = TypeVar("R", bound=Estimates)
_log = logging.getLogger(__name__)


def secure(
    working: WorkingSet,
    plant: Plant,
    objective: Objective,
    leader: Leader | None,
    live: LiveControls | None = None,
    least_kw: float = -np.inf,
) -> bool:
    """Change the working set's decision until it passes the check; False if none does.

    The remedies, from the cheapest: trim the range; move the few setpoints that a violation hangs
    on; take a full step of the leader; search on. Without a leader, only the first, and only down
    to `least_kw`.
    """
    decision, accuracy_pu = working.decision, tuning.ACCURACY_PU
    searched_kw, searches, repairs, free = decision.range_kw, tuning.SEARCHES_AGAIN, 0, 0
    retreats = 0
    repaired, patience = FollowerIds.none(), 9 if working.model.is_large else 4
    decision = _short_step(working, leader) if leader else decision
    working.keep(working.excess > -3 * tuning.NEAR_PU)
    for number in range(tuning.MOST_ROUNDS + tuning.FREE_REPAIRS):
        attempt = number - free
        if not leader and objective.value(decision.range_kw) < least_kw:
            return False
        try:
            if passes(working, plant, decision, live):
                return True
        except (Unsolvable, ConvergenceError) as error:
            directions = error.directions if isinstance(error, Unsolvable) else (0, 1)
            working.problem.collapses.update(directions)
            retreats += 1
            share = np.where(np.isin([0, 1], directions), tuning.RETREAT**retreats, 1.0)
            decision = replace(decision, range_kw=objective.fit(decision.range_kw * share))
            continue
        if working.worst_excess <= accuracy_pu:
            continue  # Targets were lowered for followers that have yet to join the working set.
        _log.debug("check: %s kW miss by %.1e pu", decision.range_kw, working.worst_excess)
        if leader and working.model.is_large:
            working.add_likely_misses()
        trimmed_kw, width_kw = _trimmed(working, 1 + 0.1 * attempt), decision.range_kw.sum()
        if not leader and _has_jumped(working) and trimmed_kw.min() >= 0:
            # The miss may be a load's jump, which far less undoes than its slope says.
            left_kw = decision.range_kw * (1 - tuning.JUMP_TRIM * 2.0**attempt)
            trimmed_kw = np.maximum(trimmed_kw, left_kw)
        affordable_kw = working.effort.cheap_trim * 1.6 ** max(0, attempt - patience) * width_kw
        if not leader or (trimmed_kw.min() >= 0 and width_kw - trimmed_kw.sum() <= affordable_kw):
            if (trimmed_kw[decision.range_kw == 0] < 0).any():
                return False
            decision = replace(decision, range_kw=objective.fit(np.maximum(trimmed_kw, 0)))
            continue

        rows = working.rows
        if working.model.is_large:  # The neighbours' repairs would else bring it back.
            rows = _with_margin(working, rows, tuning.REPAIR_MARGIN_PU, above_pu=accuracy_pu / 2)
        step = leader.repair(decision, rows)
        cost_kw, surprise_kw = width_kw - step.decision.range_kw.sum(), tuning.SURPRISE * width_kw
        fails = cost_kw > (affordable_kw if decision.shares is None else surprise_kw)
        fails |= step.shortfall_pu > accuracy_pu / 2
        # Kinks can undo a repair as fast as it is made.
        in_vain = repairs >= tuning.MOST_REPAIRS and decision.shares is None
        missing = working.followers.ids[working.excess > accuracy_pu]
        # A cheap repair of followers that have not failed before is progress, and counts as free.
        is_free = not fails and free < tuning.FREE_REPAIRS and not missing.among(repaired).any()
        free, repairs = free + is_free, repairs + (not is_free)
        repaired = FollowerIds.join([repaired, missing])
        if fails or (in_vain and not is_free):
            if searches and cost_kw > surprise_kw:
                searches, leader.radius = searches - 1, np.maximum(leader.radius, 0.05)
                widen(working, leader, 5, 2e-3)
                decision = _short_step(working, leader)
                continue
            most_kw = np.maximum(decision.range_kw, searched_kw * (attempt < 3))
            step = leader.step(decision, working.rows, working.estimates, most_kw)
            stuck = step.shortfall_pu > accuracy_pu / 2
            leader.scale_radius(3.0 if stuck else 0.6)
            if stuck and np.allclose(step.decision.variables, decision.variables, 0, 1e-7):
                leader = None
        decision = step.decision
    return False


def _has_jumped(working: WorkingSet) -> bool:
    """Whether a follower that misses its target has taken a device over a jump."""
    solutions, du = working.second_solutions, working.followers.du
    is_past = solutions.distance_pu(du[working.excess > tuning.ACCURACY_PU]) < 0
    return bool((is_past & (solutions.resting_distance_pu >= 0) & solutions.jumps.within).any())


def _short_step(working: WorkingSet, leader: Leader) -> Decision:
    """A step of the leader that is short enough for its linear rows to be accurate."""
    leader.scale_radius(0.4)
    most_kw = np.minimum(1.2 * working.decision.range_kw, working.problem.available_kw)
    step = leader.step(working.decision, working.rows, working.estimates, most_kw)
    if not working.model.is_large:
        return step.decision
    # Hundreds of followers bind, and some would miss by a little. The range that would be trimmed
    # for that buys them all a margin beforehand, at the price that the duals give.
    value_kw = leader.objective.value(step.decision.range_kw)
    affordable_kw = tuning.MARGIN_COST * value_kw
    margin_pu = min(affordable_kw / max(step.duals.sum(), 1e-9), tuning.MOST_MARGIN_PU)
    rows = _with_margin(working, working.rows, margin_pu)
    estimates = _with_margin(working, working.estimates, margin_pu)
    safer = leader.step(working.decision, rows, estimates, most_kw)
    is_cheap = value_kw - leader.objective.value(safer.decision.range_kw) <= 3 * affordable_kw
    return (safer if is_cheap and safer.shortfall_pu <= tuning.ACCURACY_PU else step).decision


def _with_margin(working: WorkingSet, rows: R, margin_pu: float, above_pu: float = -np.inf) -> R:
    """A value that no dispatch moves has no margin to give."""
    value = rows.excess + working.problem.target[rows.ids.at]
    swing = value - SIGN[rows.ids.bound] * working.idle[rows.ids.row]
    return replace(
        rows, excess=rows.excess + np.clip(swing / 10, 0, margin_pu) * (rows.excess > above_pu)
    )


def _trimmed(working: WorkingSet, overshoot: float) -> Floats:
    """The range that brings all followers back to their targets; negative where none does."""
    over = working.excess > tuning.ACCURACY_PU / 2
    followers, cuts = (
        working.followers[over],
        working.cuts[working.cuts.excess > tuning.ACCURACY_PU / 2],
    )
    ids, range_kw = FollowerIds.join([followers.ids, cuts.ids]), working.decision.range_kw
    slope = np.r_[followers.by_range, cuts.by_range].clip(1e-30)
    needed_kw = np.r_[working.excess[over], cuts.excess] / slope
    # No dispatch at all shows whether a narrower range can help, whatever the slope says.
    idle = working.idle[ids.row] * SIGN[ids.bound]
    curable = idle <= working.problem.target[ids.at] + tuning.ACCURACY_PU
    left_kw = range_kw[ids.direction] - overshoot * needed_kw
    # Where the slope leads past zero, keep a quarter; after many rounds, nothing.
    left_kw = np.where(left_kw > 0, left_kw, 0.25 * range_kw[ids.direction] * (overshoot < 1.8))
    trimmed_kw = range_kw.copy()
    np.minimum.at(trimmed_kw, ids.direction, np.where(curable, left_kw, -1.0))
    return trimmed_kw
