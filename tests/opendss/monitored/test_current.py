"""Ratings, judged by hand and by the currents that plain OpenDSS reports."""

import math

import numpy as np
import opendssdirect
import pytest
from oracle import Oracle

from dss_flexbound import Options, solve
from dss_flexbound.opendss.circuit.feeder import Feeder

# So stiff that the voltage stays at 10 kV, where 1 A carries √3·10 kW. The line draws 200 kW.
STIFF = """
    New Circuit.stiff basekV=10 pu=1 bus1=source R1=0.001 X1=0.001 R0=0.001 X0=0.001
    {}
    New Load.a bus1=end kV=10 kW=400 kvar=0
    New Load.b bus1=end kV=10 kW=200 kvar=0
    New PVSystem.p bus1=end kV=10 Pmpp=1600 kVA=1700 %Pmpp=25 %CutIn=0 %CutOut=0
    Set VoltageBases=[10]
    CalcVoltageBases
"""
LINE = "New Line.l bus1=source bus2=end R1=0.01 X1=0.01 R0=0.01 X0=0.01 C1=0 C0=0 "
TRANSFORMER = "New Transformer.t buses=[source end] kVs=[10 10] XHL=0.01 %LoadLoss=0.01 "
KW_PER_AMP = math.sqrt(3) * 10

MIXED = """
    New Circuit.mixed basekV=12.47 bus1=source
    New Line.cable bus1=source bus2=a C1=900 C0=900 length=9 normamps=90
    New Line.plain bus1=a bus2=b C1=0 C0=0
    New Line.unrated bus1=b bus2=c normamps=0
    New Line.off bus1=c bus2=dead normamps=50 enabled=no
    New Line.dead bus1=dead bus2=beyond normamps=50
    New Transformer.dy buses=[c d] conns=[delta wye] kVs=[12.47 0.48] kVAs=[500 500] normhkVA=600
    New Transformer.split phases=1 windings=3 buses=[c.2 e.1.0 e.0.2] kVs=[7.2 0.12 0.12]
    ~ kVAs=[25 25 25]
    New AutoTrans.auto buses=[c f] kVs=[12.47 4.16] kVAs=[900 900] normhkVA=900
    New Load.d bus1=d kV=0.48 kW=300
    New Load.one bus1=d.1 phases=1 kV=0.277 kW=40
    New Load.e bus1=e.2 phases=1 kV=0.12 kW=10
    New Load.f bus1=f kV=4.16 kW=200
    Set VoltageBases=[12.47 4.16 0.48 0.208]
    CalcVoltageBases
"""


def amps(dss, element):
    """By terminal and phase."""
    dss.Circuit.SetActiveElement(element)
    active = dss.CktElement
    sizes = np.array(active.CurrentsMagAng()[::2]).reshape(active.NumTerminals(), -1)
    return sizes[:, : active.NumPhases()]


def worst_amps(script, result, element, sign):
    oracle, found = Oracle(script, result), []
    for dp_kw in oracle.corners(sign):
        oracle.voltages(dp_kw)
        found.append(amps(oracle._dss, element).max())
    return max(found)


@pytest.mark.parametrize("engine", ["opendssdirect", "py-dss-interface"])
def test_loadings_are_the_engines_currents_over_the_ratings(write_script, engine):
    if engine == "py-dss-interface":
        pytest.importorskip("py_dss_interface")
    script, dss = write_script(MIXED), opendssdirect.NewContext()
    dss.Text.Commands(script.read_text() + "Set Tolerance=1e-10\nSolve")
    dy_amps = 600 / math.sqrt(3) / np.array([[12.47], [0.48]])
    split_amps = 27.5 / np.array([[7.2], [0.12], [0.12]])
    auto_amps = 900 / math.sqrt(3) / 12.47
    expected = {
        ("Line.cable", "rating"): amps(dss, "Line.cable") / 90,
        ("Line.plain", "default_rating"): amps(dss, "Line.plain")[0] / 400,
        ("Transformer.dy", "rating"): amps(dss, "Transformer.dy") / dy_amps,
        ("Transformer.split", "default_rating"): amps(dss, "Transformer.split") / split_amps,
        ("AutoTrans.auto", "rating"): amps(dss, "AutoTrans.auto")[0] / auto_amps,
    }
    found = {}
    with Feeder.open(script, engine).hold(Options(thermal=True)) as plant:
        point = plant.point
    for each in point.monitored.groups[1:]:
        loadings = each.measure(point.network.volts) * each.unit
        for name, loading in zip(each.names, loadings, strict=True):
            found.setdefault((name, each.quantity.limits[0]), []).append(loading)
    assert found.keys() == expected.keys()
    for key, loadings in expected.items():
        assert found[key] == pytest.approx(loadings.ravel(), abs=1e-4), key
    assert any("rating is zero: Line.unrated." in note for note in point.notes)


@pytest.mark.parametrize(
    ("branch", "options", "rated_kw"),
    [
        (LINE + "normamps=30 emergamps=40", {"mode": "pf"}, 30 * KW_PER_AMP),
        (LINE + "normamps=30 emergamps=40", {"mode": "q"}, 30 * KW_PER_AMP),
        (LINE + "normamps=30 emergamps=40", {"mode": "voltvar"}, 30 * KW_PER_AMP),
        (LINE + "normamps=30 emergamps=40", {"ratings": "emergency"}, 40 * KW_PER_AMP),
        (TRANSFORMER + "kVAs=[500 500] normhkVA=600", {}, 600),
        (TRANSFORMER + "kVAs=[500 500] emerghkVA=700", {"ratings": "emergency"}, 700),
    ],
)
def test_the_range_ends_at_the_rating_in_both_directions(write_script, branch, options, rated_kw):
    script, element = write_script(STIFF.format(branch)), branch.split()[1]
    result = solve(script, thermal=True, load_flex=0.5, **options)
    assert result.status == "secure"
    assert result.dp_plus_kw == pytest.approx(rated_kw + 200, abs=0.01 * rated_kw)
    assert result.dp_minus_kw == pytest.approx(200 - rated_kw, abs=0.01 * rated_kw)
    assert {(each.name, each.direction, each.limit) for each in result.binding} == {
        (element, direction, "rating") for direction in ("up", "down")
    }
    for sign in (+1, -1):
        assert 0.99 < worst_amps(script, result, element, sign) * KW_PER_AMP / rated_kw < 1.002


def test_a_default_rating_that_binds_is_named_as_such(write_script):
    result = solve(write_script(STIFF.format(TRANSFORMER + "kVAs=[500 500]")), thermal=True)
    assert result.dp_plus_kw == pytest.approx(550 + 200, rel=0.01)
    assert {each.limit for each in result.binding} == {"default_rating"}


def test_an_overloaded_line_gets_no_worse(write_script):
    script = write_script(STIFF.format(LINE + "normamps=10"))
    result = solve(script, thermal=True)
    assert result.passed
    assert result.dp_minus_kw == pytest.approx(0, abs=1)
    assert result.dp_plus_kw == pytest.approx(400, rel=0.01)
    assert any("overloaded" in note and "Line.l (115%)" in note for note in result.notes)
    for sign in (+1, -1):
        assert worst_amps(script, result, "Line.l", sign) < 200 / KW_PER_AMP + 0.002 * 10
    with Feeder.open(script).hold(Options(thermal=True, strict=True)) as plant:
        (group,) = plant.point.monitored.groups[1:]
    assert group.upper * group.unit == pytest.approx(1)
