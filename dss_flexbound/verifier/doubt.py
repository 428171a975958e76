"""The errors that a result claims to withstand, and the worst of them to first order."""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.plant import OperatingPoint
from dss_flexbound.core.uncertainty import Uncertainty


@dataclass(frozen=True)
class Errors:
    kw: Floats
    source: float = 0.0

    def toward(self, other: "Errors", share: float) -> "Errors":
        return Errors(
            self.kw + share * (other.kw - self.kw),
            self.source + share * (other.source - self.source),
        )


class Doubt:
    """The errors within the stated uncertainty. Without any, only zero."""

    def __init__(self, point: OperatingPoint) -> None:
        self.none = Errors(np.zeros(len(point.resources.names)))
        bounds = Uncertainty.of(point.resources, point.options)
        self.exists = bounds is not None
        self.bounds = bounds or Uncertainty(self.none.kw, self.none.kw, np.inf, 0.0)

    def worst(self, by_kw: Floats, by_source: float) -> Errors:
        """Those that add most to a harm with these slopes."""
        return Errors(self.worst_kw(by_kw), float(np.sign(by_source) * self.bounds.source))

    def worst_kw(self, by_kw: Floats) -> Floats:
        """Row by row. A budget goes to the errors that do most harm at their bound."""
        bounds = self.bounds
        error_kw = np.where(by_kw > 0, bounds.above_kw, -bounds.below_kw)
        if bounds.budget >= by_kw.shape[-1]:
            return error_kw
        rank = np.argsort(np.argsort(-by_kw * error_kw, axis=-1), axis=-1)
        return error_kw * np.clip(bounds.budget - rank, 0.0, 1.0)

    def gain(self, by_kw: Floats, by_source: Floats, start: Errors) -> Floats:
        """For each row of slopes, the harm that its worst errors add to that of `start`."""
        if not self.exists:
            return np.zeros(len(by_kw))
        of_source = np.abs(by_source) * self.bounds.source - by_source * start.source
        return (by_kw * (self.worst_kw(by_kw) - start.kw)).sum(axis=1) + of_source

    def clip(self, errors: Errors) -> Errors:
        bounds = self.bounds
        error_kw = np.clip(errors.kw, -bounds.below_kw, bounds.above_kw)
        bound_kw = np.where(error_kw > 0, bounds.above_kw, bounds.below_kw)
        spent = (np.abs(error_kw) / np.maximum(bound_kw, 1e-12)).sum()
        return Errors(
            error_kw * (bounds.budget / spent) if spent > bounds.budget else error_kw,
            float(np.clip(errors.source, -bounds.source, bounds.source)),
        )
