"""The proof for one set of setpoints: a box that holds a solution, and then each limit in turn.

Most limits are cleared over the whole box. For any other, suppose that it is broken. The split is
then close to that limit's worst, which narrows the box, which tightens the bound, which narrows the
splits again. Once the bound is below the limit, the supposition is refuted.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.core.model.monitored import Monitored
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.parallel import in_blocks
from dss_flexbound.proof import tuning
from dss_flexbound.proof.choices import SOURCE, Choices
from dss_flexbound.proof.expansion import Expansion, Phasors
from dss_flexbound.proof.knapsacks import Cut
from dss_flexbound.proof.limits import Projections
from dss_flexbound.proof.powers import Pairs, TooWide
from dss_flexbound.proof.rectangles import Rectangles
from dss_flexbound.proof.region import Region, entries_at, self_mapped

_CENTRE_ITERATIONS = 8


class Prover:
    """`idle_volts` are the nodes' voltages with no dispatch. They need not be exact."""

    def __init__(
        self,
        point: OperatingPoint,
        monitored: Monitored,
        setpoints: Floats,
        idle_volts: Complexes,
        pause: Callable[[], None] = lambda: None,
    ) -> None:
        self._monitored, self._pause, pairs = monitored, pause, Pairs(point)
        self.rows = np.flatnonzero(monitored.is_promised)
        divided = [(each, rows) for each, rows in monitored.spans() if each.divisor is not None]
        self._divided = np.searchsorted(self.rows, np.r_[0, *(rows for _, rows in divided)][1:])
        matrix = sparse.vstack(
            [monitored.matrix[self.rows], *(g.divisor for g, _ in divided)], "csr"
        )
        self.matrix = sparse.diags_array(np.exp(-1j * np.angle(matrix @ idle_volts))) @ matrix
        """To the promised rows' phasors and then their divisors, each turned onto the real axis."""
        still_kw = 0 * point.resources.p_kw
        self.expansion = Expansion(
            pairs, setpoints, pairs.incidence @ idle_volts, still_kw, self.matrix
        )
        self.recentres = len(pairs.volts) <= tuning.MOST_RECENTRED_PAIRS

    def excess(self, choices: Choices, failures: int = 1) -> Floats:
        """(monitored row, bound): by how much at most each may pass its limit and the tolerance.

        It is 0 where that is proved not to happen. The work ends once so many regions have failed,
        and leaves NaN for the limits that have not been tried.
        """
        monitored, found = self._monitored, np.zeros((len(self._monitored.names), 2))
        try:
            whole = self_mapped(self.expansion, choices)
        except TooWide:
            return found + np.inf
        reach = whole.enclosure(self.expansion.watched, tuning.BOX_GAP_PU / 5)
        if not np.isfinite(reach.largest()).all():
            return found + np.inf
        count = len(self.rows)
        lower = monitored.lower[self.rows] - tuning.TOLERANCE_PU
        upper = monitored.upper[self.rows] + tuning.TOLERANCE_PU
        upper[self._divided] *= reach.low.real[count:].clip(0)
        limits = Projections.beyond(reach[:count], lower, upper, monitored.can_reverse[self.rows])
        excess, places = (
            self._refuted(whole, limits, failures),
            (self.rows[limits.row], limits.bound),
        )
        np.fmax.at(found, places, excess)
        found[tuple(each[np.isnan(excess) & (found[places] == 0)] for each in places)] = np.nan
        return found

    def _refuted(self, whole: Region, limits: Projections, failures: int) -> Floats:
        """The excess that is left of each limit, once those with like worst splits have had a region."""
        if not len(limits):
            return np.zeros(0)

        def bounded(k: slice) -> tuple[Floats, Floats, Floats]:
            fixed, gain = _excess_over(whole, limits[k], whole.expansion.watched, limits.row[k])
            excess = _known(fixed + whole.knapsack.most(gain, tuning.LIMIT_GAP_PU))
            return excess, fixed[excess > 0], gain[excess > 0].astype(np.float32)

        blocks = in_blocks(bounded, len(limits), len(whole.centre) + 1)
        excess, fixed, gain = map(np.concatenate, zip(*blocks, strict=True))
        left = np.flatnonzero(excess > 0)
        first, kinship = excess[left], np.full(len(left), tuning.KINSHIP)
        waiting = np.ones(len(left), dtype=bool)
        is_tried = ~waiting
        while waiting.any() and failures:
            self._pause()
            lead = int(np.where(waiting, first, -np.inf).argmax())
            y = whole.knapsack.best(gain[lead])
            regret = first - fixed - gain @ y.astype(np.float32)
            near = waiting & (regret <= kinship[lead] * first[lead])
            near[lead] = False
            kin = np.r_[lead, np.flatnonzero(near)]
            found = self._cleared(whole, limits[left[kin]], y, tuning.BRANCHES * self.recentres)
            excess[left[kin]] = np.minimum(excess[left[kin]], found)
            # What a wide group leaves may yield to a closer one.
            again = (found > 0) & (kinship[lead] == tuning.KINSHIP) & (len(kin) > 1)
            waiting[kin], kinship[kin] = again, tuning.KINSHIP / 8
            is_tried[kin] = True
            failures -= bool(((found > 0) & ~again).any())
        excess[left[~is_tried]] = np.nan
        return excess

    def _cleared(self, region: Region, limits: Projections, y: Floats, branches: int) -> Floats:
        """The excess that is left in this region. `y` is about the limits' worst choice."""
        rows, place = np.unique(limits.row, return_inverse=True)
        own, at_worst = self._centred(region, region.choices.low + y, rows)
        phasors = own.expansion.watched
        place = limits.row if own.expansion is self.expansion else place
        limits = limits.along(at_worst[np.searchsorted(rows, limits.row)])
        excess, left, last = np.full(len(limits), np.inf), np.arange(len(limits)), np.inf
        for _ in range(tuning.MOST_NARROWINGS):
            fixed, gain = _excess_over(own, limits[left], phasors, place[left])
            excess[left] = now = _known(fixed + own.knapsack.most(gain, tuning.LIMIT_GAP_PU))
            left, fixed, gain = (each[now > 0] for each in (left, fixed, gain))
            if not len(left) or not now.max() < (1 - tuning.LEAST_PROGRESS) * last:
                break
            # Whichever of them is broken, the choices reach at least this far along their mean.
            last, normal = now.max(), gain.mean(axis=0)
            backwards = np.broadcast_to(-normal, gain.shape)
            floor = -own.knapsack.most(backwards, tuning.LIMIT_GAP_PU, Cut(gain, -fixed)).max()
            which = None if self.recentres else _weighty(own, limits[left[:1]], place[left[:1]])
            gap = np.clip(last / 10, tuning.BOX_GAP_PU, 20 * tuning.BOX_GAP_PU)
            own = own.narrowed(gap, Cut(normal, floor - tuning.ROUNDING_PU), which)
        if len(left) and branches > 1:
            slack = (
                limits.limit - (limits.factor * at_worst[np.searchsorted(rows, limits.row)]).real
            )
            if (excess[left] < 3 * slack[left]).all() and (
                slack[left] > 2 * tuning.TOLERANCE_PU
            ).all():
                halves = self._halved(own, limits[left], place[left], branches)
                excess[left] = np.minimum(excess[left], halves)
        return excess

    def _halved(self, region: Region, limits: Projections, place: Ints, branches: int) -> Floats:
        """Split the choice that leaves the first limit's phasor most in doubt."""
        choices, phasors = region.choices, region.expansion.watched
        parts = region.upper(phasors.rows[place[0]])[0][1]
        k = int((np.hypot(*parts) * region.knapsack.size).argmax())
        middle = np.where(
            np.arange(len(choices.low)) == k, (choices.low + choices.high) / 2, np.nan
        )
        excess = np.zeros(len(limits))
        for half in (
            replace(choices, low=np.fmax(choices.low, middle)),
            replace(choices, high=np.fmin(choices.high, middle)),
        ):
            if half.counted @ half.low > half.total_kw:
                continue
            own = Region(region.expansion, half, region.centre, region.box)
            y = own.knapsack.best(_excess_over(own, limits[:1], phasors, place[:1])[1][0])
            if (
                excess := np.maximum(excess, self._cleared(own, limits, y, branches // 2))
            ).max() > 0:
                return excess + np.inf
        return excess

    def _centred(self, region: Region, x: Floats, rows: Ints) -> tuple[Region, Complexes]:
        """The region around the solution for these choices, and about those rows' phasors there."""
        base, choices = self.expansion, region.choices
        dp_kw, source = choices.change(x, len(base.dp_kw))
        epsilon = base.epsilon.offset
        entries = np.zeros(base.epsilon.rows.shape[2])
        with suppress(TooWide):
            for _ in range(_CENTRE_ITERATIONS if self.recentres else 3):
                entries = entries_at(base, epsilon, dp_kw, source)
                epsilon = base.epsilon.at(entries)
        at_worst = Phasors(base.watched.offset[rows], base.watched.rows[rows]).at(entries)
        if self.recentres:
            with suppress(TooWide):
                volts = base.volts * (1 + epsilon)
                there = Expansion(base.pairs, base.setpoints, volts, dp_kw, self.matrix[rows])
                box = (region.box + 1.0) * (region.expansion.volts / volts) + -1.0
                return Region(there, choices, x * (choices.resource != SOURCE), box), at_worst
        if region.expansion is not base:
            box = (region.box + 1.0) * (region.expansion.volts / base.volts) + -1.0
            region = Region(base, choices, 0 * x, box)
        return region, at_worst


def _known(excess: Floats) -> Floats:
    return np.where(np.isnan(excess), np.inf, excess)


def _excess_over(
    region: Region, limits: Projections, phasors: Phasors, place: Ints
) -> tuple[Floats, Floats]:
    """A constant and gains that bound each limit's excess in the region."""
    offset, rows = limits.linear(phasors, place)
    fixed, gain = region.upper(rows)[0]
    return offset + fixed, gain


def _weighty(region: Region, limits: Projections, place: Ints) -> Ints:
    """The pairs whose voltages matter most to this limit."""
    expansion, choices = region.expansion, region.choices
    pairs, moves = expansion.pairs, choices.resource != SOURCE
    kw = np.bincount(choices.resource[moves], choices.high[moves], pairs.mean.shape[0])
    kva = pairs.total @ (pairs.mean.T @ kw) + np.abs(expansion.powers.at_centre) / 4
    weight = np.hypot(*limits.linear(expansion.watched, place)[1][0, :-1].reshape(2, -1)) * kva
    order = np.argsort(-weight)
    return np.sort(
        order[: 1 + np.searchsorted(np.cumsum(weight[order]), tuning.WEIGHTY_SHARE * weight.sum())]
    )
