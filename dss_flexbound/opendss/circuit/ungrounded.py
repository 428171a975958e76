"""Devices that are connected to ground on a system that has none, as a wye load on a delta.

Only they then fix the system's voltage to ground. At constant power they do not: with a shift δ of
all three phases, their currents add up to −Σ conj(S·δ/V²), and that sum is zero for balanced V.
So the Jacobian is singular, and OpenDSS's iteration may not converge.
"""

from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from dss_flexbound.core.arrays import Bools
from dss_flexbound.core.errors import ConvergenceError, InputError
from dss_flexbound.core.model.network import GROUND, Network
from dss_flexbound.opendss.devices.element import read_devices
from dss_flexbound.opendss.devices.terms import Terms
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.network.layout import Layout, energised, factorised
from dss_flexbound.opendss.network.supplies import Supplies, supplies_of
from dss_flexbound.opendss.notes import listed, note, note_where
from dss_flexbound.opendss.syntax import edit_command

_LEAST_SETTINGS = {"MaxIterations": 2000, "Convergence": 1e-6}
"""OpenDSS creeps towards such a solution: after n iterations, its steps are of the order 1/n²."""
_WYE = "connected wye to ground on a system that has no ground"
_HELD = f"Not moved, because they would shift the neutral: they lack a phase, and are {_WYE}"
_REMEDY = "Connect such a device between phases (`conn=delta`), or ground its supply's winding."
_UNWATCHED = f"Only the voltages between phases are watched for what is {_WYE}"


def wye_devices(layout: Layout, network: Network, supplies: Supplies) -> list[str]:
    owners = np.unique(network.branches.device[_to_ground(network, supplies)])
    return [layout.devices[k].name for k in owners]


def wye_notes(names: list[str]) -> list[str]:
    return note(f"{_UNWATCHED}. If `conn=delta` is meant, give it to", names, "unwatched")


def without_single_phases(
    layout: Layout, terms: Terms, names: list[str]
) -> tuple[Terms, list[str]]:
    """The terms under which those of the named devices that lack a phase stay still; and notes.

    Their currents can only return through each other. One that moved by a tenth would shift the
    neutral, and so the voltage of all of them, by about as much.
    """
    named = set(names)
    held = np.array([each.name in named and len(each.pairs) < 3 for each in layout.resources])
    notes = note_where(_HELD, [each.name for each in layout.resources], held, "left_out")
    if terms.takes_part.any() and not (terms.takes_part & ~held).any():
        raise InputError(" ".join(["No resource is left to move.", *notes, _REMEDY]))
    return replace(terms, takes_part=terms.takes_part & ~held), notes


def solve_patiently(engine: Engine, undo: ExitStack) -> None:
    """Until `undo` closes, give the engine the settings that it needs with such devices."""
    own = {name: engine.setting(name) for name in _LEAST_SETTINGS}
    undo.callback(engine.configure, **own)
    engine.configure(**{name: max(own[name], least) for name, least in _LEAST_SETTINGS.items()})


def steadied(network: Network, supplies: Supplies) -> Network:
    """The network in which such a system keeps its present zero-sequence voltage.

    Each bus with such a device gets a zero-sequence shunt as large as its self admittance. The
    solvers' models work on changes from the operating point, so that point stays as it is.
    """
    branches = network.branches
    is_impedance = (branches.p_factor[:, :, :2] == 0).all(axis=(1, 2))
    buses = network.bus[branches.nodes[_to_ground(network, supplies) & ~is_impedance, 0]]
    at = np.isin(network.bus, buses) & supplies.phase[:-1] & supplies.floating[network.bus]
    if not at.any():
        return network
    nodes = np.flatnonzero(at)
    sums = csr_array(
        (np.ones(len(nodes)), (network.bus[nodes], nodes)), (len(network.bus_names), len(at))
    )
    siemens = sums @ np.abs(network.admittance.diagonal()) / sums.sum(axis=1).clip(1) ** 2
    shunts = sums.T @ diags_array(siemens) @ sums
    return replace(network, admittance=csr_array(network.admittance + shunts))


def without_solution(engine: Engine) -> list[str]:
    """Such devices, if the power flow does not converge even with the controls at rest."""
    with suppress(ConvergenceError):
        engine.solve(controls=False)
        return []
    admittance, devices = engine.admittance(), read_devices(engine)
    amps = np.zeros(admittance.shape[0] + 1, dtype=complex)
    for name in engine.elements("Vsource"):
        count = (wiring := engine.wiring(name)).phases
        volts = 1e3 * float(*engine.properties(name, "basekv")) / (3**0.5 if count > 1 else 1)
        phasors = volts * np.exp(-2j * np.pi * np.arange(count) / count)
        np.add.at(amps, wiring.nodes.ravel(), wiring.admittance[:, :count] @ phasors)
    estimate = factorised(admittance).solve(amps[:-1])
    layout = Layout(engine.node_names(), energised(admittance, estimate), devices, ())
    if not layout.devices:
        return []
    network = layout.network(engine, admittance, layout.read_primitives(engine), estimate)
    return wye_devices(layout, network, supplies_of(engine, layout, network))


def as_delta(engine: Engine, names: list[str]) -> tuple[list[str], list[str]]:
    """The commands that connect the three-phase ones among these in delta; and a note."""
    chosen = [name for name in names if engine.terminal(name).phases == 3]
    remark = f"The power flow has no solution with these {_WYE}, so they are given `conn=delta`"
    commands = [edit_command(name, {"conn": "delta"}) for name in chosen]
    return commands, note(remark, chosen, "assumed")


def failure(names: list[str]) -> str:
    return f"The power flow did not converge, with {listed(names)} {_WYE}. {_REMEDY}"


def _to_ground(network: Network, supplies: Supplies) -> Bools:
    """Of each branch: whether it leads from a phase of an ungrounded system to ground."""
    zone, (first, second) = np.array(supplies.zone), network.branches.nodes.T
    zones = list(set(zone[supplies.floating].tolist()) - supplies.earthed)
    return (second == GROUND) & supplies.phase[first] & np.isin(zone[network.bus[first]], zones)
