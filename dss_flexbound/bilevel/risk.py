"""Limits that uncertainty alone can break. Like one already broken, each may get no worse."""

import numpy as np

from dss_flexbound.bilevel.adversary import EXACT, Adversary
from dss_flexbound.bilevel.problem import ACCURACY_PU, Offer, way_of


def relax_what_is_at_risk(adversary: Adversary) -> None:
    """Widen the limits to what the errors do with no dispatch and the present setpoints."""
    problem = adversary.problem
    if not problem.moves.uncertainty or problem.point.options.strict:
        return
    adversary.face(Offer(problem.point.law.present(), np.zeros(2)), EXACT)
    worst = adversary.worst_values_past_targets()
    key = np.flatnonzero((worst > problem.target) & (way_of(np.arange(len(worst))) == 0))
    for way in range(2):
        problem.relax(key + 2 * way, worst[key] + ACCURACY_PU / 2)
