"""What a hold has changed on devices and sources, as commands for plain OpenDSS."""

import math
from collections.abc import Iterable

from dss_flexbound.opendss.circuit.source import level_commands, shapes_of, voltage_settings
from dss_flexbound.opendss.devices.classes import CLASSES, class_of
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.syntax import Settings, edit_command


class Edits:
    """Make it before the feeder is held, so that it sees the model's own settings."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._exporters = {kind: each.exporter(engine) for kind, each in CLASSES.items()}
        self._exporters["Vsource"] = self._voltage
        self.names = [name for kind in self._exporters for name in engine.elements(kind)]
        self._own = {name: self._settings(name) for name in self.names}

    def commands(self, names: Iterable[str]) -> list[str]:
        """They give these elements the active power, or the voltage, that they have now."""
        commands = []
        for name in names:
            own, now = self._own[name], self._settings(name)
            changed = {key: now[key] for key in now if not _same(now[key], own.get(key, ""))}
            if "DispMode" in changed:  # Its power is else that of whichever solve came last.
                changed = dict(now)
            if changed and "kvar" in now:  # kW alone would rescale kvar.
                changed = {"kW": now["kW"], "kvar": now["kvar"]} | changed
            if changed:
                commands.append(edit_command(name, changed))
        return self._with_level(commands)

    def whole_commands(self, names: Iterable[str]) -> list[str]:
        """The same, whatever was written to these elements before."""
        return self._with_level([edit_command(name, self._settings(name)) for name in names])

    def setpoint_command(self, name: str, settings: Settings) -> str:
        """It gives an inverter this `pf` or `kvar`, which the last flow gave it too."""
        return edit_command(name, class_of(name).exported_setpoint(self._engine, name, settings))

    def fleet_commands(self) -> list[str]:
        """To follow an edit of a StorageController, which resets the power of its fleet."""
        if not self._engine.elements("StorageController"):
            return []
        return self.whole_commands(self._engine.elements("Storage"))

    def _with_level(self, commands: list[str]) -> list[str]:
        """A source with a shape is moved through a constant one, which must be defined first."""
        moves_source = any("Vsource." in each for each in commands)
        return [*(level_commands(self._engine) if moves_source else ()), *commands]

    def _voltage(self, source: str) -> Settings:
        keys = (key for name, key in voltage_settings(self._engine) if name == source)
        own: Settings = {key: float(*self._engine.properties(source, key)) for key in keys}
        return own | shapes_of(self._engine, source)

    def _settings(self, name: str) -> Settings:
        return self._exporters[name.partition(".")[0]](name)


def _same(one: float | str, other: float | str) -> bool:
    if isinstance(one, str) or isinstance(other, str):
        return one == other
    return math.isclose(one, other, rel_tol=1e-10)
