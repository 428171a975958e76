"""What PV systems can do at the operating point; moving them away from it, and back."""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Bools, Floats
from dss_flexbound.opendss.devices import Device, is_yes
from dss_flexbound.opendss.engine import Engine
from dss_flexbound.opendss.layout import positions

_KIND = "PVSystem"
_PANEL_KW, _EFFICIENCY = 2, 4
"""Numbers of the element's state variables."""
_LEAST_KW = 1e-12
_OWN = np.inf
"""In place of a written value: the model's own setting."""


@dataclass(frozen=True)
class Ratings:
    """The settings of the PV systems that time does not change."""

    kva: Floats
    pmpp_kw: Floats
    irradiance: Floats
    percent_pmpp: Floats
    cut_in_kw: Floats
    inject_max_kvar: Floats
    absorb_max_kvar: Floats
    vars_need_power: Bools
    vars_need_inverter: Bools

    @classmethod
    def read(cls, engine: Engine, devices: list[Device]) -> "Ratings":
        def numbers(name: str) -> Floats:
            return np.array([engine.properties(d.name, name)[0] for d in devices], dtype=float)

        def exact(member: str) -> Floats:
            return np.array(engine.read(_KIND, positions(devices), member), dtype=float)

        kva = exact("kVARated")
        follows = [is_yes(*engine.properties(d.name, "VarFollowInverter")) for d in devices]
        return cls(
            kva=kva,
            pmpp_kw=exact("Pmpp"),
            irradiance=exact("Irradiance"),
            percent_pmpp=numbers("%Pmpp"),
            cut_in_kw=np.maximum(numbers("%CutIn"), numbers("%CutOut")) * kva / 100,
            inject_max_kvar=np.abs(numbers("kvarMax")),
            absorb_max_kvar=np.abs(numbers("kvarMaxAbs")),
            vars_need_power=(numbers("%PminNoVars") > 0) | (numbers("%PminkvarMax") > 0),
            vars_need_inverter=np.array(follows, dtype=bool),
        )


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
        self.p_kw, self.q_kvar = self._read("kW"), self._read("kvar")
        self._own_pf = self._read("pf")

        panel_kw = engine.variable(_KIND, self._at, _PANEL_KW)
        running = (self.p_kw > 0) | (panel_kw >= ratings.cut_in_kw)
        sun_kw = running * panel_kw * engine.variable(_KIND, self._at, _EFFICIENCY)
        limit_kw = ratings.pmpp_kw * ratings.percent_pmpp / 100
        self._unheld_kw = np.minimum(sun_kw, limit_kw)
        self._reach_kw = np.maximum(np.minimum(sun_kw, ratings.kva), self.p_kw)
        self.p_max_kw = np.where(limit_kw < sun_kw, self._reach_kw, self.p_kw)
        self._silent = ratings.vars_need_inverter & ~running
        self.no_vars = ratings.vars_need_power | self._silent
        """Where reactive power is not to be had over the whole active range."""
        self._own_kvar, self._holds_kvar = self._probe()

    def reserve(self, share: float) -> bool:
        """Keep a share of each kVA for reactive power; true if that curtails present output."""
        most_kw = self._ratings.kva * np.sqrt(1 - share**2)
        self.p_max_kw = np.minimum(self.p_max_kw, most_kw)
        cut = self.p_kw > most_kw * (1 + 1e-12)
        self._resting_kw = np.where(cut, most_kw, _OWN)
        self._cap(self._resting_kw)
        return bool(cut.any())

    def read_output(self) -> None:
        """Take the solved state as the operating point."""
        self.p_kw, self.q_kvar = self._read("kW"), self._read("kvar")
        self.p_max_kw = np.maximum(self.p_max_kw, self.p_kw)

    def move(self, dp_kw: Floats, *, own_settings: bool) -> Floats:
        """Set the active powers, and return what the sun and the kVA let through."""
        p_kw = np.clip(self.p_kw + dp_kw, 0.0, self._reach_kw)
        # Output that the model's own kvar holds down would rise under other setpoints.
        steady = own_settings | (self.p_kw >= self._unheld_kw * (1 - 1e-12))
        self._cap(np.where((dp_kw == 0) & steady, self._resting_kw, p_kw))
        return p_kw

    def set_kvar(self, q_kvar: Floats | None) -> None:
        """None returns to the model's own power factor or kvar."""
        wanted = np.where(self._silent, _OWN, _OWN if q_kvar is None else q_kvar)
        changed, own = wanted != self._kvar, wanted == _OWN
        as_pf = changed & own & ~self._holds_kvar
        as_kvar = changed & ~as_pf
        kvar = np.where(own, self._own_kvar, wanted)
        self._engine.write(_KIND, self._at[as_kvar], kvar=kvar[as_kvar])
        self._engine.write(_KIND, self._at[as_pf], pf=self._own_pf[as_pf])
        self._kvar = wanted

    def forget_kvar(self) -> None:
        """The model's controls have written values of their own."""
        self._kvar = np.full_like(self._kvar, np.nan)

    def delivered_kvar(self) -> Floats:
        return self._read("kvar")

    def restore(self) -> None:
        self._cap(np.full_like(self.p_kw, _OWN))
        self.set_kvar(None)

    def _read(self, member: str) -> Floats:
        return np.array(self._engine.read(_KIND, self._at, member), dtype=float)

    def _cap(self, cap_kw: Floats) -> None:
        ratings = self._ratings
        changed = (cap_kw != self._cap_kw) & (ratings.pmpp_kw > 0)
        fast = changed & ~self._by_text
        # Pmpp·%Pmpp becomes the cap while Pmpp·irradiance, and so efficiency and cut-out, stay.
        limit_kw = ratings.pmpp_kw[fast] * ratings.percent_pmpp[fast] / 100
        scale = np.where(cap_kw[fast] == _OWN, 1.0, np.maximum(cap_kw[fast], _LEAST_KW) / limit_kw)
        self._engine.write(
            _KIND,
            self._at[fast],
            Pmpp=ratings.pmpp_kw[fast] * scale,
            Irradiance=ratings.irradiance[fast] / scale,
        )
        for i in np.flatnonzero(changed & self._by_text):
            own = cap_kw[i] == _OWN
            percent = ratings.percent_pmpp[i] if own else 100 * cap_kw[i] / ratings.pmpp_kw[i]
            self._engine.edit(self._names[i], "%Pmpp", percent)
        self._cap_kw = cap_kw

    def _probe(self) -> tuple[Floats, Bools]:
        """The kvar that each inverter is asked for, and whether that or its power factor rules.

        The engine tells neither, so see what becomes of q when p all but vanishes.
        """
        unsure = (self.q_kvar != 0) | (self.p_kw >= self._ratings.kva * (1 - 1e-12))
        unsure |= self._ratings.vars_need_power
        if not unsure.any():
            return self.q_kvar, (self.p_kw > 0) & (np.abs(self._own_pf) != 1)
        faint_kw = 1e-6 * self._ratings.kva
        self._cap(np.where(unsure, faint_kw, _OWN))
        self._engine.refresh_powers()
        asked_kvar = self._read("kvar")
        self._cap(np.full_like(self.p_kw, _OWN))
        self._engine.refresh_powers()
        return asked_kvar, np.abs(asked_kvar) > 100 * faint_kw
