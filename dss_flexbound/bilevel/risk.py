"""Limits that uncertainty alone can break. Like one already broken, each may get no worse."""

import numpy as np

from dss_flexbound.bilevel.adversary import EXACT, Adversary
from dss_flexbound.bilevel.problem import ACCURACY_PU, Offer, row_of, way_of
from dss_flexbound.bilevel.screen import REGRET_FACTOR
from dss_flexbound.bilevel.splits import Splits
from dss_flexbound.core.arrays import Floats


def relax_what_is_at_risk(adversary: Adversary) -> None:
    """Widen the limits to what the errors do with no dispatch and the present setpoints."""
    problem = adversary.problem
    if not problem.moves.uncertainty or problem.point.options.strict:
        return
    adversary.face(Offer(problem.point.law.present(), np.zeros(2)), EXACT)
    worst = _worst_values(adversary)
    key = np.flatnonzero((worst > problem.target) & (way_of(np.arange(len(worst))) == 0))
    for way in range(2):
        problem.relax(key + 2 * way, worst[key] + ACCURACY_PU / 2)


def _worst_values(adversary: Adversary) -> Floats:
    """By key. Followers past their targets are solved until the estimates of all are sharp."""
    target = adversary.problem.target
    splits, rows = Splits.of(adversary.probes), np.arange(len(target) // 4)
    for batch in (8, 16, 16, 32, 32, 64, 64, 0):
        seen, lead = splits.worst_seen(), adversary.leads(splits, rows)
        vague = (seen + lead > target) & (lead > 3 * ACCURACY_PU)
        vague &= way_of(np.arange(len(seen))) == 0
        keys = adversary.outsiders(np.where(vague, lead, -np.inf), 0.0)
        if not len(keys) or not batch:
            break
        rows = np.unique(row_of(keys))
        splits = splits.plus(adversary.solve(keys[:: 1 + len(keys) // batch]))
    return seen + lead / REGRET_FACTOR
