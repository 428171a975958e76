"""Interval arithmetic in the complex plane."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes, Floats, Ints


@dataclass(frozen=True)
class Rectangles:
    """Sets mid ± radius, in the real and the imaginary part. A real interval has no height."""

    mid: Complexes
    radius: Complexes

    __array_ufunc__ = None  # So that NumPy leaves array * rectangles to this class.

    @staticmethod
    def between(low: Floats | Complexes, high: Floats | Complexes) -> "Rectangles":
        return Rectangles((high + low) / 2 + 0j, (high - low) / 2 + 0j)

    @staticmethod
    def around(*points: Floats) -> "Rectangles":
        """The least real intervals that hold all of these."""
        return Rectangles.between(np.min(points, axis=0), np.max(points, axis=0))

    @staticmethod
    def of(value: "Rectangles | Floats | Complexes | complex") -> "Rectangles":
        if isinstance(value, Rectangles):
            return value
        return Rectangles(np.asarray(value, complex), np.zeros(np.shape(value), complex))

    @property
    def low(self) -> Complexes:
        return self.mid - self.radius

    @property
    def high(self) -> Complexes:
        return self.mid + self.radius

    @property
    def real(self) -> "Rectangles":
        return Rectangles(self.mid.real + 0j, self.radius.real + 0j)

    def __getitem__(self, which: Ints | slice) -> "Rectangles":
        return Rectangles(self.mid[which], self.radius[which])

    def __add__(self, other: "Rectangles | Floats | Complexes | complex") -> "Rectangles":
        other = Rectangles.of(other)
        return Rectangles(self.mid + other.mid, self.radius + other.radius)

    def __mul__(self, other: "Rectangles | Floats | Complexes | complex") -> "Rectangles":
        other = Rectangles.of(other)
        mine, theirs = _sizes(self.mid), _sizes(other.mid) + other.radius
        radius = _spread(mine, other.radius) + _spread(self.radius, theirs)
        return Rectangles(self.mid * other.mid, radius)

    __rmul__ = __mul__

    def summed(self, weights: csr_array) -> "Rectangles":
        """`weights` times them; no weight may be negative."""
        return Rectangles(weights @ self.mid, weights @ self.radius)

    def holds(self, other: "Rectangles") -> bool:
        room = self.radius - other.radius - _sizes(self.mid - other.mid)
        return bool((room.view(float) >= 0).all())

    def within(self, other: "Rectangles") -> "Rectangles":
        """What both have in common. Where that is nothing, any set would do, so it is a point."""
        low = np.maximum(self.low.view(float), other.low.view(float))
        high = np.minimum(self.high.view(float), other.high.view(float)).clip(low)
        return Rectangles.between(low.view(complex), high.view(complex))

    def largest(self) -> Floats:
        """The greatest magnitude in each."""
        return np.abs(_sizes(self.mid) + self.radius)


def _sizes(values: Complexes) -> Complexes:
    return np.abs(values.real) + 1j * np.abs(values.imag)


def _spread(a: Complexes, b: Complexes) -> Complexes:
    """The most that the two parts of a product can be, from the sizes of its factors' parts."""
    return a.real * b.real + a.imag * b.imag + 1j * (a.real * b.imag + a.imag * b.real)
