"""Solving followers in the AC model, by the Frank–Wolfe method.

A step takes the derivatives at the present move, and goes to the solution of the knapsack that
they give. If the quantity is already falling there, it stops at the peak in between.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from threading import Lock

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.curvature import possible_sags
from dss_flexbound.bilevel.lower.followers import Followers
from dss_flexbound.bilevel.lower.knapsack import Knapsacks
from dss_flexbound.bilevel.problem import SIGN, Decision, FollowerIds, Problem
from dss_flexbound.bilevel.tuning import Accuracy
from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.core.parallel import in_blocks
from dss_flexbound.powerflow.model import AcModel


class FrankWolfe:
    """Solves followers under one decision, many at a time."""

    def __init__(
        self, problem: Problem, model: AcModel, decision: Decision, accuracy: Accuracy
    ) -> None:
        self.problem, self.model, self.decision, self.accuracy = problem, model, decision, accuracy
        self.headroom_kw = problem.moves.headroom(problem.headroom_under(decision))
        model.set_setpoints(decision.setpoints)

    @cached_property
    def idle_phasors(self) -> Complexes:
        return self.model.idle_phasors()

    def best_moves(self, gain: Floats, direction: Ints) -> Floats:
        """The solutions of the knapsacks with these gains."""
        total_kw = self.decision.range_kw[direction]
        return self.problem.moves.best(gain, self.headroom_kw[direction], total_kw)

    def start(
        self,
        ids: FollowerIds,
        move: Callable[[slice], Floats],
        idle_du: Floats,
        after: Followers | None = None,
    ) -> Followers:
        """Solve from the moves that `move` gives for a slice of them, and the state `idle_du`."""

        def solve(k: slice) -> Followers:
            du = np.tile(idle_du, (len(ids[k]), 1))
            return self._solve(self.evaluate(ids[k], move(k), du, np.zeros_like(du)))

        return self.in_blocks(solve, len(ids), after)

    def resume(self, old: Followers, old_setpoints: Floats, shift: Floats) -> Followers:
        """Solve from where the followers stood under an earlier decision.

        `shift` is how far the new setpoints have moved the state without dispatch.
        """
        turn = self.problem.point.law.by_power(self.decision.setpoints - old_setpoints)
        return self.in_blocks(lambda k: self._resume(old[k], turn, shift), len(old))

    def sample(self, direction: Ints, move: Floats, near: Followers | None) -> Followers:
        """The monitored values alone under these moves, starting from the state of `near`."""
        du = np.zeros((len(move), self.model.state_size)) if near is None else near.du
        return self.evaluate(FollowerIds.of(0, direction, 0), move, du, None)

    def evaluate(
        self, ids: FollowerIds, move: Floats, du: Floats, adjoint: Floats | None
    ) -> Followers:
        """One power flow for each follower, and with an `adjoint` its derivatives."""
        moves, count = self.problem.moves, len(ids)
        direction, bound = SIGN[ids.direction], SIGN[ids.bound]
        dp_kw, source = moves.change(move, direction)
        flows = self.model.solve(dp_kw, ids.row, du, adjoint, self.accuracy.flow_pu, source)
        if self.decision.steps is not None:
            flows.values[:] += self.decision.steps @ self.problem.step_effect
        by_kw, by_kvar = bound[:, None] * flows.by_kw, bound[:, None] * flows.by_kvar
        return Followers(
            ids=ids[np.arange(count)],
            move=move.copy(),
            value=bound * flows.values[np.arange(count), ids.row],
            gap=np.zeros(count),
            is_interior=np.zeros(count, dtype=bool),
            gain=moves.gain(by_kw, by_kvar, bound * flows.by_source, direction[:, None]),
            by_kvar=by_kvar,
            response=flows.response,
            dual=np.zeros(count),
            by_range=np.zeros(count),
            values=flows.values.astype(np.float32, order="C"),
            q_kvar=flows.q_kvar,
            du=flows.du,
            adjoint=flows.adjoint,
        )

    def _resume(self, old: Followers, turn: Floats, shift: Floats) -> Followers:
        """A follower at a corner goes to the new best corner. One in between is cut to fit."""
        direction, gain, kept = old.ids.direction, old.gain.copy(), old.move.copy()
        gain[:, self.model.devices.inverters] += old.by_kvar * turn * SIGN[direction][:, None]
        split, total_kw = kept[:, : self.problem.moves.count], self.decision.range_kw[direction]
        np.minimum(split, self.headroom_kw[direction], out=split)
        split *= np.minimum(total_kw / np.maximum(split.sum(axis=1), 1e-12), 1.0)[:, None]
        move = np.where(old.is_interior[:, None], kept, self.best_moves(gain, direction))
        new = self.evaluate(old.ids, move, old.du + shift, old.adjoint)
        return self._solve(replace(new, is_interior=old.is_interior.copy()))

    def _solve(self, now: Followers) -> Followers:
        """Ascend. A low voltage then starts again, with one device after another flipped."""
        now, count = self._ascend(now), self.problem.moves.count
        which = np.flatnonzero((now.ids.bound == 1) & self.model.is_exact)  # Not if linear.
        tried = np.zeros((len(now), 2 * count), dtype=bool)
        for _ in range(tuning.MOST_FLIPS):
            if not len(which):
                break
            sag = self._sags(now[which]) * ~tried[which]
            slack = self.problem.target[now.ids[which].at] - now.at_most[which]
            going = (sag.max(axis=1) > self.accuracy.gap_pu) & (sag.sum(axis=1) > slack)
            which, flip = which[going], sag[going].argmax(axis=1)
            if len(which):
                tried[which, flip] = True
                here, (to_rest, device) = now[which], np.divmod(flip, count)
                first = 2 * np.abs(here.gain).max(axis=1)
                here.gain[np.arange(len(which)), device] = first * SIGN[to_rest]
                move = self.best_moves(here.gain, here.ids.direction)
                there = self._ascend(self.evaluate(here.ids, move, here.du, here.adjoint))
                worse = ~(there.value <= here.at_most)  # So is a move without a power flow.
                now[which[worse]] = there[worse]
        return now

    def _sags(self, now: Followers) -> Floats:
        """What each flip may add: first those of a device to its end, then those back to rest."""
        direction, inverters = now.ids.direction, self.model.devices.inverters
        gain, split_kw = (each[:, : self.problem.moves.count] for each in (now.gain, now.move))
        by_kvar, kvar_per_kw = np.zeros_like(gain), np.zeros(gain.shape[1])
        by_kvar[:, inverters] = now.by_kvar * SIGN[direction][:, None]
        kvar_per_kw[inverters] = self.problem.point.law.by_power(self.decision.setpoints)
        most_kw = np.minimum(self.headroom_kw, self.decision.range_kw[:, None])[direction]
        distances_kw = most_kw - split_kw, split_kw
        slopes = gain, by_kvar, kvar_per_kw, now.dual
        return np.hstack([possible_sags(*slopes, kw) for kw in distances_kw])

    def _ascend(self, now: Followers) -> Followers:
        accuracy, active = self.accuracy, np.arange(len(now))
        for step in range(accuracy.steps + 1):
            corner = self._rank(now, active)
            slack = self.problem.target[now.ids[active].at] - now.at_most[active]
            # A peak between corners shows a concave quantity. Then `at_most` is a true bound, and
            # a follower that it clears may stop with a wide gap.
            share = np.where(now.is_interior[active] & (slack > 0), 10.0, accuracy.slack_share)
            going = now.gap[active] > np.maximum(accuracy.gap_pu, share * np.abs(slack))
            active, corner = active[going], corner[going]
            if step == accuracy.steps or not len(active):
                break
            now[active] = self._step(now[active], corner)
        return now

    def _step(self, here: Followers, corner: Floats) -> Followers:
        """Go to the corner, or to where the slope along the way crosses zero."""
        there = self.evaluate(here.ids, corner, here.du, here.adjoint)
        slope = np.einsum("ij,ij->i", there.gain, corner - here.move)
        if len(past := np.flatnonzero(slope < -0.1 * here.gap)):
            share = (here.gap[past] / (here.gap[past] - slope[past]))[:, None]
            a, b = here[past], there[past]
            ends = (a.move, b.move), (a.du, b.du), (a.adjoint, b.adjoint)
            there[past] = self.evaluate(a.ids, *(x + share * (y - x) for x, y in ends))
            there.is_interior[past] = True
        return there

    def _rank(self, now: Followers, which: Ints) -> Floats:
        """Solve the knapsacks. Fill in `gap`, `dual` and `by_range`, and return the corners."""
        ids, gain, moves = now.ids[which], now.gain[which], self.problem.moves
        total_kw, available_kw = self.decision.range_kw[ids.direction], self.headroom_kw.sum(axis=1)
        sacks = Knapsacks(gain[:, : moves.count], self.headroom_kw[ids.direction])
        best = sacks.solve(total_kw)
        corner = moves.with_worst_errors(best.split, gain)
        now.gap[which] = np.maximum(np.einsum("ij,ij->i", gain, corner - now.move[which]), 0)
        slack = np.nan_to_num(self.problem.target[ids.at] - now.at_most[which])
        end = sacks.reach(best.value + slack)
        end_kw = np.where(end.dual > 0, end.split.sum(axis=1), available_kw[ids.direction])
        apart = np.abs(end_kw - total_kw) > 1e-7 * available_kw.sum()
        chord = (end.value - best.value) / np.where(apart, end_kw - total_kw, 1.0)
        now.dual[which] = dual = best.dual
        # A chord assumes that the devices' headroom stays as it is.
        apart &= (slack < 0) | (self.decision.shares is None)
        now.by_range[which] = np.where(apart, chord, dual)
        return corner

    def in_blocks(
        self, work: Callable[[slice], Followers], count: int, after: Followers | None = None
    ) -> Followers:
        """Each thread writes its followers into the one result, which starts with `after`."""
        first, lock = len(after or ()), Lock()
        found: list[Followers] = []

        def write(k: slice) -> None:
            part = work(k)
            with lock:
                if not found:
                    found.append(part if len(part) == first + count else part.blank(first + count))
            if found[0] is not part:
                found[0][first + k.start : first + k.stop] = part

        in_blocks(write, count, self.model.state_size)
        if after:
            found[0][:first] = after
        return found[0]
