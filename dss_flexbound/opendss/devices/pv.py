"""PV systems: their range, their own settings, errors in the sun, and how to set their power."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dss_flexbound.core.arrays import Bools, Floats, Ints
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.curves import OwnCurves
from dss_flexbound.core.model.resources import Inverters, Resources
from dss_flexbound.core.model.uncertainty import Extremes
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.devices.group import (
    Flexibility,
    Hold,
    InverterGroup,
    kvar_per_kw,
    most_kw_as_set,
)
from dss_flexbound.opendss.devices.ratings import Ratings
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.notes import listed, note, note_where
from dss_flexbound.opendss.syntax import Settings

_KIND = "PVSystem"
_PANEL_KW, _EFFICIENCY = 2, 4
"""Numbers of the element's state variables."""
_LEAST_KW = 1e-12
_DIMMING_ROUNDS = 50
_OWN = np.inf
"""In place of a written value: the model's own setting."""
_HAIR = 1e-9
"""The share of an error's bound that puts it surely on one side of a cut-out."""
_GOVERNED = "Held at the kvar that the model's inverter control asks for now, because of {}"
_CUT_BACK = "Held at the kvar or power factor that the element's limits leave of its setting now"
_NARROWED = "Kept to the active power at which the element can hold its own setting"
_NO_VARS = "No reactive setpoint, because of %PminNoVars, %PminkvarMax or VarFollowInverter"
_THRESHOLDS = "%PminNoVars or %PminkvarMax"
_COMMANDED = "Taken not to rise above the output that the model's InvControl allows now"


class PVSystems(InverterGroup):
    """Each ranges from zero to what the sun gives. Its power is set through the `%Pmpp` limit."""

    kind, driver, only_injects = _KIND, "sun", "PV"

    def __init__(self, hold: Hold, positions: dict[str, int], span: slice) -> None:
        super().__init__(hold, positions, span)
        engine, controlled = hold.engine, bool(hold.inverter_controls)
        ratings: Ratings = hold.cache.get(_KIND) or Ratings(engine, positions, self._read)
        self._ratings = hold.cache[_KIND] = ratings
        # Pmpp has a fast setter and %Pmpp has none, but these settings refer to Pmpp itself.
        self._by_text = (ratings.percent_pmpp <= 0) | (ratings.full_vars_kw > 0) | controlled
        self._cap_kw, self._kvar, self._resting_kw, self._asked_kw = np.full(
            (4, len(positions)), _OWN
        )
        self._stopped = np.zeros(len(positions), dtype=bool)
        self.p_kw, self.q_kvar = self._read("kW"), self._read("kvar")
        self._irradiance = ratings.irradiance
        self._own_pf = self._read("pf")

        panel_kw = engine.variable(_KIND, self._at, _PANEL_KW)
        running = (self.p_kw > 0) | (panel_kw >= ratings.cut_in_kw)
        sun_kw = running * panel_kw * engine.variable(_KIND, self._at, _EFFICIENCY)
        self._panel_kw, self._running = panel_kw, running
        self._sun_kw = np.where(sun_kw > 0, sun_kw, np.inf)
        self._most_kw, self._started = np.full_like(sun_kw, np.inf), np.zeros_like(running)
        self._limit_kw = limit_kw = ratings.pmpp_kw * ratings.percent_pmpp / 100
        self._curtailed_to_kw = np.where(ratings.percent_pmpp < 100, limit_kw, np.inf)
        self._unheld_kw = np.minimum(sun_kw, limit_kw)
        self._reach_kw = np.maximum(np.minimum(sun_kw, ratings.kva), self.p_kw)
        self.p_max_kw = np.where(limit_kw < sun_kw, self._reach_kw, self.p_kw)
        self._silent = ratings.vars_need_inverter & ~running
        self._no_vars = (ratings.full_vars_kw > 0) | self._silent
        """Where reactive power is not to be had over the whole active range."""
        self.kva, self.p_min_kw = ratings.kva, np.zeros(len(positions))
        self.inject_max_kvar = ratings.inject_max_kvar * ~self._no_vars
        self.absorb_max_kvar = ratings.absorb_max_kvar * ~self._no_vars
        self._by_sun = np.zeros(len(positions), dtype=bool)
        """Where a control of the model sets the active power, and `%Pmpp` does not."""
        if controlled:
            self._by_sun = self._ignore_caps()
            self.p_max_kw[self._by_sun] = self._reach_kw[self._by_sun] = self.p_kw[self._by_sun]
        self.any_commanded = bool(self._by_sun.any())
        self._own_kvar, self._holds_kvar = self._probe()

    @classmethod
    def exporter(cls, engine: Engine) -> Callable[[str], Settings]:
        """`move` curtails by trading Pmpp against irradiance, but a reader expects `%Pmpp`."""
        at = engine.elements(_KIND)
        own_kw = dict(zip(at, engine.read(_KIND, at.values(), "Pmpp"), strict=True))

        def settings(name: str) -> Settings:
            percent, cut_out = map(float, engine.properties(name, "%Pmpp", "%CutOut"))
            kw, sun = (engine.read(_KIND, [at[name]], each)[0] for each in ("Pmpp", "Irradiance"))
            scale = kw / own_kw[name] if own_kw[name] else 1.0
            percent = round(percent * scale, 9)
            return {"%Pmpp": percent, "irradiance": sun * scale, "%CutOut": cut_out}

        return settings

    def prepare(self) -> bool:
        """Keep the reactive reserve's share of each kVA free, which may curtail the output."""
        if not (reserve := self._hold.options.reactive_reserve):
            return False
        share = reserve * self._hold.takes_part[self.span]
        most_kw = self.kva * np.sqrt(1 - share**2)
        self.p_max_kw = np.minimum(self.p_max_kw, most_kw)
        self._most_kw = np.where(share > 0, most_kw, np.inf)
        cut = self.p_kw > most_kw * (1 + 1e-12)
        self._resting_kw = np.where(cut, most_kw, _OWN)
        self._cap(self._resting_kw)
        return bool(cut.any())

    def read_output(self) -> None:
        self.curtailed_kw = float(np.maximum(self.p_kw - self._read("kW"), 0.0).sum())
        self.read_powers()

    def read_powers(self) -> None:
        self.p_kw, self.q_kvar = self._read("kW"), self._read("kvar")
        self.p_max_kw = np.maximum(self.p_max_kw, self.p_kw)

    def flexibility(self, resources: Resources, takes_part: Bools, options: Options) -> Flexibility:
        """One that keeps its own setting moves only over the range in which it can hold that."""
        p_kw, names, hold = self.p_kw, self.names, self._hold
        on_standard = self._on_standard(options)
        own = (~takes_part | (options.setpoints == "model")) & ~on_standard
        curves, causes = self._own_curves(options)
        has_var = np.array([k in curves and bool(curves[k].volt_var) for k in range(len(names))])
        by_curve, governed = own & has_var, np.array([*map(bool, causes)])
        is_q = self._holds_kvar | governed
        asked = np.where(self._holds_kvar, self._own_kvar, [*map(kvar_per_kw, self._own_pf)])
        gamma = np.divide(self.q_kvar, p_kw, out=asked.copy(), where=p_kw > 0)
        delivered = np.where(is_q, self.q_kvar, gamma)
        as_asked = np.isclose(delivered, asked, rtol=1e-9, atol=1e-12) & ~governed
        setpoints = np.where(as_asked, asked, delivered)
        setpoints = np.where(by_curve, 0.0, setpoints)
        inverters = self._inverters(options, own, is_q, setpoints)
        # A setpoint replaces the model's volt-var curve, but not its volt-watt curve.
        without_watt = on_standard & (options.volt_watt == "off")
        kept = {
            self.span.start + k: each if own[k] else OwnCurves(volt_watt=each.volt_watt)
            for k, each in curves.items()
            if not without_watt[k]
        }
        modes = np.where(by_curve, "invcontrol", np.array(inverters.modes, str)).tolist()
        inverters = replace(inverters, modes=tuple(modes), own_curves=tuple(kept.items()))

        low, high = resources.p_min_kw, resources.p_max_kw
        least_kw = np.clip(self._ratings.full_vars_kw * (setpoints != 0), low, p_kw)
        most_kw = np.clip(self._most_kw_as_set(setpoints, is_q), p_kw, high)
        p_min_kw, p_max_kw = np.where(own, [least_kw, most_kw], [low, high])
        resources = replace(resources, p_min_kw=p_min_kw, p_max_kw=p_max_kw)
        notes = [
            *(
                each
                for cause in filter(None, dict.fromkeys(causes))
                for each in note_where(_GOVERNED.format(cause), names, own & np.isin(causes, cause))
            ),
            *note_where(_CUT_BACK, names, own & ~as_asked & ~governed & ~by_curve),
            *note_where(_NARROWED, names, own & ((most_kw < high) | (least_kw > low))),
        ]
        if not own.all():
            if (~own & (governed | has_var)).any():
                notes += note("Overridden by the setpoints", hold.inverter_controls)
            notes += note_where(_NO_VARS, names, self._no_vars)
        notes += note_where(_COMMANDED, names, self._by_sun)
        self._refuse_standard(on_standard & (self._ratings.full_vars_kw > 0), _THRESHOLDS)
        if not options.is_uncertain:
            return Flexibility(resources, inverters, notes)
        # The inverters keep to setpoints that they can hold under any sun.
        sun = self._extremes(inverters, options)
        mute = self._ratings.vars_need_inverter & sun.is_step.any(axis=0)
        self._refuse_standard(on_standard & mute, "VarFollowInverter under this sun_uncertainty")
        inverters = replace(
            inverters,
            sun_error_kw=np.maximum(sun.effect_kva.real.max(axis=0), 0.0),
            inject_max_kvar=self.inject_max_kvar * ~mute,
            absorb_max_kvar=self.absorb_max_kvar * ~mute,
        )
        return Flexibility(resources, inverters, notes, sun, np.array([p_kw + np.inf, p_kw]))

    def move(self, dp_kw: Floats, error_kw: Floats, *, own_settings: bool) -> Floats:
        """An error is more or less sun. The powers that come back are before the kVA limit."""
        p_kw = np.clip(self.p_kw + dp_kw, 0.0, self._reach_kw)
        self._stopped = np.zeros_like(self._running)
        if np.any(error_kw):
            edge_kw = self._switching_error_kw()
            lit = (self._panel_kw > 0) & (error_kw >= edge_kw)
            self._stopped = self._running & ~lit & (error_kw < 0)
            # A power factor's kvar follows the power before the kVA limit.
            unheld = own_settings & (dp_kw == 0) & (error_kw > 0)
            base_kw = np.maximum(p_kw, self._unheld_kw * unheld)
            started_kw = np.minimum(self._panel_kw + error_kw, self._curtailed_to_kw)
            unlimited_kw = np.where(self._running, base_kw + error_kw, started_kw)
            erring_kw = lit * np.clip(unlimited_kw, 0.0, np.maximum(self._most_kw, p_kw))
            p_kw = np.where(error_kw == 0, p_kw, erring_kw)
        self.any_stopped = bool(self._stopped.any())
        # Output that the model's own kvar holds down would rise under other setpoints.
        steady = own_settings | (self.p_kw >= self._unheld_kw * (1 - 1e-12))
        self._asked_kw = np.where((dp_kw == 0) & (error_kw == 0) & steady, self._resting_kw, p_kw)
        self._cap(self._asked_kw)
        return p_kw

    def hold_down(self, p_kw: Floats) -> None:
        self._cap(np.where(np.isnan(p_kw), self._asked_kw, p_kw))

    def rest_at(self, p_kw: Floats) -> None:
        self._resting_kw = np.where(np.isnan(p_kw), self._resting_kw, p_kw)
        self._cap(self._resting_kw)

    def set_kvar(self, q_kvar: Floats | None) -> None:
        wanted = np.where(self._silent & ~self._started, _OWN, _OWN if q_kvar is None else q_kvar)
        # An inverter is stopped by its cap, because less sun would leave it off for good.
        wanted = np.where(self._stopped & self._ratings.vars_need_inverter, 0.0, wanted)
        changed, own = wanted != self._kvar, wanted == _OWN
        as_pf = changed & own & ~self._holds_kvar
        self._write(changed & ~as_pf, kvar=np.where(own, self._own_kvar, wanted))
        self._write(as_pf, pf=self._own_pf)
        self._kvar = wanted

    def forget_kvar(self) -> None:
        self._engine.expect_edits()
        self._kvar = np.full_like(self._kvar, np.nan)

    def delivered_kvar(self) -> Floats:
        return self._read("kvar")

    def restore(self) -> None:
        self._stopped[:] = False
        self._cap(np.full_like(self.p_kw, _OWN))
        self.set_kvar(None)

    def _refuse_standard(self, unfit: Bools, cause: str) -> None:
        if names := [self.names[k] for k in np.flatnonzero(unfit)]:
            raise InputError(
                f"A standard's curve needs reactive power at any output, and {listed(names)} may "
                f"have none, because of {cause}. Give another mode there in a resource table."
            )

    def _own_curves(self, options: Options) -> tuple[dict[int, OwnCurves], list[str]]:
        """Those that can be followed, by position; and for each inverter, why its cannot."""
        curves, causes = {}, [""] * len(self.names)
        for k, each in enumerate(map(self._hold.own_curves.get, self.names)):
            if isinstance(each, str):
                causes[k] = each
            elif each and (options.method != "fast" or options.linear):
                causes[k] = "the linear model"
            elif each and each.volt_var and self._ratings.full_vars_kw[k] > 0:
                causes[k] = _THRESHOLDS
            elif each and not self._silent[k]:
                curves[k] = each
        return curves, causes

    def _available_kw(self) -> Floats:
        """What an error in the sun is a share of. A stopped inverter counts as if it ran."""
        return np.where(self._running, self.p_max_kw, self._panel_kw)

    def _switching_error_kw(self) -> Floats:
        """The error in the sun that just stops a running inverter, or starts a stopped one."""
        cut_out_kw = self._ratings.percent_cut_out * self.kva / 100
        edge_kw = np.where(self._running, cut_out_kw, self._ratings.cut_in_kw)
        return self._available_kw() * (edge_kw / np.maximum(self._panel_kw, _LEAST_KW) - 1)

    def _most_kw_as_set(self, setpoints: Floats, is_q: Bools) -> Floats:
        ratings = self._ratings
        limit_kvar = np.where(setpoints > 0, ratings.inject_max_kvar, ratings.absorb_max_kvar)
        return most_kw_as_set(setpoints, is_q, self.kva, limit_kvar)

    def _extremes(self, inverters: Inverters, options: Options) -> Extremes:
        """More sun up to the kVA, less sun down to the cut-out, the switching point, full sun."""
        p_kw, budget = self.p_kw, options.uncertainty_budget
        most_cost = 1.0 if budget is None else min(budget, 1.0)
        bound_kw = options.sun_uncertainty * self._available_kw()
        edge_kw = self._switching_error_kw()
        hair_kw, running = _HAIR * bound_kw, edge_kw <= 0
        setpoints = np.nan_to_num(np.asarray(inverters.fixed_setpoints))
        setpoints = setpoints * ~self._on_standard(options)
        is_pf = np.array(inverters.modes, dtype=str) == "pf"
        full_kw = np.minimum(self._most_kw, self._most_kw_as_set(setpoints, ~is_pf))

        # More sun changes nothing for a PV system that is curtailed.
        most_kw = most_cost * bound_kw * (p_kw >= self.p_max_kw * (1 - 1e-9))
        more_kw = running * np.clip(full_kw - p_kw, 0.0, most_kw)
        less_kw = running * np.clip(np.minimum(p_kw, -edge_kw - hair_kw), 0.0, bound_kw)
        switches = np.abs(edge_kw) + hair_kw < most_cost * bound_kw
        switch_kw = switches * (edge_kw + np.where(running, -hair_kw, hair_kw))
        goes_on = np.where(running, (more_kw < most_kw) & (setpoints != 0), switches)
        error_kw = np.array([more_kw, -less_kw, switch_kw, goes_on * most_kw])

        extremes, still_kw = Extremes.linear(error_kw, bound_kw), np.zeros_like(p_kw)
        extremes.is_step[2:] = switches, switches & ~running
        for k in (2, 3):  # The engine is asked what these two do, without a power flow.
            if error_kw[k].any():
                asked_kw = self.move(still_kw, error_kw[k], own_settings=False)
                self.set_kvar(setpoints * np.where(is_pf, asked_kw, 1.0))
                self._engine.refresh_powers()
                kw = self._read("kW")
                beyond_kvar = self._read("kvar") - setpoints * np.where(is_pf, kw, 1.0)
                extremes.effect_kva[k] = (kw - p_kw + 1j * beyond_kvar) * (error_kw[k] != 0)
                self.move(still_kw, still_kw, own_settings=True)
                self.set_kvar(None)
        return extremes

    def _cap(self, cap_kw: Floats) -> None:
        ratings = self._ratings
        changed = (cap_kw != self._cap_kw) & (ratings.pmpp_kw > 0)
        fast = changed & ~self._by_text
        # A cap above the sun stands for more sun. Twice as much covers any loss of efficiency.
        brighter = (cap_kw != _OWN) & (cap_kw > self._sun_kw * (1 + 1e-9))
        irradiance = ratings.irradiance.copy()
        irradiance[brighter] *= 2 * cap_kw[brighter] / self._sun_kw[brighter]
        started = ~self._running & (cap_kw != _OWN) & (cap_kw > 0) & (self._panel_kw > 0)
        irradiance[started] *= 2 * (cap_kw + ratings.cut_in_kw)[started] / self._panel_kw[started]
        if (darkened := self._started & ~started).any():  # It would run on, down to its cut-out.
            self._write(darkened, Irradiance=np.zeros_like(irradiance))
            self._engine.refresh_powers()
        self._started = started
        if (relit := changed & self._by_text & (irradiance != self._irradiance)).any():
            self._write(relit, Irradiance=irradiance)
        self._irradiance = irradiance
        # Pmpp·%Pmpp becomes the cap while Pmpp·irradiance, and so efficiency and cut-out, stay.
        scale, capped = np.ones_like(cap_kw), fast & (cap_kw != _OWN)
        scale[capped] = np.maximum(cap_kw[capped], _LEAST_KW) / self._limit_kw[capped]
        self._write(fast, Pmpp=ratings.pmpp_kw * scale, Irradiance=irradiance / scale)
        for i in np.flatnonzero(changed & self._by_text):
            own = cap_kw[i] == _OWN
            percent = ratings.percent_pmpp[i] if own else 100 * cap_kw[i] / ratings.pmpp_kw[i]
            self._engine.edit(self.names[i], "%Pmpp", percent)
        if (dimmed := changed & self._by_sun).any():
            self._dim(np.flatnonzero(dimmed), cap_kw[dimmed])
        self._cap_kw = cap_kw

    def _ignore_caps(self) -> Bools:
        """Once a volt-watt or watt-var control has acted on a PV system, `%Pmpp` does nothing."""
        self._cap(np.zeros_like(self.p_kw))
        self._engine.refresh_powers()
        ignored = self._read("kW") > 0
        self._cap(np.full_like(self.p_kw, _OWN))
        self._engine.refresh_powers()
        return ignored

    def _dim(self, chosen: Ints, cap_kw: Floats) -> None:
        """Reach the caps with less sun, iterating because efficiency depends on the output."""
        engine, ratings, at = self._engine, self._ratings, self._at[chosen]
        own = cap_kw == _OWN
        for i, is_own in zip(chosen, own, strict=True):
            engine.edit(self.names[i], "%CutOut", ratings.percent_cut_out[i] if is_own else 0)
        full = self._irradiance[chosen]
        irradiance, cap_kw = full, np.maximum(cap_kw, _LEAST_KW)
        for _ in range(_DIMMING_ROUNDS):
            engine.write(_KIND, at, Irradiance=irradiance)
            engine.refresh_powers()
            sun_kw = engine.variable(_KIND, at, _PANEL_KW) * engine.variable(_KIND, at, _EFFICIENCY)
            previous = irradiance
            irradiance = np.minimum(irradiance * cap_kw / np.maximum(sun_kw, _LEAST_KW / 2), full)
            if np.allclose(irradiance, previous, rtol=1e-10, atol=0):
                break

    def _probe(self) -> tuple[Floats, Bools]:
        """The kvar that each inverter is asked for, and whether that or its power factor rules.

        The engine tells neither, so see what becomes of q when p all but vanishes.
        """
        engine, ratings = self._engine, self._ratings
        unsure = (self.q_kvar != 0) | (self.p_kw >= ratings.kva * (1 - 1e-12))
        unsure |= ratings.full_vars_kw > 0
        asked_kvar, faint_kw = self.q_kvar, 1e-6 * ratings.kva
        if unsure.any():
            thresholds = [
                (self.names[i], name, engine.properties(self.names[i], name)[0])
                for i in np.flatnonzero(ratings.full_vars_kw)
                for name in ("%PminNoVars", "%PminkvarMax")
            ]
            for element, name, _ in thresholds:
                engine.edit(element, name, 0)
            self._cap(np.where(unsure, faint_kw, _OWN))
            engine.refresh_powers()
            asked_kvar = self._read("kvar")
            for threshold in thresholds:
                engine.edit(*threshold)
            self._cap(np.full_like(self.p_kw, _OWN))
            engine.refresh_powers()
        holds_kvar = np.abs(asked_kvar) > 100 * faint_kw
        # A power factor without its kvar is either overruled by `kvar=0`, or idle in the dark.
        for i in np.flatnonzero((asked_kvar == 0) & (np.abs(self._own_pf) != 1)):
            holds_kvar[i] = self.p_kw[i] > 0 or engine.holds_zero_kvar(self._at[i], self.names[i])
        return asked_kvar, holds_kvar
