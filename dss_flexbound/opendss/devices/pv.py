"""What PV systems can do at the operating point; moving them away from it, and back."""

import numpy as np

from dss_flexbound.core.arrays import Bools, Complexes, Floats, Ints
from dss_flexbound.opendss.devices.element import Device
from dss_flexbound.opendss.devices.ratings import Ratings, kvar_per_kw
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.network.layout import positions

_KIND = "PVSystem"
_PANEL_KW, _EFFICIENCY = 2, 4
"""Numbers of the element's state variables."""
_LEAST_KW = 1e-12
_DIMMING_ROUNDS = 50
_OWN = np.inf
"""In place of a written value: the model's own setting."""


class Panels:
    """The PV systems during one hold. Active power is set through the `%Pmpp` limit."""

    def __init__(
        self, engine: Engine, devices: list[Device], ratings: Ratings, *, controlled: bool
    ) -> None:
        """`controlled` says that the model has inverter controls of its own."""
        self._engine, self._ratings, self._at = engine, ratings, positions(devices)
        self._names = [device.name for device in devices]
        # Pmpp has a fast setter and %Pmpp has none, but these settings refer to Pmpp itself.
        self._by_text = (ratings.percent_pmpp <= 0) | ratings.vars_need_power | controlled
        self._cap_kw, self._kvar, self._resting_kw = np.full((3, len(devices)), _OWN)
        self._stopped = np.zeros(len(devices), dtype=bool)
        self.p_kw, self.q_kvar = self._read("kW"), self._read("kvar")
        self._irradiance = ratings.irradiance
        self._own_pf = self._read("pf")

        panel_kw = engine.variable(_KIND, self._at, _PANEL_KW)
        running = (self.p_kw > 0) | (panel_kw >= ratings.cut_in_kw)
        sun_kw = running * panel_kw * engine.variable(_KIND, self._at, _EFFICIENCY)
        self._panel_kw, self._running = panel_kw, running
        self._sun_kw = np.where(sun_kw > 0, sun_kw, np.inf)
        self._most_kw, self._started = np.full_like(sun_kw, np.inf), np.zeros_like(running)
        limit_kw = ratings.pmpp_kw * ratings.percent_pmpp / 100
        self._curtailed_to_kw = np.where(ratings.percent_pmpp < 100, limit_kw, np.inf)
        self._unheld_kw = np.minimum(sun_kw, limit_kw)
        self._reach_kw = np.maximum(np.minimum(sun_kw, ratings.kva), self.p_kw)
        self.p_max_kw = np.where(limit_kw < sun_kw, self._reach_kw, self.p_kw)
        self._silent = ratings.vars_need_inverter & ~running
        self.no_vars = ratings.vars_need_power | self._silent
        """Where reactive power is not to be had over the whole active range."""
        self._by_sun = np.zeros(len(devices), dtype=bool)
        if controlled:
            self._by_sun = self._ignore_caps()
            self.p_max_kw[self._by_sun] = self._reach_kw[self._by_sun] = self.p_kw[self._by_sun]
        self._own_kvar, self._holds_kvar = self._probe()

    @property
    def commanded(self) -> Bools:
        """Where a control of the model sets the active power, and `%Pmpp` does not."""
        return self._by_sun

    @property
    def holds_kvar(self) -> Bools:
        """Where the model gives a kvar, and not a power factor."""
        return self._holds_kvar

    @property
    def asked_setpoints(self) -> Floats:
        """The model's kvar, or its power factor as kvar/kW, before any limit of the element."""
        gamma = [kvar_per_kw(pf) for pf in self._own_pf.tolist()]
        return np.where(self._holds_kvar, self._own_kvar, gamma)

    @property
    def available_kw(self) -> Floats:
        """What an error in the sun is a share of. A stopped inverter counts as if it ran."""
        return np.where(self._running, self.p_max_kw, self._panel_kw)

    @property
    def switching_error_kw(self) -> Floats:
        """The error in the sun that just stops a running inverter, or starts a stopped one."""
        ratings, panel_kw = self._ratings, np.maximum(self._panel_kw, _LEAST_KW)
        edge_kw = np.where(
            self._running, ratings.percent_cut_out * ratings.kva / 100, ratings.cut_in_kw
        )
        return self.available_kw * (edge_kw / panel_kw - 1)

    @property
    def any_stopped(self) -> bool:
        return bool(self._stopped.any())

    @property
    def most_kw(self) -> Floats:
        """The output that no sun can raise: the kVA, less any reactive reserve."""
        return np.minimum(self._most_kw, self._ratings.kva)

    def reserve(self, share: Floats) -> bool:
        """Keep a share of each kVA for reactive power; true if that curtails present output."""
        most_kw = self._ratings.kva * np.sqrt(1 - share**2)
        self.p_max_kw = np.minimum(self.p_max_kw, most_kw)
        self._most_kw = np.where(share > 0, most_kw, np.inf)
        cut = self.p_kw > most_kw * (1 + 1e-12)
        self._resting_kw = np.where(cut, most_kw, _OWN)
        self._cap(self._resting_kw)
        return bool(cut.any())

    def read_output(self) -> None:
        """Take the solved state as the operating point."""
        self.p_kw, self.q_kvar = self._read("kW"), self._read("kvar")
        self.p_max_kw = np.maximum(self.p_max_kw, self.p_kw)

    def move(self, dp_kw: Floats, *, own_settings: bool, error_kw: Floats | float = 0.0) -> Floats:
        """Set the active powers, and return them as they are before the kVA limit."""
        p_kw = np.clip(self.p_kw + dp_kw, 0.0, self._reach_kw)
        self._stopped = np.zeros_like(self._running)
        if np.any(error_kw):
            edge_kw = self.switching_error_kw
            lit = (self._panel_kw > 0) & (error_kw >= edge_kw)
            self._stopped = self._running & ~lit & (error_kw < 0)
            # A power factor's kvar follows the power before the kVA limit.
            base_kw = np.maximum(
                p_kw, self._unheld_kw * (own_settings & (dp_kw == 0) & (error_kw > 0))
            )
            started_kw = np.minimum(self._panel_kw + error_kw, self._curtailed_to_kw)
            unlimited_kw = np.where(self._running, base_kw + error_kw, started_kw)
            erring_kw = lit * np.clip(unlimited_kw, 0.0, np.maximum(self._most_kw, p_kw))
            p_kw = np.where(error_kw == 0, p_kw, erring_kw)
        # Output that the model's own kvar holds down would rise under other setpoints.
        steady = own_settings | (self.p_kw >= self._unheld_kw * (1 - 1e-12))
        self._cap(np.where((dp_kw == 0) & (error_kw == 0) & steady, self._resting_kw, p_kw))
        return p_kw

    def set_kvar(self, q_kvar: Floats | None) -> None:
        """None returns to the model's own power factor or kvar."""
        wanted = np.where(self._silent & ~self._started, _OWN, _OWN if q_kvar is None else q_kvar)
        # An inverter is stopped by its cap, because less sun would leave it off for good.
        wanted = np.where(self._stopped & self._ratings.vars_need_inverter, 0.0, wanted)
        changed, own = wanted != self._kvar, wanted == _OWN
        as_pf = changed & own & ~self._holds_kvar
        as_kvar = changed & ~as_pf
        kvar = np.where(own, self._own_kvar, wanted)
        self._engine.write(_KIND, self._at[as_kvar], kvar=kvar[as_kvar])
        self._engine.write(_KIND, self._at[as_pf], pf=self._own_pf[as_pf])
        self._kvar = wanted

    def forget_kvar(self) -> None:
        """The model's controls have written values of their own."""
        self._engine.expect_edits()
        self._kvar = np.full_like(self._kvar, np.nan)

    def delivered_kvar(self) -> Floats:
        return self._read("kvar")

    def delivered_kva(self) -> Complexes:
        """Without a power flow."""
        self._engine.refresh_powers()
        return self._read("kW") + 1j * self._read("kvar")

    def restore(self) -> None:
        self._stopped[:] = False
        self._cap(np.full_like(self.p_kw, _OWN))
        self.set_kvar(None)

    def _read(self, member: str) -> Floats:
        return np.array(self._engine.read(_KIND, self._at, member), dtype=float)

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
            self._engine.write(_KIND, self._at[darkened], Irradiance=np.zeros(darkened.sum()))
            self._engine.refresh_powers()
        self._started = started
        if (relit := changed & self._by_text & (irradiance != self._irradiance)).any():
            self._engine.write(_KIND, self._at[relit], Irradiance=irradiance[relit])
        self._irradiance = irradiance
        # Pmpp·%Pmpp becomes the cap while Pmpp·irradiance, and so efficiency and cut-out, stay.
        limit_kw = ratings.pmpp_kw[fast] * ratings.percent_pmpp[fast] / 100
        scale = np.where(cap_kw[fast] == _OWN, 1.0, np.maximum(cap_kw[fast], _LEAST_KW) / limit_kw)
        self._engine.write(
            _KIND,
            self._at[fast],
            Pmpp=ratings.pmpp_kw[fast] * scale,
            Irradiance=irradiance[fast] / scale,
        )
        for i in np.flatnonzero(changed & self._by_text):
            own = cap_kw[i] == _OWN
            percent = ratings.percent_pmpp[i] if own else 100 * cap_kw[i] / ratings.pmpp_kw[i]
            self._engine.edit(self._names[i], "%Pmpp", percent)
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
            engine.edit(self._names[i], "%CutOut", ratings.percent_cut_out[i] if is_own else 0)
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
        unsure |= ratings.vars_need_power
        asked_kvar, faint_kw = self.q_kvar, 1e-6 * ratings.kva
        if unsure.any():
            thresholds = [
                (self._names[i], name, engine.properties(self._names[i], name)[0])
                for i in np.flatnonzero(ratings.vars_need_power)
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
            holds_kvar[i] = self.p_kw[i] > 0 or engine.holds_zero_kvar(self._at[i], self._names[i])
        return asked_kvar, holds_kvar
