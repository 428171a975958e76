"""The worst errors on top of a use of the envelopes.

What an error can do depends on the use: a load that is off cannot fall, and a PV system that is
held back has room for more sun below its kVA.
"""

from dataclasses import replace

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.model.uncertainty import Extremes
from dss_flexbound.verifier.box import Box
from dss_flexbound.verifier.uncertainty_set import Errors, UncertaintySet


class BoxErrors(UncertaintySet):
    def __init__(self, point: OperatingPoint) -> None:
        super().__init__(point)
        self._point, resources, extremes = point, point.resources, self.stated.extremes
        self._bound_kw = (np.abs(extremes.error_kw) / np.maximum(extremes.cost, 1e-300)).max(axis=0)
        self._shines = (np.array(resources.drivers) == "sun") & (resources.p_kw > 0)
        self._is_free = self._shines & (resources.p_kw >= resources.p_max_kw * (1 - 1e-9))
        """More sun changes nothing for a PV system that the model itself curtails."""
        most_kw, reach_kw = extremes.effect_kva.real.max(axis=0), self.stated.reach_kw[0]
        is_full = self._is_free & (most_kw < self._bound_kw * min(self.stated.budget, 1) - 1e-9)
        self._reach_kw = np.where(is_full, np.minimum(most_kw, reach_kw), reach_kw)
        """How far up use and error together can go. For PV that ends at its kVA."""

    def on_top(self, dp_kw: Floats, by_kw: Floats, by_source: float) -> Errors:
        """The errors that raise a value with these slopes most, at this use."""
        if not self.exists:
            return self.none
        own, bound_kw, (down_kw, up_kw) = self.stated.extremes, self._bound_kw, self._room(dp_kw)
        is_linear = ~own.is_step & (own.effect_kva == own.error_kw)
        error_kw = np.where(is_linear, own.error_kw.clip(-down_kw, up_kw), own.error_kw)
        more_kw = self._is_free * (dp_kw < 0) * np.minimum(bound_kw, up_kw)
        less_kw = self._shines * (dp_kw > 0) * np.minimum(bound_kw, down_kw)
        extremes = Extremes.linear(np.vstack([error_kw, more_kw, -less_kw]), bound_kw)
        effect_kva = np.where(own.is_step & self._shines, -down_kw, own.effect_kva)
        extremes.effect_kva[:-2][~is_linear] = effect_kva[~is_linear]
        extremes.is_step[:-2] = own.is_step
        here = replace(self._point, uncertainty=replace(self.stated, extremes=extremes))
        return UncertaintySet(here).worst(by_kw, by_source)

    def corner(self, box: Box, by_kw: Floats, by_source: float) -> tuple[Floats, Errors]:
        """The use and the errors that together raise a value with these slopes most."""
        uses = [box.best(by_kw)]
        if self.exists:  # A device that stops short of its end leaves room for its error.
            wanted_kw = self.on_top(box.best(-by_kw), by_kw, by_source).kw
            end_kw = box.low_kw + box.width_kw * (by_kw > 0)
            room_kw = np.where(by_kw > 0, *self._room(end_kw)[::-1])
            uses.append(box.best_short_of(by_kw, np.abs(wanted_kw) - room_kw))
        pairs = ((use, self.on_top(use, by_kw, by_source)) for use in uses)
        return max(pairs, key=lambda pair: by_kw @ (pair[0] + pair[1].effect_kw))

    def _room(self, dp_kw: Floats) -> tuple[Floats, Floats]:
        """How far errors can take each resource down and up from there."""
        down_kw = np.where(self._shines, self._point.resources.p_kw + dp_kw, np.inf)
        return down_kw.clip(0), (self._reach_kw - dp_kw).clip(0)
