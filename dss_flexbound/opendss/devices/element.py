"""How each device is connected and rated: what does not change as time passes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from dss_flexbound.opendss.devices.classes import CLASSES
from dss_flexbound.opendss.devices.dependence import Dependence
from dss_flexbound.opendss.engines.engine import Engine

DEVICE_KINDS = tuple(CLASSES)
_COMMON = ("conn", "kv", "model", "vminpu", "vmaxpu")
_RATING = {"kv", "phases", "conn"}
_DEFAULT_RATED_VOLTS = 7200.0
"""Not quite the default 12.47 kV over √3; it holds until one of `_RATING` is written."""


class Device(NamedTuple):
    name: str
    kind: str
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


def read_devices(engine: Engine) -> list[Device]:
    """The enabled devices with closed terminals, by kind."""
    return [device for kind in DEVICE_KINDS for device in _of_kind(engine, kind)]


def _of_kind(engine: Engine, kind: str) -> Iterator[Device]:
    group, elements = CLASSES[kind], engine.elements(kind)
    rows = engine.numbers(kind, elements, *_COMMON, *group.dependence_keys).T.tolist()
    terminals = engine.terminals(kind, elements)
    for (name, position), terminal, row in zip(elements.items(), terminals, rows, strict=True):
        phases, nodes, closed = terminal
        if not all(closed):
            continue
        delta, kv, model, v_min, v_max, *own = row
        single_delta = bool(delta) and phases == 1
        law, exact = group.dependence(engine, name, int(model), (v_min, v_max), single_delta, own)
        rated_volts = 1e3 * kv / (math.sqrt(3) if phases in (2, 3) and not delta else 1)
        if (kv, phases, delta) == (12.47, 3, 0) and not engine.given(name) & _RATING:
            rated_volts = _DEFAULT_RATED_VOLTS
        count = len(nodes)
        pairs = [(i, (i + 1) % count if delta else count - 1) for i in range(phases)]
        yield Device(name, kind, position, nodes, pairs, rated_volts, law, exact)
