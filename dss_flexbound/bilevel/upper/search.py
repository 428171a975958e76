"""The leader's local search: sequential linear programming against the adversary."""

import logging
from collections import Counter

import numpy as np

from dss_flexbound.bilevel.goal import Deadline
from dss_flexbound.bilevel.lower.working_set import NEAR_PU, ROUGH, Adversary, Unsolvable
from dss_flexbound.bilevel.problem import ACCURACY_PU, Offer
from dss_flexbound.bilevel.upper.leader import Leader, Step
from dss_flexbound.core.arrays import Ints

_log = logging.getLogger(__name__)

_SURVEY_EVERY = 4
"""Steps; sooner while the budgets move much."""
_MOST_WANTED = 16
_RISING, _EXTRA_STEPS = 0.03, 12


def approach(adversary: Adversary, offer: Offer, survey: bool, wanted: Ints | None = None) -> None:
    """Move to `offer`, or as far towards it as the power flow can be solved."""
    known = adversary.offer.setpoints
    for _ in range(12):
        try:
            adversary.face(offer, ROUGH)
            adversary.recruit(survey, wanted)
        except Unsolvable:
            offer = Offer((offer.setpoints + known) / 2, offer.budgets_kw * 0.6, offer.shares)
        else:
            return
    raise Unsolvable


def widen(
    adversary: Adversary,
    leader: Leader,
    steps: int,
    tolerance: float,
    stop: Deadline | None = None,
    to_beat: float = 0.0,
) -> float:
    """Step until the weighted width gains less than the share `tolerance`.

    Returns that width, less what it would cost to bring all followers back to their targets.
    """
    available_kw, goal = adversary.problem.available_kw, leader.goal
    whole_kw, roster = goal.fit(available_kw), _Roster()
    worths: list[float] = []
    most_steps = steps + _EXTRA_STEPS
    promised, unsurveyed, finishing = 0.0, 0.0, False
    while True:
        offer = adversary.offer
        most_kw = np.minimum(leader.growth * offer.budgets_kw + 0.005 * available_kw, available_kw)
        step = leader.step(offer, adversary.rows, adversary.screen.rows, most_kw)
        worth, hope = goal.worth(offer.budgets_kw) - step.loss_kw, goal.worth(step.offer.budgets_kw)
        worths.append(worth)
        _log.debug(
            "step: %s kW, %d followers, excess %.1e pu, worth %.1f kW",
            *(offer.budgets_kw, len(adversary.followers), adversary.worst_excess, worth),
        )
        small = tolerance * hope + 1e-6 * available_kw.sum()
        # While steps keep their promise, a small gain may only mean that they are too short.
        trusted = len(worths) < 3 or step.loss_kw <= 0.2 * promised
        done = hope - worth <= small / (4 if trusted else 1) and step.shortfall_pu <= ACCURACY_PU
        stalled = len(worths) > 4 and max(worths[-3:]) - max(worths[:-3]) <= 2 * small
        done |= (stalled or finishing) and hope - worth <= max(3 * small, 0.01 * hope)
        done &= step.loss_kw <= max(3 * small, 0.005 * hope)
        if np.allclose(offer.budgets_kw, whole_kw) and hope >= goal.worth(whole_kw):
            done = adversary.worst_excess <= ACCURACY_PU
        # A search that is still on its way up gets more steps.
        rising = hope > (1 + _RISING) * max(worths[-3:]) or worth < (1 - _RISING) * max(worths)
        steps += len(worths) >= steps and steps < most_steps and (rising and hope > to_beat)
        if len(worths) > steps or (done and not unsurveyed) or (stop and stop.passed):
            return worth
        if len(worths) > 1:
            leader.scale_reach(_trust(promised, step))
        roster.prune(adversary, step)
        stride = np.abs(step.offer.budgets_kw - offer.budgets_kw).sum() / (
            offer.budgets_kw.sum() + 1e-9
        )
        unsurveyed += 1 / _SURVEY_EVERY + 2 * stride
        if done or len(worths) == steps or unsurveyed >= 1:
            unsurveyed = 0.0
        approach(adversary, step.offer, not unsurveyed, step.binding[:_MOST_WANTED])
        promised, finishing = hope - worth, done


def press(adversary: Adversary, leader: Leader, steps: int) -> None:
    """Fit the setpoints to budgets that are too wide.

    A follower's first kilowatts hurt most, so a search from narrow budgets sees a steep slope
    and stops. From here it sees what lies beyond.
    """
    roster = _Roster()
    for number in range(steps):
        if adversary.worst_excess <= 2 * NEAR_PU:
            return
        step = leader.step(adversary.offer, adversary.rows, adversary.screen.rows, None)
        _log.debug(
            "press: %s kW, excess %.1e pu", adversary.offer.budgets_kw, adversary.worst_excess
        )
        roster.prune(adversary, step)
        approach(adversary, step.offer, number % 2 == 1, step.binding[:_MOST_WANTED])


def _trust(gain: float, step: Step) -> float:
    """By how much the move limits change, from how much of the promised gain was lost."""
    if step.shortfall_pu > ACCURACY_PU or step.loss_kw <= 0.2 * gain:
        return 1.5
    return 1.0 if step.loss_kw <= 0.7 * gain else 0.75


class _Roster:
    """Drops followers that hold nothing back, but waits longer with those that once did."""

    def __init__(self) -> None:
        self._idle: Counter[int] = Counter()
        self._active: Counter[int] = Counter()
        self._dropped: set[int] = set()

    def prune(self, adversary: Adversary, step: Step) -> None:
        keys = adversary.followers.key.tolist()
        violated = set(adversary.followers.key[adversary.excess > 0].tolist()) & self._dropped
        for key, binds in zip(keys, np.isin(keys, step.binding).tolist(), strict=True):
            self._idle[key] = 0 if binds else self._idle[key] + 1
            self._active[key] += binds + 2 * (key in violated)
        close = adversary.excess > -NEAR_PU
        patience = [near + min(self._active[key], 4) for key, near in zip(keys, close, strict=True)]
        stays = [self._idle[key] <= most for key, most in zip(keys, patience, strict=True)]
        for key, kept in zip(keys, stays, strict=True):
            self._idle[key] *= kept
            if not kept:
                self._dropped.add(key)
        adversary.keep(np.array(stays, dtype=bool))
