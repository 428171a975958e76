"""How each device is connected and rated: what does not change as time passes."""

import math
from dataclasses import dataclass

from dss_flexbound.opendss.devices.classes import CLASSES
from dss_flexbound.opendss.devices.dependence import Dependence
from dss_flexbound.opendss.engines.engine import Engine

DEVICE_KINDS = tuple(CLASSES)
_COMMON = ("conn", "kv", "model", "vminpu", "vmaxpu")
_RATING = {"kv", "phases", "conn"}
_DEFAULT_RATED_VOLTS = 7200.0
"""Not quite the default 12.47 kV over √3; it holds until one of `_RATING` is written."""


@dataclass(frozen=True)
class Device:
    name: str
    position: int
    """Among the engine's elements of its kind."""
    conductors: list[int]
    """The engine's node for each; −1 is ground."""
    pairs: list[tuple[int, int]]
    """The two conductors of each branch."""
    rated_volts: float
    dependence: Dependence
    exact: bool
    """Whether `dependence` is all there is to its behaviour."""

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]


def read_devices(engine: Engine) -> list[Device]:
    """The enabled devices with closed terminals, by kind."""
    found = (
        _read_device(engine, kind, name, position)
        for kind in DEVICE_KINDS
        for name, position in engine.elements(kind).items()
    )
    return [device for device in found if device]


def _read_device(engine: Engine, kind: str, name: str, position: int) -> Device | None:
    terminal = engine.terminal(name)
    if not all(terminal.closed):
        return None
    phases, count = terminal.phases, len(terminal.nodes)
    connection, kv, model_text, v_min, v_max = engine.properties(name, *_COMMON)
    delta, model, band_pu = connection == "delta", int(model_text), (float(v_min), float(v_max))
    single_delta = delta and phases == 1
    dependence, exact = CLASSES[kind].dependence(engine, name, model, band_pu, single_delta)
    rated_volts = 1e3 * float(kv) / (math.sqrt(3) if phases in (2, 3) and not delta else 1)
    if (kv, phases, delta) == ("12.47", 3, False) and not engine.given(name) & _RATING:
        rated_volts = _DEFAULT_RATED_VOLTS
    pairs = [(i, (i + 1) % count if delta else count - 1) for i in range(phases)]
    return Device(name, position, terminal.nodes, pairs, rated_volts, dependence, exact)
