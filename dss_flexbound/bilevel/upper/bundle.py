"""Earlier rows of the solved followers, as in a bundle method.

A power factor changes which split is worst, so a follower's value has kinks. Its rows from both
sides of a kink keep the leader from crossing it back and forth.
"""

from dataclasses import replace

import numpy as np

from dss_flexbound.bilevel.lower.rows import Rows
from dss_flexbound.bilevel.problem import Decision
from dss_flexbound.core.arrays import Bools, Ints


class Bundle:
    def __init__(self, steps: int) -> None:
        """A row is kept for so many `steps` after it last bound."""
        self._steps = steps
        self._kept: tuple[Decision, Rows] | None = None
        self._life: Ints = np.zeros(0, dtype=np.int64)

    def at(self, decision: Decision, solved: Rows) -> Rows:
        """The kept rows around `decision`. None claims more there than its follower has shown."""
        if self._kept is None or not len(solved):
            self._life = self._life[:0]
            return Rows.none(len(decision.variables))
        anchor, rows = self._kept
        known = rows.ids.among(solved.ids)
        rows, self._life = rows[known].moved(anchor, decision), self._life[known]
        now = solved[(rows.ids.number[:, None] == solved.ids.number).argmax(axis=1)]
        return replace(rows, excess=np.minimum(rows.excess, now.excess), by_range=now.by_range)

    def keep(self, decision: Decision, rows: Rows, binding: Bools) -> None:
        """`rows` are the solved ones, followed by those that `at` gave."""
        life = np.r_[np.zeros(len(rows) - len(self._life), dtype=np.int64), self._life - 1]
        life[binding] = self._steps
        self._kept, self._life = (decision, rows[life > 0]), life[life > 0]
