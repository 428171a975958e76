"""Piecewise-linear curves of voltage, one for each inverter."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from itertools import pairwise

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.modes.mode import Points


class Priority(IntEnum):
    """What gives way where an inverter's kVA cannot give both powers."""

    NONE = 0
    """Its setpoint is bounded so that both fit."""
    REACTIVE = 1
    ACTIVE = 2
    AVAILABLE = 3
    """The curve is scaled by the share of the kVA that the active power leaves."""


@dataclass(frozen=True)
class OwnCurves:
    """What the model's own controls ask of one inverter, in kvar and kW by pu of its rating."""

    volt_var: Points | None = None
    volt_watt: Points | None = None
    priority: Priority = Priority.NONE


class CurveTable:
    """Each curve is flat beyond its corners. Arrays are (inverter, corner)."""

    def __init__(self, curves: Sequence[Points | None]) -> None:
        self.counts = np.array([len(each or ()) for each in curves], dtype=int)
        self.given = self.counts > 0
        width = self.counts.max(initial=1)
        filled = [each or ((1.0, 0.0),) for each in curves]
        table = np.array([(*each, *each[-1:] * (width - len(each))) for each in filled])
        self.v_pu, self.values = table.reshape(len(curves), width, 2).transpose(2, 0, 1)
        self._widths = np.diff(self.v_pu, append=self.v_pu[:, -1:])
        rises = np.diff(self.values, append=self.values[:, -1:])
        self.slopes = rises / np.where(self._widths > 0, self._widths, np.inf)
        """From each corner on."""
        self.steepest = np.abs(self.slopes).max(axis=1)

    def points(self, inverter: int) -> tuple[Floats, Floats]:
        own = slice(self.counts[inverter])
        return self.v_pu[inverter, own], self.values[inverter, own]

    def at(self, v_pu: Floats) -> Floats:
        """The last axis of `v_pu` is the inverters."""
        past = np.clip(v_pu[..., None] - self.v_pu, 0, self._widths)
        return self.values[:, 0] + (self.slopes * past).sum(axis=-1)

    def slope_at(self, v_pu: Floats, beyond_pu: float = 0.0) -> Floats:
        """With the outer slopes continued for `beyond_pu`."""
        first, last = self.v_pu[:, 0], self.v_pu[:, -1]
        near = (first - beyond_pu < v_pu) & (v_pu <= last + beyond_pu)
        past = np.clip(v_pu, first + 1e-9, last - 1e-9)[..., None] - self.v_pu
        return near * (self.slopes * ((past > 0) & (past <= self._widths))).sum(axis=-1)


@cache
def clipped(points: Points, low: float, high: float) -> Points:
    """The curve held within two values, with a corner wherever it meets one."""
    met = [
        (v0 + (v1 - v0) * (edge - y0) / (y1 - y0), edge)
        for (v0, y0), (v1, y1) in pairwise(points)
        for edge in {low, high}
        if (y0 - edge) * (y1 - edge) < -1e-12 * (y1 - y0) ** 2
    ]
    return tuple(sorted((v, min(max(y, low), high)) for v, y in (*points, *met)))
