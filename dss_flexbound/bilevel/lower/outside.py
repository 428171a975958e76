"""The resources outside a zone, gathered into clusters so that they bound the zone's knapsacks.

Within a cluster the gains lie within ρ of their mean. Putting half of its headroom at mean + ρ and
half at mean − ρ can only raise a knapsack's optimum, since Σ headroom·(gain − λ)₊ is convex in the
gains. That sum grows only for the clusters that λ divides, by at most headroom·ρ/2.
"""

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.powerflow.zonal import ZonalSensitivities


class Outside:
    """`headroom_kw` is by (direction, resource). Any clusters give a bound; close ones, a tight."""

    def __init__(
        self, zonal: ZonalSensitivities, headroom_kw: Floats, clusters: list[Ints]
    ) -> None:
        self._zonal, slopes = zonal, zonal.hub_by_kw.T.astype(float)
        zones = len(zonal.resources)
        kw = np.empty((zones, 2, len(clusters)))
        mean, radius = np.empty((2, *kw.shape, slopes.shape[1]))
        for k, members in enumerate(clusters):
            is_outside = zonal.zone_of_resource[members] != np.arange(zones)[:, None]
            weight, own = is_outside[:, None] * headroom_kw[:, members], slopes[members]
            kw[..., k] = weight.sum(axis=2)
            mean[:, :, k] = centre = weight @ own / kw[..., k, None].clip(1e-30)
            radius[:, :, k] = np.maximum(own.max(axis=0) - centre, centre - own.min(axis=0))
        self._kw = kw.astype("f4")
        self._mean, self._radius = (
            each.reshape(zones, 2 * len(clusters), -1).astype("f4") for each in (mean, radius)
        )

    def headroom_kw(self, zone: int) -> Floats:
        """(direction, item). Each direction has items of its own."""
        return np.tile((np.eye(2)[..., None] * self._kw[zone] / 2).reshape(2, -1), 2)

    def by_kw(self, zone: int, rows: Ints) -> Floats:
        """(row, item)."""
        mean, radius = self._slopes(zone, rows)
        return np.c_[mean + radius, mean - radius]

    def overstatement(self, zone: int, rows: Ints, dual: Floats) -> Floats:
        """For each row, what they add to a bound at its λ, which is by (direction, sign, row)."""
        mean, radius = (each.reshape(len(rows), 2, 1, -1) for each in self._slopes(zone, rows))
        marginal = (dual.transpose(2, 0, 1) * np.array([1, -1], "f4"))[..., None]
        divided = np.maximum(radius - np.abs(mean - marginal), 0)
        return (divided * self._kw[zone][:, None]).sum(axis=3).max(axis=(1, 2)) / 2

    def _slopes(self, zone: int, rows: Ints) -> tuple[Floats, Floats]:
        by_hub = self._zonal.by_hub[rows]
        return by_hub @ self._mean[zone].T, np.abs(by_hub) @ self._radius[zone].T


def clusters_of(points: Floats) -> list[Ints]:
    """Halve the cluster with the most spread across its widest side, again and again."""

    def measured(members: Ints) -> tuple[float, Ints]:
        return np.ptp(points[members], axis=0).max(initial=0) * len(members), members

    found = [measured(np.arange(len(points)))]
    while len(found) < tuning.CLUSTERS and found[-1][0] > 0:
        members = found.pop()[1]
        side = points[members, np.ptp(points[members], axis=0).argmax()]
        lower = side <= (side.min() + side.max()) / 2
        found += [measured(members[lower]), measured(members[~lower])]
        found.sort(key=lambda each: each[0])
    return [members for _, members in found]
