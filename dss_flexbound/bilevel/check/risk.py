"""How far errors alone take each watched quantity, with the model's own inverter settings.

That is where a limit gives way to. The AC model finds the worst errors, and OpenDSS measures them.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from dss_flexbound.bilevel.goal import Deadline
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.screen import REGRET_FACTOR
from dss_flexbound.bilevel.lower.splits import Splits
from dss_flexbound.bilevel.lower.working_set import EXACT, Adversary
from dss_flexbound.bilevel.problem import ACCURACY_PU, SIGN, Offer, Problem, row_of, way_of
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.powerflow.model import AcModel
from dss_flexbound.powerflow.reduction import ReducedNetwork

_BATCHES = (8, 16, 16, 32, 32, 64, 64)
_TRUSTED_AFTER = 16
"""OpenDSS's flows after which the AC model's own values serve, if they have agreed so far."""
_BLENDED = 6
_TRIP_STEPS = 9


@dataclass(frozen=True)
class Risk:
    highest: Floats
    lowest: Floats
    errors: list[tuple[Floats, float]]
    """Those of the resources in kW, and of the sources, that were tried."""


def risk_of(own: Plant, reduced: ReducedNetwork, deadline: Deadline) -> Risk:
    """`own` has the model's own settings. With live controls, what follows their moves counts."""
    point = own.point
    still_kw = 0 * point.resources.p_kw
    problem = Problem(point)
    adversary = Adversary(problem, AcModel(point, reduced), deadline)
    adversary.face(Offer(point.law.present(), np.zeros(2)), replace(EXACT, slack_share=0.0))
    found, regret = _worst_errors(adversary)
    kept = np.sort(np.unique(found.spend_kw.round(9), axis=0, return_index=True)[1])
    values = found.values[kept].astype(float)
    errors = list(zip(*problem.moves.errors(found.spend_kw[kept]), strict=True))
    attainable = adversary.attainable(found[kept]).spend_kw
    differs = not np.allclose(attainable, found.spend_kw[kept], rtol=0, atol=1e-9)
    for k, (error_kw, source) in enumerate(errors):
        if k < _TRUSTED_AFTER or differs:
            deadline.enforce()
            true = own.flow(still_kw, None, error_kw=error_kw, source_error=source).values
            differs |= bool(np.abs(true - values[k]).max() > ACCURACY_PU)
            values[k] = true
    ends = np.array([values.max(axis=0), values.min(axis=0)]) + SIGN[:, None] * regret
    for error_kw, source in _tripping(own, errors, values):
        deadline.enforce()
        errors.append((error_kw, source))
        with suppress(ConvergenceError):  # The check of any range meets it again.
            after = own.flow(still_kw, None, controls=True, error_kw=error_kw, source_error=source)
            ends = np.array([np.maximum(ends[0], after.values), np.minimum(ends[1], after.values)])
    return Risk(ends[0], ends[1], errors)


def _worst_errors(adversary: Adversary) -> tuple[Followers, Floats]:
    """Solve followers until each limit at risk is sharp. Also returns what is left, by side."""
    target, found = adversary.problem.target, adversary.probes[:2]
    rows, up = np.arange(len(target) // 4), way_of(np.arange(len(target))) == 0
    is_band = np.repeat(~adversary.problem.point.monitored.is_promised, 4)
    solved = ~up
    for batch in (*_BATCHES, 0):
        splits = Splits.of(found)
        seen, lead = splits.worst_seen(), adversary.leads(splits, rows) * ~solved
        # Where a control may move, the voltages that are nearest to their limits matter too.
        tight = np.zeros_like(up)
        if is_band.any() and len(found) == 2:
            excess = np.where(up & ~is_band, seen + lead - target, -np.inf).reshape(-1, 4)
            tight[4 * np.argsort(-excess[:, :2], axis=0)[:_BLENDED] + [0, 1]] = True
        small = len(target) <= 4 * _BATCHES[-1]
        vague = (seen + lead > target) & ((lead > 3 * ACCURACY_PU) | small)
        keys = adversary.outsiders(np.where((vague | tight) & ~solved, lead, -np.inf), -1.0)
        if not len(keys) or not batch:
            break
        rows, keys = np.unique(row_of(keys)), keys if small else keys[:: 1 + len(keys) // batch]
        found, solved[keys] = Followers.join([found, adversary.solve(keys)]), True
    return found, lead.reshape(-1, 4)[:, :2].T / REGRET_FACTOR


def _tripping(
    own: Plant, errors: list[tuple[Floats, float]], values: Floats
) -> list[tuple[Floats, float]]:
    """Errors that move a control: those that leave its band furthest, and blends with others."""
    watch, found = own.point.monitored, []
    harm = np.array([values - watch.upper, watch.lower - values])
    strain = np.where(~watch.is_promised, -np.inf, harm)
    tightest = np.argsort(-strain.max(axis=1), axis=1)[:, :_BLENDED]
    partners = {0, *(k for side in range(2) for k in strain[side][:, tightest[side]].argmax(0))}
    for side, row in np.argwhere((harm.max(axis=1) > 0) & ~watch.is_promised):
        far = int(harm[side, :, row].argmax())
        found.append(errors[far])
        for near, step in product(partners - {far}, range(_TRIP_STEPS)):
            inside, outside = harm[side, [near, far], row]
            # The guard lies a margin inside the band, so the steps are short at first.
            trip = np.clip(-inside / max(outside - inside, 1e-12), 0, 1)
            share = trip + (1 - trip) * (step / _TRIP_STEPS) ** 2
            (kw, source), (far_kw, far_source) = errors[near], errors[far]
            found.append((kw + share * (far_kw - kw), source + share * (far_source - source)))
    return found
