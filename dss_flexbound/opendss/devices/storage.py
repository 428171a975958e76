"""Storage: the range that its energy and ratings allow, and how to set its power."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dss_flexbound.core.arrays import Bools, Floats
from dss_flexbound.core.model.energy import Battery, battery_range_kw
from dss_flexbound.core.model.resources import Resources
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.devices.group import Flexibility, Hold, InverterGroup, most_kw_as_set
from dss_flexbound.opendss.devices.ratings import kvar_per_kw
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.notes import note
from dss_flexbound.opendss.syntax import Settings, numbers, quoted

_STORED_KWH = 1
"""The number of the element's state variable."""
_LEAST_KW = 1e-8
"""At exactly 0 kW one engine draws the idling losses from the grid, and the other does not."""
_THRESHOLDS = ("%CutIn", "%CutOut", "%PminNoVars", "%PminkvarMax")
_DISPATCH = ("%Charge", "%Discharge", "State", "DispMode")
_EASED = "Cut back to the power that its energy and ratings can hold for the duration"


class Storages(InverterGroup):
    """Each ranges over the powers that it can hold for the whole duration."""

    kind = "Storage"
    unfit_note = (
        "Left as in the model, because of an inverter control, %CutIn, %CutOut or a %Pmin setting"
    )

    def __init__(self, hold: Hold, positions: dict[str, int], span: slice) -> None:
        super().__init__(hold, positions, span)
        self.stores = [
            Store(hold.engine, *each, hold.options, hold.duration_s) for each in positions.items()
        ]
        self.kva, self.inject_max_kvar, self.absorb_max_kvar, self.p_min_kw, self.p_max_kw = (
            np.array([(*each.ratings, each.p_min_kw, each.p_max_kw) for each in self.stores]).T
        )

    @classmethod
    def left_out(cls, engine: Engine, options: Options) -> list[str]:
        takes_part = options.participation()
        return [name for name in engine.elements(cls.kind) if not takes_part(name)]

    @classmethod
    def is_unfit(cls, engine: Engine, name: str, governed: bool) -> bool:
        return governed or any(float(text) > 0 for text in engine.properties(name, *_THRESHOLDS))

    @classmethod
    def exporter(cls, engine: Engine) -> Callable[[str], Settings]:
        def settings(name: str) -> Settings:
            rule, state, kw = engine.properties(name, "DispMode", "State", "kW")
            idling = state.lower() == "idling"
            return {"DispMode": rule, **({"State": state} if idling else {"kW": float(kw)})}

        return settings

    def prepare(self) -> bool:
        self.notes = note(_EASED, [each.name for each in self.stores if each.ease()])
        self.p_kw, self.q_kvar = np.array([(each.p_kw, each.q_kvar) for each in self.stores]).T
        return bool(self.notes)

    def flexibility(self, resources: Resources, takes_part: Bools, options: Options) -> Flexibility:
        """Under the model's own setting, it moves only as far as the inverter can hold that."""
        own = np.full(len(self.stores), options.setpoints == "model")
        is_q = np.array([each.own_kvar is not None for each in self.stores])
        setpoints = np.array(
            [e.own_gamma if e.own_kvar is None else e.own_kvar for e in self.stores]
        )
        if own.any():
            limit_kvar = np.minimum(self.inject_max_kvar, self.absorb_max_kvar)
            most_kw = most_kw_as_set(setpoints, is_q, self.kva, limit_kvar).clip(np.abs(self.p_kw))
            low, high = np.clip([resources.p_min_kw, resources.p_max_kw], -most_kw, most_kw)
            resources = replace(resources, p_min_kw=low, p_max_kw=high)
        return Flexibility(resources, self._inverters(options, own, is_q, setpoints))

    def move(self, dp_kw: Floats, error_kw: Floats, *, own_settings: bool) -> Floats:
        moves = zip(self.stores, (dp_kw + error_kw).tolist(), strict=True)
        return np.array([each.move(kw, own_settings=own_settings) for each, kw in moves])

    def set_kvar(self, q_kvar: Floats | None) -> None:
        for k, each in enumerate(self.stores):
            each.set_kvar(None if q_kvar is None else float(q_kvar[k]))

    def delivered_kvar(self) -> Floats:
        return np.array([each.delivered_kvar() for each in self.stores])

    def restore(self) -> None:
        for each in self.stores:
            each.set_kw(None)
        self.set_kvar(None)


def stored_kwh(engine: Engine, position: int) -> float:
    return float(engine.variable("Storage", [position], _STORED_KWH)[0])


class Store:
    """One `Storage` element during one hold."""

    def __init__(
        self, engine: Engine, name: str, position: int, options: Options, duration_s: float
    ) -> None:
        self._engine, self.name = engine, name
        self.kva, rated_kw, percent = self._numbers("kVA", "kWRated", "%kWRated")
        self.ratings = self._numbers("kVA", "kvarMax", "kvarMaxAbs")
        self.battery, self.stored_kwh = self._battery(rated_kw), stored_kwh(engine, position)
        self.p_kw, self.q_kvar, self._own_pf = self._numbers("kW", "kvar", "pf")
        self.own_gamma = kvar_per_kw(self._own_pf)
        self._own = engine.properties(name, *_DISPATCH)
        self._written_kw: float | None = None
        self._written_kvar: float | None = None
        self._resting_kw: float | None = None
        self.own_kvar = self._probe(1e-3 * rated_kw)

        self._rated_kw = min(rated_kw * min(percent / 100, 1.0), self.kva)
        most_kw = min(self._rated_kw, self.kva * math.sqrt(1 - options.reactive_reserve**2))
        bounds_kw = np.clip(
            battery_range_kw(self.battery, self.stored_kwh, duration_s), -most_kw, most_kw
        )
        self.p_min_kw, self.p_max_kw = bounds_kw.tolist()

    def ease(self) -> bool:
        """Cut back a present power that cannot be held; true if there was need to."""
        p_kw = min(max(self.p_kw, self.p_min_kw), self.p_max_kw)
        if math.isclose(p_kw, self.p_kw, rel_tol=1e-5, abs_tol=1e-6):
            return False
        self.p_kw = self._resting_kw = p_kw
        self.set_kw(p_kw)
        self._engine.refresh_powers()
        self.q_kvar = self.delivered_kvar()
        return True

    def move(self, dp_kw: float, *, own_settings: bool) -> float:
        """Set the active power, and return what the ratings let through."""
        p_kw = min(max(self.p_kw + dp_kw, -self._rated_kw), self._rated_kw)
        self.set_kw(self._resting_kw if own_settings and dp_kw == 0 else p_kw)
        return p_kw

    def set_kvar(self, q_kvar: float | None) -> None:
        if q_kvar != self._written_kvar:
            wanted = self.own_kvar if q_kvar is None else q_kvar
            setting = ("pf", self._own_pf) if wanted is None else ("kvar", wanted)
            self._engine.edit(self.name, *setting)
            self._written_kvar = q_kvar

    def delivered_kvar(self) -> float:
        return self._numbers("kvar")[0]

    def carry_on(self, energy_kwh: float) -> None:
        """Overrule the engine's end of step, which may have idled it for a power it never had."""
        self._engine.edit(self.name, "kWhStored", energy_kwh)
        self._engine.edit(self.name, "State", self._own[_DISPATCH.index("State")])

    def set_kw(self, p_kw: float | None) -> None:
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
        self.set_kw(faint_kw)
        self._engine.refresh_powers()
        q_kvar = self.delivered_kvar()
        self.set_kw(None)
        self._engine.refresh_powers()
        by_pf = math.isclose(q_kvar, faint_kw * self.own_gamma, rel_tol=1e-2, abs_tol=1e-12)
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
