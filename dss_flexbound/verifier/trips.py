"""The search for splits that only just trip a control, and spend the rest on another node.

Along a path from a node's worst split to a control's, the voltage after the reaction is a
sawtooth, with a tooth at every step. Between two splits it is taken to reach no further than the
worse voltage before the reaction plus the worse shift. The stretch that could reach furthest is
divided first, until none could pass the worst split so far.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from heapq import heappop, heappush
from itertools import count

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.monitored import TOLERANCE_PU
from dss_flexbound.verifier import tuning
from dss_flexbound.verifier.paths import Path, Paths, vector_of
from dss_flexbound.verifier.reaction import Reaction, Reactions
from dss_flexbound.verifier.slopes import Circuit, Slopes
from dss_flexbound.verifier.trials import Bound, Trials
from dss_flexbound.verifier.walk import Trial


@dataclass(frozen=True)
class _Edge:
    """An edge of a deadband, with the sign of the side of it that a split is to reach."""

    row: int
    sign: int
    limit: float

    def excess(self, trial: Trial) -> float:
        return float(self.sign * (trial.flow.values[self.row] - self.limit))


_Edges = tuple[_Edge, ...]
_Point = tuple[float, Reaction]
"""A place on a path, and what happens there."""


class _Agenda:
    """Jobs in the order of the excess that each could find."""

    def __init__(self) -> None:
        self.jobs: list[tuple[float, int, float, Callable[[], None]]] = []
        self._order = count()

    def add(self, expected: float, doubt: float, job: Callable[[], None]) -> None:
        heappush(self.jobs, (-expected, next(self._order), expected + doubt, job))


def search_trips(
    circuit: Circuit, directions: list[Trials], reactions: Reactions, is_promised: bool
) -> None:
    """Leave in `reactions` the worst that a bounded search finds.

    It is shorter once a limit is broken, and where the result promises nothing of the reaction.
    """
    agenda = _Agenda()
    if not any(any(each.moves) for each in reactions.known.values()):
        return
    rests = [trials.run(0 * trials.splits.room_kw) for trials in directions]
    slopes = Slopes(circuit, rests[0].change_kw, rests[0].flow)
    for trials, rest in zip(directions, rests, strict=True):
        _Search(trials, rest, Paths(trials, slopes), reactions, agenda).start()
    before = gained = len(reactions.known)
    while agenda.jobs and not reactions.unsettled:
        peak, count = reactions.peak, len(reactions.known)
        is_open = is_promised and peak <= TOLERANCE_PU
        if not is_promised and (peak > TOLERANCE_PU or count - gained >= tuning.TRIP_PATIENCE):
            return
        if count - before >= tuning.TRIP_SPLITS // (1 if is_open else 4):
            if is_open and -agenda.jobs[0][0] > TOLERANCE_PU:
                directions[0].unfinished["the worst reaction of the controls"] = None
            return
        *_, at_most, job = heappop(agenda.jobs)
        if at_most > _to_beat(reactions):
            job()
        if reactions.peak > peak + tuning.TOOTH_PU:
            gained = len(reactions.known)


def _to_beat(reactions: Reactions) -> float:
    return max(reactions.peak, -tuning.NEAR_PU) + tuning.TOOTH_PU


class _Search:
    """Puts the jobs of one direction on the agenda."""

    def __init__(
        self, trials: Trials, rest: Trial, paths: Paths, reactions: Reactions, agenda: _Agenda
    ) -> None:
        self._trials, self._rest, self._paths = trials, rest, paths
        self._reactions, self._agenda = reactions, agenda
        self._seen: set[object] = set()
        self._gains: dict[object, dict[int, float]] = {}
        self._harm: dict[Bound, Floats] = {}
        """The most that any reaction has added to each row's excess."""

    def start(self) -> None:
        trials, known = self._trials, self._reactions.known
        for (row, band), trial in trials.furthest.items():
            if trial.key in known:
                self._learn(known[trial.key], (_Edge(row, band.sign, band.limit[row]),))
        for reaction in known.values():
            if reaction.before.direction == trials.splits.direction:
                self._learn(reaction, ())

    def _is_new(self, *key: object) -> bool:
        is_new = key not in self._seen
        self._seen.add(key)
        return is_new

    def _learn(self, reaction: Reaction, aimed: _Edges) -> None:
        """Look for the rows that this reaction harms most, and those that need it not to come."""
        trials = self._trials
        passed = tuple(
            _Edge(row, band.sign, band.limit[row]) for row, band in trials.passed(reaction.before)
        )
        if not (any(reaction.moves) and self._is_new(passed, aimed, reaction.moves)):
            return
        inside = tuple(_Edge(edge.row, -edge.sign, edge.limit) for edge in passed)
        for bound in self._reactions.bounds:
            harm = (bound.sign * reaction.shift).max(axis=0)
            reached = trials.excess(bound.among(trials.moving | (harm > tuning.STILL_PU)))
            self._harm[bound] = np.maximum(self._harm.get(bound, harm), harm)
            cases = [(passed, harm), (aimed or passed, harm)]
            if (reached + self._harm[bound]).max() > TOLERANCE_PU:
                cases.append(((), self._harm[bound]))
            if reached.max() > 0:  # Temporary limits allow it, if a control then steps.
                cases += [(edges, 0 * harm) for edges in (inside, *zip(inside)) if edges]
            for edges, shift in cases:
                if self._is_new(edges or reaction.moves, bound, shift.round(4).tobytes()):
                    job = partial(self._choose_row, bound, edges, shift, reached, reaction.before)
                    self._agenda.add((reached + shift).max(), tuning.DOUBT_PU, job)

    def _choose_row(
        self, bound: Bound, edges: _Edges, shift: Floats, reached: Floats, start: Trial
    ) -> None:
        """Plan the path of the row that goes furthest among the splits that reach these edges."""
        paths, rest, at_most = self._paths, self._rest, reached + shift
        most = min(tuning.TRIP_ROWS, len(bound.rows))
        ranked = np.argsort(-at_most)[:most]
        least = min(_to_beat(self._reactions), at_most.max()) - tuning.DOUBT_PU
        rows = ranked[at_most[ranked] >= least].tolist()
        gains = self._gains.setdefault((bound, edges or start.key), {})
        if new := [row for row in rows if row not in gains]:
            gradients = bound.sign * paths.gradients(new)
            if edges:
                found = paths.gains(gradients, *self._reading(edges))
            else:  # With no band to go by, half of the way is as good a guess as any.
                found = (gradients * (paths.corner(gradients) + vector_of(start))).sum(axis=1) / 2
            gains.update(zip(new, found.tolist(), strict=True))
        without_gain = bound.excess(rest) + shift
        expected, row = max((without_gain[row] + gains[row], row) for row in rows)
        self._agenda.add(expected, tuning.DOUBT_PU, partial(self._walk, bound, row, edges, start))

    def _reading(self, edges: _Edges) -> tuple[Floats, float]:
        """The gradient of a mean of the edges' readings, and how far that is from the edges."""
        distance = np.array([-edge.excess(self._rest) for edge in edges])
        weights = 1 / np.maximum(abs(distance), tuning.DOUBT_PU)
        weights /= weights.sum()
        signed = weights * [edge.sign for edge in edges]
        return signed @ self._paths.gradients([edge.row for edge in edges]), weights @ distance

    def _walk(self, bound: Bound, row: int, edges: _Edges, start: Trial) -> None:
        """Try both ends of a row's path: to these edges, or without any to the split `start`."""
        if not self._is_new(bound, row, edges or start.key):
            return
        gradient = bound.sign * self._paths.gradients([row])[0]
        if edges:
            path = self._paths.between(gradient, self._reading(edges)[0])
        else:
            path = Path.straight(self._paths.corner(gradient), vector_of(start))
        self._plan(path, edges, self._visit(path, edges, 0.0), self._visit(path, edges, 1.0))

    def _visit(self, path: Path, edges: _Edges, place: float) -> _Point | None:
        move_kw, errors = path.at(place)
        reaction = self._reactions.run(self._trials.run(move_kw, self._rest, errors))
        if reaction is None:
            return None
        self._learn(reaction, edges)
        return place, reaction

    def _plan(self, path: Path, edges: _Edges, start: _Point | None, end: _Point | None) -> None:
        """Put the stretch between two points on the agenda."""
        if start is None or end is None or end[0] - start[0] < tuning.SHORTEST_STRETCH:
            return
        (first, one), (last, other) = start, end
        at_most = max(
            (
                np.maximum(bound.excess(one.before), bound.excess(other.before))
                + np.maximum(bound.sign * one.shift, bound.sign * other.shift)
            ).max()
            for bound in self._reactions.bounds
        )
        share = 0.5
        for edge in edges if one.moves != other.moves else ():
            near, far = edge.excess(one.before), edge.excess(other.before)
            if near * far < 0:  # Aim a little past the edge, so that the control does trip.
                share = float(np.clip(near / (near - far) + 0.01, 0.1, 0.9))

        def divide() -> None:
            middle = self._visit(path, edges, first + share * (last - first))
            self._plan(path, edges, start, middle)
            self._plan(path, edges, middle, end)

        # A long stretch can hide a step that neither of its ends shows.
        doubt = tuning.DOUBT_PU * (last - first > 0.3)
        # Between two positions of several controls lie others, which may harm as much as any seen.
        if one.moves != other.moves and last - first > tuning.NARROWEST_TOOTH:
            for bound, harm in self._harm.items():
                before = np.maximum(bound.excess(one.before), bound.excess(other.before))
                if (feared := (before + harm).max()) > TOLERANCE_PU:
                    doubt = max(doubt, feared - at_most)
        self._agenda.add(at_most, doubt, divide)
