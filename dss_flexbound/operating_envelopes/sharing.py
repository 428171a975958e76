"""The limits that a fairness rule allows, as the leader's variables."""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Bools, Floats

_CHORD = 0.002
"""The share of a side's range over which its slope is taken, so that a corner has one too."""


@dataclass(frozen=True)
class Sharing:
    """Limits between `low_kw` and `high_kw`. Arrays are (export or import, site).

    With weights, a side has one level, and a site gets the level times its weight as far as its
    bounds allow. The variable is then the side's total. Without, each limit is a variable.
    """

    low_kw: Floats
    high_kw: Floats
    weights: Floats | None
    worth: Floats
    """Of a kW of export and of import."""

    def variables(self, limits_kw: Floats) -> Floats:
        return limits_kw.ravel() if self.weights is None else limits_kw.sum(axis=1)

    def limits(self, variables: Floats) -> Floats:
        if self.weights is None:
            return variables.reshape(2, -1).clip(self.low_kw, self.high_kw)
        weights = self.weights.clip(1e-12)
        below, above = np.zeros(2), (self.high_kw / weights).max(axis=1)
        for _ in range(50):
            level = (below + above) / 2
            fits = (level[:, None] * weights).clip(self.low_kw, self.high_kw).sum(
                axis=1
            ) < variables
            below, above = np.where(fits, level, below), np.where(fits, above, level)
        return (above[:, None] * weights).clip(self.low_kw, self.high_kw)

    def nearest(self, limits_kw: Floats) -> Floats:
        return self.limits(self.variables(limits_kw.clip(self.low_kw, self.high_kw)))

    def slopes(self, by_limit: Floats, limits_kw: Floats, broken: Bools) -> Floats:
        """From a follower's slopes by each limit to those by each variable."""
        if self.weights is None:
            return by_limit.reshape(len(by_limit), limits_kw.size)
        here, step = self.variables(limits_kw), _CHORD * (self.high_kw - self.low_kw).sum(axis=1)
        local = _along(by_limit, self.limits(here + step) - self.limits(here - step))
        # A site at its capacity does not follow the level, but will once that has come down to it.
        further = _along(by_limit, limits_kw - self.low_kw)
        return np.where(broken[:, None] & (local < 0.1 * further), further, local)


def _along(by_limit: Floats, change_kw: Floats) -> Floats:
    """For each kW of a side's total."""
    return (by_limit * change_kw).sum(axis=2) / change_kw.sum(axis=1).clip(1e-12)
