"""The reactive power at the boundary and its gradient, from the kept nodes' voltages."""

import numpy as np

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.core.model.monitored import Group
from dss_flexbound.powerflow.reduction import ReducedNetwork


class BoundaryReading:
    """It works on changes from the operating point, so a stiff source costs no digits.

    Arrays are (block, lane, conductor). As in `Batch`, `x` leaves out what the sources drive.
    """

    def __init__(self, group: Group, row: int, volts: Complexes, reduced: ReducedNetwork) -> None:
        assert group.boundary
        self.row, self._zero, self._boundary = row, group.zero, group.boundary
        self._at_rest = np.r_[group.boundary.terminals @ volts, group.boundary.amps(volts)]
        nodes = np.unique(reduced.at_boundary.indices)
        self._matrix, self._real = reduced.at_boundary[:, nodes].toarray(), 2 * nodes

    def values(self, x: Floats, source: Floats) -> Floats:
        return (self._zero + self._boundary.pu(*self._volts_and_amps(x, source))).ravel()

    def gradients(
        self, x: Floats, source: Floats, rows: Ints, seeds: Floats, direct: Floats
    ) -> None:
        """Overwrite those of the dispatches whose own row this is."""
        own = np.flatnonzero(rows == self.row)
        block, lane = np.divmod(own, x.shape[2])
        volts, amps = (each[block, lane] for each in self._volts_and_amps(x, source))
        slopes = np.hstack(self._boundary.slopes(volts, amps))
        by_volts, direct[own] = slopes @ self._matrix, (slopes @ self._at_rest).real
        seeds[block, :, lane] = 0.0
        seeds[block[:, None], self._real, lane[:, None]] = by_volts.real
        seeds[block[:, None], self._real + 1, lane[:, None]] = -by_volts.imag

    def _volts_and_amps(self, x: Floats, source: Floats) -> list[Complexes]:
        change = (x[:, self._real] + 1j * x[:, self._real + 1]).transpose(0, 2, 1) @ self._matrix.T
        driven = (1 + source.astype(float).transpose(0, 2, 1)) * self._at_rest
        return np.split(driven + change, 2, axis=2)
