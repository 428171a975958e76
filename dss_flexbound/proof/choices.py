"""All that may vary in one direction of dispatch: the split, and the errors."""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.proof.knapsacks import Knapsack

SOURCE = -1


@dataclass(frozen=True)
class Choices:
    """Numbers x between `low` and `high`. Each moves a resource by ±x kW, or the source by ±x."""

    resource: Ints
    sign: Floats
    counted: Floats
    """Whether it is a part of the split, which may add up to `total_kw`."""
    low: Floats
    high: Floats
    total_kw: float

    @staticmethod
    def of(
        point: OperatingPoint, direction: int, headroom_kw: Floats, total_kw: float
    ) -> "Choices":
        """Every resource may err at once, whatever the budget."""
        count, way = len(headroom_kw), 1.0 - 2 * direction
        errors_kw, source = np.zeros((2, count)), 0.0
        if bounds := point.uncertainty:
            effect_kw, source = bounds.extremes.effect_kva.real, bounds.source
            errors_kw = np.maximum([effect_kw.max(axis=0), -effect_kw.min(axis=0)], 0.0)
            # Where dispatch and error together would pass the device's end, the error does it all.
            headroom_kw = np.clip((bounds.reach_kw - errors_kw)[direction], 0, headroom_kw)
        high = np.r_[np.clip(headroom_kw, 0, total_kw), errors_kw.ravel(), source, source]
        resource = np.r_[np.tile(np.arange(count), 3), SOURCE, SOURCE]
        sign = np.r_[np.repeat([way, 1.0, -1.0], count), 1.0, -1.0]
        used, counted = high > 0, 1.0 * (np.arange(len(high)) < count)
        return Choices(
            resource[used], sign[used], counted[used], 0 * high[used], high[used], total_kw
        )

    @property
    def knapsack(self) -> Knapsack:
        """Over y = x − low."""
        left_kw = max(self.total_kw - float(self.counted @ self.low), 0.0)
        return Knapsack(self.high - self.low, self.counted, left_kw)

    def change(self, x: Floats, resources: int) -> tuple[Floats, float]:
        """In each resource's kW, and in the source."""
        moved = np.bincount(self.resource + 1, self.sign * x, resources + 1).astype(float)
        return moved[1:], float(moved[0])
