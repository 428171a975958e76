"""The powers of a feeder's inverters, each in its own mode, and their derivatives."""

from dataclasses import replace

import numpy as np

from dss_flexbound.core.arrays import Bools, Floats
from dss_flexbound.core.model.curves import CurveTable, OwnCurves, Priority, clipped
from dss_flexbound.core.model.resources import Inverters, Resources
from dss_flexbound.core.modes import MODES, InverterMode, StandardMode
from dss_flexbound.core.modes.mode import Points
from dss_flexbound.core.settings.options import Options


class ReactiveLaw:
    """q = setpoint·(per_kw·p + constant + φ(v)), or q = φ(v − shift·(setpoint − 1)).

    The second holds for the curves of a standard and of the model. Volt-watt and the `priority`
    may then leave less than was asked. The last axis of each array is the inverters.
    """

    def __init__(self, resources: Resources, inverters: Inverters, options: Options) -> None:
        names = np.array(inverters.modes, dtype=str)
        modes = [(MODES[name], names == name) for name in dict.fromkeys(inverters.modes)]
        self._per_kw = np.array([MODES[name].per_kw for name in inverters.modes], np.float32)
        self._constant = np.array([MODES[name].constant for name in inverters.modes], np.float32)
        self.neutral = np.array([MODES[name].neutral for name in inverters.modes])
        """The setpoints that ask for nothing special."""
        curves, self.shift = _curves(inverters, options)
        self.var = CurveTable([each.volt_var for each in curves])
        """φ. Where `is_unscaled` it is in kvar."""
        self.watt = CurveTable([each.volt_watt for each in curves])
        self.priority = np.array([each.priority for each in curves], dtype=int)
        self.is_unscaled = self.priority != Priority.NONE
        self.may_take_back = self.watt.given | (self.priority == Priority.REACTIVE)
        self.follows_power, self.is_constant = self._per_kw != 0, self._constant != 0
        self.follows_voltage = self.var.given
        self.has_droop = bool((self.var.given | self.watt.given).any())
        self.has_kinks = bool((self.is_unscaled | self.watt.given).any())
        """Whether a curve may have corners within the voltage limits."""
        self._p_kw = resources.p_kw[inverters.index]
        self._q_kvar = resources.q_kvar[inverters.index]

        self._inverters, self._modes, self._options = inverters, modes, options
        self._peak = self._peak_kw(resources)
        self.kvar_per_unit = self._kvar_per_unit(self._peak)
        """The most reactive power that one unit of setpoint stands for."""
        self.lower, self.upper = self._fair_bounds(self._peak)

    def bounds_within(self, narrowed: Resources) -> Floats:
        """The lowest and highest setpoints that inverters can hold within narrower limits on kW."""
        lower, upper = self._fair_bounds(self._peak_kw(narrowed))
        return np.array([np.minimum(lower, self.lower), np.maximum(upper, self.upper)])

    def present(self) -> Floats:
        """The allowed setpoints that come closest to the operating point's reactive power."""
        per_unit = self._per_kw * self._p_kw + self._constant
        setpoints = self._q_kvar / np.where(per_unit != 0, per_unit, np.inf)
        return np.clip(setpoints + self.neutral, self.lower, self.upper)

    def powers(self, setpoints: Floats, asked_kw: Floats, v_pu: Floats) -> tuple[Floats, Floats]:
        """The kW and kvar that inverters give when asked for this active power."""
        p_kw = np.where(self.watt.given, np.minimum(asked_kw, self.watt.at(v_pu)), asked_kw)
        q_kvar = self.kvar(setpoints, p_kw, v_pu)
        if not self.is_unscaled.any():
            return p_kw, q_kvar
        inverters, rule, kva = self._inverters, self.priority, self._inverters.kva
        room_kvar = np.sqrt(np.maximum(kva**2 - p_kw**2, 0.0))
        scaled_kvar = q_kvar * room_kvar / kva.clip(1e-9)
        scaled_kvar = scaled_kvar.clip(-inverters.absorb_max_kvar, inverters.inject_max_kvar)
        q_kvar = np.where(rule == Priority.AVAILABLE, scaled_kvar, q_kvar)
        q_kvar = np.where(rule == Priority.ACTIVE, q_kvar.clip(-room_kvar, room_kvar), q_kvar)
        room_kw = np.sqrt(np.maximum(kva**2 - q_kvar**2, 0.0))
        return np.where(rule == Priority.REACTIVE, p_kw.clip(-room_kw, room_kw), p_kw), q_kvar

    def kvar(self, setpoints: Floats, p_kw: Floats, v_pu: Floats) -> Floats:
        """What the law asks for, before any `priority`."""
        return self._gain(setpoints) * self.by_setpoint(p_kw, v_pu - self._moved_pu(setpoints))

    def corners(self, setpoints: Floats) -> tuple[Floats, Floats]:
        """(inverter, corner): the voltages and the kvar of the volt-var curves."""
        kvar = self._gain(setpoints)[:, None] * (self._constant[:, None] + self.var.values)
        return self.var.v_pu + self._moved_pu(setpoints)[:, None], kvar

    def most_taken_kw(self, asked_kw: Floats) -> Floats:
        """What curves can take back of this power, at any voltage."""
        most_kvar = np.abs(self.var.values).max(axis=1)
        room_kw = np.sqrt(np.maximum(self._inverters.kva**2 - most_kvar**2, 0.0))
        firm_kw = np.where(self.priority == Priority.REACTIVE, room_kw, np.inf)
        firm_kw = np.where(self.watt.given, firm_kw.clip(max=self.watt.values.min(axis=1)), firm_kw)
        return np.maximum(asked_kw - firm_kw, 0.0)

    def couples_powers(self) -> Bools:
        """Where `powers` can differ from the power asked and its `kvar`, at any voltage."""
        peak_kw, kva = self._peak, self._inverters.kva
        full = np.hypot(peak_kw, np.abs(self.var.values).max(axis=1)) > kva * (1 + 1e-9)
        cut = self.watt.given & (self.watt.values.min(axis=1) < peak_kw)
        return cut | (self.is_unscaled & full) | (self.priority == Priority.AVAILABLE)

    def steepest(self, setpoints: Floats) -> Floats:
        """The largest |∂q/∂v| of each volt-var curve."""
        return np.abs(self._gain(setpoints)) * self.var.steepest

    def by_setpoint(self, p_kw: Floats, v_pu: Floats) -> Floats:
        """∂q/∂setpoint, where the setpoint scales the reactive power."""
        slope = self._per_kw * p_kw + self._constant
        return slope + self.var.at(v_pu).astype(slope.dtype) if self.has_droop else slope

    def by_power(self, setpoints: Floats) -> Floats:
        """∂q/∂p of `kvar`."""
        return setpoints * self._per_kw

    def by_voltage(self, setpoints: Floats, v_pu: Floats, beyond_pu: float = 0.0) -> Floats:
        """∂q/∂v of `kvar` [kvar/pu], with each curve's outer slopes continued for `beyond_pu`."""
        slope = self.var.slope_at(v_pu - self._moved_pu(setpoints), beyond_pu)
        return slope * self._gain(setpoints)

    def _gain(self, setpoints: Floats) -> Floats:
        return np.where(self.is_unscaled, 1.0, setpoints)

    def _moved_pu(self, setpoints: Floats) -> Floats:
        return self.shift * (setpoints - self.neutral)

    def _peak_kw(self, resources: Resources) -> Floats:
        peak_kw = np.maximum(resources.p_max_kw, -resources.p_min_kw)[self._inverters.index]
        return peak_kw + self._inverters.sun_error_kw

    def _kvar_per_unit(self, peak_kw: Floats) -> Floats:
        scaled = self._per_kw * peak_kw + self._constant + self.follows_voltage
        return np.where(self.is_unscaled, self.shift * self.var.steepest, scaled)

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


def _curves(inverters: Inverters, options: Options) -> tuple[list[OwnCurves], Floats]:
    """Each inverter's curves, and how far a pu of its setpoint moves them, in pu of its rating."""
    own, shift = dict(inverters.own_curves), np.zeros(len(inverters.modes))
    scaled = {name: _scaled_curve(MODES[name], options) for name in set(inverters.modes)}
    curves = []
    for k, name in enumerate(inverters.modes):
        mode, kept = MODES[name], own.get(k, OwnCurves())
        if not isinstance(mode, StandardMode):
            curves.append(replace(kept, volt_var=scaled[name]) if scaled[name] else kept)
            continue
        kva, rated_volts = float(inverters.kva[k]), inverters.rated_volts[k]
        shift[k] = per_pu = mode.nominal_volts(rated_volts) / rated_volts
        bases = kva, mode.watt_base_kw(kva, inverters.rated_kw[k])
        var, watt = (
            tuple((per_pu * v_pu, base * share) for v_pu, share in points or ())
            for points, base in zip(mode.curves(mode.neutral, kva, options), bases, strict=True)
        )
        var = clipped(var, -inverters.absorb_max_kvar[k], inverters.inject_max_kvar[k])
        curves.append(OwnCurves(var, watt or kept.volt_watt, Priority.REACTIVE))
    return curves, shift


def _scaled_curve(mode: InverterMode, options: Options) -> Points:
    return tuple(zip(*mode.curve(options) or (), strict=True))
