"""From a promising offer to a checked one."""

import logging
from dataclasses import replace

import numpy as np

from dss_flexbound.bilevel.check.discontinuities import clear_of_cliffs
from dss_flexbound.bilevel.check.replay import replays_agree
from dss_flexbound.bilevel.goal import Goal
from dss_flexbound.bilevel.lower.working_set import EXACT, NEAR_PU, Adversary, Unsolvable
from dss_flexbound.bilevel.problem import ACCURACY_PU, SIGN, Offer, way_of
from dss_flexbound.bilevel.upper.leader import Leader
from dss_flexbound.bilevel.upper.search import widen
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.plant import Plant

_log = logging.getLogger(__name__)

_MOST_ROUNDS, _MOST_REPAIRS = 40, 5
_FREE_REPAIRS = 30
"""Followers come to light a few at a time, so the first repair of each is no sign of trouble."""
_CHEAP_TRIM, _CHEAP_TRIM_LARGE = 1e-3, 5e-3
"""A share of the range that is given up sooner than move all setpoints and check them anew."""
_SURPRISE = 0.03
"""A follower that costs this share of the range is worth a few more steps of the search."""


def secure(adversary: Adversary, plant: Plant, goal: Goal, leader: Leader | None) -> bool:
    """Narrow the adversary's offer until it passes the check; False if none does.

    Without a leader the setpoints stay as they are.
    """
    offer, searches = adversary.offer, 2
    searched_kw, repairs, free = offer.budgets_kw, 0, 0
    repaired: set[int] = set()
    cheap = _CHEAP_TRIM_LARGE if adversary.model.is_large else _CHEAP_TRIM
    if leader is not None:
        offer = _last_step(adversary, leader)
    adversary.keep(adversary.excess > -3 * NEAR_PU)
    for number in range(_MOST_ROUNDS + _FREE_REPAIRS):
        attempt = number - free
        try:
            if passes(adversary, plant, offer):
                return True
        except (Unsolvable, ConvergenceError):
            offer = replace(offer, budgets_kw=offer.budgets_kw * 0.7)
            continue
        if adversary.worst_excess <= ACCURACY_PU:
            # Targets were lowered for followers outside the working set, which must join it.
            continue
        _log.debug("check: %s kW miss by %.1e pu", offer.budgets_kw, adversary.worst_excess)
        trimmed_kw = _trimmed_budgets(adversary, 1 + 0.1 * attempt)
        width_kw = offer.budgets_kw.sum()
        affordable_kw = cheap * 1.6 ** max(0, attempt - 4) * width_kw
        if leader is None or (
            trimmed_kw.min() >= 0 and width_kw - trimmed_kw.sum() <= affordable_kw
        ):
            if (trimmed_kw[offer.budgets_kw == 0] < 0).any():
                return False
            offer = replace(offer, budgets_kw=goal.fit(np.maximum(trimmed_kw, 0)))
            continue
        step = leader.repair(offer, adversary.rows)
        cost_kw = width_kw - step.offer.budgets_kw.sum()
        # Kinks can undo a repair as fast as it is made.
        vain = repairs >= _MOST_REPAIRS and offer.shares is None
        dear = cost_kw > (affordable_kw if offer.shares is None else _SURPRISE * width_kw)
        fails = dear or step.shortfall_pu > ACCURACY_PU / 2
        missing = set(adversary.followers.key[adversary.excess > ACCURACY_PU].tolist())
        is_free = not fails and free < _FREE_REPAIRS and repaired.isdisjoint(missing)
        free, repairs, repaired = free + is_free, repairs + (not is_free), repaired | missing
        if fails or (vain and not is_free):
            if searches and cost_kw > _SURPRISE * width_kw:
                searches -= 1
                leader.reach = np.maximum(leader.reach, 0.05)
                widen(adversary, leader, 5, 2e-3)
                offer = _last_step(adversary, leader)
                continue
            most_kw = np.maximum(offer.budgets_kw, searched_kw * (attempt < 3))
            step = leader.step(offer, adversary.rows, adversary.screen.rows, most_kw)
            stuck = step.shortfall_pu > ACCURACY_PU / 2
            leader.scale_reach(3.0 if stuck else 0.6)
            if stuck and np.allclose(step.offer.decisions, offer.decisions, rtol=0, atol=1e-7):
                leader = None
        offer = step.offer
    return False


def passes(adversary: Adversary, plant: Plant, offer: Offer) -> bool:
    """Whether no follower is found to break `offer`, in the model or in OpenDSS."""
    problem = adversary.problem
    adversary.face(offer, EXACT)
    return (
        adversary.worst_excess <= ACCURACY_PU
        and adversary.exhaust(problem.customer_rows, thorough=False)
        and clear_of_cliffs(adversary)
        and adversary.exhaust(np.arange(len(problem.point.monitored.names)), thorough=True)
        and (not adversary.model.is_exact or replays_agree(adversary, plant))
    )


def _last_step(adversary: Adversary, leader: Leader) -> Offer:
    """A short step, which lands close to where its rows say."""
    leader.scale_reach(0.4)
    most_kw = np.minimum(1.2 * adversary.offer.budgets_kw, adversary.problem.available_kw)
    return leader.step(adversary.offer, adversary.rows, adversary.screen.rows, most_kw).offer


def _trimmed_budgets(adversary: Adversary, overshoot: float) -> Floats:
    """The budgets that bring all followers back to target; negative where none does."""
    followers, budgets_kw = adversary.followers, adversary.offer.budgets_kw
    over = adversary.excess > ACCURACY_PU / 2
    way = way_of(followers.key[over])
    needed_kw = adversary.excess[over] / np.maximum(followers.by_budget[over], 1e-30)
    # No dispatch at all shows whether a narrower range can help, whatever the slope says.
    idle = adversary.probes.values[0, followers.key[over] // 4] * SIGN[followers.key[over] % 2]
    curable = idle <= adversary.problem.target[followers.key[over]] + ACCURACY_PU
    left_kw = budgets_kw[way] - overshoot * needed_kw
    left_kw = np.where(left_kw > 0, left_kw, 0.25 * budgets_kw[way] * (overshoot < 1.8))
    trimmed_kw = budgets_kw.copy()
    np.minimum.at(trimmed_kw, way, np.where(curable, left_kw, -1.0))
    return trimmed_kw
