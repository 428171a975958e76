"""Followers in the nonlinear model: each climbs to the split that hurts its quantity most.

A step ranks the resources again at the present split and moves to that knapsack's solution,
or part of the way where the quantity peaks in between (the Frank–Wolfe method).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from dss_flexbound.bilevel.lower.curvature import bend_of, hope_of
from dss_flexbound.bilevel.lower.knapsack import Knapsacks
from dss_flexbound.bilevel.lower.moves import Moves
from dss_flexbound.bilevel.problem import SIGN, Offer, Problem, row_of, side_of, way_of
from dss_flexbound.core.arrays import Bools, Complexes, Floats, Ints
from dss_flexbound.powerflow.model import AcModel
from dss_flexbound.powerflow.parallel import in_blocks

_MOST_FLIPS = 6


@dataclass(frozen=True)
class Effort:
    """How exactly followers are solved."""

    flow_tolerance_pu: float
    gap_pu: float
    steps: int
    slack_share: float = 0.15
    """The gap may also be this share of the distance to the target."""


@dataclass
class Followers:
    """One row per follower. Signed by its side, so that larger is worse."""

    key: Ints
    spend_kw: Floats
    """The move: the split, and any errors."""
    value: Floats
    gap: Floats
    """What the knapsack at this split could still add: a bound, where the quantity is concave."""
    inside: Bools
    """Whether the split lies between corners."""
    gain: Floats
    by_kvar: Floats
    response: Floats
    price: Floats
    by_budget: Floats
    """The slope of the chord to the budget at which the follower meets its target."""
    values: Floats
    """Of all watched quantities, unsigned."""
    q_kvar: Floats
    du: Floats
    adjoint: Floats

    def __len__(self) -> int:
        return len(self.key)

    def __getitem__(self, which: Ints | Bools | slice) -> "Followers":
        return Followers(*(getattr(self, field.name)[which] for field in fields(self)))

    def __setitem__(self, which: Ints, other: "Followers") -> None:
        for field in fields(self):
            getattr(self, field.name)[which] = getattr(other, field.name)

    @staticmethod
    def join(parts: Sequence["Followers"]) -> "Followers":
        names = [field.name for field in fields(Followers)]
        return Followers(*(np.concatenate([getattr(p, name) for p in parts]) for name in names))

    @property
    def bound(self) -> Floats:
        return self.value + self.gap

    def dispatch(self, moves: Moves) -> tuple[Floats, Floats, Floats]:
        """The change in each resource's kW, its error, and the sources' error."""
        sign = SIGN[way_of(self.key)]
        spend_kw = moves.attainable(self.spend_kw, sign)
        return spend_kw[:, : moves.count] * sign[:, None], *moves.errors(spend_kw)


class Climber:
    """Solves followers for one offer."""

    def __init__(self, problem: Problem, model: AcModel, offer: Offer, effort: Effort) -> None:
        self.problem, self.model, self.offer, self.effort = problem, model, offer, effort
        self.room_kw = problem.moves.room(problem.room_under(offer))
        model.set_setpoints(offer.setpoints)

    @cached_property
    def idle_phasors(self) -> Complexes:
        return self.model.idle_phasors()

    def start(self, key: Ints, spend_kw: Floats, idle_du: Floats | float = 0.0) -> Followers:
        """Climb from the given splits; their power flows start from `idle_du`."""
        adjoint = np.zeros((len(key), self.model.state_size), self.model.devices.precision)
        du = adjoint + idle_du
        return self._in_blocks(
            lambda k: self._climb(self._solve(key[k], spend_kw[k], du[k], adjoint[k])), len(key)
        )

    def probe(self, way: Ints, spend_kw: Floats, near: Followers | None) -> Followers:
        """Solve splits for their values alone, starting from the state of `near`."""
        du = np.zeros((len(way), self.model.state_size)) if near is None else near.du
        return self._solve(2 * way, spend_kw, du, None)

    def gains_at(self, now: Followers, spend_kw: Floats) -> Floats:
        """The followers' slopes at other splits, or their own where one has no power flow."""
        there = self._solve(now.key, spend_kw, now.du, now.adjoint)
        return np.where(np.isnan(there.value)[:, None], now.gain, there.gain)

    def resume(self, old: Followers, old_setpoints: Floats, shift: Floats) -> Followers:
        """Climb from where the followers stood under an earlier offer.

        `shift` is how far the new setpoints have moved the state without dispatch.
        """
        turn = self.problem.point.law.by_power(self.offer.setpoints - old_setpoints)
        return self._in_blocks(lambda k: self._resume(old[k], turn, shift), len(old))

    def _resume(self, old: Followers, turn: Floats, shift: Floats) -> Followers:
        way = way_of(old.key)
        room, budget = self.room_kw[way], self.offer.budgets_kw[way]
        gain = old.gain.copy()
        gain[:, self.model.devices.inverters] += old.by_kvar * turn * SIGN[way][:, None]
        moves, kept = self.problem.moves, old.spend_kw.copy()
        split = np.minimum(kept[:, : moves.count], room, out=kept[:, : moves.count])
        split *= np.minimum(budget / np.maximum(split.sum(axis=1), 1e-12), 1.0)[:, None]
        spend = np.where(old.inside[:, None], kept, moves.best(gain, room, budget))
        new = self._solve(old.key, spend, old.du + shift, old.adjoint)
        return self._climb(replace(new, inside=old.inside.copy()))

    def _climb(self, now: Followers) -> Followers:
        """Ascend; then, towards a low voltage, again with one device after another turned round."""
        now = self._ascend(now)
        which = np.flatnonzero(side_of(now.key) * self.model.is_exact)
        tried = np.zeros((len(now), 2 * self.problem.moves.count), dtype=bool)
        for _ in range(_MOST_FLIPS):
            if not len(which):
                break
            hope = self._hopes(now[which]) * ~tried[which]
            slack = self.problem.target[now.key[which]] - now.bound[which]
            going = (hope.max(axis=1) > self.effort.gap_pu) & (hope.sum(axis=1) > slack)
            which, flip = which[going], hope[going].argmax(axis=1)
            if len(which):
                tried[which, flip] = True
                there = self._ascend(self._flipped(now[which], flip))
                # A split without a power flow counts as worse.
                worse = ~(there.value <= now.bound[which])
                now[which[worse]] = there[worse]
        return now

    def _hopes(self, now: Followers) -> Floats:
        """(follower, flip): the first flips take a device to its end, the others back to rest."""
        way, inverters = way_of(now.key), self.model.devices.inverters
        gain, spend_kw = (each[:, : self.problem.moves.count] for each in (now.gain, now.spend_kw))
        by_kvar, kvar_per_kw = np.zeros_like(gain), np.zeros(gain.shape[1])
        by_kvar[:, inverters] = now.by_kvar * SIGN[way][:, None]
        kvar_per_kw[inverters] = self.problem.point.law.by_power(self.offer.setpoints)
        bend = bend_of(gain, by_kvar, kvar_per_kw)
        left_kw = np.minimum(self.room_kw[way], self.offer.budgets_kw[way, None]) - spend_kw
        return np.hstack([hope_of(bend, gain, now.price, kw) for kw in (left_kw, spend_kw)])

    def _flipped(self, now: Followers, flip: Ints) -> Followers:
        way, gain = way_of(now.key), now.gain.copy()
        to_rest, device = np.divmod(flip, self.problem.moves.count)
        gain[np.arange(len(now)), device] = 2 * np.abs(gain).max(axis=1) * SIGN[to_rest]
        spend_kw = self.problem.moves.best(gain, self.room_kw[way], self.offer.budgets_kw[way])
        return self._solve(now.key, spend_kw, now.du, now.adjoint)

    def _ascend(self, now: Followers) -> Followers:
        climbing = np.arange(len(now))
        for step in range(self.effort.steps + 1):
            corner = self._rank(now, climbing)
            # Far from its target, a follower's exact value decides nothing.
            slack = self.problem.target[now.key[climbing]] - now.bound[climbing]
            # Between corners the quantity is concave, and the bound holds however wide the gap.
            share = np.where(now.inside[climbing] & (slack > 0), 10.0, self.effort.slack_share)
            going = now.gap[climbing] > np.maximum(self.effort.gap_pu, share * np.abs(slack))
            climbing, corner = climbing[going], corner[going]
            if step == self.effort.steps or not len(climbing):
                break
            now[climbing] = self._step(now[climbing], corner)
        return now

    def _step(self, here: Followers, corner: Floats) -> Followers:
        there = self._solve(here.key, corner, here.du, here.adjoint)
        slope = np.einsum("ij,ij->i", there.gain, corner - here.spend_kw)
        past = np.flatnonzero(slope < -0.1 * here.gap)
        if len(past):
            share = (here.gap[past] / (here.gap[past] - slope[past]))[:, None]
            a, b = here[past], there[past]
            there[past] = self._solve(
                a.key,
                a.spend_kw + share * (b.spend_kw - a.spend_kw),
                a.du + share * (b.du - a.du),
                a.adjoint + share * (b.adjoint - a.adjoint),
            )
            there.inside[past] = True
        return there

    def _rank(self, now: Followers, which: Ints) -> Floats:
        """Fill in `gap` and `by_budget`, and return the knapsacks' solutions."""
        key, gain = now.key[which], now.gain[which]
        budget, available = self.offer.budgets_kw[way_of(key)], self.room_kw.sum(axis=1)
        moves = self.problem.moves
        sacks = Knapsacks(gain[:, : moves.count], self.room_kw[way_of(key)])
        corner = np.hstack([sacks.spend(budget), moves.worst_errors(gain[:, moves.count :])])
        best = np.einsum("ij,ij->i", gain[:, : moves.count], corner[:, : moves.count])
        now.gap[which] = np.maximum(np.einsum("ij,ij->i", gain, corner - now.spend_kw[which]), 0)
        slack = np.nan_to_num(self.problem.target[key] - now.bound[which])
        end = np.minimum(sacks.budget_for(best + slack), available[way_of(key)])
        apart = np.abs(end - budget) > 1e-7 * available.sum()
        chord = (sacks.value(end) - best) / np.where(apart, end - budget, 1.0)
        now.price[which] = price = sacks.price(budget * (1 - 1e-6))
        # A chord assumes that the devices' rooms stay as they are.
        apart &= (slack < 0) | (self.offer.shares is None)
        now.by_budget[which] = np.where(apart, chord, price)
        return corner

    def _solve(self, key: Ints, spend_kw: Floats, du: Floats, adjoint: Floats | None) -> Followers:
        way, side = SIGN[way_of(key)][:, None], SIGN[side_of(key)][:, None]
        tolerance = self.effort.flow_tolerance_pu
        moves = self.problem.moves
        dp_kw, source = moves.change(spend_kw, way[:, 0])
        flows = self.model.solve(dp_kw, row_of(key), du, adjoint, tolerance, source)
        by_kvar = side * flows.by_kvar
        return Followers(
            key=key.copy(),
            spend_kw=spend_kw.copy(),
            value=side[:, 0] * flows.values[np.arange(len(key)), row_of(key)],
            gap=np.zeros(len(key)),
            inside=np.zeros(len(key), dtype=bool),
            gain=moves.gain(side * flows.by_kw, by_kvar, side[:, 0] * flows.by_source, way),
            by_kvar=by_kvar,
            response=flows.response,
            price=np.zeros(len(key)),
            by_budget=np.zeros(len(key)),
            values=flows.values.astype(np.float32, order="C"),
            q_kvar=flows.q_kvar,
            du=flows.du,
            adjoint=flows.adjoint,
        )

    def _in_blocks(self, work: Callable[[slice], Followers], count: int) -> Followers:
        return Followers.join(in_blocks(work, count, self.model.state_size))
