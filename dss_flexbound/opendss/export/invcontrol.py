"""Volt-var setpoints as OpenDSS's own `InvControl`, set so that its control loop converges."""

import math
import re
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, eigs

from dss_flexbound.core.arrays import Complexes, Floats
from dss_flexbound.core.model.network import GROUND
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.opendss.devices.element import Device, read_devices
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.network.layout import factorised
from dss_flexbound.opendss.syntax import Settings, array, new_command

_STEM = "flexbound"
_VOLTAGE_TOLERANCE_PU = 1e-6
_LONGEST_STEP = 0.5
_ROUNDS_PER_STEP = 100
"""Times 1/step. An error shrinks a millionfold in 14/step rounds; taps may start that anew."""
_MODES = 12


@dataclass(frozen=True)
class VoltVarControls:
    commands: list[str]
    control_iterations: int
    """Enough for them to settle."""


def voltvar_controls(engine: Engine, point: OperatingPoint, peak_kvar: Floats) -> VoltVarControls:
    """A curve and a control for each inverter whose q̄, in `peak_kvar`, is not zero."""
    if not peak_kvar.any():
        return VoltVarControls([], 0)
    step = _step(point, peak_kvar)
    # Below the noise of the power flow, the controls would never come to rest.
    tolerance_pu = max(_VOLTAGE_TOLERANCE_PU, 10 * engine.setting("Convergence"))
    devices = {device.name: device for device in read_devices(engine)}
    places, prefix = _places(engine.node_names()), _unused_prefix(engine)
    commands = []
    for number, k in enumerate(np.flatnonzero(peak_kvar), start=1):
        device, name = devices[point.resources.names[point.inverters.index[k]]], f"{prefix}{number}"
        settings: Settings = {
            "DERList": array([device.name]),
            "Mode": "voltvar",
            "VVC_Curve1": name,
            "RefReactivePower": "VARMAX",
            **_metering(device, places),
            "DeltaQ_Factor": step,
            "VoltageChangeTolerance": tolerance_pu,
            "VarChangeTolerance": 10 * tolerance_pu,
            "EventLog": "no",
        }
        commands += [
            new_command(f"XYCurve.{name}", _curve(engine, point, device.name, peak_kvar[k])),
            new_command(f"InvControl.{name}", settings),
        ]
    return VoltVarControls(commands, math.ceil(_ROUNDS_PER_STEP / step))


def _curve(engine: Engine, point: OperatingPoint, inverter: str, peak_kvar: float) -> Settings:
    """In shares of the element's own limits, which may differ between injection and absorption."""
    limits_kvar = (
        abs(float(text)) for text in engine.properties(inverter, "kvarMax", "kvarMaxAbs")
    )
    inject, absorb = (peak_kvar / kvar if kvar else 0.0 for kvar in limits_kvar)
    low, high = point.options.v_min_pu, point.options.v_max_pu
    return {
        "NPts": 5,
        # OpenDSS continues the outer segments, so they must be flat.
        "XArray": array([0, low, (low + high) / 2, high, 2]),
        "YArray": array([inject, inject, 0, -absorb, -absorb]),
    }


def _metering(device: Device, places: list[tuple[str, int]]) -> Settings:
    """Left alone, an InvControl measures each phase to ground, however the inverter is wired."""
    pairs = [(device.conductors[i], device.conductors[j]) for i, j in device.pairs]
    if all(second == GROUND for _, second in pairs):
        return {}
    ends = [[places[node] for node in pair if node != GROUND] for pair in pairs]
    return {
        "MonBus": array(".".join([each[0][0], *(str(n) for _, n in each)]) for each in ends),
        "MonBusesVBase": array([device.rated_volts] * len(pairs)),
    }


def _places(node_names: list[str]) -> list[tuple[str, int]]:
    """Each node's bus and its place there, from 1. `MonBus` takes these, and not node numbers."""
    counts: dict[str, int] = {}
    places = []
    for name in node_names:
        bus = name.rpartition(".")[0]
        counts[bus] = counts.get(bus, 0) + 1
        places.append((bus, counts[bus]))
    return places


def _unused_prefix(engine: Engine) -> str:
    """The model may hold the controls of an earlier export."""
    found = (re.search(rf"\.{_STEM}(\d+)_", name) for name in engine.elements("InvControl"))
    return f"{_STEM}{1 + max((int(match[1]) for match in found if match), default=0)}_"


def _step(point: OperatingPoint, peak_kvar: Floats) -> float:
    """The share of the way to its curve that each inverter goes in one control iteration.

    A round multiplies a mode of the error by 1 − step·λ, where λ − 1 is an eigenvalue of the
    loop gain. That is smallest at step = Re λ/|λ|², and grows from twice as much on.
    """
    modes = 1 + _loop_gains(point, peak_kvar)
    steps = np.maximum(modes.real, 1.0) / np.abs(modes) ** 2
    return float(f"{min(steps.min(), _LONGEST_STEP):.2g}")


def _loop_gains(point: OperatingPoint, peak_kvar: Floats) -> Complexes:
    """The largest eigenvalues of diag(q̄/half the band)·∂v/∂q, from the network's impedances."""
    network, options, count = point.network, point.options, len(peak_kvar)
    branches = network.branches
    own = np.flatnonzero(branches.device < count)
    device, nodes = branches.device[own], branches.nodes[own]
    branch, end = np.nonzero(nodes != GROUND)
    across = csr_array(
        (1.0 - 2 * end, (branch, nodes[branch, end])), (len(own), len(network.volts))
    )
    mean = csr_array((1 / np.bincount(device)[device], (device, np.arange(len(own)))))
    u = across @ network.volts
    amps_by_kvar = across.T @ diags_array(-1e3j / u.conj()) @ mean.T
    pu_by_volts = mean @ diags_array(u.conj() / np.abs(u) / branches.rated_volts[own]) @ across
    slope = peak_kvar * 2 / (options.v_max_pu - options.v_min_pu)
    factors = factorised(network.admittance)

    def loop(q_kvar: Floats) -> Floats:
        return slope * (pu_by_volts @ factors.solve(amps_by_kvar @ q_kvar)).real

    if np.count_nonzero(peak_kvar) <= 4 * _MODES:
        acting = np.flatnonzero(peak_kvar)
        columns = [loop(1.0 * (np.arange(count) == k))[acting] for k in acting]
        return np.linalg.eigvals(columns).astype(complex)
    operator = LinearOperator((count, count), loop, dtype=float)
    start = slope * np.random.default_rng(0).random(count)
    return eigs(operator, _MODES, v0=start, tol=1e-3, return_eigenvectors=False)
