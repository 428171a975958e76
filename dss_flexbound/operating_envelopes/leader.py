"""The leader's linear programme: one step in the limits, the setpoints and the controls."""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.bilevel.lp import WarmLp, integer_optimum
from dss_flexbound.bilevel.problem import SIGN, Problem
from dss_flexbound.bilevel.tuning import STEP_COST
from dss_flexbound.core.arrays import Floats
from dss_flexbound.operating_envelopes import tuning
from dss_flexbound.operating_envelopes.followers import Decision, Followers
from dss_flexbound.operating_envelopes.sharing import Sharing

_ROW_SCALE = 100.0
"""The programme's tolerance is absolute, and a pu is large."""
_MOST_EXCESS = 1e5


@dataclass(frozen=True)
class Proposal:
    decision: Decision
    gain: float
    """As a share of what the limits are worth."""
    excess: float
    """The worst that is expected there."""


class Leader:
    """The variables are the sharing's, the setpoints and the steps, each a share of its range.

    Each has its own radius, which halves when it turns back.
    """

    def __init__(self, problem: Problem, sharing: Sharing, radius: float) -> None:
        self._problem, self._sharing, self._lp = problem, sharing, WarmLp()
        law, (fewest, most) = problem.point.law, problem.step_bounds
        low, high = (sharing.variables(each) for each in (sharing.low_kw, sharing.high_kw))
        self._low, self._high = np.r_[low, law.lower, fewest], np.r_[high, law.upper, most]
        self._cuts = np.cumsum([len(low), len(law.lower)])
        self._span = np.r_[
            (self._high - self._low)[: self._cuts[1]].clip(1e-12), np.ones(len(most))
        ]
        self._worth = np.repeat(sharing.worth, len(low) // 2)
        self._radius = np.full(len(self._low), radius)
        self._radius[self._cuts[1] :] *= tuning.STEPS_PER_RADIUS
        self._last = np.zeros(len(self._low))

    def shrink(self, factor: float) -> None:
        self._radius *= factor

    def propose(
        self, here: Decision, rows: Followers, excess: Floats, *, grow: bool, whole: bool = False
    ) -> Proposal:
        """Without `grow`, no limit rises, and each may fall at once. With `whole`, so are steps."""
        cuts, span, sharing = self._cuts, self._span, self._sharing
        now = np.r_[sharing.variables(here.limits_kw), here.setpoints, here.steps]
        rooms = (self._high - now).clip(0) / span, (now - self._low).clip(0) / span
        up, down = (np.split(np.minimum(room, self._radius), cuts) for room in rooms)
        if not grow:
            up[0], down[0] = 0 * up[0], rooms[1][: cuts[0]]
        span_kw, setpoint_span, _ = np.split(span, cuts)
        by_limit = sharing.slopes(rows.by_limit, here.limits_kw, excess > 0) * span_kw
        by_setpoint = rows.by_setpoint * setpoint_span
        by_step = SIGN[rows.bound, None] * self._problem.step_effect[:, rows.row].T
        fewest, most = here.steps - down[2], here.steps + up[2]
        worth = self._worth * span_kw
        steps, settings = len(here.steps), len(here.setpoints)

        # Steps and setpoints have a column each way, so that each can cost something.
        columns = [by_step, -by_step, by_limit, by_setpoint, -by_setpoint]
        matrix = np.c_[_ROW_SCALE * np.hstack(columns), -np.ones(len(rows))]
        lower = np.r_[fewest.clip(0), (-most).clip(0), -down[0], np.zeros(2 * settings + 1)]
        upper = np.r_[most.clip(0), (-fewest).clip(0), up[0], up[1], down[1], _MOST_EXCESS]
        cost = np.r_[
            np.full(2 * steps, -STEP_COST),
            worth / worth.sum(),
            np.full(2 * settings, -tuning.MOVE_COST / max(settings, 1)),
            -tuning.EXCESS_COST / _ROW_SCALE,
        ]
        programme = cost, lower, upper, matrix, _ROW_SCALE * (by_step @ here.steps - excess)
        x = integer_optimum(*programme, 2 * steps) if whole else None
        if x is None:
            x = self._lp.solve(*programme, rows.number).x

        ends = np.cumsum([steps, steps, cuts[0], settings])
        raised, lowered, limits, more, less = np.split(x[:-1], ends)
        self._adapt(move := np.r_[limits, more - less, raised - lowered - here.steps])
        variables, *others = np.split((now + move * span).clip(self._low, self._high), cuts)
        has = max(self._worth @ (now - self._low)[: cuts[0]], 0.01 * worth.sum(), 1e-6)
        decision = Decision(sharing.limits(variables), *others)
        return Proposal(decision, worth @ limits / has, x[-1] / _ROW_SCALE)

    def _adapt(self, move: Floats) -> None:
        turned, held = move * self._last < 0, np.abs(move) > 0.99 * self._radius
        self._radius *= np.where(turned, 0.5, np.where(held, 1.3, 1.0))
        self._last = np.where(move != 0, move, self._last)
