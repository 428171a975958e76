"""The fast method: search from several starts, then check the best offer in OpenDSS."""

import numpy as np
from threadpoolctl import threadpool_limits

from dss_flexbound.bilevel.acmodel import AcModel
from dss_flexbound.bilevel.adversary import ROUGH, Adversary, Unsolvable
from dss_flexbound.bilevel.check import passes, secure
from dss_flexbound.bilevel.leader import Leader
from dss_flexbound.bilevel.lp import WarmLp
from dss_flexbound.bilevel.outcome import result_of
from dss_flexbound.bilevel.problem import ACCURACY_PU, Offer, Problem
from dss_flexbound.bilevel.search import approach, widen
from dss_flexbound.core.errors import ConvergenceError, SolverError
from dss_flexbound.core.plant import Plant
from dss_flexbound.core.result import Result

_LEANINGS = ((1.0, 1.0), (1.0, 0.05), (0.05, 1.0))
"""The weights with which the starts set out: the best range is often far to one side."""


class FastSolver:
    def solve(self, plant: Plant) -> Result:
        with threadpool_limits(1):
            try:
                adversary = Adversary(Problem(plant.point), AcModel(plant.point))
                passed = _optimise(adversary, plant) or _hold_present_settings(adversary, plant)
            except (Unsolvable, np.linalg.LinAlgError) as error:
                raise SolverError(
                    "The power flow has no stable solution around the operating point. "
                    "Look for an overloaded or a floating part of the feeder."
                ) from error
            return result_of(adversary, plant, "secure" if passed else "infeasible")


def _optimise(adversary: Adversary, plant: Plant) -> bool:
    problem, law = adversary.problem, plant.point.law
    if _all_available_is_secure(adversary, plant):
        return True
    lp, weights = WarmLp(), np.ones(2)
    start = Offer(np.where(law.is_voltvar, law.upper, law.present()), 0.03 * problem.available_kw)
    found = []
    for leaning in _LEANINGS:
        approach(adversary, start, survey=True)
        leader = Leader(problem, np.array(leaning), 0.5, lp)
        if leaning[0] != leaning[1]:
            widen(adversary, leader, 6, 2e-2)
            leader.weights = weights
        worth = widen(adversary, leader, 12, 5e-3)
        found.append((worth, adversary.offer, adversary.followers, leader))
        if worth >= weights @ problem.available_kw * (1 - 1e-9):
            break
    _, offer, followers, leader = max(found, key=lambda entry: entry[0])
    adversary.followers, adversary.offer = followers, offer
    approach(adversary, offer, survey=False)
    widen(adversary, leader, 30, 5e-4)
    leader.scale_reach(0.3)
    return secure(adversary, plant, leader)


def _all_available_is_secure(adversary: Adversary, plant: Plant) -> bool:
    """Where nothing binds, the inverters are left as they are."""
    whole = Offer(plant.point.law.present(), adversary.problem.available_kw)
    try:
        adversary.face(whole, ROUGH)
        if (plant.point.watch.excess(adversary.probes.values) > ACCURACY_PU).any():
            return False
        return passes(adversary, plant, whole)
    except (Unsolvable, ConvergenceError):
        return False


def _hold_present_settings(adversary: Adversary, plant: Plant) -> bool:
    """The last resort, which keeps the closest miss on show if it fails too."""
    closest = Offer(adversary.offer.setpoints, np.zeros(2))
    start = Offer(plant.point.law.present(), adversary.problem.available_kw)
    approach(adversary, start, survey=True)
    if secure(adversary, plant, None):
        return True
    approach(adversary, closest, survey=True)
    return False
