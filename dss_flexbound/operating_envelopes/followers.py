"""The worst use of the envelopes for each monitored quantity, by Frank–Wolfe in the AC model.

A follower is a row and a `direction`. A voltage has two directions, towards its upper and its lower
limit. A phasor that can reverse has one limit, and is pushed in `tuning.TURNS` directions.
"""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.bilevel.lower.working_set import Unsolvable
from dss_flexbound.bilevel.problem import SIGN, Columns, Problem
from dss_flexbound.bilevel.tuning import EXACT
from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.parallel import in_blocks
from dss_flexbound.operating_envelopes.box import Box
from dss_flexbound.operating_envelopes.tuning import TURNS
from dss_flexbound.powerflow.model import AcModel


@dataclass(frozen=True)
class Decision:
    limits_kw: Floats
    """(export or import, site)."""
    setpoints: Floats
    steps: Floats
    """Of the taps and capacitors, while the search takes them to be continuous; else empty."""


@dataclass
class Followers(Columns):
    """Values and derivatives are signed by the bound, so that larger is worse."""

    number: Ints
    """row·TURNS + direction."""
    bound: Ints
    move: Floats
    value: Floats
    gap: Floats
    gain: Floats
    by_limit: Floats
    by_setpoint: Floats
    values: Floats
    """Of all monitored quantities under this move, unsigned."""
    q_kvar: Floats
    du: Floats
    adjoint: Floats

    @property
    def row(self) -> Ints:
        return self.number // TURNS


class LowerLevel:
    """Solves followers under one decision. Raises `Unsolvable` for a move without a power flow."""

    def __init__(self, problem: Problem, model: AcModel, box: Box, decision: Decision) -> None:
        self.problem, self.model, self.box, self.decision = problem, model, box, decision
        self.target = problem.target[:, 0]
        """(row, bound). The check lowers it in place."""
        model.set_setpoints(decision.setpoints)

    def excess(self, followers: Followers) -> Floats:
        """Over the target. The gap bounds what is left to gain, where the quantity is concave."""
        return followers.value + followers.gap - self.target[followers.row, followers.bound]

    def bound_of(self, number: Ints) -> Ints:
        return np.where(self.problem.monitored.can_reverse[number // TURNS], 0, number % TURNS)

    def corners(self, gain: Floats) -> Floats:
        return self.box.best(gain, self.decision.limits_kw)[0]

    def solve(self, number: Ints, move: Floats, near: Followers | None = None) -> Followers:
        """From these moves, and from the power flows of `near`."""

        def block(k: slice) -> Followers:
            rest = np.zeros((len(number[k]), self.model.state_size))
            du, adjoint = (rest, rest) if near is None else (near.du[k], near.adjoint[k])
            return self._ascend(self.evaluate(number[k], move[k], du, adjoint))

        return Followers.join(in_blocks(block, len(number), self.model.state_size))

    def sample(self, move: Floats, du: Floats | None = None) -> Followers:
        """The monitored values alone."""
        du = np.zeros((len(move), self.model.state_size)) if du is None else du
        return self.evaluate(np.zeros(len(move), int), move, du, None)

    def evaluate(self, number: Ints, move: Floats, du: Floats, adjoint: Floats | None) -> Followers:
        """One power flow for each, and with an `adjoint` its derivatives."""
        rows, bound, count = number // TURNS, self.bound_of(number), len(number)
        change, source = self.box.change(move)
        flows = self.model.solve(change, rows, du, adjoint, EXACT.flow_pu, source)
        if np.isnan(flows.values[:, 0]).any():
            raise Unsolvable
        if len(self.decision.steps):
            flows.values[:] += self.decision.steps @ self.problem.step_effect
        sign = SIGN[bound]
        by_kw, by_kvar = sign[:, None] * flows.by_kw, sign[:, None] * flows.by_kvar
        return Followers(
            number=number.copy(),
            bound=bound,
            move=move.copy(),
            value=sign * flows.values[np.arange(count), rows],
            gap=np.zeros(count),
            gain=self.box.moves.gain(by_kw, by_kvar, sign * flows.by_source, 1.0),
            by_limit=np.zeros((count, *self.decision.limits_kw.shape), np.float32),
            by_setpoint=by_kvar * flows.response,
            values=flows.values.astype(np.float32),
            q_kvar=flows.q_kvar,
            du=flows.du,
            adjoint=flows.adjoint,
        )

    def _ascend(self, now: Followers) -> Followers:
        active = np.arange(len(now))
        for step in range(EXACT.steps + 1):
            gain = now.gain[active]
            corner, now.by_limit[active] = self.box.best(gain, self.decision.limits_kw)
            now.gap[active] = gap = np.einsum("ij,ij->i", gain, corner - now.move[active]).clip(0)
            slack = np.abs(self.excess(now)[active])
            going = gap > np.maximum(EXACT.gap_pu, EXACT.slack_share * slack)
            active, corner = active[going], corner[going]
            if step == EXACT.steps or not len(active):
                break
            there = self._step(now[active], corner)
            rose = there.value > now.value[active]
            now[active[rose]] = there[rose]
            now.gap[active[~rose]] = 0.0  # A corner of some curve has misled the slope.
            active = active[rose]
        return now

    def _step(self, here: Followers, corner: Floats) -> Followers:
        """Go to the corner, or to where the slope along the way crosses zero."""
        there = self.evaluate(here.number, corner, here.du, here.adjoint)
        slope = np.einsum("ij,ij->i", there.gain, corner - here.move)
        if len(past := np.flatnonzero(slope < -0.1 * here.gap)):
            share = (here.gap[past] / (here.gap[past] - slope[past]))[:, None]
            a, b = here[past], there[past]
            ends = (a.move, b.move), (a.du, b.du), (a.adjoint, b.adjoint)
            there[past] = self.evaluate(a.number, *(x + share * (y - x) for x, y in ends))
        return there
