"""The quantities that must stay within limits, and the limits that are promised."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Bools, Complexes, Floats

TOLERANCE_PU = 1e-4
"""How far past its limit a quantity must be to count as a violation."""


@dataclass(frozen=True)
class Watch:
    """Watched quantities: the magnitudes of linear functions of the node voltages, in pu."""

    names: tuple[str, ...]
    matrix: csr_array
    """(watched, nodes)."""
    present: Floats
    """The values at the operating point."""
    true_lower: Floats
    true_upper: Floats
    strict: bool
    undispatched: Floats | None = field(default=None, kw_only=True)
    """(highest or lowest, watched): where errors alone take them, if that is past a limit."""

    @property
    def is_deadband(self) -> Bools:
        """By row. Leaving a deadband breaks no promise; it moves a control."""
        return np.zeros(len(self.names), dtype=bool)

    @property
    def worst_undispatched(self) -> Floats:
        return np.array([self.present] * 2) if self.undispatched is None else self.undispatched

    @property
    def voltage_count(self) -> int:
        """So many of the first rows are voltages."""
        return len(self.names)

    def phasors(self, volts: Complexes) -> Complexes:
        return self.matrix @ volts

    def measure(self, volts: Complexes) -> Floats:
        return np.abs(self.phasors(volts))

    def show(self, row: int, side: int, value: float) -> tuple[str, float]:
        """What a result calls the upper (0) or lower (1) limit, and the value in its units."""
        return ("v_max", "v_min")[side], float(value)

    @cached_property
    def lower(self) -> Floats:
        """The promised limit: what is outside without dispatch may get no worse."""
        lowest = self.worst_undispatched[1]
        return self.true_lower if self.strict else np.minimum(self.true_lower, lowest)

    @cached_property
    def upper(self) -> Floats:
        highest = self.worst_undispatched[0]
        return self.true_upper if self.strict else np.maximum(self.true_upper, highest)

    def already_out(self) -> dict[str, float]:
        """The voltages outside their true limits at the operating point, the worst first."""
        excess = self._true_excess(self.present)[: self.voltage_count]
        worst_first = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 0)]
        return {self.names[row]: float(self.present[row]) for row in worst_first}

    def excess(self, values: Floats) -> Floats:
        """How far each value is past its promised limits; negative inside them."""
        return np.maximum(values - self.upper, self.lower - values)

    def violations(self, values: Floats) -> int:
        """`values` may have a row for each of several flows; a quantity counts once."""
        return _count(self.excess(values))

    def out_of_limits(self, values: Floats) -> int:
        return _count(self._true_excess(values))

    def _true_excess(self, values: Floats) -> Floats:
        return np.maximum(values - self.true_upper, self.true_lower - values)


def _count(excess: Floats) -> int:
    return int(np.atleast_2d(excess > TOLERANCE_PU).any(axis=0).sum())
