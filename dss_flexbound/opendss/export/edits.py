"""What a hold has changed on devices and sources, as commands for plain OpenDSS."""

import math
from collections.abc import Iterable

from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.syntax import Settings, edit_command

_OTHER_KINDS = ("Load", "Storage", "Vsource")


class Edits:
    """Make it before the feeder is held, so that it sees the model's own settings."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._pv = engine.elements("PVSystem")
        self._pmpp_kw = {name: self._exact(name, "Pmpp") for name in self._pv}
        others = [name for kind in _OTHER_KINDS for name in engine.elements(kind)]
        self.names = [*self._pv, *others]
        self._own = {name: self._settings(name) for name in self.names}

    def commands(self, names: Iterable[str]) -> list[str]:
        """They give these elements the active power, or the voltage, that they have now."""
        commands = []
        for name in names:
            own, now = self._own[name], self._settings(name)
            changed = {
                key: value for key, value in now.items() if not _same(value, own.get(key, ""))
            }
            if changed and "kvar" in now:  # kW alone would rescale kvar.
                changed |= {"kW": now["kW"], "kvar": now["kvar"]}
            if changed:
                commands.append(edit_command(name, changed))
        return commands

    def fleet_commands(self) -> list[str]:
        """To follow an edit of a StorageController, which resets the power of its fleet."""
        if not self._engine.elements("StorageController"):
            return []
        fleet = self._engine.elements("Storage")
        return [edit_command(name, self._settings(name)) for name in fleet]

    def _exact(self, pv: str, member: str) -> float:
        """As text, EPRI's engine gives only six digits."""
        return self._engine.read("PVSystem", [self._pv[pv]], member)[0]

    def _settings(self, name: str) -> Settings:
        kind = name.partition(".")[0]
        if kind == "Vsource":
            return {"pu": float(*self._engine.properties(name, "pu"))}
        if kind == "Storage":
            rule, state, kw = self._engine.properties(name, "DispMode", "State", "kW")
            if state.lower() == "idling":
                return {"DispMode": rule, "State": state}
            return {"DispMode": rule, "kW": float(kw)}
        if kind == "Load":
            kw, kvar, status = self._engine.properties(name, "kW", "kvar", "status")
            return {"kW": float(kw), "kvar": float(kvar), "status": status}
        percent, cut_out = map(float, self._engine.properties(name, "%Pmpp", "%CutOut"))
        pmpp_kw, irradiance = self._exact(name, "Pmpp"), self._exact(name, "Irradiance")
        # `Panels` curtails by trading Pmpp against irradiance; a reader expects `%Pmpp`.
        scale = pmpp_kw / self._pmpp_kw[name] if self._pmpp_kw[name] else 1.0
        return {
            "%Pmpp": round(percent * scale, 9),
            "irradiance": irradiance * scale,
            "%CutOut": cut_out,
        }


def _same(one: float | str, other: float | str) -> bool:
    if isinstance(one, str) or isinstance(other, str):
        return one == other
    return math.isclose(one, other, rel_tol=1e-10)
