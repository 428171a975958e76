"""The uses of one interval's envelopes, and the worst of them to first order."""

from collections.abc import Iterator
from itertools import product
from math import prod

import numpy as np

from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.verifier.tuning import SLIGHT

_DRAWS = 512
"""Directions in which a site's corners are looked for. They find all of those of three devices."""
_LEAST_KW = _FAINT = 1e-9


class Box:
    """Each resource within its bounds, and the sum over each site within that site's limits.

    A use is given as each resource's move from the operating point.
    """

    def __init__(self, p_kw: Floats, bounds_kw: Floats, site_of: Ints, limits_kw: Floats) -> None:
        """`bounds_kw` is (low or high, resource), and `limits_kw` is (export or import, site).

        Where a site cannot keep its limits, it comes as near as it can.
        """
        numbers, self._site = np.unique(site_of, return_inverse=True)
        self.low_kw, self.width_kw = bounds_kw[0] - p_kw, bounds_kw[1] - bounds_kw[0]
        self._room_kw = np.bincount(self._site, self.width_kw)
        # A resource of no site has no room, so any limit does for it.
        net_kw = np.array([-limits_kw[1], limits_kw[0]])[:, numbers]
        above_low_kw = net_kw - np.bincount(self._site, bounds_kw[0])
        self._least_kw, self._most_kw = above_low_kw.clip(0, self._room_kw)
        self._slight_kw = max(SLIGHT * self._room_kw.max(), _LEAST_KW)
        """A site with less room is not varied on its own: it goes where the slopes send it."""

    @property
    def centre(self) -> Floats:
        share = (self._least_kw + self._most_kw) / 2 / np.maximum(self._room_kw, _LEAST_KW)
        return self.low_kw + share[self._site] * self.width_kw

    def best(self, priority: Floats, net_kw: Floats | None = None) -> Floats:
        """The use that maximises priority·use, row by row. `net_kw` fixes the sites' sums."""
        return self.low_kw + self._fill(priority, self.width_kw, self._site, net_kw)

    def best_short_of(self, priority: Floats, idle_kw: Floats) -> Floats:
        """The same, where so much at the end of each resource's way gains nothing."""
        idle_kw = idle_kw.clip(0, self.width_kw)
        parts = np.r_[priority, _FAINT * priority], np.r_[self.width_kw - idle_kw, idle_kw]
        return self.low_kw + self._fill(*parts, np.tile(self._site, 2)).reshape(2, -1).sum(axis=0)

    def flips(self, use: Floats, priority: Floats) -> Iterator[Floats]:
        """One site at a time at its opposite corner, first those for which that costs least."""
        change_kw = self.best(-priority) - use
        moves = np.bincount(self._site, np.abs(change_kw)) > self._slight_kw
        for site in np.argsort(-np.bincount(self._site, priority * change_kw)):
            if moves[site]:
                yield use + change_kw * (self._site == site)

    def corners(self, most: int, priority: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Every corner, or else each site at either limit, or else none, to stay within `most`.

        In the second case, `priority` says which of a site's devices move first.
        """
        is_open = self._most_kw - self._least_kw > self._slight_kw
        if 2 ** int(is_open.sum()) > most:
            return
        sites = np.flatnonzero(self._room_kw > self._slight_kw)
        best_kw = self.best(priority) - self.low_kw
        base_kw = self.low_kw + best_kw * ~np.isin(self._site, sites)
        drawn = self.best(rng.normal(size=(_DRAWS, len(priority)))) - self.low_kw
        own = [_distinct(drawn * (self._site == site)) for site in sites[: most.bit_length()]]
        if len(own) == len(sites) and prod(map(len, own)) <= most:
            yield from (sum(parts, base_kw) for parts in product(*own))
            return
        first_kw = np.where(is_open, self._least_kw, np.bincount(self._site, best_kw))
        ends = zip(first_kw, self._most_kw, is_open, strict=True)
        for net_kw in product(*((low, high)[: 1 + both] for low, high, both in ends)):
            yield self.best(priority, np.array(net_kw))

    def _fill(
        self, priority: Floats, width_kw: Floats, site: Ints, net_kw: Floats | None = None
    ) -> Floats:
        """Raise each site's parts from their low ends, by priority, until it has its sum."""
        order = np.lexsort((-priority, np.broadcast_to(site, priority.shape)))
        site, room_kw = np.sort(site), width_kw[order]
        starts = np.searchsorted(site, np.arange(len(self._room_kw)))
        if net_kw is None:
            wanted_kw = room_kw * (np.take_along_axis(priority, order, -1) > 0)
            net_kw = np.add.reduceat(wanted_kw, starts, axis=-1)
        before_kw = room_kw.cumsum(axis=-1) - room_kw
        before_kw -= before_kw[..., starts[site]]
        left_kw = net_kw.clip(self._least_kw, self._most_kw)[..., site] - before_kw
        move_kw = np.empty_like(room_kw)
        np.put_along_axis(move_kw, order, left_kw.clip(0, room_kw), -1)
        return move_kw


def _distinct(rows: Floats) -> Floats:
    return rows[np.unique(rows.round(7) + 0.0, axis=0, return_index=True)[1]]
