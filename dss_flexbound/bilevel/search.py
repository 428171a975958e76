"""The leader's local search: sequential linear programming against the adversary."""

import logging
from collections import Counter

import numpy as np

from dss_flexbound.bilevel.adversary import NEAR_PU, ROUGH, Adversary, Unsolvable
from dss_flexbound.bilevel.goal import Deadline
from dss_flexbound.bilevel.leader import Leader, Step
from dss_flexbound.bilevel.problem import ACCURACY_PU, Offer

_log = logging.getLogger(__name__)

_SURVEY_EVERY = 4
_MOST_GROWTH = 2.5


def approach(adversary: Adversary, offer: Offer, survey: bool) -> None:
    """Move to `offer`, or as far towards it as the power flow can be solved."""
    known = adversary.offer.setpoints
    for _ in range(12):
        try:
            adversary.face(offer, ROUGH)
            adversary.recruit(survey)
        except Unsolvable:
            offer = Offer((offer.setpoints + known) / 2, offer.budgets_kw * 0.6)
        else:
            return
    raise Unsolvable


def widen(
    adversary: Adversary, leader: Leader, steps: int, tolerance: float, stop: Deadline | None = None
) -> float:
    """Step until the weighted width gains less than the share `tolerance`.

    Returns that width, less what it would cost to bring all followers back to their targets.
    """
    available_kw = adversary.problem.available_kw
    roster = _Roster()
    worths: list[float] = []
    expected, since_survey = 0.0, 0
    for number in range(steps + 1):
        offer = adversary.offer
        most_kw = np.minimum(_MOST_GROWTH * offer.budgets_kw + 0.02 * available_kw, available_kw)
        step = leader.step(offer, adversary.followers, most_kw)
        loss = float(step.duals @ np.maximum(adversary.excess - ACCURACY_PU, 0))
        worths.append(leader.goal.worth(offer.budgets_kw) - loss)
        hope = leader.goal.worth(step.offer.budgets_kw)
        _log.debug(
            "step %d: %s kW, %d followers, excess %.1e pu, worth %.1f kW",
            *(number, offer.budgets_kw, len(step.duals), adversary.worst_excess, worths[-1]),
        )
        small = tolerance * hope + 1e-6 * available_kw.sum()
        stalled = len(worths) > 5 and abs(worths[-1] - max(worths[-6:-3])) <= 2 * small
        done = hope - worths[-1] <= small or (stalled and loss <= 3 * small)
        if np.allclose(offer.budgets_kw, leader.goal.fit(available_kw)) and hope >= worths[-1]:
            done = adversary.worst_excess <= ACCURACY_PU
        if number == steps or (done and not since_survey) or (stop and stop.passed):
            break
        if number:
            leader.scale_reach(_trust(expected - worths[-2], loss, step))
        roster.prune(adversary, step)
        last = done or number == steps - 1
        since_survey = 0 if last else (since_survey + 1) % _SURVEY_EVERY
        approach(adversary, step.offer, survey=not since_survey)
        expected = hope
    return worths[-1]


def _trust(gain: float, loss: float, step: Step) -> float:
    """By how much the move limits change, from how much of the promised gain was lost."""
    if step.shortfall_pu > ACCURACY_PU or loss <= 0.2 * gain:
        return 1.5
    return 1.0 if loss <= 0.7 * gain else 0.75


class _Roster:
    """Drops followers that hold nothing back, with more patience for those that once did."""

    def __init__(self) -> None:
        self._idle: Counter[int] = Counter()
        self._active: Counter[int] = Counter()

    def prune(self, adversary: Adversary, step: Step) -> None:
        keys = adversary.followers.key.tolist()
        for key, dual in zip(keys, step.duals, strict=True):
            self._idle[key] = 0 if dual > 0 else self._idle[key] + 1
            self._active[key] += bool(dual > 0)
        close = adversary.excess > -NEAR_PU
        patience = [near + 3 * self._active[key] for key, near in zip(keys, close, strict=True)]
        stays = [self._idle[key] <= most for key, most in zip(keys, patience, strict=True)]
        for key, kept in zip(keys, stays, strict=True):
            self._idle[key] *= kept
        adversary.keep(np.array(stays, dtype=bool))
