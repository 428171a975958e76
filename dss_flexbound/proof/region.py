"""Bounds over all solutions that have their choices within given ends, and their ε within a box.

There, each weight lies in a rectangle, so a quantity is at most a constant plus gains times the
choices. Its bound is a knapsack again.
"""

from dataclasses import replace

import numpy as np

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.core.compiled import kernel
from dss_flexbound.core.parallel import in_blocks
from dss_flexbound.proof import tuning
from dss_flexbound.proof.choices import SOURCE, Choices
from dss_flexbound.proof.expansion import Expansion, Phasors
from dss_flexbound.proof.knapsacks import Cut
from dss_flexbound.proof.powers import TooWide
from dss_flexbound.proof.rectangles import Rectangles


class Region:
    """`centre` holds the choices that the expansion's own powers stand for; x meets all `cuts`."""

    def __init__(
        self,
        expansion: Expansion,
        choices: Choices,
        centre: Floats,
        box: Rectangles,
        cuts: tuple[Cut, ...] = (),
    ) -> None:
        self.cuts = cuts
        self.expansion, self.choices, self.centre, self.box = expansion, choices, centre, box
        self.knapsack, pairs = choices.knapsack, expansion.pairs
        remainder, weight = expansion.powers.over(box)
        # A sparse row over the entries of r for each choice, and a last one for the remainder.
        count, moves = len(box.mid), np.flatnonzero(choices.resource != SOURCE)
        owned = pairs.mean[choices.resource[moves]].tocoo()
        pair, weight = (
            pairs.of_branch[owned.col],
            weight[owned.col] * choices.sign[moves[owned.row]],
        )
        sources = np.flatnonzero(choices.resource == SOURCE)
        lengths = np.r_[
            2 * np.bincount(owned.row, minlength=len(moves)), sources * 0 + 1, 2 * count
        ]
        self._starts = np.r_[0, np.cumsum(lengths)].astype(np.uint32)
        entries = [np.c_[k, k + count].ravel() for k in (pair, np.arange(count))]
        self._entries = np.r_[entries[0], sources * 0 + 2 * count, entries[1]].astype(np.uint32)
        self._mid = np.r_[weight.mid.view(float), choices.sign[sources], remainder.mid.view(float)]
        radius = np.r_[weight.radius.view(float), 0.0 * sources, remainder.radius.view(float)]
        self._radius = radius + tuning.RELATIVE_ROUNDING * (radius + np.abs(self._mid))

    def upper(self, rows: Floats, signs: tuple[int, ...] = (1,)) -> list[tuple[Floats, Floats]]:
        """For each sign: a constant and gains with ±row·r ≤ constant + gains·y."""
        mid, radius = np.empty((2, len(rows), len(self._starts) - 1))
        tables = self._starts, self._entries, self._mid, self._radius
        _products(np.require(rows, np.float32, ["C", "W"]), *tables, mid, radius)
        # The radius counts with the distance from the centre, which lies below its chord.
        below, above = self.choices.low - self.centre, self.choices.high - self.centre
        tilt = (np.abs(above) - np.abs(below)) / (above - below).clip(1e-300)
        constant = mid @ np.r_[below, 1.0]
        margin = radius @ np.r_[np.abs(below), 1.0] + tuning.ROUNDING_PU
        spread = radius[:, :-1] * tilt.clip(-1, 1)
        return [(sign * constant + margin, sign * mid[:, :-1] + spread) for sign in signs]

    def with_cut(self, cut: Cut) -> "Region":
        return Region(self.expansion, self.choices, self.centre, self.box, (*self.cuts, cut))

    def most(self, gain: Floats, gap: float, cut: Cut | None = None) -> Floats:
        """A bound on each row of gains times y, where x also meets this `cut`."""
        return np.min([self.knapsack.most(gain, gap, each) for each in self._rows(cut)], axis=0)

    def best(self, gain: Floats) -> Floats:
        """About the best y for one row of gains."""
        return self.knapsack.best(gain, self._rows(None)[-1])

    def _rows(self, cut: Cut | None) -> list[Cut | None]:
        """The cuts over y, and then their sum, as a knapsack takes only one at a time."""
        cuts = [
            Cut(each.normal, each.floor - each.normal @ self.choices.low)
            for each in (*self.cuts, *([cut] if cut else []))
        ]
        if len(cuts) > 1:
            room = [self.knapsack.most(c.normal[None], 1e-6)[0] - c.floor for c in cuts]
            weight = 1 / np.clip(room, 1e-4, None)
            weight /= weight.sum()
            cuts.append(Cut(weight @ [c.normal for c in cuts], weight @ [c.floor for c in cuts]))
        return [*cuts] or [None]

    def enclosure(
        self, phasors: Phasors, gap: float, cut: Cut | None = None, which: Ints | None = None
    ) -> Rectangles:
        """Of these phasors, or `which` of them, over the choices that meet the cut."""
        chosen = np.arange(len(phasors.offset)) if which is None else which

        def ends(k: slice) -> Floats:
            both = self.upper(np.concatenate(phasors.rows[chosen[k]]), (1, -1))
            return np.array([fixed + self.most(gain, gap, cut) for fixed, gain in both])

        high, low = np.hstack(in_blocks(ends, len(chosen), 2 * len(self.centre) + 1)).clip(-1e3)
        return Rectangles.between((-low).view(complex), high.view(complex)) + phasors.offset[chosen]

    def narrowed(self, gap: float, cut: Cut | None = None, which: Ints | None = None) -> "Region":
        """It holds all of this region's solutions that meet the cut."""
        which = np.arange(len(self.box.mid)) if which is None else which
        found = self.box[which].within(self.enclosure(self.expansion.epsilon, gap, cut, which))
        box, choices = Rectangles(self.box.mid.copy(), self.box.radius.copy()), self.choices
        box.mid[which], box.radius[which] = found.mid, found.radius
        if self.centre.any():
            eye, size = np.eye(len(self.centre)), self.knapsack.size
            most, least = (s * self.most(s * eye, 1e-6, cut) for s in (1, -1))
            slack = tuning.RELATIVE_ROUNDING * size
            least = np.clip(least - slack, 0, size)
            most = np.clip(most + slack, least, size)
            choices = replace(choices, low=choices.low + least, high=choices.low + most)
        return Region(self.expansion, choices, self.centre, box, self.cuts)


def self_mapped(expansion: Expansion, choices: Choices) -> Region:
    """A region whose box is mapped into itself, so that each choice has a solution in it."""
    box, centre = Rectangles.of(expansion.epsilon.offset), 0 * choices.low
    growth = [np.inf]
    for _ in range(tuning.MOST_INFLATIONS):
        image = Region(expansion, choices, centre, box).enclosure(
            expansion.epsilon, tuning.BOX_GAP_PU
        )
        if box.holds(image):
            return Region(expansion, choices, centre, image)
        growth.append(np.abs(image.radius).max() - np.abs(box.radius).max())
        if len(growth) > 4 and growth[-1] > growth[-2] > growth[-3] > 0:
            break
        more = tuning.INFLATION * image.radius + 3 * tuning.BOX_GAP_PU * (1 + 1j)
        box = Rectangles(image.mid, image.radius + more)
    raise TooWide


def entries_at(expansion: Expansion, epsilon: Complexes, dp_kw: Floats, source: float) -> Floats:
    """[Re r; Im r; s] at one point, where the resources have moved by `dp_kw` from the centre."""
    pairs = expansion.pairs
    remainder, weight = expansion.powers.over(Rectangles.of(epsilon))
    moved_kw = np.r_[dp_kw, 0 * pairs.point.network.fixed_kva.real][
        pairs.point.network.branches.device
    ]
    r = remainder.mid + pairs.total @ (weight.mid * moved_kw)
    return np.r_[r.real, r.imag, source]


@kernel
def _products(
    rows: Floats,
    starts: Ints,
    entries: Ints,
    mid: Floats,
    radius: Floats,
    by_mid: Floats,
    by_radius: Floats,
) -> None:
    """Each row times a sparse matrix of intervals."""
    for k in range(len(rows)):
        row = rows[k]
        for item in range(len(starts) - 1):
            centre, spread = 0.0, 0.0
            for at in range(starts[item], starts[item + 1]):
                value = row[entries[at]]
                centre += value * mid[at]
                spread += abs(value) * radius[at]
            by_mid[k, item], by_radius[k, item] = centre, spread
