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
from dss_flexbound.opendss.devices.group import OWN, Flexibility, Hold, InverterGroup, forms_grid
from dss_flexbound.opendss.devices.own_setting import NARROWED, OwnSetting, kvar_per_kw
from dss_flexbound.opendss.devices.ratings import Ratings
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.notes import listed, note, note_where
from dss_flexbound.opendss.syntax import Settings

_KIND = "PVSystem"
_PANEL_KW, _EFFICIENCY = 2, 4
"""Numbers of the element's state variables."""
_LEAST_KW = 1e-12
_DIMMING_ROUNDS = 50
_HAIR = 1e-9
"""The share of an error's bound that puts it surely on one side of a cut-out."""
_GOVERNED = "Held at the kvar that the model's inverter control asks for now, because of {}"
_NO_VARS = "No reactive setpoint, because of %PminNoVars, %PminkvarMax or VarFollowInverter"
_THRESHOLDS = "%PminNoVars or %PminkvarMax"
_COMMANDED = "Taken not to rise above the output that the model's InvControl allows now"


class PVSystems(InverterGroup):
    """Each ranges from zero to what the sun gives. Its power is set through the `%Pmpp` limit."""

    kind, driver, only_injects = _KIND, "sun", "PV"
    unfit_note = (
        "Left as in the model, and no resource, because it is grid-forming (ControlMode=GFM)"
    )

    def __init__(self, hold: Hold, positions: dict[str, int], span: slice) -> None:
        super().__init__(hold, positions, span)
        engine, controlled = hold.engine, bool(hold.inverter_controls)
        ratings: Ratings = hold.cache.get(_KIND) or Ratings(engine, positions, self._read)
        self._ratings = hold.cache[_KIND] = ratings
        # Pmpp has a fast setter and %Pmpp has none, but these settings refer to Pmpp itself.
        self._by_text = (ratings.percent_pmpp <= 0) | (ratings.full_vars_kw > 0) | controlled
        self._cap_kw, self._kvar, self._resting_kw, self._asked_kw = np.full(
            (4, len(positions)), OWN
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
        self.rated_kw = np.maximum(ratings.pmpp_kw, limit_kw)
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
        self._pf, self._has_other_pf = np.full_like(self._kvar, np.nan), np.zeros_like(running)
        self._setting = OwnSetting(
            holds_kvar=self._holds_kvar,
            asked=np.where(self._holds_kvar, self._own_kvar, [*map(kvar_per_kw, self._own_pf)]),
            kva=self.kva,
            inject_max_kvar=ratings.inject_max_kvar,
            absorb_max_kvar=ratings.absorb_max_kvar,
            pf_priority=ratings.pf_priority,
            no_vars_kw=ratings.no_vars_kw,
            full_vars_kw=ratings.full_vars_kw,
        )
        self._stretch = self._setting.stretch(self.p_kw, self.q_kvar)

    @classmethod
    def is_unfit(cls, engine: Engine, name: str, governed: bool) -> bool:
        return forms_grid(engine, name)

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
        self._resting_kw = np.where(cut, most_kw, OWN)
        self._cap(self._resting_kw)
        return bool(cut.any())

    def read_output(self) -> None:
        self.curtailed_kw = float(np.maximum(self.p_kw - self._read("kW"), 0.0).sum())
        self.read_powers()

    def read_powers(self) -> None:
        self.p_kw, self.q_kvar = self._read("kW"), self._read("kvar")
        self.p_max_kw = np.maximum(self.p_max_kw, self.p_kw)
        self._stretch = self._setting.stretch(self.p_kw, self.q_kvar)

    def flexibility(self, resources: Resources, takes_part: Bools, options: Options) -> Flexibility:
        """One that keeps its own setting moves only along the straight part of its law."""
        p_kw, names, hold = self.p_kw, self.names, self._hold
        on_standard = self._on_standard(options)
        own = (~takes_part | (options.setpoints == "model")) & ~on_standard
        curves, causes = self._own_curves(options)
        has_var = np.array([k in curves and bool(curves[k].volt_var) for k in range(len(names))])
        by_curve, governed = own & has_var, np.array([*map(bool, causes)])
        keeps, stretch = own & ~governed & ~by_curve, self._stretch
        setpoints = np.where(by_curve, 0.0, np.where(governed, self.q_kvar, stretch.setpoints))
        inverters = self._inverters(options, own, stretch.is_q | governed, setpoints)
        # A setpoint replaces the model's volt-var curve, but not its volt-watt curve.
        without_watt = on_standard & (options.volt_watt == "off")
        kept = {
            self.span.start + k: each if own[k] else OwnCurves(volt_watt=each.volt_watt)
            for k, each in curves.items()
            if not without_watt[k]
        }
        modes = np.where(by_curve, "invcontrol", np.array(inverters.modes, str)).tolist()
        inverters = replace(
            inverters, modes=tuple(modes), own_curves=tuple(kept.items()), keeps_setting=keeps
        )

        low, high = resources.p_min_kw, resources.p_max_kw
        low_kw = np.where(keeps, stretch.low_kw, self._ratings.full_vars_kw * (setpoints != 0))
        high_kw = np.where(keeps, stretch.high_kw, np.sqrt((self.kva**2 - setpoints**2).clip(0)))
        # A dispatch and less sun together must not pass the bend either.
        least_kw = np.clip(low_kw + (low_kw > 0) * self._bound_kw(options), low, p_kw)
        most_kw = np.clip(high_kw, p_kw, high)
        p_min_kw, p_max_kw = np.where(own, [least_kw, most_kw], [low, high])
        resources = replace(resources, p_min_kw=p_min_kw, p_max_kw=p_max_kw)
        notes = [
            *(
                each
                for cause in filter(None, dict.fromkeys(causes))
                for each in note_where(
                    _GOVERNED.format(cause), names, own & np.isin(causes, cause), "held"
                )
            ),
            *note_where(NARROWED, names, (p_max_kw < high) | (p_min_kw > low), "device_limits"),
        ]
        if not own.all():
            if (~own & (governed | has_var)).any():
                notes += note("Overridden by the setpoints", hold.inverter_controls, "setpoints")
            notes += note_where(_NO_VARS, names, self._no_vars)
        notes += note_where(_COMMANDED, names, self._by_sun, "held")
        self._refuse_standard(on_standard & (self._ratings.full_vars_kw > 0), _THRESHOLDS)
        if not options.is_uncertain:
            return Flexibility(resources, inverters, notes)
        # The inverters keep to setpoints that they can hold under any sun.
        sun = self._extremes(
            inverters, np.where(own, [low_kw, high_kw], [0 * p_kw, self.kva]), options
        )
        mute = self._ratings.vars_need_inverter & sun.is_step.any(axis=0)
        self._refuse_standard(on_standard & mute, "VarFollowInverter under this sun_uncertainty")
        inverters = replace(
            inverters,
            sun_error_kw=np.maximum(sun.effect_kva.real.max(axis=0), 0.0),
            inject_max_kvar=inverters.inject_max_kvar * ~mute,
            absorb_max_kvar=inverters.absorb_max_kvar * ~mute,
        )
        return Flexibility(resources, inverters, notes, sun, np.array([p_kw + np.inf, p_kw]))

    def move(self, dp_kw: Floats, error_kw: Floats, *, own_settings: Bools | bool) -> Floats:
        """An error is more or less sun. The powers that come back are before the kVA limit."""
        p_kw = np.clip(self.p_kw + dp_kw, 0.0, self._reach_kw)
        self._stopped = np.zeros_like(self._running)
        if np.any(error_kw):
            edge_kw = self._switching_error_kw()
            lit = (self._panel_kw > 0) & (error_kw >= edge_kw)
            self._stopped = self._running & ~lit & (error_kw < 0)
            # A power factor's kvar follows the power before the kVA limit.
            alone = own_settings & (dp_kw == 0)
            base_kw = np.where(alone, self._asked_by_sun_kw(error_kw), p_kw + error_kw)
            started_kw = np.minimum(self._panel_kw + error_kw, self._curtailed_to_kw)
            unlimited_kw = np.where(self._running, base_kw, started_kw)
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

    def set_reactive(self, q_kvar: Floats | float = OWN, pf: Floats | float = np.nan) -> None:
        kvar = np.where(self._silent & ~self._started, OWN, np.where(np.isnan(pf), q_kvar, np.nan))
        # An inverter is stopped by its cap, because less sun would leave it off for good.
        by_pf = np.isnan(kvar) | ((kvar == OWN) & ~self._holds_kvar)
        kvar = np.where(self._stopped & (self._ratings.vars_need_inverter | by_pf), 0.0, kvar)
        pf, own = np.where(np.isnan(kvar), pf, np.nan), kvar == OWN
        changed = (kvar != self._kvar) & (pf != self._pf)
        as_pf = by_pf & ~self._stopped
        # One that holds kvar has a pf too, which is put back first.
        self._write(changed & own & ~as_pf & self._has_other_pf, pf=self._own_pf)
        self._has_other_pf = (self._has_other_pf & ~own) | ~np.isnan(pf)
        self._write(changed & ~as_pf, kvar=np.where(own, self._own_kvar, kvar))
        self._write(changed & as_pf, pf=np.where(own, self._own_pf, pf))
        self._kvar, self._pf = kvar, pf

    def forget_kvar(self) -> None:
        self._engine.expect_edits()
        self._kvar = self._pf = np.full_like(self._kvar, np.nan)

    def delivered_kvar(self) -> Floats:
        return self._read("kvar")

    def restore(self) -> None:
        self._stopped[:] = False
        self._cap(np.full_like(self.p_kw, OWN))
        self.set_reactive()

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

    def _bound_kw(self, options: Options) -> Floats:
        return options.sun_uncertainty * self._available_kw()

    def _by_less_sun(self) -> Floats:
        """The fall in the power asked of an inverter on its own setting, per kW of error.

        On the kVA's circle, less sun first leads back along it, and a full error still takes its
        whole size off the output.
        """
        bound_kw = self._bound_kw(self._hold.options)
        return 1 + self._on_circle_kw() / np.where(bound_kw > 0, bound_kw, np.inf)

    def _on_circle_kw(self) -> Floats:
        """What the sun offers beyond the output, where that bends the inverter's own law."""
        offered_kw = np.minimum(self._unheld_kw, self._resting_kw)
        return self._stretch.is_point * (offered_kw - self.p_kw).clip(0)

    def _asked_by_sun_kw(self, error_kw: Floats) -> Floats:
        """Of an inverter that is left alone, before its kVA cuts that."""
        more_kw = np.maximum(self.p_kw, self._unheld_kw) + error_kw
        less_kw = self.p_kw + self._on_circle_kw() + error_kw * self._by_less_sun()
        return np.where(error_kw > 0, more_kw, less_kw)

    def _extremes(self, inverters: Inverters, straight_kw: Floats, options: Options) -> Extremes:
        """More and less sun as far as the output follows it, and then each point beyond that at
        which OpenDSS's law turns. `straight_kw` are the lowest and highest such output.
        """
        p_kw, budget = self.p_kw, options.uncertainty_budget
        most_cost = 1.0 if budget is None else min(budget, 1.0)
        bound_kw, edge_kw = self._bound_kw(options), self._switching_error_kw()
        hair_kw, running = _HAIR * bound_kw, edge_kw <= 0
        keeps = np.asarray(inverters.keeps_setting)
        setpoints = np.nan_to_num(np.asarray(inverters.fixed_setpoints))
        setpoints = setpoints * ~self._on_standard(options)

        # More sun changes nothing for a PV system that is curtailed.
        is_capped = self._by_sun & (self._curtailed_to_kw < self._sun_kw)
        is_capped &= self.p_kw <= self._curtailed_to_kw * 1.001  # Watt-var ignores %Pmpp.
        most_kw = most_cost * bound_kw * ((p_kw >= self.p_max_kw * (1 - 1e-9)) & ~is_capped)
        more_kw = running * np.clip(np.minimum(self._most_kw, straight_kw[1]) - p_kw, 0.0, most_kw)
        lit_kw = running * np.clip(np.minimum(p_kw, -edge_kw - hair_kw), 0.0, bound_kw)
        less_kw = np.minimum(lit_kw, (p_kw - straight_kw[0]).clip(0))
        switches = np.abs(edge_kw) + hair_kw < most_cost * bound_kw
        switch_kw = switches * (edge_kw + np.where(running, -hair_kw, hair_kw))
        has_vars = np.where(keeps, self._setting.asked, setpoints) != 0
        goes_on = np.where(running, (more_kw < most_kw) & has_vars, switches)
        ends_kw = (less_kw < lit_kw) * -np.minimum(lit_kw, most_cost * bound_kw), goes_on * most_kw
        bends_kw = self._bends_kw(*ends_kw, -less_kw, np.where(running, more_kw, switch_kw)) * keeps
        error_kw = np.array([more_kw, -less_kw, switch_kw, ends_kw[1], ends_kw[0], *bends_kw])

        extremes, still_kw = Extremes.linear(error_kw, bound_kw), np.zeros_like(p_kw)
        extremes.is_step[2:] = (error_kw[2:] != 0) & switches & ~running
        extremes.is_step[2] = switches
        is_pf = np.array(inverters.modes, dtype=str) == "pf"
        # The engine is asked what the others do, without a power flow.
        for k in 2 + np.flatnonzero(error_kw[2:].any(axis=1)):
            self.move(still_kw, error_kw[k], own_settings=keeps)
            self.set_reactive(np.where(keeps, OWN, setpoints))
            self._engine.refresh_powers()
            kw = self._read("kW")
            beyond_kvar = self._read("kvar") - setpoints * np.where(is_pf, kw, 1.0)
            extremes.effect_kva[k] = (kw - p_kw + 1j * beyond_kvar) * (error_kw[k] != 0)
            self.move(still_kw, still_kw, own_settings=True)
            self.set_reactive()
        return extremes

    def _bends_kw(self, low_kw: Floats, high_kw: Floats, *straight_kw: Floats) -> Floats:
        """(bend, inverter): the errors between these two at which an inverter's own law turns.

        Those within the `straight_kw` errors are 0. The kVA's circle gets a point at its middle.
        """
        corners_kw = self._setting.corners_kw()
        above_kw = corners_kw - np.maximum(self.p_kw, self._unheld_kw)
        below_kw = (corners_kw - self.p_kw - self._on_circle_kw()) / self._by_less_sun()
        error_kw = np.where(above_kw > 0, above_kw, below_kw.clip(max=0))
        circle_kw = error_kw[-3:-1].min(axis=0).clip(low_kw, high_kw)
        halves_kw = (circle_kw + high_kw) / 2, circle_kw.clip(max=0) / 2
        error_kw = np.vstack([error_kw, np.multiply(halves_kw, circle_kw < high_kw)])
        slack_kw = 1e-9 * self.kva
        beyond = (error_kw < straight_kw[0] - slack_kw) | (error_kw > straight_kw[1] + slack_kw)
        error_kw *= beyond & (low_kw < error_kw) & (error_kw < high_kw)
        return np.take_along_axis(error_kw, np.argsort(error_kw == 0, axis=0, kind="stable"), 0)

    def _cap(self, cap_kw: Floats) -> None:
        ratings = self._ratings
        changed = (cap_kw != self._cap_kw) & (ratings.pmpp_kw > 0)
        fast = changed & ~self._by_text
        # A cap above the sun stands for more sun. Twice as much covers any loss of efficiency.
        brighter = (cap_kw != OWN) & (cap_kw > self._sun_kw * (1 + 1e-9))
        irradiance = ratings.irradiance.copy()
        irradiance[brighter] *= 2 * cap_kw[brighter] / self._sun_kw[brighter]
        started = ~self._running & (cap_kw != OWN) & (cap_kw > 0) & (self._panel_kw > 0)
        irradiance[started] *= 2 * (cap_kw + ratings.cut_in_kw)[started] / self._panel_kw[started]
        if (darkened := self._started & ~started).any():  # It would run on, down to its cut-out.
            self._write(darkened, Irradiance=np.zeros_like(irradiance))
            self._engine.refresh_powers()
        self._started = started
        if (relit := changed & self._by_text & (irradiance != self._irradiance)).any():
            self._write(relit, Irradiance=irradiance)
        self._irradiance = irradiance
        # Pmpp·%Pmpp becomes the cap while Pmpp·irradiance, and so efficiency and cut-out, stay.
        scale, capped = np.ones_like(cap_kw), fast & (cap_kw != OWN)
        scale[capped] = np.maximum(cap_kw[capped], _LEAST_KW) / self._limit_kw[capped]
        self._write(fast, Pmpp=ratings.pmpp_kw * scale, Irradiance=irradiance / scale)
        for i in np.flatnonzero(changed & self._by_text):
            own = cap_kw[i] == OWN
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
        self._cap(np.full_like(self.p_kw, OWN))
        self._engine.refresh_powers()
        return ignored

    def _dim(self, chosen: Ints, cap_kw: Floats) -> None:
        """Reach the caps with less sun, iterating because efficiency depends on the output."""
        engine, ratings, at = self._engine, self._ratings, self._at[chosen]
        own = cap_kw == OWN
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
        limits_kvar = np.array([ratings.inject_max_kvar, ratings.absorb_max_kvar])
        unsure |= (ratings.full_vars_kw > 0) | (limits_kvar.min(axis=0) == 0)
        asked_kvar, faint_kw = self.q_kvar, 1e-6 * ratings.kva
        if unsure.any():
            thresholds = [
                (self.names[i], name, engine.properties(self.names[i], name)[0])
                for i in np.flatnonzero(ratings.full_vars_kw)
                for name in ("%PminNoVars", "%PminkvarMax")
            ]
            for element, name, _ in thresholds:
                engine.edit(element, name, 0)
            with self._limits_lifted(limits_kvar, ratings.pf_priority):
                self._cap(np.where(unsure, faint_kw, OWN))
                engine.refresh_powers()
                asked_kvar = self._read("kvar")
            for threshold in thresholds:
                engine.edit(*threshold)
            self._cap(np.full_like(self.p_kw, OWN))
            engine.refresh_powers()
        holds_kvar = np.abs(asked_kvar) > 100 * faint_kw
        # A power factor without its kvar is either overruled by `kvar=0`, or idle in the dark.
        for i in np.flatnonzero((asked_kvar == 0) & (np.abs(self._own_pf) != 1)):
            holds_kvar[i] = self.p_kw[i] > 0 or engine.holds_zero_kvar(self._at[i], self.names[i])
        return asked_kvar, holds_kvar
