"""A solved circuit by the names of its nodes, as other programs ask for it."""

from collections.abc import Iterator

from dss_flexbound.core.model.network import GROUND
from dss_flexbound.opendss.devices.element import DEVICE_KINDS
from dss_flexbound.opendss.engines.engine import Engine

_BRANCH_KINDS = ("Line", "Transformer", "AutoTrans", "Reactor", "Capacitor")


def source_nodes(engine: Engine) -> list[str]:
    names = engine.node_names()
    nodes = (node for each in engine.elements("Vsource") for node in engine.terminal(each).nodes)
    return [names[node] for node in nodes if node != GROUND]


def injections_kva(engine: Engine) -> Iterator[tuple[str, str, complex]]:
    """Each device, each of its nodes, and what it gave to that in the last solve."""
    names, volts = engine.node_names(), engine.volts()
    for device in (name for kind in DEVICE_KINDS for name in engine.elements(kind)):
        for node, amps in zip(engine.terminal(device).nodes, engine.amps(device), strict=True):
            if node != GROUND:
                yield device, names[node], complex(-volts[node] * amps.conjugate()) / 1e3


def connections(engine: Engine) -> Iterator[tuple[str, str, str]]:
    """Each element in series, the bus of its first terminal, and each other bus."""
    names = engine.node_names()
    for element in (name for kind in _BRANCH_KINDS for name in engine.elements(kind)):
        nodes = engine.wiring(element).nodes.ravel()
        buses = [*dict.fromkeys(names[k].rpartition(".")[0] for k in nodes if k != GROUND)]
        for other in buses[1:]:
            yield element, buses[0], other
