"""The errors that a result claims to withstand, and the worst of them to first order."""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.model.uncertainty import Extremes, Uncertainty


@dataclass(frozen=True)
class Errors:
    kw: Floats
    effect_kw: Floats
    """What they are expected to do to each injection. It only ranks; OpenDSS gets `kw`."""
    source: float = 0.0

    def toward(self, other: "Errors", share: float) -> "Errors":
        return Errors(
            self.kw + share * (other.kw - self.kw),
            self.effect_kw + share * (other.effect_kw - self.effect_kw),
            self.source + share * (other.source - self.source),
        )


class Doubt:
    """The errors within the stated uncertainty. Without any, only zero."""

    def __init__(self, point: OperatingPoint) -> None:
        zeros = np.zeros(len(point.resources.names))
        self.none, self.exists = Errors(zeros, zeros), point.uncertainty is not None
        certain = Uncertainty(Extremes.linear(zeros[None], zeros), np.inf, 0.0, zeros)
        self.bounds = point.uncertainty or certain
        self._extremes, self._each = self.bounds.extremes, np.arange(len(zeros))

    def worst(self, by_kw: Floats, by_source: float) -> Errors:
        """Those that add most to a harm with these slopes."""
        return Errors(*self.worst_kw(by_kw), float(np.sign(by_source) * self.bounds.source))

    def worst_kw(self, by_kw: Floats) -> tuple[Floats, Floats]:
        """Errors and effects, row by row. A budget goes to those that harm most for their cost."""
        harm = by_kw[..., None, :] * self._extremes.effect_kva.real
        return self._filled(harm.argmax(axis=-2), harm.max(axis=-2))

    def random(self, rng: np.random.Generator) -> Errors:
        """A corner, whatever the slopes say."""
        drawn = rng.random(self._extremes.cost.shape) * (self._extremes.cost > 0)
        source = self.bounds.source * rng.choice([-1.0, 1.0])
        return Errors(*self._filled(drawn.argmax(axis=0), drawn.max(axis=0)), source)

    def gain(self, by_kw: Floats, by_source: Floats, start: Errors) -> Floats:
        """For each row of slopes, the harm that its worst errors add to that of `start`."""
        if not self.exists:
            return np.zeros(len(by_kw))
        of_source = np.abs(by_source) * self.bounds.source - by_source * start.source
        return (by_kw * (self.worst_kw(by_kw)[1] - start.effect_kw)).sum(axis=1) + of_source

    def clip(self, errors: Errors) -> Errors:
        bounds, known_kw = self.bounds, self._extremes.error_kw
        error_kw = np.clip(errors.kw, known_kw.min(0, initial=0), known_kw.max(0, initial=0))
        per_kw = (self._extremes.cost / np.maximum(np.abs(known_kw), 1e-300)).max(axis=0)
        if (spent := np.abs(error_kw) @ per_kw) > bounds.budget * (1 + 1e-9):
            error_kw = error_kw * (bounds.budget / spent)
        nearest = np.abs(known_kw - error_kw).argmin(axis=0), self._each
        is_known = np.isclose(known_kw[nearest], error_kw, rtol=1e-12, atol=0)
        effect_kw = np.where(is_known, self._extremes.effect_kva.real[nearest], error_kw)
        source = float(np.clip(errors.source, -bounds.source, bounds.source))
        return Errors(error_kw, effect_kw, source)

    def _filled(self, extreme: Ints, merit: Floats) -> tuple[Floats, Floats]:
        """Each resource at its extreme, in order of merit per cost while the budget lasts."""
        extremes, chosen = self._extremes, (extreme, self._each)
        error_kw, effect_kw = extremes.error_kw[chosen], extremes.effect_kva.real[chosen]
        share: Floats = 1.0 * (merit > 0)
        if self.bounds.budget_binds:
            cost = np.maximum(extremes.cost[chosen], 1e-12)
            order = np.argsort(-merit / cost, axis=-1)
            ranked = np.take_along_axis(cost * share, order, -1)
            left = np.empty_like(cost)
            np.put_along_axis(left, order, self.bounds.budget + ranked - ranked.cumsum(-1), -1)
            share = share * np.clip(left / cost, 0.0, 1.0)
            effect_kw = np.where(extremes.is_step[chosen] & (share < 1), error_kw, effect_kw)
        return share * error_kw, share * effect_kw
