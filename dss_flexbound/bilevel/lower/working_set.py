"""The followers that matter, kept up to date as the leader's offer changes."""

import numpy as np

from dss_flexbound.bilevel.goal import Deadline
from dss_flexbound.bilevel.lower.followers import Climber, Effort, Followers
from dss_flexbound.bilevel.lower.screen import REGRET_FACTOR, Screen
from dss_flexbound.bilevel.lower.splits import Splits, linear_splits, midway_splits, probes
from dss_flexbound.bilevel.problem import ACCURACY_PU, SIGN, Offer, Problem, row_of, side_of, way_of
from dss_flexbound.bilevel.upper.rows import Rows, with_shares
from dss_flexbound.core.arrays import Bools, Floats, Ints
from dss_flexbound.powerflow.model import AcModel

ROUGH = Effort(flow_tolerance_pu=2e-4, gap_pu=5e-5, steps=1)
EXACT = Effort(flow_tolerance_pu=2e-6, gap_pu=4e-6, steps=8)

NEAR_PU = 1e-3
_ROUGH_DRIFT_PU, _EXACT_DRIFT_PU = 0.03, 0.005
_SAMPLE_EVERY = 31
"""A survey also takes these of the other rows, since coupled phases can peak between customers."""
_FEW = 64
_REFRESHED = 24
_RECRUITS = 3
"""For each way and side, in one step of the search."""
_SPARE_WORK = 100_000
"""Followers × state size that the last sweep solves beyond what the screen asks for."""


class Unsolvable(Exception):
    """Under this offer, some split has no power flow solution."""


class Adversary:
    """A working set of followers, and the screen through which others join it."""

    def __init__(self, problem: Problem, model: AcModel, deadline: Deadline | None = None) -> None:
        self.problem, self.model, self.deadline = problem, model, deadline or Deadline()
        self._begin()

    def start_over(self) -> None:
        """Go back to the operating point, and forget every solved state."""
        self.model.reset()
        self._begin()

    def _begin(self) -> None:
        problem, model = self.problem, self.model
        self.screen = Screen(len(problem.target), len(model.setpoints))
        self.offer = Offer(model.setpoints, np.zeros(2))
        self._climber = Climber(problem, model, self.offer, ROUGH)
        self.probes = probes(self._climber)
        self.followers = self.probes[:0]
        self._linearised_idle = self.probes.values[0]
        self._spared, self._surveys = False, 0
        self._ceiling = np.full(len(problem.target), np.inf)
        """By key: the most that the follower has been shown to reach under this offer."""

    @property
    def excess(self) -> Floats:
        """How far each follower of the working set is past its target."""
        return self.followers.bound - self.problem.target[self.followers.key]

    @property
    def worst_excess(self) -> float:
        return float(self.excess.max(initial=-np.inf))

    @property
    def rows(self) -> Rows:
        """Of the working set."""
        followers = self.followers
        slopes = (followers.by_kvar * followers.response).astype(np.float32)
        if self.offer.shares is not None:
            way, room_kw = way_of(followers.key), self.problem.room_kw
            slopes = with_shares(
                slopes, followers.gain[:, : room_kw.shape[1]], followers.price, way, room_kw
            )
        # Whatever the knapsack says, a budget of zero leads back to the value without dispatch.
        idle = self.probes.values[0, row_of(followers.key)] * SIGN[side_of(followers.key)]
        to_shed = np.minimum(self.excess, followers.bound - idle)
        least = to_shed / np.maximum(self.offer.budgets_kw[way_of(followers.key)], 1e-3)
        return Rows(followers.key, self.excess, slopes, np.maximum(followers.by_budget, least))

    def jump_to(self, offer: Offer, followers: Followers, rows: Rows | None) -> None:
        """Take up a working set that was solved under another offer; `face` must follow."""
        self.screen.rows = Rows.none(len(offer.decisions)) if rows is None else rows
        self._ceiling[:], self._spared = np.inf, False
        self.offer, self.followers = offer, followers

    def face(self, offer: Offer, effort: Effort) -> None:
        """Solve the working set under `offer`."""
        self.deadline.enforce()
        if (offer.shares is None) != (self.offer.shares is None):
            self.jump_to(offer, self.followers[:0], None)
        climber = Climber(self.problem, self.model, offer, effort)
        samples = _solved(probes(climber, self.probes))
        if len(self.followers):
            shift = samples.du[0] - self.probes.du[0]
            self.followers = _solved(climber.resume(self.followers, self.offer.setpoints, shift))
        self._carry_clearance(offer)
        self.screen.rows = self.screen.rows.moved(self.offer, offer)
        self.offer, self._climber, self.probes = offer, climber, samples

    def keep(self, which: Bools | Ints) -> None:
        self.followers = self.followers[which]

    def lower_targets(self, key: Ints, target: Floats) -> None:
        self.problem.target[key] = target

    def recruit(self, survey: bool, wanted: Ints | None = None) -> None:
        """Estimate the tightest followers anew, or all customers; solve the worst and `wanted`."""
        splits, screen = Splits.of(self.probes).plus(self.followers), self.screen
        seen = splits.worst_seen() - self.problem.target
        expected = seen.copy()
        expected[screen.rows.key] = np.maximum(screen.rows.excess, seen[screen.rows.key])
        rows = row_of(_leading(self.outsiders(expected, -5 * NEAR_PU), _REFRESHED))
        if survey:
            self._linearise(_ROUGH_DRIFT_PU)
            self._surveys += 1
            others = np.arange(5 * self._surveys % _SAMPLE_EVERY, len(seen) // 4, _SAMPLE_EVERY)
            # While rows are in hand, each half of a large feeder's customers takes its turn.
            turns = 2 if self.model.is_large and len(screen.rows) else 1
            customers = self.problem.customer_rows[self._surveys % turns :: turns]
            rows = np.r_[rows, customers, others]
        screen.estimate(self._climber, splits, np.unique(rows), keep_rows=True)
        likely = np.where(
            np.isin(row_of(np.arange(len(seen))), rows), seen + screen.lead / REGRET_FACTOR, seen
        )
        keys = _leading(screen.distinct(self.outsiders(likely, 0.0)), _RECRUITS)
        if wanted is not None:
            keys = np.union1d(keys, np.setdiff1d(wanted, self.followers.key))
        self._admit(keys, splits)

    def exhaust(self, rows: Ints, thorough: bool) -> bool:
        """Solve followers of `rows` until the screen clears all others, or one misses its target.

        Returns whether all meet their targets.
        """
        wanted = np.zeros((len(self._ceiling) // 4, 4), dtype=bool)
        wanted[rows] = True
        self._linearise(_EXACT_DRIFT_PU)
        splits = Splits.of(self.probes).plus(self.followers)
        spare = (
            _SPARE_WORK // max(self.model.state_size, 250) if thorough and not self._spared else 0
        )
        self._spared |= thorough
        batch = 8
        while True:
            seen = splits.worst_seen() - self.problem.target
            unclear = self._ceiling - self.problem.target > ACCURACY_PU
            in_doubt = (wanted.ravel() & unclear) | (seen > ACCURACY_PU)
            rows = np.unique(row_of(np.flatnonzero(in_doubt)))
            doubt = seen + self.leads(splits, rows)
            self._ceiling[in_doubt] = (doubt + self.problem.target)[in_doubt]
            keys = self.outsiders(np.where(in_doubt, doubt, -np.inf), ACCURACY_PU)
            # One of a set of twins usually clears the rest; those that remain are solved together.
            keys = _leading(self.screen.distinct(keys) if batch < 64 else keys, batch)
            if spare:
                keys = np.union1d(keys, self.outsiders(doubt, -20 * NEAR_PU)[:spare])
            old = np.arange(len(self.followers) + len(keys)) < len(self.followers)
            changed = self._admit(keys, splits)
            if spare:
                changed = np.union1d(changed, self._try_other_hills(spare, splits))
                changed = np.union1d(changed, self._turn_currents())
            splits, spare, batch = splits.plus(self.followers[changed]), 0, min(2 * batch, 64)
            self._ceiling[self.followers.key] = self.followers.bound
            self.keep(old | (self.excess > -NEAR_PU))
            if not len(changed) or self.worst_excess > ACCURACY_PU:
                return self.worst_excess <= ACCURACY_PU

    def solve(self, keys: Ints) -> Followers:
        """Solve followers from their linear solutions, without adding them to the working set."""
        start = linear_splits(self._climber, keys)
        return _solved(self._climber.start(keys, start, self.probes.du[0]))

    def attainable(self, followers: Followers) -> Followers:
        """Their moves as devices can make them, with the values that go with those."""
        way = way_of(followers.key)
        spend_kw = self.problem.moves.attainable(followers.spend_kw, SIGN[way])
        if np.allclose(spend_kw, followers.spend_kw, rtol=0, atol=1e-9):
            return followers
        return self._climber.probe(way, spend_kw, followers)

    def leads(self, splits: Splits, rows: Ints) -> Floats:
        """By key: how far beyond `splits` a follower may get. Only those of `rows` are fresh."""
        self.deadline.enforce()
        self.screen.estimate(self._climber, splits, rows, keep_rows=False)
        return self.screen.lead

    def _carry_clearance(self, offer: Offer) -> None:
        """What was shown still holds for narrower budgets, and nearly so if few setpoints move."""
        kvar = np.abs(offer.setpoints - self.offer.setpoints) * self.problem.point.law.kvar_per_unit
        wider = (self.problem.room_under(offer) > self.problem.room_under(self.offer)).any()
        if (
            wider
            or (offer.budgets_kw > self.offer.budgets_kw).any()
            or np.count_nonzero(kvar) > _FEW
        ):
            self._ceiling[:], self._spared = np.inf, False
        elif kvar.any() and np.isfinite(self._ceiling).any():
            self._ceiling += 1.5 * np.repeat(self.model.most_effect_pu(kvar), 4)

    def _linearise(self, drift_pu: float) -> None:
        """Linearise anew, if the voltages without dispatch have moved this far since."""
        idle = self.probes.values[0]
        if np.abs(idle - self._linearised_idle).max() > drift_pu:
            self.model.linearise()
            self._linearised_idle = idle

    def outsiders(self, excess: Floats, above: float) -> Ints:
        """The keys outside the working set whose excess is over `above`, the worst first."""
        chosen = excess > above
        chosen[self.followers.key] = False
        keys = np.flatnonzero(chosen)
        return keys[np.argsort(-excess[keys], kind="stable")]

    def _admit(self, keys: Ints, splits: Splits) -> Ints:
        """Solve `keys`, and restart whoever a known split beats. Returns the places changed."""
        before = len(self.followers)
        if len(keys):
            self.followers = Followers.join([self.followers, self.solve(keys)])
        seen, effort = splits.worst_seen()[self.followers.key], self._climber.effort
        near = seen > self.problem.target[self.followers.key] - NEAR_PU
        beaten = np.flatnonzero(near & (seen > self.followers.bound + 2 * effort.gap_pu))
        risen = self._restart(beaten, splits.worst_split(self.followers.key[beaten]))
        # A split that has been seen counts, even where the climb from it came out lower.
        self.followers.gap[:] = np.maximum(self.followers.gap, seen - self.followers.value)
        return np.union1d(risen, np.arange(before, len(self.followers)))

    def _try_other_hills(self, count: int, splits: Splits) -> Ints:
        """A quantity that is convex in the split can peak again, far from its first peak."""
        tightest = np.argsort(-self.excess)[:count]
        start = splits.plus(self.followers).worst_split(
            self.followers.key[tightest], 0.99 * self.offer.budgets_kw, self.problem.moves.count
        )
        far = np.abs(start - self.followers.spend_kw[tightest]).sum(axis=1) > 0.05 * np.abs(
            start
        ).sum(1)
        risen = self._restart(tightest[far], start[far])
        low = tightest[(side_of(self.followers.key) * (self.excess > -NEAR_PU))[tightest] > 0]
        if len(low):
            again = self._restart(low, linear_splits(self._climber, self.followers.key[low]))
            midway = self._restart(low, midway_splits(self._climber, self.followers[low]))
            risen = np.unique(np.r_[risen, again, midway])
        return risen

    def _turn_currents(self) -> Ints:
        """A current that peaked as it flows may by now peak higher in reverse."""
        which = np.flatnonzero(self.problem.is_current[row_of(self.followers.key)])
        if not len(which):
            return which
        return self._restart(which, linear_splits(self._climber, self.followers.key[which]))

    def _restart(self, which: Ints, spend_kw: Floats) -> Ints:
        if not len(which):
            return which
        again = _solved(self._climber.start(self.followers.key[which], spend_kw, self.probes.du[0]))
        better = again.value > self.followers.value[which] + self._climber.effort.gap_pu
        self.followers[which[better]] = again[better]
        return which[better]


def _leading(keys: Ints, count: int) -> Ints:
    """The first `count` keys of each way and side."""
    return np.concatenate([keys[keys % 4 == kind][:count] for kind in range(4)])


def _solved(followers: Followers) -> Followers:
    if np.isnan(followers.bound).any():
        raise Unsolvable
    return followers
