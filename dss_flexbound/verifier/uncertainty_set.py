"""The errors that a result claims to withstand, and the worst of them to first order."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.model.uncertainty import Extremes, Uncertainty
from dss_flexbound.verifier.tuning import SLIGHT


@dataclass(frozen=True)
class Errors:
    """One point of the uncertainty set: an error for each resource, and one for the sources."""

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


class UncertaintySet:
    """The errors within the stated uncertainty. Without any, only zero."""

    def __init__(self, point: OperatingPoint) -> None:
        zeros = np.zeros(len(point.resources.names))
        self.none, self.exists = Errors(zeros, zeros), point.uncertainty is not None
        certain = Uncertainty(Extremes.linear(zeros[None], zeros), np.inf, 0.0, zeros)
        self.stated = point.uncertainty or certain
        self._extremes, self._each = self.stated.extremes, np.arange(len(zeros))

    def worst(self, by_kw: Floats, by_source: float) -> Errors:
        """The errors that raise a value with these slopes most."""
        return Errors(*self.worst_kw(by_kw), float(np.sign(by_source) * self.stated.source))

    def worst_kw(self, by_kw: Floats) -> tuple[Floats, Floats]:
        """The worst errors and their effects, for each row of slopes."""
        added = by_kw[..., None, :] * self._extremes.effect_kva.real
        return self._filled(added.argmax(axis=-2), added.max(axis=-2))

    def random(self, rng: np.random.Generator) -> Errors:
        """A random corner of the set. Slight errors get only what is left of a budget."""
        drawn = rng.random(self._extremes.cost.shape) * (self._extremes.cost > 0)
        size_kva = np.abs(self._extremes.effect_kva).max(axis=0)
        drawn *= np.where(size_kva < SLIGHT * size_kva.max(), SLIGHT, 1.0)
        source = self.stated.source * rng.choice([-1.0, 1.0])
        return Errors(*self._filled(drawn.argmax(axis=0), drawn.max(axis=0)), source)

    def gain(self, by_kw: Floats, by_source: Floats, start: Errors) -> Floats:
        """For each row of slopes, how much more its worst errors add than those of `start`."""
        if not self.exists:
            return np.zeros(len(by_kw))
        of_source = np.abs(by_source) * self.stated.source - by_source * start.source
        return (by_kw * (self.worst_kw(by_kw)[1] - start.effect_kw)).sum(axis=1) + of_source

    def around(self, found: Iterable[Errors]) -> Iterator[Errors]:
        """Each within the set, and then a little larger, with no budget spent on slight errors.

        Errors that only just set a control off together with a dispatch need more to do so alone.
        """
        for errors in found:
            yield self.clip(errors)
            main_kw = errors.kw * (np.abs(errors.kw) > SLIGHT * np.abs(errors.kw).max())
            yield from (self.clip(replace(errors, kw=k * main_kw)) for k in (1.002, 1.02))

    def clip(self, errors: Errors) -> Errors:
        """Bring errors that a result states into the set."""
        stated, known_kw = self.stated, self._extremes.error_kw
        error_kw = np.clip(errors.kw, known_kw.min(0, initial=0), known_kw.max(0, initial=0))
        per_kw = (self._extremes.cost / np.maximum(np.abs(known_kw), 1e-300)).max(axis=0)
        if (spent := np.abs(error_kw) @ per_kw) > stated.budget * (1 + 1e-9):
            error_kw = error_kw * (stated.budget / spent)
        nearest = np.abs(known_kw - error_kw).argmin(axis=0), self._each
        is_known = np.isclose(known_kw[nearest], error_kw, rtol=1e-12, atol=0)
        effect_kw = np.where(is_known, self._extremes.effect_kva.real[nearest], error_kw)
        source = float(np.clip(errors.source, -stated.source, stated.source))
        return Errors(error_kw, effect_kw, source)

    def _filled(self, extreme: Ints, priority: Floats) -> tuple[Floats, Floats]:
        """Put resources at their extremes, by priority per cost, while the budget lasts."""
        extremes, chosen = self._extremes, (extreme, self._each)
        error_kw, effect_kw = extremes.error_kw[chosen], extremes.effect_kva.real[chosen]
        share: Floats = 1.0 * (priority > 0)
        if self.stated.budget_binds:
            cost = np.maximum(extremes.cost[chosen], 1e-12)
            order = np.argsort(-priority / cost, axis=-1)
            ranked = np.take_along_axis(cost * share, order, -1)
            left = np.empty_like(cost)
            np.put_along_axis(left, order, self.stated.budget + ranked - ranked.cumsum(-1), -1)
            share = share * np.clip(left / cost, 0.0, 1.0)
            effect_kw = np.where(extremes.is_step[chosen] & (share < 1), error_kw, effect_kw)
        return share * error_kw, share * effect_kw
