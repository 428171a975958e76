"""The inverter modes: their bounds, their response and its derivatives.

All three are cases of one law, q = γ·p + q₀ + q̄·φ(v), in which the setpoint fills one term:
γ in `pf` mode, q₀ [kvar] in `q` mode, and q̄ [kvar] in `voltvar` mode.
"""

import math

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.options import Options
from dss_flexbound.core.resources import Inverters, Resources


class ReactiveLaw:
    """The reactive power of a feeder's inverters. The last axis of each array is the inverters."""

    def __init__(self, resources: Resources, inverters: Inverters, options: Options) -> None:
        modes = np.array(inverters.modes, dtype=str)
        self.is_pf, self.is_q, self.is_voltvar = modes == "pf", modes == "q", modes == "voltvar"
        self.has_droop = bool(self.is_voltvar.any())
        self._v_mid_pu = (options.v_min_pu + options.v_max_pu) / 2
        self._v_half_pu = (options.v_max_pu - options.v_min_pu) / 2
        self._p_kw = resources.p_kw[inverters.index]
        self._q_kvar = resources.q_kvar[inverters.index]
        peak_kw = np.maximum(resources.p_max_kw, -resources.p_min_kw)[inverters.index]
        peak_kw = peak_kw + inverters.sun_error_kw
        self.kvar_per_unit = np.where(self.is_pf, peak_kw, 1.0)
        """The most reactive power that one unit of setpoint stands for."""
        self.lower, self.upper = self._bounds(inverters, peak_kw, options)
        if (fixed := inverters.fixed_setpoints) is not None:
            self.lower, self.upper = np.where(np.isnan(fixed), [self.lower, self.upper], fixed)

    def _bounds(
        self, inverters: Inverters, peak_kw: Floats, options: Options
    ) -> tuple[Floats, Floats]:
        """The fairness rule, p² + q² ≤ kVA² over the whole active range, and each mode's cap."""
        fair_kvar = np.sqrt(np.maximum(inverters.kva**2 - peak_kw**2, 0.0))
        cap_kvar = np.where(
            self.is_pf,
            math.tan(math.acos(options.min_power_factor)) * peak_kw,
            options.max_reactive_share * inverters.kva,
        )
        scale = np.where(self.kvar_per_unit > 0, self.kvar_per_unit, np.inf)
        inject = np.minimum.reduce([fair_kvar, cap_kvar, inverters.inject_max_kvar]) / scale
        absorb = np.minimum.reduce([fair_kvar, cap_kvar, inverters.absorb_max_kvar]) / scale
        return (
            np.where(self.is_voltvar, 0.0, -absorb),
            np.where(self.is_voltvar, np.minimum(inject, absorb), inject),
        )

    def present(self) -> Floats:
        """The allowed setpoints that come closest to the operating point's reactive power."""
        gamma = self._q_kvar / np.where(self._p_kw != 0, self._p_kw, np.inf)
        return np.clip(self.is_pf * gamma + self.is_q * self._q_kvar, self.lower, self.upper)

    def curve(self, v_pu: Floats) -> Floats:
        """φ(v): 1 at the lower voltage limit, −1 at the upper one, and flat outside them."""
        return np.clip((self._v_mid_pu - v_pu) / self._v_half_pu, -1.0, 1.0)

    def kvar(self, setpoints: Floats, p_kw: Floats, v_pu: Floats) -> Floats:
        """q, where v is the mean magnitude across the inverter's phases over its rating."""
        return setpoints * self.by_setpoint(p_kw, v_pu)

    def by_setpoint(self, p_kw: Floats, v_pu: Floats) -> Floats:
        """∂q/∂setpoint."""
        slope = self.is_pf * p_kw + self.is_q
        return slope + self.is_voltvar * self.curve(v_pu) if self.has_droop else slope

    def by_power(self, setpoints: Floats) -> Floats:
        """∂q/∂p."""
        return setpoints * self.is_pf

    def by_voltage(self, setpoints: Floats, v_pu: Floats, reach_pu: float = 0.0) -> Floats:
        """∂q/∂v [kvar/pu], with the curve's slope continued for `reach_pu` past each end."""
        sloped = np.abs(v_pu - self._v_mid_pu) < self._v_half_pu + reach_pu
        return sloped * (setpoints * self.is_voltvar / -self._v_half_pu)
