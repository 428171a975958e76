"""An inverter's curves as an `InvControl`, set so that its control loop converges."""

import math
import re
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, eigs

from dss_flexbound.core.arrays import Bools, Complexes, Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.network import GROUND, node_matrix
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.opendss.devices.element import Device, read_devices
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.network.layout import factorised
from dss_flexbound.opendss.syntax import Settings, array, edit_command, new_command

_STEM = "flexbound"
_SNAP_PU = 1e-5
"""This near to a corner, OpenDSS takes the corner's value. So a curve has a step of its slope times
this, and a control whose tolerances are finer goes to and fro across it for ever."""
_LONGEST_STEP = 0.5
_ROUNDS_PER_STEP = 100
"""Times 1/step. An error shrinks a millionfold in 14/step rounds; taps may start that anew."""
_EIGENVALUES = 12


def settling(engine: Engine, point: OperatingPoint, setpoints: Floats) -> Settings:
    """The settings with which every `InvControl` of the circuit reaches its curves."""
    law = point.law
    if not ((slopes := law.steepest(setpoints)).any() or law.watt.given.any()):
        return {}
    step = _step(point, slopes, law.watt.steepest)
    # Below the noise of the power flow, the controls would never come to rest.
    tolerance_pu = max(_SNAP_PU, 10 * engine.setting("Convergence"))
    settings: Settings = {"DeltaQ_Factor": step, "VoltageChangeTolerance": tolerance_pu}
    if law.watt.given.any():
        settings["DeltaP_Factor"] = step
    return settings | _tolerances(point, slopes, slice(None), tolerance_pu)


def _tolerances(point: OperatingPoint, slopes: Floats, which: slice, voltage_pu: float) -> Settings:
    """A little more than this change in voltage does on the steepest of these inverters' curves."""
    inverters, watt = point.inverters, point.law.watt

    def share(slope: Floats, base: Floats) -> float:
        steepest = (slope / np.where(base > 0, base, np.inf))[..., which].max(initial=1.0)
        return float(f"{1.05 * steepest * voltage_pu:.2g}")

    limit_kvar = np.array([inverters.inject_max_kvar, inverters.absorb_max_kvar])
    settings: Settings = {"VarChangeTolerance": share(slopes, limit_kvar)}
    if watt.given.any():
        settings["ActivePChangeTolerance"] = share(watt.steepest, inverters.kva)
    return settings


def curve_controls(
    engine: Engine, point: OperatingPoint, setpoints: Floats, wanted: Bools, steps: Settings
) -> list[str]:
    """A control and its curves for each `wanted` inverter with any. `steps` is `settling`'s."""
    if not steps:
        return []
    law, kva, slopes = point.law, point.inverters.kva, point.law.steepest(setpoints)
    if (law.follows_power & law.follows_voltage).any():
        raise InputError("No InvControl follows both power and voltage, as this mode does.")
    corners_pu, corners_kvar = law.corners(setpoints)
    chosen = np.flatnonzero(wanted & ((slopes > 0) | law.watt.given))
    devices = {device.name: device for device in read_devices(engine)}
    places, prefix = _places(engine.node_names()), _unused_prefix(engine)
    commands = []
    for number, k in enumerate(chosen.tolist(), start=1):
        device, name = devices[point.resources.names[point.inverters.index[k]]], f"{prefix}{number}"
        functions: Settings = {"Mode": "voltvar" if slopes[k] else "voltwatt"}
        if slopes[k] and law.watt.given[k]:
            functions = {"CombiMode": "VV_VW"}
        if slopes[k]:
            own = k, slice(law.var.counts[k])
            curve = _curve(engine, device.name, corners_pu[own], corners_kvar[own])
            commands.append(new_command(f"XYCurve.{name}", curve))
            functions |= {"VVC_Curve1": name, "RefReactivePower": "VARMAX"}
        if law.watt.given[k]:
            v_pu, most_kw = law.watt.points(k)
            curve = _xy(_at_most_one(_flat_beyond(v_pu, most_kw / kva[k])))
            commands.append(new_command(f"XYCurve.{name}_watt", curve))
            functions |= {"VoltWatt_Curve": f"{name}_watt", "VoltWattYAxis": "KVARatingPU"}
        if law.is_unscaled[k]:
            commands.append(edit_command(device.name, {"WattPriority": "no", "PFPriority": "no"}))
        settings: Settings = {
            "DERList": array([device.name]),
            **functions,
            **_metering(device, places),
            **steps,
            **_tolerances(point, slopes, slice(k, k + 1), float(steps["VoltageChangeTolerance"])),
            "EventLog": "no",
        }
        commands.append(new_command(f"InvControl.{name}", settings))
    rounds = math.ceil(_ROUNDS_PER_STEP / float(steps["DeltaQ_Factor"]))
    if rounds > engine.setting("MaxControlIterations"):
        commands.append(f"Set MaxControlIter={rounds}")
    return commands


def _curve(engine: Engine, inverter: str, v_pu: Floats, q_kvar: Floats) -> Settings:
    """The curve in shares of the element's own limits on injection and absorption.

    Those may differ, so the curve gets a corner wherever it crosses zero.
    """
    limits = engine.properties(inverter, "kvarMax", "kvarMaxAbs")
    inject, absorb = (abs(float(text)) or math.inf for text in limits)
    points = _flat_beyond(v_pu, q_kvar)
    for (v0, q0), (v1, q1) in pairwise(points.copy()):
        if q0 * q1 < 0:
            points.append((v0 + (v1 - v0) * q0 / (q0 - q1), 0))
    return _xy([(v, q / (inject if q > 0 else absorb)) for v, q in sorted(points)])


def _at_most_one(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """OpenDSS refuses a volt-watt curve above 1, as that of a panel above its kVA would be."""
    crossings = [
        (v0 + (v1 - v0) * (p0 - 1) / (p0 - p1), 1.0)
        for (v0, p0), (v1, p1) in pairwise(points)
        if (p0 - 1) * (p1 - 1) < -1e-12
    ]
    return [(v, min(p, 1.0)) for v, p in sorted([*points, *crossings])]


def _flat_beyond(v_pu: Floats, values: Floats) -> list[tuple[float, float]]:
    """OpenDSS continues the outer segments."""
    return [(0, values[0]), *zip(v_pu, values, strict=True), (2, values[-1])]


def _xy(points: list[tuple[float, float]]) -> Settings:
    x, y = zip(*points, strict=True)
    return {"NPts": len(points), "XArray": array(x), "YArray": array(y)}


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


def _step(point: OperatingPoint, slopes: Floats, watt_slopes: Floats) -> float:
    """The share of the way to its curve that each inverter goes in one control iteration.

    A round multiplies a mode of the error by 1 − step·λ, where λ − 1 is an eigenvalue of the
    loop gain. That is smallest at step = Re λ/|λ|², and grows from twice as much on.
    """
    modes = 1 + _loop_gains(point, slopes, watt_slopes)
    steps = np.maximum(modes.real, 1.0) / np.abs(modes) ** 2
    return float(f"{min(steps.min(), _LONGEST_STEP):.2g}")


def _loop_gains(point: OperatingPoint, slopes: Floats, watt_slopes: Floats) -> Complexes:
    """The largest eigenvalues of the loop in the voltages, at each curve's steepest slope."""
    network, count = point.network, len(slopes)
    branches = network.branches
    own = np.flatnonzero(branches.device < count)
    device = branches.device[own]
    across = node_matrix(branches.nodes[own], np.array([1.0, -1.0]), len(network.volts))
    mean = csr_array((1 / np.bincount(device)[device], (device, np.arange(len(own)))))
    u = across @ network.volts
    amps_by_kw = across.T @ diags_array(1e3 / u.conj()) @ mean.T
    kva_by_pu = watt_slopes - 1j * slopes
    pu_by_volts = mean @ diags_array(u.conj() / np.abs(u) / branches.rated_volts[own]) @ across
    factors = factorised(network.admittance)

    def loop(v_pu: Floats) -> Floats:
        return np.asarray(pu_by_volts @ factors.solve(amps_by_kw @ (kva_by_pu * v_pu))).real

    if np.count_nonzero(kva_by_pu) <= 4 * _EIGENVALUES:
        acting = np.flatnonzero(kva_by_pu)
        columns = [loop(1.0 * (np.arange(count) == k))[acting] for k in acting]
        return np.linalg.eigvals(columns).astype(complex)
    operator = LinearOperator((count, count), loop, dtype=float)
    start = np.abs(kva_by_pu) * np.random.default_rng(0).random(count)
    return eigs(operator, _EIGENVALUES, v0=start, tol=1e-3, return_eigenvectors=False)
