"""The loads, PV, generators and storage of a circuit: what does not change as time passes."""

import math
from dataclasses import dataclass

from dss_flexbound.opendss.devices.dependence import Dependence, load_dependence, source_dependence
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.syntax import is_yes, numbers

DEVICE_KINDS = ("PVSystem", "Load", "Generator", "Storage")
_UNMODELLED_KINDS = ("IndMach012", "VCCS", "UPFC", "VSConverter")
_COMMON = ("conn", "kv", "model", "vminpu", "vmaxpu")
_RATING = {"kv", "phases", "conn"}
_DEFAULT_RATED_VOLTS = 7200.0
"""Not quite the default 12.47 kV over √3; it holds until one of `_RATING` is written."""
_ZIP_CUTOFF_OF_CONCERN_PU = 0.85


@dataclass(frozen=True)
class Device:
    name: str
    position: int
    """Among the engine's elements of its kind."""
    model: int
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


def approximated(engine: Engine, devices: list[Device]) -> list[str]:
    """The elements that the network's arrays do not mirror exactly."""
    others = [name for kind in _UNMODELLED_KINDS for name in engine.elements(kind)]
    return [device.name for device in devices if not device.exact] + others


def _read_device(engine: Engine, kind: str, name: str, position: int) -> Device | None:
    terminal = engine.terminal(name)
    if not all(terminal.closed):
        return None
    phases, count = terminal.phases, len(terminal.nodes)
    connection, kv, model_text, v_min, v_max = engine.properties(name, *_COMMON)
    delta, model, band_pu = connection == "delta", int(model_text), (float(v_min), float(v_max))
    if kind == "Load":
        dependence, exact = _load_behaviour(engine, name, model, band_pu)
    else:
        dependence, exact = _source_behaviour(engine, name, model, band_pu, delta and phases == 1)
    rated_volts = 1e3 * float(kv) / (math.sqrt(3) if phases in (2, 3) and not delta else 1)
    if (kv, phases, delta) == ("12.47", 3, False) and not engine.given(name) & _RATING:
        rated_volts = _DEFAULT_RATED_VOLTS
    return Device(
        name=name,
        position=position,
        model=model,
        conductors=terminal.nodes,
        pairs=[(i, (i + 1) % count if delta else count - 1) for i in range(phases)],
        rated_volts=rated_volts,
        dependence=dependence,
        exact=exact,
    )


def _load_behaviour(
    engine: Engine, name: str, model: int, band_pu: tuple[float, float]
) -> tuple[Dependence, bool]:
    zipv: tuple[float, ...] = ()
    cvr, exact = (1.0, 2.0), True
    if model == 4:
        watts, kvars, curve = engine.properties(name, "cvrwatts", "cvrvars", "cvrcurve")
        cvr, exact = (float(watts), float(kvars)), not curve
    elif model == 8:
        zipv = tuple(numbers(*engine.properties(name, "zipv")))
        exact = zipv[6] < _ZIP_CUTOFF_OF_CONCERN_PU
    v_low_pu = float(*engine.properties(name, "vlowpu"))
    return load_dependence(model, band_pu, v_low_pu, cvr, zipv), exact


def _source_behaviour(
    engine: Engine, name: str, model: int, band_pu: tuple[float, float], single_delta: bool
) -> tuple[Dependence, bool]:
    if name.startswith("Generator."):
        limited, exact = model == 7, model in (1, 2)
    else:
        limited, balanced = map(is_yes, engine.properties(name, "limitcurrent", "balanced"))
        exact = model in (1, 2) and not balanced
    dependence = source_dependence(
        band_pu, impedance=model == 2, limit_current=limited, single_delta=single_delta
    )
    return dependence, exact
