"""Which of the thousands of followers need solving in the AC model.

Every move that has been solved shows all monitored quantities. A follower can beat the solved move
that suits it best only by its regret: what its own knapsack gains over that move in the linear
model. So the linear model's error is a share of the regret, and not of the whole swing:

    optimum ≈ at most (worst value seen) + REGRET_FACTOR·regret
"""

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.frank_wolfe import FrankWolfe
from dss_flexbound.bilevel.lower.linear_optima import LinearOptima
from dss_flexbound.bilevel.lower.phasors import Phasors
from dss_flexbound.bilevel.lower.rows import Estimates, ImpliedRows, Rows, slopes_by_variable
from dss_flexbound.bilevel.lower.splits import SolvedSplits
from dss_flexbound.bilevel.problem import SIGN, FollowerIds
from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.parallel import in_blocks


class Screen:
    """Estimates followers from the linear model, and keeps the estimates between decisions."""

    def __init__(self, solver: FrankWolfe) -> None:
        problem = solver.problem
        self._solver, self._optima = solver, LinearOptima(solver)
        self.rows: Estimates = Rows.none(len(problem.point.law.lower))
        """Estimated rows for the leader, of the followers that are in sight of their targets."""
        self.potential = np.zeros(problem.target.shape)
        """For all followers: how far each may get beyond the worst value seen."""
        self._likeness = np.zeros(problem.target.shape, dtype=np.int64)
        """Equal for followers that are expected to share their worst move."""

    def take_up(self, solver: FrankWolfe) -> None:
        """After a new decision or a new linearisation."""
        self._solver, self._optima = solver, LinearOptima(solver, self._optima)

    def estimate(self, splits: SolvedSplits, rows: Ints, sight_pu: float | None) -> None:
        """Work out `potential` anew for these monitored rows, and with `sight_pu` the `rows`."""
        turns = self._solver.problem.monitored.can_reverse[rows]
        turning, rows = rows[turns], rows[~turns]
        if len(turning):
            size = self._solver.model.state_size // 4 + 1
            in_blocks(lambda k: self._of_phasors(splits, turning[k]), len(turning), size)
        if not len(rows):
            return
        ids = FollowerIds.of(rows[:, None, None], np.c_[:2], np.arange(2))
        optima, target = self._optima, self._solver.problem.target[ids.at]
        nearest, gained, value, worst = self._nearest(splits, rows)
        optima.work_out(rows)
        most = worst + tuning.REGRET_FACTOR * (optima.swing[ids.at] - gained) + optima.sag[ids.at]
        optima.sharpen(np.unique(ids.row[most > target]))
        regret, behind = np.maximum(optima.swing[ids.at] - gained, 0), worst - value
        self._note(ids, nearest, regret, behind)
        if sight_pu:
            excess = value + np.maximum(tuning.ESTIMATE_SHARE * regret, behind) - target
            near = excess > -sight_pu
            self._renew_rows(splits, rows, ids[near], excess[near], nearest[near])
        else:
            self.potential[rows] += optima.sag[rows]

    def distinct(self, ids: FollowerIds) -> FollowerIds:
        """The first of each set of followers that are expected to share their worst move."""
        alike = 4 * self._likeness[ids.at] + 2 * ids.direction + ids.bound
        return ids[np.sort(np.unique(alike, return_index=True)[1])]

    def _note(self, ids: FollowerIds, nearest: Ints, regret: Floats, behind: Floats) -> None:
        """`nearest` is the move with the least regret. It is `behind` the worst that was seen."""
        # The first term is the formula above, counted from the nearest move. The second takes over
        # where another move did much worse than that one, which shows that the model ranks wrongly.
        potential = np.maximum(tuning.REGRET_FACTOR * regret - behind, 0.5 * regret + behind)
        grade = np.round(np.log1p(potential / tuning.ROUNDING_PU) * tuning.TWIN_GRADES)
        self._likeness[ids.at] = (grade.astype(np.int64) << 32) + nearest
        is_boundary = self._solver.problem.monitored.is_boundary[ids.row]
        self.potential[ids.at] = potential + tuning.BOUNDARY_DOUBT_PU * is_boundary

    def _of_phasors(self, splits: SolvedSplits, rows: Ints) -> None:
        solver = self._solver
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

    def _nearest(self, splits: SolvedSplits, rows: Ints) -> tuple[Ints, Floats, Floats, Floats]:
        """For the rows' followers: the move that does most in the linear model, what it gains
        there, its true value, and the worst value of any move.
        """
        model, moves = self._solver.model, self._solver.problem.moves
        nearest = np.empty((len(rows), 2, 2), dtype=int)
        (gained, value, worst), each = np.empty((3, *nearest.shape)), np.arange(len(rows))
        for direction, (move, values) in enumerate(zip(splits.move, splits.values, strict=True)):
            dp_kw, source = moves.change(move, np.full(len(move), SIGN[direction], "f4"))
            linear, values = model.linear_change(dp_kw).T[rows], values.T[rows]
            if source is not None:
                linear += model.by_source[rows, None] * source
            best = nearest[:, direction] = np.c_[linear.argmax(axis=1), linear.argmin(axis=1)]
            gained[:, direction] = SIGN * linear[each[:, None], best]
            value[:, direction] = SIGN * values[each[:, None], best]
            worst[:, direction] = np.c_[values.max(axis=1), -values.min(axis=1)]
        return nearest.ravel(), gained.ravel(), value.ravel(), worst.ravel()

    def _renew_rows(
        self, splits: SolvedSplits, rows: Ints, ids: FollowerIds, excess: Floats, nearest: Ints
    ) -> None:
        """Replace the estimates of these rows by those of `ids`, and keep the tightest of all."""
        old, problem, decision = self.rows, self._solver.problem, self._solver.decision
        stay, new = np.flatnonzero(~np.isin(old.ids.row, rows)), np.arange(len(ids))
        is_implied, width = ImpliedRows.serve(problem, decision), len(decision.variables)
        if (
            len(stay) + len(new) > (most := tuning.MOST_ROW_ENTRIES // max(width, 1))
            and not is_implied
        ):
            kept = np.sort(np.argsort(-np.r_[old.excess[stay], excess])[:most])
            stay, new = stay[kept[kept < len(stay)]], kept[kept >= len(stay)] - len(stay)
        every = FollowerIds.join([old.ids[stay], ids := ids[new]])
        excess = np.r_[old.excess[stay], excess[new]]
        by_range = np.r_[old.by_range[stay], self._optima.dual[ids.at]]
        if is_implied:
            self.rows = ImpliedRows(every, excess, by_range, self._solver.model)
            return
        assert isinstance(old, Rows)
        table = np.empty((len(every), width), np.float32)
        old.by_variable.take(stay, axis=0, out=table[: len(stay)], mode="clip")
        self._fill_slopes(table[len(stay) :], splits, ids, nearest[new])
        self.rows = Rows(every, excess, table, by_range)

    def _fill_slopes(
        self, table: Floats, splits: SolvedSplits, ids: FollowerIds, nearest: Ints
    ) -> None:
        response = np.concatenate(splits.response)
        nearest = nearest + len(splits.move[0]) * ids.direction
        law, inverters = self._solver.problem.point.law, self._solver.problem.point.inverters.index
        if law.follows_power.any():  # ∂q/∂γ is the power, so that under no dispatch is left.
            moved = [SIGN[d] * move.take(inverters, axis=1) for d, move in enumerate(splits.move)]
            response -= law.follows_power * np.concatenate(moved)

        def fill(k: slice) -> None:
            table[k] = self._slopes(ids[k], response[nearest[k]])

        if len(ids):
            in_blocks(fill, len(ids), table.shape[1] // 2 + 1)

    def _slopes(self, ids: FollowerIds, response: Floats) -> Floats:
        """By the leader's variables, each follower's under its own split in the linear model."""
        solver, problem, decision = self._solver, self._solver.problem, self._solver.decision
        law, inverters = problem.point.law, problem.point.inverters.index
        rows, place = np.unique(ids.row, return_inverse=True)
        by_kw, by_kvar = solver.model.sensitivities(rows)
        way, sign = (SIGN[each, None].astype("f4") for each in (ids.direction, ids.bound))
        if law.follows_power.any():
            gain = by_kw.take(inverters, axis=1)[place] * (way * sign)
            room_kw = (solver.headroom_kw[:, inverters] * SIGN[:, None] * law.follows_power).astype(
                "f4"
            )
            response += room_kw[ids.direction] * self._optima.moved_share(ids.at, gain)
        response *= by_kvar[place]
        response *= sign
        beyond = by_kw[:0]
        if decision.shares is not None:
            beyond = by_kw[place] * (way * sign) - self._optima.dual[ids.at][:, None]
        return slopes_by_variable(problem, decision, ids, response, beyond)
