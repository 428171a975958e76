"""The bundled feeder, in plain OpenDSS."""

from importlib.resources import files

import numpy as np
import opendssdirect
import pytest
from oracle import Oracle

IEEE13 = files("dss_flexbound.feeders") / "ieee13"


def voltages_of(script):
    oracle = Oracle(script)
    return dict(zip(oracle.nodes, oracle.present_pu, strict=True))


def test_network_agrees_with_epris_version(corpus):
    theirs = voltages_of(corpus / "feeders" / "ieee13" / "IEEE13Nodeckt.dss")
    assert voltages_of(IEEE13 / "Network.dss") == pytest.approx(theirs, abs=0.001)


@pytest.fixture
def dss():
    engine = opendssdirect.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine.Text.Command(f'Redirect "{IEEE13 / "Master.dss"}"')
    return engine


def test_every_bus_has_coordinates(dss):
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        assert dss.Bus.Coorddefined(), bus


def test_the_day_keeps_the_limits_until_everything_moves(dss):
    load = dss.Solution.LoadMult()
    dss.Text.Command("Set Mode=daily StepSize=15m Number=1")

    def voltages(load_factor, pv_percent, controls):
        dss.Text.Command(f"Set LoadMult={load * load_factor} ControlMode={controls}")
        dss.Text.Command(f"BatchEdit PVSystem..* %Pmpp={pv_percent}")
        # Only `Solve` moves the clock.
        (dss.Solution.Solve if controls == "static" else dss.Solution.SolveSnap)()
        assert dss.Solution.Converged()
        return dss.Circuit.AllBusMagPu()

    moves = [(1, 50, "static"), (0.8, 100, "off"), (1.2, 0, "off")]
    at_rest, up, down = np.array([[voltages(*m) for m in moves] for _ in range(96)]).swapaxes(0, 1)
    assert 0.95 < at_rest.min() < at_rest.max() < 1.05
    assert 8 < np.count_nonzero(up.max(axis=1) > 1.05) < 48
    assert 8 < np.count_nonzero(down.min(axis=1) < 0.95) < 48
