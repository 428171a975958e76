"""Storage: the range that its energy and ratings allow, and how to set its power."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from dss_flexbound.core.arrays import Bools, Floats
from dss_flexbound.core.model.energy import Battery
from dss_flexbound.core.model.resources import Resources
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.devices.group import OWN, Flexibility, Hold, InverterGroup, forms_grid
from dss_flexbound.opendss.devices.own_setting import NARROWED, OwnSetting, kvar_per_kw
from dss_flexbound.opendss.devices.ratings import has_pf_priority
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.notes import note_where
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
        "Left as in the model, and no resource, because it is grid-forming (ControlMode=GFM), or "
        "has an inverter control, %CutIn, %CutOut or a %Pmin setting"
    )

    def __init__(self, hold: Hold, positions: dict[str, int], span: slice) -> None:
        super().__init__(hold, positions, span)
        self.kva, rated_kw, percent = self._numbers("kVA", "kWRated", "%kWRated")
        self.inject_max_kvar, self.absorb_max_kvar = self._numbers("kvarMax", "kvarMaxAbs")
        self.p_kw, self.q_kvar, self._own_pf = self._numbers("kW", "kvar", "pf")
        self._batteries = [_battery(self._engine, name) for name in self.names]
        self.stored_kwh = stored_kwh(self._engine, positions)
        """During a hold, the engine's own figure for a moved element is a stand-in."""
        self._own = [self._engine.properties(name, *_DISPATCH) for name in self.names]
        self._kw, self._kvar, self._resting_kw, self._asked_kw = np.full((4, len(positions)), OWN)
        self._pf = np.full_like(self._kvar, np.nan)
        pf_priority = has_pf_priority(self._engine, positions)
        # With it, EPRI's engine drops the kvar of one that charges a rounding error past its kVA.
        self.kva = self.kva * (1 - 1e-9 * pf_priority)
        asked, holds_kvar = self._probe(1e-3 * rated_kw, pf_priority)
        self._setting = OwnSetting(
            holds_kvar, asked, self.kva, self.inject_max_kvar, self.absorb_max_kvar, pf_priority
        )

        self.rated_kw = rated_kw
        self._rated_kw = np.minimum(rated_kw * np.minimum(percent / 100, 1.0), self.kva)
        free_kw = self.kva * math.sqrt(1 - hold.options.reactive_reserve**2)
        most_kw = np.minimum(self._rated_kw, free_kw)
        self.p_min_kw, self.p_max_kw = self.deliverable_kw(hold.duration_s).clip(-most_kw, most_kw)

    @classmethod
    def left_out(cls, engine: Engine, options: Options) -> list[str]:
        takes_part = options.participation()
        return [name for name in engine.elements(cls.kind) if not takes_part(name)]

    @classmethod
    def is_unfit(cls, engine: Engine, name: str, governed: bool) -> bool:
        has_threshold = any(float(text) > 0 for text in engine.properties(name, *_THRESHOLDS))
        return governed or has_threshold or forms_grid(engine, name)

    @classmethod
    def exporter(cls, engine: Engine) -> Callable[[str], Settings]:
        def settings(name: str) -> Settings:
            rule, state, kw = engine.properties(name, "DispMode", "State", "kW")
            idling = state.lower() == "idling"
            return {"DispMode": rule, **({"State": state} if idling else {"kW": float(kw)})}

        return settings

    def prepare(self) -> bool:
        """Cut back each present power that cannot be held."""
        if self.kind not in (cache := self._hold.cache):
            cache[self.kind] = self._admittance_share()
        share: Floats = cache[self.kind]
        self._refuse_bases((np.abs(share / 3 - 1) < 1e-3) | (np.abs(3 * share - 1) < 1e-3))
        p_kw = np.clip(self.p_kw, self.p_min_kw, self.p_max_kw)
        eased = ~_close(p_kw, self.p_kw, 1e-5, 1e-6)
        if eased.any():
            self.p_kw, self._resting_kw = np.where(eased, p_kw, [self.p_kw, self._resting_kw])
            self._set_kw(self._resting_kw)
            self._engine.refresh_powers()
            self.q_kvar = np.where(eased, self.delivered_kvar(), self.q_kvar)
        self.notes = note_where(_EASED, self.names, eased, "setpoints")
        return bool(self.notes)

    def deliverable_kw(self, duration_s: float) -> Floats:
        pairs = zip(self.names, self._batteries, strict=True)
        range_kw = [each.range_kw(self.stored_kwh[name], duration_s) for name, each in pairs]
        return np.clip(np.transpose(range_kw), -self._rated_kw, self._rated_kw)

    def flexibility(self, resources: Resources, takes_part: Bools, options: Options) -> Flexibility:
        """Under the model's own setting, it moves only along the straight part of its law."""
        own = (options.setpoints == "model") & ~self._on_standard(options)
        stretch = self._setting.stretch(self.p_kw, self.q_kvar)
        bounds_kw = np.array([resources.p_min_kw, resources.p_max_kw])
        kept_kw = np.where(own, bounds_kw.clip(stretch.low_kw, stretch.high_kw), bounds_kw)
        narrowed = (kept_kw != bounds_kw).any(axis=0)
        return Flexibility(
            replace(resources, p_min_kw=kept_kw[0], p_max_kw=kept_kw[1]),
            self._inverters(options, own, stretch.is_q, stretch.setpoints),
            note_where(NARROWED, self.names, narrowed, "device_limits"),
        )

    def move(self, dp_kw: Floats, error_kw: Floats, *, own_settings: Bools | bool) -> Floats:
        total_kw = dp_kw + error_kw
        p_kw = np.clip(self.p_kw + total_kw, -self._rated_kw, self._rated_kw)
        self._asked_kw = np.where(own_settings & (total_kw == 0), self._resting_kw, p_kw)
        self._set_kw(self._asked_kw)
        return p_kw

    def hold_down(self, p_kw: Floats) -> None:
        self._set_kw(np.where(np.isnan(p_kw), self._asked_kw, p_kw))

    def rest_at(self, p_kw: Floats) -> None:
        kept = [self.p_kw, self._resting_kw]
        self.p_kw, self._resting_kw = np.where(np.isnan(p_kw), kept, p_kw)
        self._set_kw(self._resting_kw)
        self._engine.refresh_powers()
        self.q_kvar = np.where(np.isnan(p_kw), self.q_kvar, self.delivered_kvar())

    def set_reactive(self, q_kvar: Floats | float = OWN, pf: Floats | float = np.nan) -> None:
        pf, setting = pf + np.zeros_like(self.kva), self._setting
        kvar = np.where(np.isnan(pf), q_kvar, np.nan)
        for k in np.flatnonzero((kvar != self._kvar) & (pf != self._pf)):
            written = {"kvar": kvar[k]} if np.isnan(pf[k]) else {"pf": pf[k]}
            if kvar[k] == OWN:  # The last of the two rules.
                written = {"pf": self._own_pf[k]}
                written |= {"kvar": setting.asked[k]} if setting.holds_kvar[k] else {}
            for key, value in written.items():
                self._engine.edit(self.names[k], key, float(value))
        self._kvar, self._pf = kvar, pf

    def delivered_kvar(self) -> Floats:
        return self._numbers("kvar")[0]

    def restore(self) -> None:
        self._set_kw(np.full_like(self._kw, OWN))
        self.set_reactive()

    def carry_on(self, committed_kw: Mapping[str, float], duration_s: float) -> None:
        """Overrule the engine's end of step, which may have idled one for a power it never had."""
        for k, name in enumerate(self.names):
            p_kw = committed_kw.get(name, float(self.p_kw[k]))
            kwh = self._batteries[k].stored_after_kwh(self.stored_kwh[name], p_kw, duration_s)
            self._engine.edit(name, "kWhStored", kwh)
            self._engine.edit(name, "State", self._own[k][_DISPATCH.index("State")])

    def _set_kw(self, p_kw: Floats) -> None:
        edit = self._engine.edit
        for k in np.flatnonzero(p_kw != self._kw):
            name, battery = self.names[k], self._batteries[k]
            if p_kw[k] == OWN:
                edit(name, "kWhStored", self.stored_kwh[name])
                for setting in zip(_DISPATCH, self._own[k], strict=True):
                    edit(name, *setting)
                continue
            if self._kw[k] == OWN:  # Full or empty, it would idle and ignore what is written.
                edit(name, "kWhStored", (battery.capacity_kwh + battery.reserve_kwh) / 2)
                edit(name, "DispMode", "external")
            edit(name, "kW", float(p_kw[k]) or _LEAST_KW)
        self._kw = p_kw

    def _admittance_share(self) -> Floats:
        """While it discharges, its admittance is that of `kWRated` at its voltage base."""
        self._set_kw(1e-3 * self.rated_kw)
        drawn_kw = self._hold.read_drawn_kva().real[self.span]
        self._set_kw(self._resting_kw)
        self._engine.admittance()
        return drawn_kw * self._injected_per_drawn() / self.rated_kw.clip(_LEAST_KW)

    def _probe(self, faint_kw: Floats, pf_priority: Bools) -> tuple[Floats, Bools]:
        """The model's own setpoints, and which of them are kvar and not kvar per kW."""
        with self._limits_lifted(
            np.array([self.inject_max_kvar, self.absorb_max_kvar]), pf_priority
        ):
            self._set_kw(faint_kw)
            self._engine.refresh_powers()
            q_kvar, gamma = self.delivered_kvar(), np.array([*map(kvar_per_kw, self._own_pf)])
        self._set_kw(self._resting_kw)
        self._engine.refresh_powers()
        by_pf = _close(q_kvar, faint_kw * gamma, 1e-2, 1e-12)
        return np.where(by_pf, gamma, q_kvar), ~by_pf


def stored_kwh(engine: Engine, at: dict[str, int]) -> dict[str, float]:
    return dict(zip(at, engine.variable("Storage", at.values(), _STORED_KWH).tolist(), strict=True))


def _close(one: Floats, other: Floats, share: float, least: float) -> Bools:
    """`math.isclose` for arrays; NumPy's own adds the two tolerances."""
    return np.abs(one - other) <= np.maximum(share * np.abs([one, other]).max(axis=0), least)


def _battery(engine: Engine, name: str) -> Battery:
    keys = "kVA", "kWRated", "kWhRated", "%Reserve", "%EffCharge", "%EffDischarge", "%IdlingkW"
    kva, rated_kw, capacity_kwh, *percents = map(float, engine.properties(name, *keys))
    reserve, charge, discharge, idling = (percent / 100 for percent in percents)
    battery = Battery(capacity_kwh, reserve * capacity_kwh, charge, discharge, idling * rated_kw)
    curve = engine.properties(name, "EffCurve")[0]
    if curve.lower() in ("", "none"):
        return battery
    x, y = (numbers(engine.command(f"? {quoted(f'XYCurve.{curve}.{c}Array')}")) for c in "XY")
    if len(x) > 1 and x[0] > 0:  # The engine continues the first segment down to no power.
        x, y = [0.0, *x], [max(y[0] - x[0] * (y[1] - y[0]) / (x[1] - x[0]), 1e-3), *y]
    return replace(battery, inverter_curve=(tuple(pu * kva for pu in x), tuple(y)))
