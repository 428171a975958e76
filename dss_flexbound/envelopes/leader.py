"""The leader's linear programme: one step in the limits, the setpoints and the controls."""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.bilevel.lp import WarmLp, integer_optimum
from dss_flexbound.bilevel.problem import SIGN, Problem
from dss_flexbound.bilevel.tuning import STEP_COST
from dss_flexbound.core.arrays import Floats
from dss_flexbound.envelopes import tuning
from dss_flexbound.envelopes.followers import Decision, Followers
from dss_flexbound.envelopes.sharing import Sharing

_ROW_SCALE = 100.0
"""The programme's tolerance is absolute, and a pu is large."""


@dataclass(frozen=True)
class Proposal:
    decision: Decision
    gain: float
    """As a share of what the limits are worth."""
    excess: float
    """The worst that is expected there."""


class Leader:
    """Each variable has its own radius, which halves when it turns back."""

    def __init__(self, problem: Problem, sharing: Sharing, weights: Floats, radius: float) -> None:
        self._problem, self._sharing, self._lp = problem, sharing, WarmLp()
        law = problem.point.law
        low, high = (sharing.variables(each) for each in (sharing.low_kw, sharing.high_kw))
        self._low, self._high = np.r_[low, law.lower], np.r_[high, law.upper]
        self._count, self._span = len(low), (self._high - self._low).clip(0)
        self._worth = np.repeat(weights, len(low) // 2)
        self._radius = np.full(len(self._low), radius)
        self._last = np.zeros(len(self._low))

    def shrink(self, factor: float) -> None:
        self._radius *= factor

    def propose(
        self, here: Decision, rows: Followers, excess: Floats, *, grow: bool, whole: bool = False
    ) -> Proposal:
        """Without `grow`, no limit rises. With `whole`, the controls take whole steps."""
        count, span, sharing = self._count, self._span, self._sharing
        now = np.r_[sharing.variables(here.limits_kw), here.setpoints]
        up, down = (
            np.minimum(room.clip(0) / span.clip(1e-12), self._radius)
            for room in (self._high - now, now - self._low)
        )
        if not grow:  # Nor is there any need to fall slowly.
            up[:count], down[:count] = 0.0, ((now - self._low) / span.clip(1e-12)).clip(0)[:count]
        by_limit = sharing.slopes(rows.by_limit, here.limits_kw, excess > 0) * span[:count]
        by_setpoint = rows.by_setpoint * span[count:]
        steps, settings = len(here.steps), by_setpoint.shape[1]
        by_step = SIGN[rows.bound, None] * self._problem.step_effect[:steps, rows.row].T
        fewest, most = self._problem.step_bounds[:, :steps]
        worth = self._worth * span[:count]
        scale = max(worth.sum(), 1e-12)

        # Steps and setpoints have a column each way, so that each can cost something.
        columns = [by_step, -by_step, by_limit, by_setpoint, -by_setpoint, -np.ones((len(rows), 1))]
        lower = np.r_[np.zeros(2 * steps), -down[:count], np.zeros(2 * settings + 1)]
        upper = np.r_[most, -fewest, up, down[count:], 1e5]
        cost = np.r_[
            np.full(2 * steps, -STEP_COST),
            worth / scale,
            np.full(2 * settings, -tuning.MOVE_COST / max(settings, 1)),
            -tuning.EXCESS_COST / _ROW_SCALE,
        ]
        matrix = np.hstack(columns)
        matrix[:, :-1] *= _ROW_SCALE
        programme = cost, lower, upper, matrix, _ROW_SCALE * (by_step @ here.steps - excess)
        x = integer_optimum(*programme, 2 * steps) if whole else None
        if x is None:
            x = self._lp.solve(*programme, rows.number).x

        raised, lowered, limits, more, less = np.split(
            x[:-1], np.cumsum([steps, steps, count, settings])
        )
        move = np.r_[limits, more - less]
        self._adapt(move)
        there = (now + move * span).clip(self._low, np.maximum(self._high, self._low))
        decision = Decision(sharing.limits(there[:count]), there[count:], raised - lowered)
        has = max(self._worth @ (now - self._low)[:count], 0.01 * scale)
        return Proposal(decision, worth @ limits / has, x[-1] / _ROW_SCALE)

    def _adapt(self, move: Floats) -> None:
        turned, held = move * self._last < 0, np.abs(move) > 0.99 * self._radius
        self._radius *= np.where(turned, 0.5, np.where(held, 1.3, 1.0))
        self._last = np.where(move != 0, move, self._last)
