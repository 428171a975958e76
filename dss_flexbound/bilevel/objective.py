"""The leader's objective, and its time limit."""

import math
import time
from dataclasses import dataclass, field

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.compiled import compiling_seconds
from dss_flexbound.core.settings.options import Options

_LEAST_WEIGHT = 1e-4
"""A direction that counts for nothing still gets what is left over."""


@dataclass(frozen=True)
class Objective:
    """Maximise weights·(Δp+, −Δp−), along `ray` if there is one."""

    weights: Floats
    ray: Floats | None = None

    @staticmethod
    def of(options: Options, up_share: float | None = None) -> "Objective":
        weights = 2 * np.maximum([options.up_weight, 1 - options.up_weight], _LEAST_WEIGHT)
        up_share = 0.5 if up_share is None and options.symmetric else up_share
        return Objective(weights, None if up_share is None else np.array([up_share, 1 - up_share]))

    def fit(self, range_kw: Floats) -> Floats:
        """The widest range within this one that lies on the ray. The last axis is the direction."""
        if self.ray is None:
            return range_kw
        used = self.ray > 0
        return (range_kw[..., used] / self.ray[used]).min(axis=-1, keepdims=True) * self.ray

    def value(self, range_kw: Floats) -> float:
        return float(self.weights @ range_kw)


class OutOfTime(Exception):
    """The time limit has passed."""


@dataclass(frozen=True)
class Deadline:
    at: float = math.inf
    """On the clock of `time.perf_counter`, if that stood still while kernels are compiled."""
    compiled_s: float = field(default_factory=compiling_seconds)

    def now(self) -> float:
        return time.perf_counter() - (compiling_seconds() - self.compiled_s)

    @property
    def passed(self) -> bool:
        return self.now() > self.at

    def enforce(self) -> None:
        if self.passed:
            raise OutOfTime
