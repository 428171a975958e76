"""Node voltages and the topology, as JSON in the types of OEDISI."""

import json
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes, Floats
from dss_flexbound.core.model.network import Network
from dss_flexbound.cosim.link import Link
from dss_flexbound.opendss.circuit import topology
from dss_flexbound.opendss.engines.engine import Engine

_START = datetime(2017, 1, 1)
"""OEDISI stamps values with a date, and shapes have none."""
_ANGLE_STEP = np.pi / 6
"""Phases and transformers turn a nominal voltage by multiples of this."""


class OedisiPublisher:
    """Names of nodes are in capitals, as OEDISI's own feeder sends them."""

    def __init__(self, link: Link, feeder: str, engine: Engine) -> None:
        self._link, self._feeder, self._engine = link, feeder, engine
        self._last: tuple[Sequence[str], csr_array] | None = None

    def send_voltages(self, nodes: Sequence[str], volts: Complexes, time_s: int) -> None:
        parts = {"real": volts.real, "imag": volts.imag, "magnitude": np.abs(volts)}
        for part, values in parts.items():
            text = json.dumps(_array(nodes, values, "V", time_s))
            self._link.send(f"voltages_{part}", text, self._feeder)

    def send_topology(self, nodes: Sequence[str], network: Network, time_s: int) -> None:
        """Right after a flow, which gives the injections. An unchanged network is not repeated."""
        if not self._is_known(nodes, network.admittance):
            self._last = nodes, network.admittance
            text = json.dumps(self._topology(nodes, network, time_s))
            self._link.send("topology", text, self._feeder)

    def _is_known(self, nodes: Sequence[str], admittance: csr_array) -> bool:
        if self._last is None or self._last[0] != nodes:
            return False
        # Taking the devices out of Y leaves rounding noise.
        change = abs(admittance - self._last[1]) - 1e-12 * abs(admittance)
        return bool(change.max() < 1e-9)

    def _topology(self, nodes: Sequence[str], network: Network, time_s: int) -> dict[str, Any]:
        engine, ids, live = self._engine, [name.upper() for name in nodes], set(nodes)
        entries, bases = network.admittance.tocoo(), engine.base_volts()
        injections = [each for each in topology.injections_kva(engine) if each[1] in live]
        places, kva = [each[1] for each in injections], np.array([each[2] for each in injections])
        devices = {"equipment_ids": [device for device, _, _ in injections]}
        connections = list(topology.connections(engine))
        base_volts = np.array([bases[name.rpartition(".")[0]] for name in nodes])
        angles = _ANGLE_STEP * np.round(np.angle(network.volts) / _ANGLE_STEP)
        return {
            "admittance": {
                "from_equipment": [ids[row] for row in entries.row],
                "to_equipment": [ids[column] for column in entries.col],
                "admittance_list": np.c_[entries.data.real, entries.data.imag].tolist(),
                "units": "S",
            },
            "injections": {
                "power_real": _array(places, kva.real, "kW", time_s) | devices,
                "power_imaginary": _array(places, kva.imag, "kVAR", time_s) | devices,
            },
            "incidences": {
                "ids": [element for element, _, _ in connections],
                "equipment_type": [element.partition(".")[0] for element, _, _ in connections],
                "from_equipment": [bus.upper() for _, bus, _ in connections],
                "to_equipment": [bus.upper() for _, _, bus in connections],
            },
            "base_voltage_magnitudes": _array(nodes, base_volts, "V", time_s),
            "base_voltage_angles": _array(nodes, angles, "radians", time_s),
            "slack_bus": [name.upper() for name in topology.source_nodes(engine)],
        }


def _array(nodes: Sequence[str], values: Floats, units: str, time_s: int) -> dict[str, Any]:
    return {
        "values": values.tolist(),
        "ids": [name.upper() for name in nodes],
        "units": units,
        "time": (_START + timedelta(seconds=time_s)).isoformat(),
    }
