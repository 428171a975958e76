"""The devices whose power aggregators may move."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dss_flexbound.core.arrays import Bools, Floats, Ints
from dss_flexbound.core.model.curves import OwnCurves
from dss_flexbound.core.modes import HeldMode

Driver = Literal["load", "sun", "schedule", ""]
"""What changes a device's power between dispatches. Errors in load and sun go by this."""


@dataclass(frozen=True)
class Resources:
    """One entry per device. Powers are nominal: before any voltage dependence."""

    names: tuple[str, ...]
    drivers: tuple[Driver, ...]
    p_kw: Floats
    q_kvar: Floats
    p_min_kw: Floats
    p_max_kw: Floats

    @property
    def room_up_kw(self) -> Floats:
        return self.p_max_kw - self.p_kw

    @property
    def room_down_kw(self) -> Floats:
        """How far each device can fall, as a positive figure."""
        return self.p_kw - self.p_min_kw

    def narrowed_to(self, headroom_kw: Floats) -> "Resources":
        """With this room, by (up or down, resource)."""
        return replace(
            self, p_min_kw=self.p_kw - headroom_kw[1], p_max_kw=self.p_kw + headroom_kw[0]
        )


@dataclass(frozen=True)
class Inverters:
    """The resources that take a reactive setpoint, one entry each."""

    index: Ints
    """Position among the resources, ascending."""
    modes: tuple[HeldMode, ...]
    kva: Floats
    inject_max_kvar: Floats
    absorb_max_kvar: Floats
    """With `inject_max_kvar`, what the element delivers over its whole active range; ≥ 0."""
    fixed_setpoints: Floats | None = None
    """Where they are not to be optimised; NaN for an inverter whose setpoint is."""
    sun_error_kw: Floats | float = 0.0
    """How far more sun may take each beyond its active range."""
    rated_volts: tuple[float, ...] = ()
    """Across each one's phases. A curve in volts needs them."""
    own_curves: tuple[tuple[int, OwnCurves], ...] = ()
    """Those that keep following the model's own controls, by their position here."""
    keeps_setting: Bools | bool = False
    """Those that are left to the model's own pf or kvar. Their setpoint only describes that."""
    rated_kw: tuple[float, ...] = ()
    """The active power rating of each, which is at most its kVA. A volt-watt curve needs it."""

    @staticmethod
    def none() -> "Inverters":
        empty = np.zeros(0)
        return Inverters(
            np.arange(0), (), empty, empty, empty, empty, empty, keeps_setting=empty > 0
        )
