"""A mode's piecewise-linear curve as an `InvControl`, set so that its control loop converges."""

import math
import re
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, eigs

from dss_flexbound.core.arrays import Complexes, Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.network import GROUND, node_matrix
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.modes import MODES
from dss_flexbound.opendss.devices.element import Device, read_devices
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.network.layout import factorised
from dss_flexbound.opendss.syntax import Settings, array, new_command

_STEM = "flexbound"
_VOLTAGE_TOLERANCE_PU = 1e-6
_LONGEST_STEP = 0.5
_ROUNDS_PER_STEP = 100
"""Times 1/step. An error shrinks a millionfold in 14/step rounds; taps may start that anew."""
_EIGENVALUES = 12


def voltvar_controls(engine: Engine, point: OperatingPoint, peak_kvar: Floats) -> list[str]:
    """A curve and a control for each inverter whose setpoint, in `peak_kvar`, is not zero."""
    if not peak_kvar.any():
        return []
    corners = {k: _corners(point, k, peak_kvar[k]) for k in np.flatnonzero(peak_kvar).tolist()}
    slopes = np.zeros(len(peak_kvar))
    for k, (v_pu, q_kvar) in corners.items():
        slopes[k] = np.abs(np.diff(q_kvar) / np.diff(v_pu)).max()
    step = _step(point, slopes)
    # Below the noise of the power flow, the controls would never come to rest.
    tolerance_pu = max(_VOLTAGE_TOLERANCE_PU, 10 * engine.setting("Convergence"))
    devices = {device.name: device for device in read_devices(engine)}
    places, prefix = _places(engine.node_names()), _unused_prefix(engine)
    commands = []
    for number, k in enumerate(corners, start=1):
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
            new_command(f"XYCurve.{name}", _curve(engine, device.name, *corners[k])),
            new_command(f"InvControl.{name}", settings),
        ]
    if (rounds := math.ceil(_ROUNDS_PER_STEP / step)) > engine.setting("MaxControlIterations"):
        commands.append(f"Set MaxControlIter={rounds}")
    return commands


def _corners(point: OperatingPoint, inverter: int, setpoint: float) -> tuple[Floats, Floats]:
    """The voltages [pu] and reactive powers [kvar] at the corners of an inverter's curve."""
    mode = MODES[point.inverters.modes[inverter]]
    if mode.per_kw:
        raise InputError(f"No InvControl follows both power and voltage, as {mode.name} mode does.")
    v_pu, values = np.array(mode.curve(point.options))
    return v_pu, setpoint * (mode.constant + values)


def _curve(engine: Engine, inverter: str, v_pu: Floats, q_kvar: Floats) -> Settings:
    """The curve in shares of the element's own limits on injection and absorption.

    Those may differ, so the curve gets a corner wherever it crosses zero.
    """
    limits = engine.properties(inverter, "kvarMax", "kvarMaxAbs")
    inject, absorb = (abs(float(text)) or math.inf for text in limits)
    # OpenDSS continues the outer segments, so they must be flat.
    points = [(0, q_kvar[0]), *zip(v_pu, q_kvar, strict=True), (2, q_kvar[-1])]
    for (v0, q0), (v1, q1) in pairwise(points.copy()):
        if q0 * q1 < 0:
            points.append((v0 + (v1 - v0) * q0 / (q0 - q1), 0))
    points.sort()
    return {
        "NPts": len(points),
        "XArray": array([v for v, _ in points]),
        "YArray": array([q / (inject if q > 0 else absorb) for _, q in points]),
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


def _step(point: OperatingPoint, slopes: Floats) -> float:
    """The share of the way to its curve that each inverter goes in one control iteration.

    A round multiplies a mode of the error by 1 − step·λ, where λ − 1 is an eigenvalue of the
    loop gain. That is smallest at step = Re λ/|λ|², and grows from twice as much on.
    """
    modes = 1 + _loop_gains(point, slopes)
    steps = np.maximum(modes.real, 1.0) / np.abs(modes) ** 2
    return float(f"{min(steps.min(), _LONGEST_STEP):.2g}")


def _loop_gains(point: OperatingPoint, slopes: Floats) -> Complexes:
    """The largest eigenvalues of diag(slopes)·∂v/∂q, with each curve's steepest slope [kvar/pu]."""
    network, count = point.network, len(slopes)
    branches = network.branches
    own = np.flatnonzero(branches.device < count)
    device = branches.device[own]
    across = node_matrix(branches.nodes[own], np.array([1.0, -1.0]), len(network.volts))
    mean = csr_array((1 / np.bincount(device)[device], (device, np.arange(len(own)))))
    u = across @ network.volts
    amps_by_kvar = across.T @ diags_array(-1e3j / u.conj()) @ mean.T
    pu_by_volts = mean @ diags_array(u.conj() / np.abs(u) / branches.rated_volts[own]) @ across
    factors = factorised(network.admittance)

    def loop(q_kvar: Floats) -> Floats:
        return slopes * (pu_by_volts @ factors.solve(amps_by_kvar @ q_kvar)).real

    if np.count_nonzero(slopes) <= 4 * _EIGENVALUES:
        acting = np.flatnonzero(slopes)
        columns = [loop(1.0 * (np.arange(count) == k))[acting] for k in acting]
        return np.linalg.eigvals(columns).astype(complex)
    operator = LinearOperator((count, count), loop, dtype=float)
    start = slopes * np.random.default_rng(0).random(count)
    return eigs(operator, _EIGENVALUES, v0=start, tol=1e-3, return_eigenvectors=False)
