"""Constraint generation: only the followers that may bind are solved in the AC model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.frank_wolfe import FrankWolfe
from dss_flexbound.bilevel.lower.kinks import tilted_moves
from dss_flexbound.bilevel.lower.knapsack import Knapsacks
from dss_flexbound.bilevel.lower.losses import from_other_starts
from dss_flexbound.bilevel.lower.moves import Changes
from dss_flexbound.bilevel.lower.rows import Estimates, Rows, slopes_by_variable
from dss_flexbound.bilevel.lower.screen import Screen
from dss_flexbound.bilevel.lower.splits import SolvedSplits, chord_moves, linear_moves
from dss_flexbound.bilevel.objective import Deadline
from dss_flexbound.bilevel.problem import SIGN, Decision, FollowerIds, Problem
from dss_flexbound.bilevel.tuning import Accuracy
from dss_flexbound.core.arrays import Bools, Floats, Ints
from dss_flexbound.core.model.plant import Flow
from dss_flexbound.powerflow.model import AcModel
from dss_flexbound.powerflow.second_solutions import SecondSolutions


class Unsolvable(Exception):
    """Under this decision, some split has no power flow solution."""

    def __init__(self, *directions: int) -> None:
        self.directions = directions or (0, 1)


class WorkingSet:
    """The solved followers under the present decision, and the screen by which others join them."""

    def __init__(
        self,
        problem: Problem,
        model: AcModel,
        deadline: Deadline | None = None,
        errors: Changes | None = None,
    ) -> None:
        """`errors` are the worst that can come with no dispatch."""
        self.problem, self.model, self.deadline = problem, model, deadline or Deadline()
        self.effort = tuning.LARGE if model.is_large else tuning.SMALL
        self.second_solutions = SecondSolutions(model)
        if self.second_solutions.exist and problem.monitored.own is None:
            model.reset()
            self.second_solutions.find_latent(
                *(errors or (np.zeros((1, problem.moves.count)), None))
            )
        self.review: Callable[[bool], bool] | None = None
        """With live controls: renews `cuts`, thoroughly or not, and says whether all are met."""
        self.start_over()

    def start_over(self) -> None:
        """Go back to the operating point, and forget every solved state."""
        self.model.reset()
        self.decision = Decision(self.model.setpoints, np.zeros(2))
        self._solver = FrankWolfe(self.problem, self.model, self.decision, tuning.ROUGH)
        self.screen = Screen(self._solver)
        self.samples = _samples(self._solver, None)
        """No dispatch, up and down; then the whole range in proportion to headroom, up and down."""
        self.followers = self.samples[:0]
        self.cuts = Rows.none(len(self.decision.variables))
        """Further rows for the leader, from the controls' reactions."""
        self._linearised_idle = self.idle
        self._is_thorough, self._surveys = False, 0
        self.replayed: dict[bytes, Flow] = {}
        """What OpenDSS has shown under this decision."""
        self._at_most = np.full(self.problem.target.shape, np.inf)
        """For all followers: the most that each reaches here, by its solution or by the screen."""
        self._shown = np.zeros(self.problem.target.shape)
        """For all followers: how far past its target a solved move has taken it."""

    @property
    def idle(self) -> Floats:
        """The monitored values under the present setpoints, with no dispatch."""
        return self.samples.values[0]

    @property
    def excess(self) -> Floats:
        """How far each follower of the working set is past its target."""
        return self.followers.at_most - self.problem.target[self.followers.ids.at]

    @property
    def worst_excess(self) -> float:
        return float(np.r_[self.excess, self.cuts.excess].max(initial=-np.inf))

    @property
    def rows(self) -> Rows:
        """For the leader. By Danskin's theorem, a follower's slopes are those at its optimum."""
        followers, ids = self.followers, self.followers.ids
        beyond = followers.gain[:, : self.problem.moves.count] - followers.dual[:, None]
        by_setpoint = followers.by_kvar * followers.response
        slopes = slopes_by_variable(self.problem, self.decision, ids, by_setpoint, beyond)
        # Whatever the knapsack says, a range of zero leads back to the value without dispatch.
        to_shed = np.minimum(self.excess, followers.at_most - self.idle[ids.row] * SIGN[ids.bound])
        least = to_shed / np.maximum(self.decision.range_kw[ids.direction], 1e-3)
        own = Rows(ids, self.excess, slopes, np.maximum(followers.by_range, least))
        return Rows.join([own, self.cuts]) if len(self.cuts) else own

    @property
    def estimates(self) -> Estimates:
        """The screen's rows. An estimate is too rough to give up range for, so beyond what a solved
        move has shown, it can only forbid making its follower worse.
        """
        rows = self.screen.rows
        return replace(rows, excess=np.minimum(rows.excess, self._shown[rows.ids.at]))

    def rows_of(self, ids: FollowerIds, excess: Floats, gain: Floats, by_setpoint: Floats) -> Rows:
        """Rows for knapsacks with other gains than those of a follower."""
        gain, headroom_kw = gain[:, : self.problem.moves.count], self._solver.headroom_kw
        total_kw = self.decision.range_kw[ids.direction]
        dual = Knapsacks(gain, headroom_kw[ids.direction]).solve(total_kw).dual
        slopes = slopes_by_variable(
            self.problem, self.decision, ids, by_setpoint, gain - dual[:, None]
        )
        return Rows(ids, excess, slopes, dual)

    def jump_to(
        self, decision: Decision, followers: Followers | None = None, rows: Estimates | None = None
    ) -> None:
        """Take up another decision's followers and estimates, or none. `update` must follow."""
        self.screen.rows = Rows.none(len(decision.variables)) if rows is None else rows
        self._at_most[:], self._is_thorough, self.replayed = np.inf, False, {}
        self.decision, self.cuts = decision, Rows.none(len(decision.variables))
        self.followers = self.followers[:0] if followers is None else followers

    def update(self, decision: Decision, accuracy: Accuracy) -> None:
        """Solve the working set under a new decision."""
        self.deadline.enforce()
        if len(decision.variables) != len(self.decision.variables):
            self.jump_to(decision)
        solver = FrankWolfe(self.problem, self.model, decision, accuracy)
        samples = _solved(_samples(solver, self.samples))
        if len(self.followers):
            shift = samples.du[0] - self.samples.du[0]
            self.followers = _solved(solver.resume(self.followers, self.decision.setpoints, shift))
        self._carry_bounds(decision)
        if decision is not self.decision:
            self.replayed.clear()
        self.screen.rows = self.screen.rows.moved(self.decision, decision)
        self.decision, self._solver, self.samples = decision, solver, samples
        self._shown[:] = 0.0
        self.screen.take_up(solver)
        self.cuts = self.cuts[:0]

    def keep(self, which: Bools) -> None:
        if not which.all():
            self.followers = self.followers[which]

    def add_violated(self, survey: bool, wanted: FollowerIds | None = None) -> None:
        """One round for the search: add the followers that look worst, and those `wanted`.

        The tightest are estimated anew; with `survey`, all of the problem's surveyed rows.
        """
        splits, screen = SolvedSplits.of(self.samples, self.followers), self.screen
        seen = splits.worst_seen() - self.problem.target
        expected, known, self._shown = seen.copy(), screen.rows.ids.at, seen.clip(0)
        expected[known] = np.maximum(screen.rows.excess, seen[known])
        tight = self.outsiders(expected, -5 * tuning.NEAR_PU)
        rows = tight.leading(tuning.REFRESHED * self.problem.breadth).row
        if survey:
            self._linearise(tuning.ROUGH_DRIFT_PU)
            self._surveys += 1
            # While estimates are in hand, each half of a large feeder's customers takes its turn.
            is_steady = len(screen.rows) and not self.problem.point.law.has_droop
            turns = self.effort.survey_turns if is_steady else 1
            rows = np.r_[rows, self.problem.surveyed_rows[self._surveys % turns :: turns]]
        self.estimate(splits, rows := np.unique(rows), tuning.IN_SIGHT_PU)
        seen[rows] += screen.potential[rows] / tuning.REGRET_FACTOR
        ids = screen.distinct(self.outsiders(seen, 0.0)).leading(
            tuning.ADDED * self.problem.breadth
        )
        if wanted is not None:
            wanted = wanted[: tuning.MOST_WANTED * self.problem.breadth]
            ids = FollowerIds.join([ids, wanted[~wanted.among(self.followers.ids)]]).unique()
        self._add(ids, splits)
        if self.review:
            self.review(survey)

    def add_likely_misses(self) -> None:
        """After one miss, look for the others, so that one repair can serve them all."""
        splits, rows = SolvedSplits.of(self.samples, self.followers), self.problem.surveyed_rows
        is_open = (self._at_most - self.problem.target)[rows] > tuning.ACCURACY_PU
        rows, likely = rows[is_open.any(axis=(1, 2))], splits.worst_seen() - self.problem.target
        likely[rows] += self.potential(splits, rows)[rows] / tuning.REGRET_FACTOR
        ids = self.screen.distinct(self.outsiders(likely, tuning.ACCURACY_PU))
        count = len(self.followers)
        self._add(ids.leading(tuning.MOST_WANTED * self.problem.breadth), splits)
        self.keep((np.arange(len(self.followers)) < count) | (self.excess > -tuning.BINDS_PU))

    def clears(self, rows: Ints, *, thorough: bool) -> bool:
        """Whether all followers of these rows meet their targets.

        Followers are solved until the screen clears all others, or one misses. If `thorough`,
        the closest of the others are solved too, and the tightest start again from other moves.
        """
        target, accuracy_pu = self.problem.target, tuning.ACCURACY_PU
        wanted = np.zeros(target.shape, dtype=bool)
        wanted[rows] = True
        self._linearise(tuning.EXACT_DRIFT_PU)
        known, batch = [self.samples, self.followers[np.arange(len(self.followers))]], 8
        is_due = thorough and not self._is_thorough  # Once for each decision.
        self._is_thorough |= thorough
        if thorough and len(ids := self._boundary_followers(rows)):
            self._add(ids[~ids.among(self.followers.ids)], SolvedSplits.of(*known))
            which = np.flatnonzero(self.followers.ids.among(ids))
            self.followers[which] = self.with_other_starts(self.followers[which])
            known.append(self.followers[which])
        while True:
            splits = SolvedSplits.of(*known)
            seen = splits.worst_seen() - target
            unclear = (wanted & (self._at_most - target > accuracy_pu)) | (seen > accuracy_pu)
            possible = seen + self.potential(splits, np.flatnonzero(unclear.any(axis=(1, 2))))
            self._at_most[unclear] = (possible + target)[unclear]
            ids = self.outsiders(np.where(unclear, possible, -np.inf), accuracy_pu)
            # One of a set of twins usually clears the rest. Those that remain are solved together.
            ids = (self.screen.distinct(ids) if batch < 64 else ids).leading(
                batch * self.problem.breadth
            )
            if is_due:
                ids = FollowerIds.join([ids, self._least_certain(possible)]).unique()
            old = np.arange(len(self.followers) + len(ids)) < len(self.followers)
            changed = self._add(ids, splits)
            if is_due:
                changed = np.union1d(changed, self._restart_tightest())
            known, is_due, batch = [*known, self.followers[changed]], False, min(2 * batch, 64)
            self._at_most[self.followers.ids.at] = self.followers.at_most
            self.keep(old | (self.excess > -tuning.NEAR_PU))
            if not len(changed) or self.worst_excess > accuracy_pu:
                return self.worst_excess <= accuracy_pu

    def solve(self, ids: FollowerIds, after: Followers | None = None) -> Followers:
        """Solve followers from their linear solutions, without adding them to the working set."""
        solver, idle_du = self._solver, self.samples.du[0]
        return _solved(solver.start(ids, lambda k: linear_moves(solver, ids[k]), idle_du, after))

    def with_other_starts(self, followers: Followers) -> Followers:
        """Followers of the boundary, each at the worst of the local optima that are found."""
        self.deadline.enforce()
        again = _solved(from_other_starts(self._solver, followers, self.samples.du[0]))
        kept = np.flatnonzero(again.value <= followers.value)
        again[kept] = followers[kept]
        return again

    def sample(self, direction: Ints, move: Floats) -> Followers:
        """The monitored values under these moves."""

        def sample(k: slice) -> Followers:
            near = self.samples[np.zeros(len(move[k]), dtype=int)]
            return self._solver.sample(direction[k], move[k], near)

        return _solved(self._solver.in_blocks(sample, len(move)))

    def best_moves(self, gain: Floats, direction: Ints) -> Floats:
        return self._solver.best_moves(gain, direction)

    def attainable(self, followers: Followers) -> Followers:
        """Their moves as devices can make them, with the values that go with those."""
        direction = followers.ids.direction
        move = self.problem.moves.attainable(followers.move, SIGN[direction])
        if np.allclose(move, followers.move, rtol=0, atol=1e-9):
            return followers
        return self._solver.sample(direction, move, followers)

    def potential(self, splits: SolvedSplits, rows: Ints) -> Floats:
        """How far beyond `splits` each follower may get. Only `rows` are estimated anew."""
        self.deadline.enforce()
        self.screen.estimate(splits, rows, None)
        return self.screen.potential

    def estimate(self, splits: SolvedSplits, rows: Ints, sight_pu: float) -> None:
        """Renew the screen's rows for the leader, with followers up to so far from their limits."""
        self.screen.estimate(splits, rows, sight_pu)

    def outsiders(self, excess: Floats, above: float) -> FollowerIds:
        """The followers outside the working set whose excess is over `above`, the worst first."""
        excess = excess.copy()
        excess[self.followers.ids.at] = -np.inf
        return FollowerIds.worst_first(excess, above)

    def _least_certain(self, possible: Floats) -> FollowerIds:
        """Of each kind, the outsiders whose estimates leave the least slack for their swing.

        The screen errs by a share of the swing, and by most near a collapse.
        """
        swing = possible + self.problem.target - SIGN * self.idle[:, None, None]
        ids = self.outsiders(possible / (swing.clip(0) + tuning.NEAR_PU), -1.0)
        ids = self.screen.distinct(ids)
        return ids[self.problem.rank_by_kind(ids) < tuning.SPARE_FOLLOWERS]

    def _boundary_followers(self, rows: Ints) -> FollowerIds:
        rows = rows[self.problem.monitored.is_boundary[rows]]
        return FollowerIds.of(rows[:, None, None], np.c_[:2], np.arange(2))

    def _carry_bounds(self, new: Decision) -> None:
        """What was shown still holds for a narrower range, and nearly so if few setpoints move."""
        problem, old = self.problem, self.decision
        kvar = np.abs(new.setpoints - old.setpoints) * problem.point.law.kvar_per_unit
        wider = (problem.headroom_under(new) > problem.headroom_under(old)).any()
        wider |= (new.range_kw > old.range_kw).any() or new.steps is not None
        wider |= problem.point.law.has_kinks and (new.setpoints != old.setpoints).any()
        if wider or np.count_nonzero(kvar) > tuning.FEW_SETPOINTS:
            self._at_most[:], self._is_thorough = np.inf, False
        elif kvar.any() and np.isfinite(self._at_most).any():
            self._at_most += tuning.REGRET_FACTOR * self.model.most_effect_pu(kvar)[:, None, None]

    def _linearise(self, drift_pu: float) -> None:
        """Linearise anew, if the values without dispatch have moved this far since."""
        if np.abs(self.idle - self._linearised_idle).max() > drift_pu:
            self.model.linearise()
            self.screen.take_up(self._solver)
            self._linearised_idle = self.idle

    def _add(self, ids: FollowerIds, splits: SolvedSplits) -> Ints:
        """Solve these, and restart any follower that a known move beats. Returns who changed."""
        before = len(self.followers)
        if len(ids):
            self.followers = self.solve(ids, after=self.followers)
        ids, gap_pu = self.followers.ids, self._solver.accuracy.gap_pu
        seen = splits.worst_seen()[ids.at]
        near = seen > self.problem.target[ids.at] - tuning.NEAR_PU
        beaten = np.flatnonzero(near & (seen > self.followers.at_most + 2 * gap_pu))
        risen = self._restart(beaten, lambda them: splits.worst_move(them.ids))
        # A value that has been seen counts, even where the ascent from it came out lower.
        self.followers.gap[:] = np.maximum(self.followers.gap, seen - self.followers.value)
        return np.union1d(risen, np.arange(before, len(self.followers)))

    def _restart_tightest(self) -> Ints:
        """Look for other local optima, which a quantity has where it is convex in the move."""
        followers, solver = self.followers, self._solver
        tightest = np.argsort(-self.excess)
        rank = self.problem.rank_by_kind(followers.ids[tightest])
        tightest = tightest[rank < tuning.SPARE_FOLLOWERS]
        low = tightest[((followers.ids.bound > 0) & (self.excess > -tuning.NEAR_PU))[tightest]]
        # A current that peaked as it flows may by now peak higher in reverse.
        again = np.flatnonzero(self.problem.monitored.can_reverse[followers.ids.row])
        again = np.union1d(again, low) if "linear" in tuning.RESTARTS else again
        risen = self._restart(again, lambda them: linear_moves(solver, them.ids))
        if "chords" in tuning.RESTARTS:
            risen = np.union1d(risen, self._restart(low, lambda them: chord_moves(solver, them)))
        rng = np.random.default_rng(0)
        goes_on = self.problem.point.law.has_kinks and self.model.is_exact
        while goes_on and len(found := self._restart_tilted(rng)):
            risen = np.union1d(risen, found)
        return risen

    def _restart_tilted(self, rng: np.random.Generator) -> Ints:
        """One round of starts for the close followers; of those that share a move, the closest."""
        followers, solver, order = self.followers, self._solver, np.argsort(-self.excess)
        close = order[self.excess[order] > -tuning.KINK_PU]
        if not len(close):
            return close
        ids = followers.ids[close]
        kinds = np.c_[ids.direction, ids.bound, followers.move[close] > tuning.LEAST_MOVE]
        starts = tuning.KINK_STARTS
        close = close[np.sort(np.unique(kinds, axis=0, return_index=True)[1])][: starts // 8]
        which = np.tile(close, min(starts // len(close), 64))
        old = followers[which]
        moves = tilted_moves(solver, old, rng)
        again = solver.start(old.ids, lambda k: moves[k], self.samples.du[0])
        values = _solved(again).value.reshape(-1, len(close))
        best = values.argmax(axis=0) * len(close) + np.arange(len(close))
        worse = again.value[best] > followers.value[close] + solver.accuracy.gap_pu
        followers[close[worse]] = again[best[worse]]
        return close[worse]

    def _restart(self, which: Ints, start: Callable[[Followers], Floats]) -> Ints:
        """Solve these again from other moves, and keep the worse answer. Returns who changed."""
        if not len(which):
            return which
        old = self.followers[which]
        again = _solved(self._solver.start(old.ids, lambda k: start(old[k]), self.samples.du[0]))
        worse = again.value > old.value + self._solver.accuracy.gap_pu
        self.followers[which[worse]] = again[worse]
        return which[worse]


def _samples(solver: FrankWolfe, last: Followers | None) -> Followers:
    share = solver.decision.range_kw / np.maximum(solver.headroom_kw.sum(axis=1), 1e-12)
    even = solver.headroom_kw * np.minimum(share, 1)[:, None]
    move = solver.problem.moves.of_splits(np.concatenate([np.zeros_like(even), even]))
    return solver.sample(np.array([0, 1, 0, 1]), move, last)


def _solved(followers: Followers) -> Followers:
    if (lost := np.isnan(followers.at_most)).any():
        raise Unsolvable(*np.unique(followers.ids.direction[lost]).tolist())
    return followers
