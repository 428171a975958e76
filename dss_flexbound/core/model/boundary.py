"""The reactive power that a feeder draws from its sources, as a function of its node voltages."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes, Floats


@dataclass(frozen=True)
class Boundary:
    """The conductors of the sources' first terminals, at which Q = Im Σ U·conj(I).

    U and I are both linear in the node voltages V, so Q is exactly quadratic in them.
    """

    terminals: csr_array
    """U = terminals·V."""
    admittance: csr_array
    """I = Norton currents − admittance·V."""
    norton_amps: Complexes
    """Of the voltage sources, so they grow with an error in their voltage."""
    fixed_amps: Complexes
    """Of the current sources."""
    base_kvar: float
    """A change of so many kvar counts as 1 pu."""

    def amps(self, volts: Complexes, source_error: float = 0.0) -> Complexes:
        return (1 + source_error) * self.norton_amps + self.fixed_amps - self.admittance @ volts

    def pu(self, terminal_volts: Complexes, amps: Complexes) -> Floats:
        """Q for such voltages and currents, with the conductors on the last axis."""
        return (terminal_volts * amps.conj()).imag.sum(axis=-1) / (1e3 * self.base_kvar)

    def drawn_pu(self, volts: Complexes, source_error: float = 0.0) -> float:
        return float(self.pu(self.terminals @ volts, self.amps(volts, source_error)))

    def slopes(self, terminal_volts: Complexes, amps: Complexes) -> tuple[Complexes, Complexes]:
        """The a and b with which that changes by Re Σ (a·dU + b·dI)."""
        per_var = 1j / (1e3 * self.base_kvar)
        return -per_var * amps.conj(), per_var * terminal_volts.conj()

    def gradient(self, volts: Complexes, source_error: float = 0.0) -> csr_array:
        """The row g with which it changes by Re(g·dV)."""
        by_volts, by_amps = self.slopes(self.terminals @ volts, self.amps(volts, source_error))
        return csr_array(np.atleast_2d(by_volts @ self.terminals - by_amps @ self.admittance))
