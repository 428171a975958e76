"""The OpenDSS script as it grows, and what there is to tell about it."""

from collections.abc import Iterable
from dataclasses import dataclass

from dss_flexbound.glm.buses import NODES, Bus
from dss_flexbound.glm.model import Object, Unconvertible
from dss_flexbound.glm.names import Names

Value = str | float | Iterable[str | float]


@dataclass(frozen=True)
class VoltageSwitch:
    """GridLAB-D's voltage control of one capacitor."""

    name: str
    nodes: list[str]
    """The one that it measures, or the two that it measures between."""
    low_volts: float
    high_volts: float
    dwell_s: float
    delay_s: float


class Script:
    def __init__(self, buses: dict[Object, Bus], powerflow: Object) -> None:
        self.buses = buses
        self.powerflow = powerflow
        """The module's settings."""
        self.frequency_hz = powerflow.positive("nominal_frequency", "Hz", 60.0)
        self.lines: list[str] = []
        self.notes: list[str] = []
        self.line_codes: dict[tuple[Object, str, str], str] = {}
        self.line_of: dict[Object, str] = {}
        self.voltage_switches: list[VoltageSwitch] = []
        self.longest_wait_s = 0.0
        """Of any control."""
        self._names: dict[str, Names] = {}

    def bus(self, item: Object, key: str | None = None) -> Bus:
        """The bus of a node, or of the node that its property `key` refers to."""
        node = item.target(key, *NODES) if key else item
        if node not in self.buses:
            raise Unconvertible("no converted link joins it to a swing node")
        return self.buses[node]

    def new(self, kind: str, name: str, settings: dict[str, Value]) -> str:
        """Add an element, and return the name that it got. Text in `settings` must be safe."""
        name = self._names.setdefault(kind, Names()).claim(name)
        written = " ".join(f"{key}={_written(value)}" for key, value in settings.items())
        self.lines.append(f"New {kind}.{name} {written}")
        return name

    def revise(self, kind: str, name: str, key: str, value: Value) -> None:
        """Change the last setting of an element."""
        start = f"New {kind}.{name} ".lower()
        at = next(i for i, line in enumerate(self.lines) if line.lower().startswith(start))
        self.lines[at] = f"{self.lines[at].rpartition(f' {key}=')[0]} {key}={_written(value)}"

    def wait_s(self, control: Object) -> float:
        """From the moment that a control leaves its band until it acts."""
        wait_s = control.real("dwell_time", "s") + control.real("time_delay", "s")
        self.longest_wait_s = max(self.longest_wait_s, wait_s)
        return wait_s

    def note(self, item: Object, message: str) -> None:
        self.notes.append(f"{item.place}: {item} {message}.")


def comment(text: str) -> str:
    """In ASCII and on one line, whatever the text holds."""
    return "! " + "".join(c if " " <= c <= "~" else ascii(c)[1:-1] for c in text)


def _written(value: Value) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, int | float):
        return f"{value:z.10g}"
    return f"[{' '.join(map(_written, value))}]"
