"""The proof for one set of setpoints: a box that holds a solution, and then each limit in turn.

Most limits are cleared over the whole box. For any other, suppose that it is broken. The split is
then close to that limit's worst, which narrows the box, which tightens the bound, which narrows the
splits again. Once the bound is below the limit, the supposition is refuted.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import sparse

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.core.model.monitored import Monitored
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.parallel import in_blocks
from dss_flexbound.proof import tuning
from dss_flexbound.proof.choices import SOURCE, Choices
from dss_flexbound.proof.edges import continued
from dss_flexbound.proof.expansion import Expansion, Phasors
from dss_flexbound.proof.knapsacks import Cut
from dss_flexbound.proof.limits import Projections
from dss_flexbound.proof.powers import Pairs, TooWide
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
        band_pu, self._lower, self._upper = continued(point, monitored, idle_volts)
        self._monitored, self._pause, pairs = monitored, pause, Pairs(point, band_pu)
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
        self._narrowings = 0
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
        lower, upper = self._lower[self.rows], self._upper[self.rows]
        is_coarse = monitored.can_reverse[self.rows] | (not self.recentres)
        upper[self._divided] *= reach.low.real[count:].clip(0)
        limits = Projections.beyond(reach[:count], lower, upper, is_coarse)
        excess, places = (
            self._refuted(whole, limits, failures),
            (self.rows[limits.row], limits.bound),
        )
        np.fmax.at(found, places, excess)
        found[tuple(each[np.isnan(excess) & (found[places] == 0)] for each in places)] = np.nan
        return found

    def _refuted(self, whole: Region, limits: Projections, failures: int) -> Floats:
        """What is left of each limit's excess. Those with like worst splits share a region."""
        if not len(limits):
            return np.zeros(0)

        excess, left, fixed, gain = _open(whole, limits, limits.row)
        first, kinship = excess[left], np.full(len(left), tuning.KINSHIP)
        waiting = np.ones(len(left), dtype=bool)
        is_tried = ~waiting
        self._narrowings = tuning.ALL_NARROWINGS[not self.recentres]
        while waiting.any() and failures and self._narrowings > 0:
            self._pause()
            lead = int(np.where(waiting, first, -np.inf).argmax())
            y = whole.knapsack.best(gain[lead])
            regret = first - fixed - gain @ y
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
        place = limits.row if own.expansion is self.expansion else place
        there = at_worst[np.searchsorted(rows, limits.row)]
        limits = limits.along(there)
        excess, left, last = np.full(len(limits), np.inf), np.arange(len(limits)), np.inf
        for _ in range(tuning.MOST_NARROWINGS):
            now, still, fixed, gain = _open(own, limits[left], place[left])
            excess[left], left = now, left[still]
            progress = tuning.LEAST_PROGRESS * (1 if self.recentres else 3)
            if not (len(left) and self._narrowings and now.max() < (1 - progress) * last):
                break
            self._narrowings -= 1
            last, lead = now.max(), left[[now[still].argmax()]]
            which = None if self.recentres else _weighty(own, limits[lead], place[lead])
            gap = np.clip(last / 10, tuning.BOX_GAP_PU, 20 * tuning.BOX_GAP_PU)
            own = own.narrowed(gap, _common_cut(own, fixed, gain, gap / 4), which)
        slack = (limits.limit - (limits.factor * there).real)[left]
        if len(left) and branches > 1 and (slack > excess[left] / tuning.BRANCH_HOPE).all():
            halves = self._halved(own, limits[left], place[left], branches)
            excess[left] = np.minimum(excess[left], halves)
        return excess

    def _halved(self, region: Region, limits: Projections, place: Ints, branches: int) -> Floats:
        """Split the region across the voltage whose doubt costs the first limit most."""
        doubt = _weights(region, limits[:1], place[:1])[:, None] * region.box.radius.view(
            float
        ).reshape(-1, 2)
        rows = region.expansion.epsilon.rows.reshape(doubt.size, -1)
        normal = region.upper(rows[[doubt.argmax()]])[0][1]
        middle = (region.most(normal, 1e-6) - region.most(-normal, 1e-6))[0] / 2
        excess = np.zeros(len(limits))
        for sign in (1, -1):
            cut = Cut(sign * normal[0], sign * (middle + normal[0] @ region.choices.low))
            own = region.with_cut(cut).narrowed(tuning.BOX_GAP_PU)
            y = own.best(_excess_over(own, limits[:1], place[:1])[1][0])
            excess = np.maximum(excess, self._cleared(own, limits, y, branches // 2))
            if excess.max() > 0:
                return excess + np.inf
        return excess

    def _centred(self, region: Region, x: Floats, rows: Ints) -> tuple[Region, Complexes]:
        """The region around the solution for these choices, and about those rows' phasors there."""
        base, choices = self.expansion, region.choices
        dp_kw, source = choices.change(x, len(base.dp_kw))
        epsilon = base.epsilon.offset
        entries: Floats = np.zeros(base.epsilon.rows.shape[2])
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
                return Region(
                    there, choices, x * (choices.resource != SOURCE), box, region.cuts
                ), at_worst
        if region.expansion is not base:
            box = (region.box + 1.0) * (region.expansion.volts / base.volts) + -1.0
            region = Region(base, choices, 0 * x, box, region.cuts)
        return region, at_worst


def _excess_over(region: Region, limits: Projections, place: Ints) -> tuple[Floats, Floats]:
    """A constant and gains that bound each limit's excess in the region."""
    offset, rows = limits.linear(region.expansion.watched, place)
    fixed, gain = region.upper(rows)[0]
    return offset + fixed, gain


def _open(region: Region, limits: Projections, place: Ints) -> tuple[Floats, Ints, Floats, Floats]:
    """Each limit's excess; those that are not cleared; and their constants and gains."""

    def bounded(k: slice) -> tuple[Floats, Floats, Floats]:
        fixed, gain = _excess_over(region, limits[k], place[k])
        excess = fixed + region.most(gain, tuning.LIMIT_GAP_PU)
        excess[np.isnan(excess)] = np.inf
        return excess, fixed[excess > 0], gain[excess > 0]

    blocks = in_blocks(bounded, len(limits), len(region.centre) + 1)
    excess, fixed, gain = map(np.concatenate, zip(*blocks, strict=True))
    return excess, np.flatnonzero(excess > 0), fixed, gain


def _common_cut(region: Region, fixed: Floats, gain: Floats, gap: float) -> Cut:
    """Whichever of these limits is broken, the choices reach at least so far along their mean."""
    normal = gain.mean(axis=0)

    def furthest_back(k: slice) -> float:
        backwards = np.broadcast_to(-normal, gain[k].shape)
        return region.knapsack.most(backwards, gap, Cut(gain[k], -fixed[k])).max()

    floor = -max(in_blocks(furthest_back, len(gain), len(normal))) - tuning.ROUNDING_PU
    return Cut(normal, floor + normal @ region.choices.low)


def _weights(region: Region, limits: Projections, place: Ints) -> Floats:
    """How much each pair's voltage matters to this limit."""
    expansion, choices = region.expansion, region.choices
    pairs, moves = expansion.pairs, choices.resource != SOURCE
    kw = np.bincount(choices.resource[moves], region.knapsack.size[moves], pairs.mean.shape[0])
    kva = pairs.total @ (pairs.mean.T @ kw) + np.abs(expansion.powers.at_centre) / 4
    return np.hypot(*limits.linear(expansion.watched, place)[1][0, :-1].reshape(2, -1)) * kva


def _weighty(region: Region, limits: Projections, place: Ints) -> Ints:
    weight = _weights(region, limits, place)
    order = np.argsort(-weight)
    count = np.searchsorted(np.cumsum(weight[order]), tuning.WEIGHTY_SHARE * weight.sum())
    return np.sort(order[: 1 + count])
