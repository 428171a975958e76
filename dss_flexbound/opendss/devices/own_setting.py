"""OpenDSS's law for a PV system or storage on the model's own `pf` or `kvar`.

It follows `ComputeInverterPower`. Under `pf`, q = γ·p until |q| passes the *smaller* of `kvarMax`
and `kvarMaxAbs`; from there on, q is the full limit of its own sign. Under `kvar`, q is constant.
Past the kVA, both run along the circle, as `WattPriority` and `PFPriority` say.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dss_flexbound.core.arrays import Bools, Floats

NARROWED = (
    "Kept to the active power over which its own pf or kvar follows one straight line, within the "
    "element's limits. A chosen setpoint lifts that"
)
_JUMP_MARGIN = 1e-4
"""The share by which kvar stays clear of a jump. It covers the rounding of a written pf."""
_HAIR = 1e-7
"""The share that puts an output surely on one side of a threshold."""
_SAME_SHARE = 2e-5
"""Of the kVA. As text, EPRI's engine gives only six digits."""


class Stretch(NamedTuple):
    """The straight part of each inverter's law on which it stands: q = setpoint·(1 or p)."""

    is_q: Bools
    setpoints: Floats
    """kvar where `is_q`, and else kvar per kW."""
    low_kw: Floats
    high_kw: Floats
    is_point: Bools
    """Where it stands on no straight part, so that any move changes its law."""


@dataclass(frozen=True)
class OwnSetting:
    """Arrays have an entry for each inverter."""

    holds_kvar: Bools
    asked: Floats
    """kvar where it `holds_kvar`, and else kvar per kW."""
    kva: Floats
    inject_max_kvar: Floats
    absorb_max_kvar: Floats
    pf_priority: Bools
    no_vars_kw: Floats | float = 0.0
    full_vars_kw: Floats | float = 0.0
    """Below this output, reactive power is cut back; below `no_vars_kw`, to nothing."""

    def stretch(self, p_kw: Floats, q_kvar: Floats) -> Stretch:
        """For inverters that give these powers."""
        size_kw, same = np.abs(p_kw), _SAME_SHARE * self.kva
        wanted_kvar = np.where(self.holds_kvar, self.asked, self.asked * p_kw)
        limit_kvar = np.where(wanted_kvar > 0, self.inject_max_kvar, self.absorb_max_kvar)
        # Beside a jump, the two parts keep their distance from it.
        at_limit_kw = _over(self._smaller_kvar, self.asked) * ~self.holds_kvar
        saturated_kw = at_limit_kw * (1 + _JUMP_MARGIN) + 1e-6 * self.kva
        jumps = (limit_kvar > self._smaller_kvar) | ((p_kw < 0) & (limit_kvar == 0))
        saturated_kw = np.where(jumps & ~self.holds_kvar, saturated_kw, at_limit_kw)
        is_line = ~self.holds_kvar & (np.abs(wanted_kvar) <= self._smaller_kvar + same)
        is_line &= np.abs(q_kvar - wanted_kvar) <= same
        flat_kvar = np.where(self.holds_kvar, np.abs(self.asked), np.inf).clip(max=limit_kvar)
        flat_kvar = np.sign(wanted_kvar) * flat_kvar
        # With PFPriority, the kvar limit also scales the active power.
        scales_kw = self.pf_priority & (~self.holds_kvar | (np.abs(self.asked) > limit_kvar))
        is_flat = ~is_line & ~scales_kw & (np.abs(q_kvar - flat_kvar) <= same)
        setpoints = np.where(is_line, self.asked, np.where(is_flat, flat_kvar, q_kvar))

        least_kw = self.full_vars_kw * (1 + _HAIR) * (self.asked != 0)
        least_kw = np.maximum(least_kw, is_flat * saturated_kw)
        most_kvar = pf_max_kvar(self.inject_max_kvar, self.absorb_max_kvar)
        most_kw = most_kw_as_set(setpoints, ~is_line, self.kva, most_kvar)
        is_on = (is_line | is_flat) & (least_kw <= size_kw + same)
        least_kw, most_kw = np.where(is_on, [least_kw, most_kw], size_kw)
        # Storage may cross zero where nothing bends on the way.
        crosses = is_on & (least_kw == 0) & (is_line | self.holds_kvar)
        low_kw = np.where(crosses | (p_kw < 0), -most_kw, least_kw).clip(max=p_kw)
        high_kw = np.where(crosses | (p_kw >= 0), most_kw, -least_kw).clip(p_kw)
        return Stretch(~is_line, setpoints, low_kw, high_kw, ~is_on)

    def corners_kw(self) -> Floats:
        """(corner, inverter): the outputs asked of PV at which its law bends or jumps.

        They are both sides of each threshold and of the kvar limit, and last the three places at
        which it may meet the kVA. One that an inverter lacks is a harmless point of its law, or 0.
        """
        gamma = self.asked * ~self.holds_kvar
        limit_kvar = np.where(self.asked > 0, self.inject_max_kvar, self.absorb_max_kvar)
        flat_kvar = np.where(self.holds_kvar, np.abs(self.asked), np.inf).clip(max=limit_kvar)
        flat_kw = np.sqrt(np.maximum(self.kva**2 - flat_kvar**2, 0.0))
        scale = _over(np.abs(self.asked), flat_kvar).clip(1)
        flat_kw *= np.where(self.pf_priority & self.holds_kvar, scale, 1.0)
        steps_kw = [_over(self._smaller_kvar, gamma), self.no_vars_kw, self.full_vars_kw]
        steps_kw.append(flat_kw * self.pf_priority)
        sides_kw = [kw * (1 + side * _HAIR) + 0 * gamma for kw in steps_kw for side in (-1, 1)]
        corners_kw = np.array([*sides_kw, flat_kw, self.kva / np.hypot(1, gamma), self.kva])
        return corners_kw * (self.asked != 0)

    @property
    def _smaller_kvar(self) -> Floats:
        return np.minimum(self.inject_max_kvar, self.absorb_max_kvar)


def kvar_per_kw(pf: float) -> float:
    """The ratio q/p at OpenDSS's signed power factor. OpenDSS takes 0 for 1."""
    return math.sqrt(max(1 - pf**2, 0.0)) / pf if pf else 0.0


def pf_max_kvar(inject_max_kvar: Floats, absorb_max_kvar: Floats) -> Floats:
    """The most |q| up to which PV or storage follows a power factor, of either sign."""
    smaller_kvar = np.minimum(inject_max_kvar, absorb_max_kvar)
    return smaller_kvar * (1 - _JUMP_MARGIN * (inject_max_kvar != absorb_max_kvar))


def most_kw_as_set(setpoints: Floats, is_q: Bools, kva: Floats, limit_kvar: Floats) -> Floats:
    """The output at which a setting reaches the kVA or, for a power factor, the kvar limit."""
    at_limit_kw = np.where(setpoints != 0, _over(limit_kvar, setpoints), np.inf)
    return np.where(
        is_q,
        np.sqrt(np.maximum(kva**2 - setpoints**2, 0.0)),
        np.minimum(kva / np.hypot(1, setpoints), at_limit_kw),
    )


def _over(kvar: Floats, gamma: Floats) -> Floats:
    """kvar / |γ|, or 0 where γ is."""
    return kvar / np.where(gamma != 0, np.abs(gamma), np.inf)
