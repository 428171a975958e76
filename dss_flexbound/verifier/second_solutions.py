"""The search for what loads do to the limits by jumping, for ranges and envelopes alike.

The limits must hold for any sequence of steps from the operating point. A load that has jumped at
`Vminpu` or `Vmaxpu` can hold itself beyond that edge, so a step can have a second solution. It
counts only if it is reached by steps within the promise, and three kinds of those are tried:

1. Swings from the highest voltages to the lowest and back, whose iterates overshoot.
2. For each jump that harms a row near its limit: the step that takes the load furthest past its
   edge, and from there the way towards the row's worst step, for as long as the load stays there.
3. The same for loads that hold one another. A push from outside shows which, and is then forgotten.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise, product

import numpy as np

from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.monitored import TOLERANCE_PU
from dss_flexbound.verifier import tuning
from dss_flexbound.verifier.slopes import Circuit, Slopes, blocks
from dss_flexbound.verifier.trials import Bound, Tried, set_of, stands
from dss_flexbound.verifier.walk import Step, Trial, flow_of

_Slope = tuple[Floats, float]
"""By each resource, and by the source."""


@dataclass(frozen=True)
class _Lead:
    """A row that would get worse, were a load on the other side of its jump."""

    hope: float
    """The excess that it would then have."""
    bound: Bound
    row: int
    jump: int
    hold_pu: float
    """How far short of its edge the load stays there, once it has jumped."""


def search_sequences(circuit: Circuit, sets: Sequence[Tried], bounds: Sequence[Bound]) -> None:
    """It follows the search for the worst steps, unless one of those fails."""
    bounds = [bound for bound in bounds if bound.quantity.is_promised]
    if not stands(sets, bounds):
        return
    ends = _extremes(sets)
    for each in sets:
        for end, tight in product(ends, tightest(each, bounds)):
            each.solve(tight, end)
    if len(sets[0].walk.branch):
        low = ends[-1]
        effects = _Effects(Slopes(circuit, low.change_kw, low.flow, low.errors.source), sets)
        for each in sets:
            _Jumps(effects, each, sets, bounds).search()


def tightest(tried: Tried, bounds: Sequence[Bound]) -> list[Trial]:
    """The worst step for each bound that holds in this set, each once."""
    held = (bound for bound in bounds if {*bound.directions} & {*tried.directions})
    leaders = (tried.leader(bound.among(tried.moving))[1] for bound in held)
    return list({trial.key: trial for trial in leaders}.values())


def _extremes(sets: Sequence[Tried]) -> list[Trial]:
    """The steps that take a voltage furthest up and furthest down from the operating point."""
    monitored = sets[0].walk.plant.point.monitored
    present, found = monitored.present[: monitored.voltage_count], []
    for edge, sign in enumerate((1, -1)):
        gone = np.array([each.reached[edge, : len(present)] - sign * present for each in sets])
        which, row = np.unravel_index(gone.argmax(), gone.shape)
        found.append(sets[int(which)].leaders[edge, row])
    return found


class _Effects:
    """To first order, what the jumps within reach of any set do, and what moves them."""

    def __init__(self, slopes: Slopes, sets: Sequence[Tried]) -> None:
        walk, leaders = sets[0].walk, {trial: None for each in sets for trial in each.leaders.flat}
        beyond = np.array([walk.beyond_pu(trial.flow.volts) for trial in leaders])
        reach = tuning.DOUBT_PU + tuning.RINGING * np.ptp(beyond, axis=0)
        jumps = np.flatnonzero((beyond.min(axis=0) < reach) & (beyond.max(axis=0) > -reach))
        self.hold_pu = np.zeros(len(walk.branch))
        parts: list[tuple[Ints, Ints, Floats]] = [(jumps[:0], jumps[:0], np.zeros(0))]
        for some in (jumps[block] for block in blocks(len(jumps))):
            effect, own_pu = slopes.of_jumps(walk.branch[some], walk.outward[some])
            self.hold_pu[some] = (walk.outward[some] * own_pu).clip(0)
            row, k = np.nonzero(np.abs(effect) > tuning.TOOTH_PU)
            parts.append((row, some[k], effect[row, k]))
        self.row, self.jump, self.effect = map(np.concatenate, zip(*parts, strict=True))
        """What each row gains as a jump's branch leaves its band, where that is anything."""
        self.of_jump = cache(lambda jump: slopes.of_branch(int(walk.branch[jump])))
        self.of_row = cache(lambda row: (slopes.rows([row])[0], float(slopes.by_source[row])))


class _Jumps:
    """Follows the jumps that could take a row past the worst excess so far, in one set of steps."""

    def __init__(
        self, effects: _Effects, tried: Tried, sets: Sequence[Tried], bounds: Sequence[Bound]
    ) -> None:
        self._effects, self._tried, self._sets, self._walk = effects, tried, sets, tried.walk
        self._bounds = [each for each in bounds if {*each.directions} & {*tried.directions}]
        self._seen: set[tuple[Bound, int, int, Trial]] = set()

    def search(self) -> None:
        followed = 0
        for _ in range(tuning.MOST_STEPS):
            before = np.array([self._to_beat(bound) for bound in self._bounds])
            for lead in sorted([*self._pushed(), *self._ranked()], key=lambda each: -each.hope):
                if lead.hope <= self._to_beat(lead.bound):
                    continue
                if followed == tuning.MOST_JUMPS:
                    if lead.hope > TOLERANCE_PU:
                        self._tried.unfinished["second solutions where loads jump"] = None
                    return
                followed += self._follow(lead)
            after = np.array([self._to_beat(bound) for bound in self._bounds])
            if (after < before + tuning.TOOTH_PU).all():
                return

    def _to_beat(self, bound: Bound) -> float:
        peak = max(self._tried.excess(bound).max(), -tuning.NEAR_REVERSIBLE_PU)
        return float(peak + tuning.TOOTH_PU)

    def _pushed(self) -> Iterator[_Lead]:
        """Of the loads that a push leaves on their other side, those nearest to going there."""
        walk, pushes = self._walk, (tuning.OVERSHOOT, -tuning.OVERSHOOT)
        for trial, push in product(tightest(self._tried, self._bounds), pushes):
            outside = Step(trial.dp_kw, replace(trial.errors, source=trial.errors.source + push))
            with suppress(ConvergenceError):
                walk.plant.start_from(trial.flow.volts)
                flow_of(walk.plant, walk.setpoints, outside, trial.flow.q_kvar)
                flow = flow_of(walk.plant, walk.setpoints, trial, trial.flow.q_kvar)
                here, there = walk.beyond_pu(trial.flow.volts), walk.beyond_pu(flow.volts)
                jumped = np.flatnonzero((here > 0) != (there > 0))
                nearest = jumped[np.argsort(np.abs(here[jumped]))[: tuning.MOST_CLIMBS]]
                for bound, jump in product(self._bounds, nearest.tolist()):
                    excess = bound.excess(replace(trial, flow=flow))
                    hold_pu = abs(there[jump] - here[jump])
                    yield _Lead(excess.max(), bound, int(excess.argmax()), jump, hold_pu)

    def _ranked(self) -> Iterator[_Lead]:
        """For each jump within reach and each bound, the row that it would take furthest."""
        tried, effects = self._tried, self._effects
        for bound in self._bounds:
            excess, leaders = tried.excess(bound)[effects.row], tried.leaders[int(bound.sign < 0)]
            near = np.flatnonzero(excess + np.abs(effects.effect) > self._to_beat(bound))
            place = {trial: k for k, trial in enumerate(dict.fromkeys(leaders))}
            sides = np.array([self._walk.sides(trial.flow.volts) for trial in place])
            rows, jumps = effects.row[near], effects.jump[near]
            is_beyond = sides[np.array([place[trial] for trial in leaders])[rows], jumps]
            harm = bound.sign * np.where(is_beyond, -1, 1) * effects.effect[near]
            hope = np.where(harm > 0, excess[near] + harm, -np.inf)
            order = np.argsort(-hope)
            for k in order[np.unique(jumps[order], return_index=True)[1]]:
                yield _Lead(hope[k], bound, int(rows[k]), int(jumps[k]), effects.hold_pu[jumps[k]])

    def _follow(self, lead: _Lead) -> bool:
        """Make the load jump and go towards the row's worst step. False if that cannot pay."""
        tried, walk, bound, jump = self._tried, self._walk, lead.bound, lead.jump
        leader: Trial = tried.leaders[int(bound.sign < 0), lead.row]
        if (key := (bound, lead.row, jump, leader)) in self._seen:
            return False
        self._seen.add(key)
        beyond_pu = walk.beyond_pu(leader.flow.volts)[jump]
        sign = walk.outward[jump] * (-1 if beyond_pu > 0 else 1)
        to_jump = _times(sign, self._effects.of_jump(jump))
        to_row = _times(bound.sign, self._effects.of_row(lead.row))
        path = _frontier(tried, leader, to_row, to_jump)
        needed = abs(beyond_pu) - tuning.SWING_FACTOR * lead.hold_pu
        moved, lost = (
            np.array([_along(slope, step) - _along(slope, leader) for step in path])
            for slope in (to_jump, to_row)
        )
        best = lead.hope + np.interp(needed, np.maximum.accumulate(moved), lost) / 2
        if needed > tuning.CORNER_FACTOR * moved.max() + tuning.TOOTH_PU:
            return False
        if best <= self._to_beat(bound):
            return False

        def has_jumped(trial: Trial) -> bool:
            return bool(walk.sides(trial.flow.volts)[jump] != (beyond_pu > 0))

        shares = tuning.SWING_SHARES if best > TOLERANCE_PU else (1.0,)
        ways = [[path[-1]], *(self._swing(path[-1], to_jump, share) for share in shares)]
        if not (held := next(filter(has_jumped, (self._go(leader, way) for way in ways)), None)):
            if best > TOLERANCE_PU:
                tried.doubts.append([step for way in ways[1:] for step in (*way, leader)])
            return True
        low, high, share = 0.0, len(path) - 1.0, 0.0
        for _ in range(tuning.HALVINGS):
            k = min(int(place := low + share * (high - low)), len(path) - 2)
            trial, share = tried.solve(path[k].toward(path[k + 1], place - k), held), 0.5
            if has_jumped(trial):
                held, high = trial, place
            else:
                low = place
            if np.ptp(np.interp([low, high], range(len(path)), lost)) < tuning.TOOTH_PU:
                break
        return True

    def _swing(self, corner: Step, to_jump: _Slope, share: float) -> list[Step]:
        """Away from the jump, as far towards it as any set goes, and to this set's corner.

        The widest swing need not overshoot most: it may start beyond the load's other edge.
        """
        away = _times(-1, to_jump)
        back = min(self._sets, key=lambda each: _along(to_jump, each.corner(*away)))
        forth = max(self._sets, key=lambda each: _along(to_jump, each.corner(*to_jump)))
        start = back.middle.toward(back.corner(*away), share)
        return [start, *[forth.corner(*to_jump)] * (forth is not self._tried), corner]

    def _go(self, trial: Trial, way: Sequence[Step]) -> Trial:
        for step in way[:-1]:
            trial = set_of(step, self._sets).solve(step, trial)
        return self._tried.solve(way[-1], trial)


def _times(factor: float, slope: _Slope) -> _Slope:
    return factor * slope[0], factor * slope[1]


def _along(slope: _Slope, step: Step) -> float:
    return float(slope[0] @ step.change_kw + slope[1] * step.errors.source)


def _frontier(tried: Tried, start: Step, to_row: _Slope, to_jump: _Slope) -> list[Step]:
    """Corners from `start` to the jump's own, which give up least of the row to first order."""
    path = [start, tried.corner(*to_jump)]
    for _ in range(tuning.CHORDS // 2):
        refined = path[:1]
        for one, other in pairwise(path):
            loss = _along(to_row, one) - _along(to_row, other)
            rise = _along(to_jump, other) - _along(to_jump, one)
            if min(loss, rise) > tuning.NEGLIGIBLE_PU:
                mixed = rise * to_row[0] + loss * to_jump[0], rise * to_row[1] + loss * to_jump[1]
                found = tried.corner(*mixed)
                if _along(mixed, found) - _along(mixed, one) > rise * tuning.NEGLIGIBLE_PU:
                    refined.append(found)
            refined.append(other)
        path = refined
    return path
