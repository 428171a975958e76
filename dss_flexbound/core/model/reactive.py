"""The reactive power of a feeder's inverters, each in its own mode, and its derivatives."""

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.resources import Inverters, Resources
from dss_flexbound.core.modes import MODES
from dss_flexbound.core.settings.options import Options


class ReactiveLaw:
    """q = setpoint·(per_kw·p + constant + φ(v)). The last axis of each array is the inverters."""

    def __init__(self, resources: Resources, inverters: Inverters, options: Options) -> None:
        names = np.array(inverters.modes, dtype=str)
        modes = [(MODES[name], names == name) for name in dict.fromkeys(inverters.modes)]
        self._per_kw = np.array([MODES[name].per_kw for name in inverters.modes], np.float32)
        self._constant = np.array([MODES[name].constant for name in inverters.modes], np.float32)
        self.curves = [
            (chosen, *np.array(curve)) for mode, chosen in modes if (curve := mode.curve(options))
        ]
        """For each mode with a curve: its inverters, and the voltages and values of its corners."""
        self.follows_power, self.is_constant = self._per_kw != 0, self._constant != 0
        self.follows_voltage = np.any([names == "", *(each[0] for each in self.curves)], axis=0)
        self.has_droop = bool(self.curves)
        self._p_kw = resources.p_kw[inverters.index]
        self._q_kvar = resources.q_kvar[inverters.index]

        self._inverters, self._modes, self._options = inverters, modes, options
        self.kvar_per_unit = self._kvar_per_unit(self._peak_kw(resources))
        """The most reactive power that one unit of setpoint stands for."""
        self.lower, self.upper = self._fair_bounds(self._peak_kw(resources))

    def bounds_within(self, narrowed: Resources) -> Floats:
        """The lowest and highest setpoints that inverters can hold within narrower limits on kW."""
        lower, upper = self._fair_bounds(self._peak_kw(narrowed))
        return np.array([np.minimum(lower, self.lower), np.maximum(upper, self.upper)])

    def present(self) -> Floats:
        """The allowed setpoints that come closest to the operating point's reactive power."""
        per_unit = self._per_kw * self._p_kw + self._constant
        setpoints = self._q_kvar / np.where(per_unit != 0, per_unit, np.inf)
        return np.clip(setpoints, self.lower, self.upper)

    def kvar(self, setpoints: Floats, p_kw: Floats, v_pu: Floats) -> Floats:
        return setpoints * self.by_setpoint(p_kw, v_pu)

    def by_setpoint(self, p_kw: Floats, v_pu: Floats) -> Floats:
        """∂q/∂setpoint."""
        slope = self._per_kw * p_kw + self._constant
        for chosen, corners_pu, values in self.curves:
            slope = slope + chosen * np.interp(v_pu, corners_pu, values).astype(slope.dtype)
        return slope

    def by_power(self, setpoints: Floats) -> Floats:
        """∂q/∂p."""
        return setpoints * self._per_kw

    def by_voltage(self, setpoints: Floats, v_pu: Floats, beyond_pu: float = 0.0) -> Floats:
        """∂q/∂v [kvar/pu], with each curve's outer slopes continued for `beyond_pu`."""
        slope = np.zeros_like(v_pu)
        for chosen, corners_pu, values in self.curves:
            slopes = np.r_[0, np.diff(values) / np.diff(corners_pu), 0].astype(slope.dtype)
            edges_pu = np.r_[
                corners_pu[0] - beyond_pu, corners_pu[1:-1], corners_pu[-1] + beyond_pu
            ]
            slope += chosen * slopes[np.searchsorted(edges_pu, v_pu)]
        return slope * setpoints

    def _peak_kw(self, resources: Resources) -> Floats:
        peak_kw = np.maximum(resources.p_max_kw, -resources.p_min_kw)[self._inverters.index]
        return peak_kw + self._inverters.sun_error_kw

    def _kvar_per_unit(self, peak_kw: Floats) -> Floats:
        return self._per_kw * peak_kw + self._constant + self.follows_voltage

    def _fair_bounds(self, peak_kw: Floats) -> Floats:
        """The fairness rule: p² + q² ≤ kVA² at every active power up to the peak."""
        inverters, per_unit = self._inverters, self._kvar_per_unit(peak_kw)
        fair_kvar = np.sqrt(np.maximum(inverters.kva**2 - peak_kw**2, 0.0))
        own_kvar = np.array([inverters.absorb_max_kvar, inverters.inject_max_kvar])
        scale, bounds = np.where(per_unit > 0, per_unit, np.inf), np.zeros((2, len(peak_kw)))
        for mode, chosen in self._modes:
            most_kvar = np.minimum(fair_kvar, mode.most_kvar(peak_kw, inverters.kva, self._options))
            bounds = np.where(chosen, mode.bounds(*np.minimum(own_kvar, most_kvar) / scale), bounds)
        fixed = inverters.fixed_setpoints
        return bounds if fixed is None else np.where(np.isnan(fixed), bounds, fixed)
