"""Small circuits, and checks on them that do not go through the adapter."""

from contextlib import chdir

import numpy as np
import opendssdirect
import pytest
from scipy.sparse import diags_array
from scipy.sparse.linalg import spsolve

HEAD = """
new circuit.small basekv=12.47 pu={pu} mvasc3=200 mvasc1=180
new line.feed bus1=sourcebus bus2=a r1=0.9 x1=1.4 r0=1.8 x0=3.6 c1=0 c0=0 length=1
new line.tail bus1=a bus2=b r1=0.9 x1=1.1 r0=1.8 x0=3 c1=0 c0=0 length=1
"""
TAIL = "\nset voltagebases=[12.47 4.16 0.48]\ncalcvoltagebases\n"


def script(body, pu=1.0):
    return HEAD.format(pu=pu) + body + TAIL


def engine(body, pu=1.0, name="opendssdirect"):
    """A live circuit, as a user of either library holds it. EPRI's replaces the one before."""
    if name == "opendssdirect":
        dss = opendssdirect.NewContext()
    else:
        with chdir("."):
            dss = pytest.importorskip("py_dss_interface").DSS()
        dss.text("clear")
    send(dss, script(body, pu))
    return dss


def send(dss, text):
    for line in filter(None, text.splitlines()):
        if hasattr(dss, "Text"):
            dss.Text.Command(line)
        else:
            assert not dss.text(line)


def total_kva(dss, element):
    """The kW and kvar that an element draws."""
    if hasattr(dss, "Text"):
        dss.Circuit.SetActiveElement(element)
        return np.reshape(dss.CktElement.Powers(), (-1, 2)).sum(0)
    dss.circuit.set_active_element(element)
    return np.reshape(dss.cktelement.powers, (-1, 2)).sum(0)


def voltages_pu(dss):
    if hasattr(dss, "Text"):
        return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    return dict(zip(dss.circuit.nodes_names, dss.circuit.buses_vmag_pu, strict=True))


def solved_pu(dss, names):
    """The named nodes' voltages after a plain solve."""
    send(dss, "set tolerance=1e-10 maxiterations=200 maxcontroliter=2000")
    if hasattr(dss, "Text"):
        dss.Solution.SolveSnap()
        assert dss.Solution.Converged()
    else:
        send(dss, "solve")
        assert dss.solution.converged
    by_name = voltages_pu(dss)
    return np.array([by_name[name] for name in names])


def unbalanced_amps(network, kva, volts):
    """Y·V less the devices' currents: the source's Norton current, and zero elsewhere."""
    b = network.branches
    ends = np.append(volts, 0)[b.nodes]
    across = ends[:, 0] - ends[:, 1]
    v = np.abs(across) / b.rated_volts
    piece = (v > b.band_pu[:, 0]).astype(int) + (v > b.band_pu[:, 1])
    powers = v[:, None] ** np.arange(3)
    p, q = ((f[np.arange(len(v)), piece] * powers).sum(1) for f in (b.p_factor, b.q_factor))
    share = (np.append(kva, network.fixed_kva) / np.bincount(b.device))[b.device] * 1e3
    amps = np.conj((share.real * p + 1j * share.imag * q) / across)
    injected = np.zeros(len(volts) + 1, dtype=complex)
    np.add.at(injected, b.nodes[:, 0], amps)
    np.add.at(injected, b.nodes[:, 1], -amps)
    return network.admittance @ volts - injected[:-1]


def model_error_pu(point, dp_kw, flow):
    """How far the network's arrays are from the engine's voltages, to first order."""
    r, network = point.resources, point.network
    kva = r.p_kw + dp_kw + 1j * r.q_kvar * (1 + dp_kw / np.where(r.p_kw != 0, r.p_kw, np.inf))
    kva.imag[point.inverters.index] = flow.q_kvar
    amps = unbalanced_amps(network, kva, flow.volts)
    amps[network.bus == network.bus[0]] = 0
    y = network.admittance + diags_array(np.full(len(amps), 1e-9))
    return np.abs(point.monitored.matrix @ spsolve(y.tocsc(), amps)).max()
