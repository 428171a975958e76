"""Limits on magnitudes, as limits on linear quantities.

A phasor is at least its projection on any direction. It is at most 1/cos(Δ/2) times its greatest
projection on directions that are Δ apart and cover its angle.
"""

from dataclasses import dataclass, fields

import numpy as np

from dss_flexbound.core.arrays import Bools, Complexes, Floats, Ints
from dss_flexbound.proof import tuning
from dss_flexbound.proof.expansion import Phasors
from dss_flexbound.proof.rectangles import Rectangles


@dataclass(frozen=True)
class Projections:
    """Re(factor·y) ≤ limit, for the phasor y of a watched row."""

    row: Ints
    bound: Ints
    """0 for an upper limit on the magnitude, and 1 for a lower."""
    factor: Complexes
    limit: Floats

    @staticmethod
    def beyond(reach: Rectangles, lower: Floats, upper: Floats, is_coarse: Bools) -> "Projections":
        """For the limits that `reach` does not clear. Coarse rows get fewer tangents."""
        high, low = np.flatnonzero(reach.largest() > upper), np.flatnonzero(reach.low.real < lower)
        low = low[lower[low] > 0]
        own = reach[high]
        ends = (own.low, own.high)
        angles = np.array([np.arctan2(b.imag, a.real) for a in ends for b in ends])
        first = np.where(own.low.real > 0, angles.min(axis=0), -np.pi)
        span = np.where(own.low.real > 0, angles.max(axis=0), np.pi) - first
        count = 1 + (span // np.where(is_coarse[high], tuning.WIDE_SECTOR, tuning.SECTOR)).astype(
            int
        )
        each = np.repeat(np.arange(len(high)), count)
        place, step = np.arange(len(each)) - (np.cumsum(count) - count)[each], (span / count)[each]
        tangent = np.exp(-1j * (first[each] + (place + 0.5) * step)) / np.cos(step / 2)
        return Projections(
            row=np.r_[high[each], low],
            bound=np.repeat([0, 1], [len(each), len(low)]),
            factor=np.r_[tangent, -np.ones(len(low))],
            limit=np.r_[upper[high[each]], -lower[low]],
        )

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, which: Ints | Bools | slice) -> "Projections":
        return Projections(*(getattr(self, each.name)[which] for each in fields(self)))

    def along(self, phasors: Complexes) -> "Projections":
        """With each lower limit turned to such a phasor, for which it then gives nothing away."""
        factor = np.where(self.bound == 1, -np.exp(-1j * np.angle(phasors)), self.factor)
        return Projections(self.row, self.bound, factor, self.limit)

    def linear(self, phasors: Phasors, place: Ints) -> tuple[Floats, Floats]:
        """The excess over each limit, as a constant and a row over r. `place` is its phasor's."""
        parts = np.c_[self.factor.real, -self.factor.imag].astype(np.float32)
        rows = np.einsum("kp,kpe->ke", parts, phasors.rows[place])
        return (self.factor * phasors.offset[place]).real - self.limit, rows
