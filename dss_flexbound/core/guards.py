"""Quantities other than voltages that a range must keep within limits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Bools, Complexes, Floats
from dss_flexbound.core.watch import Watch


@dataclass(frozen=True)
class Guards:
    """Magnitudes |matrix·V + offset|, scaled to swing about as far as voltages in pu do."""

    names: tuple[str, ...]
    """Of the elements; one element may have several rows."""
    limits: tuple[str, str]
    """What a result calls the upper and the lower limit."""
    matrix: csr_array
    offset: Complexes
    present: Floats
    lower: Floats
    upper: Floats
    """With `lower`, as promised. A side without a limit lies at least 1 away."""
    zero: Floats
    unit: Floats
    """A result shows (value − zero)·unit."""
    exact: Callable[[Complexes], Floats] | None = None
    """The true values at given voltages, where the magnitudes only approximate them."""
    are_currents: bool = False
    """Their phasors can point anywhere, and only their upper limits count."""
    are_deadbands: bool = False
    after_taps: Callable[[Complexes], Floats] | None = None
    """The values while taps stand elsewhere, where `matrix` depends on them."""

    def measure(self, volts: Complexes) -> Floats:
        return self.exact(volts) if self.exact else np.abs(self.matrix @ volts + self.offset)


@dataclass(frozen=True)
class GuardedWatch(Watch):
    """The watched voltages, followed by the guards."""

    voltages: Watch
    guards: tuple[Guards, ...]

    @staticmethod
    def of(voltages: Watch, guards: tuple[Guards, ...]) -> "GuardedWatch":
        return GuardedWatch(
            names=voltages.names + tuple(name for each in guards for name in each.names),
            matrix=sparse.vstack([voltages.matrix, *(each.matrix for each in guards)], "csr"),
            present=np.concatenate([voltages.present, *(each.present for each in guards)]),
            true_lower=np.concatenate([voltages.true_lower, *(each.lower for each in guards)]),
            true_upper=np.concatenate([voltages.true_upper, *(each.upper for each in guards)]),
            strict=voltages.strict,
            voltages=voltages,
            guards=guards,
        )

    @property
    def voltage_count(self) -> int:
        return len(self.voltages.names)

    @property
    def is_deadband(self) -> Bools:
        flags = [np.full(len(each.names), each.are_deadbands) for each in self.guards]
        return np.concatenate([self.voltages.is_deadband, *flags])

    def phasors(self, volts: Complexes) -> Complexes:
        offsets = [np.zeros(self.voltage_count), *(each.offset for each in self.guards)]
        return self.matrix @ volts + np.concatenate(offsets)

    def show(self, row: int, side: int, value: float) -> tuple[str, float]:
        place = row - self.voltage_count
        for each in self.guards:
            if 0 <= place < len(each.names):
                return each.limits[side], float((value - each.zero[place]) * each.unit[place])
            place -= len(each.names)
        return super().show(row, side, value)
