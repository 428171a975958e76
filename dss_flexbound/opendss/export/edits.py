"""What a hold has changed on devices and sources, as commands for plain OpenDSS."""

import math
from collections.abc import Iterable

from dss_flexbound.opendss.devices.classes import CLASSES, class_of
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.syntax import Settings, edit_command


class Edits:
    """Make it before the feeder is held, so that it sees the model's own settings."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._exporters = {kind: each.exporter(engine) for kind, each in CLASSES.items()}
        self._exporters["Vsource"] = lambda name: {"pu": float(*engine.properties(name, "pu"))}
        self.names = [name for kind in self._exporters for name in engine.elements(kind)]
        self._own = {name: self._settings(name) for name in self.names}

    def commands(self, names: Iterable[str]) -> list[str]:
        """They give these elements the active power, or the voltage, that they have now."""
        commands = []
        for name in names:
            own, now = self._own[name], self._settings(name)
            changed = {key: now[key] for key in now if not _same(now[key], own.get(key, ""))}
            if changed and "kvar" in now:  # kW alone would rescale kvar.
                changed = {"kW": now["kW"], "kvar": now["kvar"]} | changed
            if changed:
                commands.append(edit_command(name, changed))
        return commands

    def setpoint_command(self, name: str, settings: Settings) -> str:
        """It gives an inverter this `pf` or `kvar`, which the last flow gave it too."""
        return edit_command(name, class_of(name).exported_setpoint(self._engine, name, settings))

    def fleet_commands(self) -> list[str]:
        """To follow an edit of a StorageController, which resets the power of its fleet."""
        if not self._engine.elements("StorageController"):
            return []
        fleet = self._engine.elements("Storage")
        return [edit_command(name, self._settings(name)) for name in fleet]

    def _settings(self, name: str) -> Settings:
        return self._exporters[name.partition(".")[0]](name)


def _same(one: float | str, other: float | str) -> bool:
    if isinstance(one, str) or isinstance(other, str):
        return one == other
    return math.isclose(one, other, rel_tol=1e-10)
