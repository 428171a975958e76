"""What storage can do at the operating point; moving it away from there, and back."""

import math
from dataclasses import replace

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.energy import Battery, battery_range_kw
from dss_flexbound.core.model.resources import Inverters
from dss_flexbound.core.modes import Mode
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.devices.ratings import kvar_per_kw
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.syntax import numbers, quoted

_STORED_KWH = 1
"""The number of the element's state variable."""
_LEAST_KW = 1e-8
"""At exactly 0 kW one engine draws the idling losses from the grid, and the other does not."""
_THRESHOLDS = ("%CutIn", "%CutOut", "%PminNoVars", "%PminkvarMax")
_DISPATCH = ("%Charge", "%Discharge", "State", "DispMode")


def has_thresholds(engine: Engine, name: str) -> bool:
    """Whether its active or reactive power drops out at low output."""
    return any(float(text) > 0 for text in engine.properties(name, *_THRESHOLDS))


def stored_kwh(engine: Engine, position: int) -> float:
    return float(engine.variable("Storage", [position], _STORED_KWH)[0])


class Store:
    """One `Storage` element during one hold."""

    def __init__(
        self, engine: Engine, name: str, position: int, options: Options, duration_s: float
    ) -> None:
        self._engine, self.name = engine, name
        self.kva, rated_kw, percent = self._numbers("kVA", "kWRated", "%kWRated")
        self.inject_max_kvar, self.absorb_max_kvar = self._numbers("kvarMax", "kvarMaxAbs")
        self.battery, self.stored_kwh = self._battery(rated_kw), stored_kwh(engine, position)
        self.p_kw, self.q_kvar, self._own_pf = self._numbers("kW", "kvar", "pf")
        self._own_gamma = kvar_per_kw(self._own_pf)
        self._own = engine.properties(name, *_DISPATCH)
        self._written_kw: float | None = None
        self._written_kvar: float | None = None
        self._resting_kw: float | None = None
        self._own_kvar = self._probe(1e-3 * rated_kw)

        self._rated_kw = min(rated_kw * min(percent / 100, 1.0), self.kva)
        most_kw = min(self._rated_kw, self.kva * math.sqrt(1 - options.reactive_reserve**2))
        bounds_kw = np.clip(
            battery_range_kw(self.battery, self.stored_kwh, duration_s), -most_kw, most_kw
        )
        self.p_min_kw, self.p_max_kw = bounds_kw.tolist()

    @property
    def own_setting(self) -> tuple[Mode, float]:
        """The model's kvar, or its power factor as kvar/kW."""
        return ("pf", self._own_gamma) if self._own_kvar is None else ("q", self._own_kvar)

    def ease(self) -> bool:
        """Cut back a present power that cannot be held; true if there was need to."""
        p_kw = min(max(self.p_kw, self.p_min_kw), self.p_max_kw)
        if math.isclose(p_kw, self.p_kw, rel_tol=1e-5, abs_tol=1e-6):
            return False
        self.p_kw = self._resting_kw = p_kw
        self._set_kw(p_kw)
        self._engine.refresh_powers()
        self.q_kvar = self.delivered_kvar()
        return True

    def move(self, dp_kw: float, *, own_settings: bool) -> float:
        """Set the active power, and return what the ratings let through."""
        p_kw = min(max(self.p_kw + dp_kw, -self._rated_kw), self._rated_kw)
        self._set_kw(self._resting_kw if own_settings and dp_kw == 0 else p_kw)
        return p_kw

    def set_kvar(self, q_kvar: float | None) -> None:
        """None returns to the model's own power factor or kvar."""
        if q_kvar != self._written_kvar:
            wanted = self._own_kvar if q_kvar is None else q_kvar
            setting = ("pf", self._own_pf) if wanted is None else ("kvar", wanted)
            self._engine.edit(self.name, *setting)
            self._written_kvar = q_kvar

    def delivered_kvar(self) -> float:
        return self._numbers("kvar")[0]

    def restore(self) -> None:
        self._set_kw(None)
        self.set_kvar(None)

    def carry_on(self, energy_kwh: float) -> None:
        """Overrule the engine's end of step, which may have idled it for a power it never had."""
        self._engine.edit(self.name, "kWhStored", energy_kwh)
        self._engine.edit(self.name, "State", self._own[_DISPATCH.index("State")])

    def bounds_kw(self, options: Options) -> tuple[float, float]:
        """Under the model's own setting, only as far as the inverter can hold that."""
        as_set = options.setpoints == "model"
        most_kw = max(self._most_kw_as_set(), abs(self.p_kw)) if as_set else math.inf
        return max(self.p_min_kw, -most_kw), min(self.p_max_kw, most_kw)

    def _most_kw_as_set(self) -> float:
        """The power at which the model's own setting reaches a limit of the inverter."""
        if self._own_kvar is not None:
            return math.sqrt(max(self.kva**2 - self._own_kvar**2, 0.0))
        gamma, limit_kvar = abs(self._own_gamma), min(self.inject_max_kvar, self.absorb_max_kvar)
        return min(self.kva / math.hypot(1, gamma), limit_kvar / gamma if gamma else math.inf)

    def _set_kw(self, p_kw: float | None) -> None:
        if p_kw == self._written_kw:
            return
        engine, name = self._engine, self.name
        if p_kw is None:
            engine.edit(name, "kWhStored", self.stored_kwh)
            for setting in zip(_DISPATCH, self._own, strict=True):
                engine.edit(name, *setting)
        else:
            if self._written_kw is None:
                # Full or empty, the element would idle and ignore what is written.
                half_kwh = (self.battery.capacity_kwh + self.battery.reserve_kwh) / 2
                engine.edit(name, "kWhStored", half_kwh)
                engine.edit(name, "DispMode", "external")
            engine.edit(name, "kW", p_kw or _LEAST_KW)
        self._written_kw = p_kw

    def _probe(self, faint_kw: float) -> float | None:
        """The kvar that the model asks for, or None if its power factor rules."""
        self._set_kw(faint_kw)
        self._engine.refresh_powers()
        q_kvar = self.delivered_kvar()
        self._set_kw(None)
        self._engine.refresh_powers()
        by_pf = math.isclose(q_kvar, faint_kw * self._own_gamma, rel_tol=1e-2, abs_tol=1e-12)
        return None if by_pf else q_kvar

    def _battery(self, rated_kw: float) -> Battery:
        capacity_kwh, *percents = self._numbers(
            "kWhRated", "%Reserve", "%EffCharge", "%EffDischarge", "%IdlingkW"
        )
        reserve, charge, discharge, idling = (percent / 100 for percent in percents)
        battery = Battery(
            capacity_kwh, reserve * capacity_kwh, charge, discharge, idling * rated_kw
        )
        curve = self._engine.properties(self.name, "EffCurve")[0]
        if curve.lower() in ("", "none"):
            return battery
        x, y = (
            numbers(self._engine.command(question))
            for question in (f"? {quoted(f'XYCurve.{curve}.{axis}Array')}" for axis in "XY")
        )
        if len(x) > 1 and x[0] > 0:  # The engine continues the first segment down to no power.
            x, y = [0.0, *x], [max(y[0] - x[0] * (y[1] - y[0]) / (x[1] - x[0]), 1e-3), *y]
        return replace(battery, inverter_curve=(tuple(pu * self.kva for pu in x), tuple(y)))

    def _numbers(self, *names: str) -> list[float]:
        return [float(text) for text in self._engine.properties(self.name, *names)]


def with_storage(
    inverters: Inverters, stores: list[Store], modes: tuple[Mode, ...], options: Options
) -> Inverters:
    """The inverters of PV, followed by those of storage, whose `modes` these are."""
    if not stores:
        return inverters
    fixed = [0.0 if options.setpoints == "unity" else np.nan] * len(stores)
    if options.setpoints == "model":
        modes = tuple(store.own_setting[0] for store in stores)
        fixed = [store.own_setting[1] for store in stores]
    before = inverters.fixed_setpoints
    setpoints: Floats = np.append(
        np.full_like(inverters.kva, np.nan) if before is None else before, fixed
    )
    return Inverters(
        index=np.arange(len(setpoints)),
        modes=inverters.modes + modes,
        kva=np.append(inverters.kva, [store.kva for store in stores]),
        inject_max_kvar=np.append(inverters.inject_max_kvar, [s.inject_max_kvar for s in stores]),
        absorb_max_kvar=np.append(inverters.absorb_max_kvar, [s.absorb_max_kvar for s in stores]),
        fixed_setpoints=None if np.isnan(setpoints).all() else setpoints,
    )
