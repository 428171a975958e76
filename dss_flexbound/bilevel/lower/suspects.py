"""Which rows a control's steps may take past a limit, and so need a frontier of their own.

A row r is a suspect for an edge of a band if its worst value, plus the harm of those steps, may
pass its limit. A row t that has been traced towards that edge clears r if

    excess(t) + max over solved splits of (y_r − y_t) + potential(r) + (harm(r) − harm(t))₊ ≤ 0

where y is counted from the limit. So the rows that are traced follow from how near they are to
their limits and how unlike each other, and not from how many the feeder has.
"""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.control_logic import ControlLogic
from dss_flexbound.bilevel.lower.splits import SolvedSplits
from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.bilevel.problem import SIGN, Columns, FollowerIds
from dss_flexbound.core.arrays import Bools, Floats, Ints

_LEADING = 3
"""Rows that are traced first for each edge, from each of four rankings."""


@dataclass(frozen=True)
class Pairs(Columns):
    """Followers, each with a band and the edge of it towards which the frontier leads."""

    ids: FollowerIds
    band: Ints
    edge: Ints

    @staticmethod
    def of(rows: Ints, direction: int, bound: Ints | int, band: int, edge: int) -> "Pairs":
        ids = FollowerIds.of(rows, direction, bound)
        return Pairs(ids, np.full(len(rows), band), np.full(len(rows), edge))

    @staticmethod
    def none() -> "Pairs":
        return Pairs.of(np.zeros(0, dtype=int), 0, 0, 0, 0)

    def unique(self) -> "Pairs":
        keys = np.c_[self.ids.number, self.band, self.edge]
        return self[np.sort(np.unique(keys, return_index=True, axis=0)[1])]


class Suspects:
    """Under the present decision of a working set. `limit` is for all followers, after steps."""

    def __init__(
        self, working: WorkingSet, logic: ControlLogic, limit: Floats, is_phasor: Bools
    ) -> None:
        monitored, self._limit = working.problem.monitored, limit
        self._voltages, is_temporary = monitored.voltage_count, monitored.temporary_pu is not None
        self._splits = splits = SolvedSplits.of(working.samples, working.followers)
        self._potential = working.potential(splits, logic.rows).copy()
        possible = splits.worst_seen() + self._potential
        self.leading: list[Pairs] = []
        """Those that look worst, for each edge that can be passed."""
        self._open: dict[tuple[int, int, int, int], tuple[Floats, Floats]] = {}
        """By direction, bound, band and edge: the most excess of each row, and its harm."""

        # Under temporary limits it also matters how far a split gets without setting a control off.
        passable = (possible[logic.rows] > logic.edges[:, None] - tuning.NEAR_PU) | is_temporary
        passable[monitored.can_reverse[logic.rows], :, 1] = False
        band, direction, edge = np.nonzero(passable)
        if not len(band):
            return
        furthest = working.solve(FollowerIds(logic.rows[band], direction, edge))
        passes = furthest.at_most > logic.edges[band, edge] - tuning.ACCURACY_PU
        if not (passes.any() or is_temporary):
            return
        logic.take_up(working.model)
        first = logic.first_step(band, edge)[:, None] * logic.effect[logic.control[band]]
        steps = np.nan_to_num(logic.outcomes(furthest.values[:, logic.rows]))
        for k in np.flatnonzero(passes | is_temporary):
            # A control hunts where a split sets it off, and does most for the opposite step.
            rows, bounds = logic.undoing(band[k], edge[k])
            self.leading += [Pairs.of(rows, direction[k], bounds, band[k], edge[k])] * int(
                passes[k]
            )
            shifts = np.vstack([first[k], steps[:, k] @ logic.effect])
            for bound in range(2):
                slack, harm = limit[:, direction[k], bound], (SIGN[bound] * shifts).max(axis=0)
                # What a step does to a phasor at rest says little of what it does under a split.
                doubt = monitored.is_boundary | (is_phasor & (bound == 0))
                harm = np.maximum(harm, tuning.PHASOR_STEP_PU * doubt)
                is_harmed = harm > tuning.ACCURACY_PU
                at_most = possible[:, direction[k], bound] + harm - slack
                at_most = np.where(is_harmed | is_temporary, at_most, -1)
                there = SIGN[bound] * furthest.values[k] + harm - slack
                # Under temporary limits, rows that a step helps would crowd out those it harms.
                rankings = (
                    at_most,
                    np.where(at_most > 0, there, -np.inf),
                    np.where(is_harmed, at_most, -np.inf),
                    np.where(is_phasor, at_most, -np.inf),
                )
                rows = np.concatenate([np.argsort(-each)[:_LEADING] for each in rankings])
                # The row that comes closest is traced in any case, as controls may hunt together.
                closest = (np.arange(len(rows)) == 0) & passes[k] & (bound == 0)
                key = int(direction[k]), bound, int(band[k]), int(edge[k])
                self.leading.append(Pairs.of(rows[(at_most[rows] > 0) | closest], *key))
                self._open[key] = at_most, harm

    def clear(self, pairs: Pairs, excess: Floats, corners: Floats) -> None:
        """These have been traced. `corners` has their frontiers' values: (pair, corner, row)."""
        ids = pairs.ids
        keys = np.c_[ids.direction, ids.bound, pairs.band, pairs.edge].tolist()
        for key, traced, worst, own in zip(keys, ids.row, excess, corners, strict=True):
            if (known := self._open.get(tuple(key))) is None:
                continue
            (at_most, harm), (direction, bound) = known, key[:2]
            at_most[traced] = -1
            rows = np.flatnonzero(at_most[: self._voltages] > 0)
            if traced >= self._voltages or not len(rows):
                continue
            columns = np.r_[rows, traced]
            values = np.r_[own[:, columns], self._splits.values[direction][:, columns]]
            values = SIGN[bound] * values - self._limit[columns, direction, bound]
            further = (values[:, :-1] - values[:, -1:]).max(axis=0)
            further += self._potential[rows, direction, bound] + (harm[rows] - harm[traced]).clip(0)
            at_most[rows] = np.minimum(at_most[rows], worst + further - tuning.ACCURACY_PU)

    def remaining(self, count: int) -> Pairs:
        """Of those that are neither traced nor cleared, the worst few for each edge."""
        found = [Pairs.none()]
        for key, (at_most, _) in self._open.items():
            rows = np.flatnonzero(at_most > 0)
            found.append(Pairs.of(rows[np.argsort(-at_most[rows])[:count]], *key))
        return Pairs.join(found)
