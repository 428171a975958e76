"""Which of the thousands of followers need solving in the AC model.

Every move that has been solved shows all monitored quantities. A follower can beat the solved move
that suits it best only by its regret: what its own knapsack gains over that move in the linear
model. So the linear model's error is a share of the regret, and not of the whole swing:

    optimum ≈ at most (worst value seen) + REGRET_FACTOR·regret
"""

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.curvature import curvature_of, possible_sag
from dss_flexbound.bilevel.lower.frank_wolfe import FrankWolfe
from dss_flexbound.bilevel.lower.knapsack import all_optima
from dss_flexbound.bilevel.lower.phasors import Phasors
from dss_flexbound.bilevel.lower.rows import Rows, slopes_by_variable
from dss_flexbound.bilevel.lower.splits import SolvedSplits
from dss_flexbound.bilevel.problem import SIGN, FollowerIds, Problem
from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.parallel import in_blocks


class Screen:
    """Estimates followers from the linear model, and keeps the estimates between decisions."""

    def __init__(self, problem: Problem) -> None:
        self.rows = Rows.none(len(problem.point.law.lower))
        """Estimated rows for the leader, of the followers that are in sight of their targets."""
        self.potential = np.zeros(problem.target.shape)
        """For all followers: how far each may get beyond the worst value seen."""
        self._likeness = np.zeros(problem.target.shape, dtype=np.int64)
        """Equal for followers that are expected to share their worst move."""

    def estimate(
        self, solver: FrankWolfe, splits: SolvedSplits, rows: Ints, sight_pu: float | None
    ) -> None:
        """Work out `potential` anew for these monitored rows, and with `sight_pu` the `rows`."""
        size, turns = solver.model.state_size // 4 + 1, solver.problem.monitored.can_reverse[rows]
        turning, rows = rows[turns], rows[~turns]
        if len(turning):
            in_blocks(lambda k: self._of_phasors(solver, splits, turning[k]), len(turning), size)
        if not len(rows):
            return
        blocks = in_blocks(
            lambda k: self._of_magnitudes(solver, splits, rows[k], sight_pu), len(rows), size
        )
        if sight_pu:
            old = self.rows[~np.isin(self.rows.ids.row, rows)]
            self.rows = Rows.join([old, *(part for block in blocks for part in block)])
            if self.rows.by_variable.size > tuning.MOST_ROW_ENTRIES:
                most = tuning.MOST_ROW_ENTRIES // self.rows.by_variable.shape[1]
                self.rows = self.rows[np.argsort(-self.rows.excess)[:most]]

    def distinct(self, ids: FollowerIds) -> FollowerIds:
        """The first of each set of followers that are expected to share their worst move."""
        alike = np.c_[self._likeness[ids.at], ids.direction, ids.bound]
        return ids[np.sort(np.unique(alike, axis=0, return_index=True)[1])]

    def _note(self, ids: FollowerIds, nearest: Ints, regret: Floats, behind: Floats) -> None:
        """`nearest` is the move with the least regret. It is `behind` the worst that was seen."""
        # The first term is the formula above, counted from the nearest move. The second takes over
        # where another move did much worse than that one, which shows that the model ranks wrongly.
        potential = np.maximum(tuning.REGRET_FACTOR * regret - behind, 0.5 * regret + behind)
        grade = np.round(np.log1p(potential / tuning.ROUNDING_PU) * tuning.TWIN_GRADES)
        self._likeness[ids.at] = (grade.astype(np.int64) << 32) + nearest
        self.potential[ids.at] = potential

    def _of_phasors(self, solver: FrankWolfe, splits: SolvedSplits, rows: Ints) -> None:
        phasors = Phasors(solver, rows)
        for direction in range(2):
            ids, values = FollowerIds.of(rows, direction, 0), splits.values[direction][:, rows].T
            worst, at_most = values.max(axis=1), tuning.PHASOR_FACTOR * phasors.at_most(direction)
            self.potential[ids.at], self._likeness[ids.at] = (
                np.maximum(at_most - worst, 0),
                -1 - rows,
            )
            if len(
                near := np.flatnonzero(np.maximum(worst, at_most) > solver.problem.target[ids.at])
            ):
                by_move = phasors.by_move(direction, near)
                known = np.abs(phasors.idle[near, None] + by_move @ splits.move[direction].T)
                regret = np.maximum(phasors.worst(direction, near)[1] - known.max(axis=1), 0)
                nearest = known.argmax(axis=1)
                self._note(ids[near], nearest, regret, worst[near] - values[near, nearest])

    def _of_magnitudes(
        self, solver: FrankWolfe, splits: SolvedSplits, rows: Ints, sight_pu: float | None
    ) -> list[Rows]:
        problem, law, decision = solver.problem, solver.problem.point.law, solver.decision
        by_kw, by_kvar = (by.astype("f4", copy=False) for by in solver.model.sensitivities(rows))
        optima = all_optima(by_kw, solver.headroom_kw, decision.range_kw)
        by_source = solver.model.by_source[rows]
        of_errors = problem.moves.error_swings(by_kw, by_kvar, by_source)
        each, inverters, found = np.arange(len(rows)), problem.point.inverters.index, []
        for direction in range(2):
            gains = problem.moves.gain(by_kw, by_kvar, by_source, SIGN[direction])
            linear, values = gains @ splits.move[direction].T, splits.values[direction][:, rows].T
            headroom_kw = solver.headroom_kw[direction, inverters].astype("f4")
            for bound in range(2):
                ids, sack = FollowerIds.of(rows, direction, bound), (direction, bound ^ direction)
                # Moving down to lower a value gains as moving up to raise it does.
                sign, dual = 1 - 2 * sack[1], optima.dual[sack]
                regret = (optima.value[sack] + of_errors[bound])[:, None] - SIGN[bound] * linear
                signed, nearest = SIGN[bound] * values, regret.argmin(axis=1)
                least = np.maximum(regret[each, nearest], 0)
                behind = signed.max(axis=1) - signed[each, nearest]
                self._note(ids, nearest, least, behind)
                if not sight_pu:
                    if bound and solver.model.is_exact:
                        of_inverters = by_kw[:, inverters]
                        gamma = law.by_power(decision.setpoints).astype("f4")
                        curvature = curvature_of(of_inverters, by_kvar, gamma)
                        most_kw = np.minimum(headroom_kw, np.float32(decision.range_kw[direction]))
                        sag = possible_sag(curvature, sign * of_inverters, dual, most_kw)
                        self.potential[ids.at] += sag.sum(axis=1)
                    continue
                value = signed[each, nearest] + np.maximum(tuning.ESTIMATE_SHARE * least, behind)
                excess = value - problem.target[ids.at]
                near = np.flatnonzero(excess > -sight_pu)
                dual, response = dual[near], splits.response[direction][nearest[near]]
                if law.follows_power.any():  # ∂q/∂γ is the power under the follower's own split.
                    gain = sign * by_kw[near][:, inverters]
                    partly = np.minimum(optima.marginal_kw[sack][near, None], headroom_kw)
                    split = headroom_kw * (gain > dual[:, None]) + partly * (gain == dual[:, None])
                    split -= splits.move[direction][:, inverters][nearest[near]]
                    response += split * (law.follows_power * np.float32(SIGN[direction]))
                slopes = by_kvar[near] * response * (1 - 2 * bound)
                beyond = (
                    by_kw[:0] if decision.shares is None else sign * by_kw[near] - dual[:, None]
                )
                slopes = slopes_by_variable(problem, decision, ids[near], slopes, beyond)
                found.append(Rows(ids[near], excess[near], slopes, dual))
        return found
