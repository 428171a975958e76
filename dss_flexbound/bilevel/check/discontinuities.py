"""Keeps worst splits clear of load models that jump just beyond the voltage limits."""

import numpy as np

from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.splits import Splits
from dss_flexbound.bilevel.lower.working_set import Adversary
from dss_flexbound.bilevel.problem import SIGN, row_of, side_of, way_of

_REACH_PU = 0.012
"""How far a lateral is taken to fall, at most, once its loads have jumped."""
_SAME_LATERAL_PU = 0.004
_ROUNDS = 5


def clear_of_cliffs(adversary: Adversary) -> bool:
    """Where a split could also settle beyond a cliff, lower the targets of its lateral.

    It takes a wide swing to push a load over: that of volt-var inverters as they settle, or of a
    small feeder, where one device moves every voltage.
    """
    model, problem = adversary.model, adversary.problem
    swings_far = problem.point.law.has_droop or not model.is_large
    if not (model.is_exact and swings_far and model.devices.bands.cliff.any()):
        return True
    near = adversary.followers[adversary.excess > -_REACH_PU]
    splits = Followers.join([near, *_other_laterals(adversary)])
    if not len(splits):
        return True
    dp_kw, source = problem.moves.change(splits.spend_kw, SIGN[way_of(splits.key)])
    needed_pu = model.cliff_margin_pu(dp_kw, splits.du, _REACH_PU, source)
    rows = np.arange(len(problem.point.monitored.names))
    for k in np.flatnonzero(needed_pu):
        key = 4 * rows + splits.key[k] % 4
        harm = SIGN[side_of(splits.key[k])] * splits.values[k]
        slack = problem.aim[key] - harm
        lateral = slack < slack[row_of(splits.key[k])] + _SAME_LATERAL_PU
        lateral &= rows < problem.point.monitored.voltage_count
        target = np.minimum(harm - needed_pu[k], problem.target[key])
        # What stands on its limit without any dispatch is not this lateral's doing.
        lateral &= harm - SIGN[side_of(splits.key[k])] * adversary.probes.values[0] > needed_pu[k]
        adversary.lower_targets(key[lateral], target[lateral])
        needed_pu[k] *= lateral.any()
    return not needed_pu.any()


def _other_laterals(adversary: Adversary) -> list[Followers]:
    """Splits that, with the working set's, come close to each tight customer's worst."""
    splits, found = Splits.of(adversary.probes).plus(adversary.followers), []
    rows = adversary.problem.customer_rows
    for _ in range(_ROUNDS):
        lead = adversary.leads(splits, rows)
        doubt = splits.worst_seen() - adversary.problem.target + lead
        unlike = np.isin(row_of(np.arange(len(doubt))), rows) & (lead > _SAME_LATERAL_PU)
        keys = adversary.outsiders(np.where(unlike, doubt, -np.inf), -_REACH_PU)
        if not len(keys):
            break
        rows = np.unique(row_of(keys))
        found.append(adversary.solve(keys[:: 1 + len(keys) // 8]))
        splits = splits.plus(found[-1])
    return found
