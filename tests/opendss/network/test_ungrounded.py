"""Wye devices on a delta winding."""

import opendssdirect
import pytest
from opendss.circuits import send

import dss_flexbound
from dss_flexbound.core.errors import ConvergenceError

MILL = """
new circuit.mill basekv=13.2 pu=1.01 bus1=grid mvasc3=150 mvasc1=150
new line.main bus1=grid bus2=pole r1=2 x1=2 r0=4 x0=6 c1=0 c0=0
new load.town bus1=pole kv=13.2 kw=700 pf=0.95
new transformer.t buses=[pole yard] conns=[wye delta] kvs=[13.2 0.6] kvas=[600 600] xhl=5
new line.drop bus1=yard bus2=shed r1=0.015 x1=0.005 r0=0.03 x0=0.02 c1=0 c0=0
{}
set voltagebases=[13.2 0.6]
calcvoltagebases
"""
SAW = "new load.saw bus1=shed kv=0.6 kw=250 "
UNEVEN = "\nnew load.farm bus1=pole.1 phases=1 kv=7.62 kw=100\n"
TURBINE = "new generator.turbine bus1=shed kv=0.6 kw=500 pf=1" + UNEVEN.replace("100", "10")


def named(result, name):
    return [each.text for each in result.terms if name in each.names and "wye" in each.text]


def test_a_balanced_wye_load_has_the_range_of_a_delta_one(write_script, engine_name):
    wye, delta = (
        dss_flexbound.solve(
            write_script(MILL.format(f"{SAW}conn={conn}"), f"{conn}.dss"),
            engine=engine_name,
            load_flex=0.5,
        )
        for conn in ("wye", "delta")
    )
    assert wye.status == "secure" and wye.dp_minus_kw > wye.available_minus_kw
    ends = pytest.approx((delta.dp_plus_kw, delta.dp_minus_kw), rel=2e-3)
    assert (wye.dp_plus_kw, wye.dp_minus_kw) == ends
    assert named(wye, "Load.saw") and not named(delta, "Load.saw")


def test_an_unbalanced_supply_leaves_a_range_that_passes(write_script):
    script = write_script(MILL.format(SAW + UNEVEN))
    result = dss_flexbound.solve(script, load_flex=0.5)
    assert result.dp_plus_kw == pytest.approx(result.available_plus_kw)
    assert result.dp_minus_kw < -30
    assert dss_flexbound.verify(script, result).passed


def test_single_phases_stay_still_since_a_move_would_shift_their_neutral(write_script):
    saws = "".join(f"new load.saw{k} bus1=shed.{k} phases=1 kv=0.3464 kw=80\n" for k in (1, 2, 3))
    text, dss = MILL.format(saws), opendssdirect.NewContext()
    send(dss, f"{text}load.saw1.kw=64\nset maxiterations=200\nsolve")
    assert max(dss.Circuit.AllBusMagPu()) > 1.1
    result = dss_flexbound.solve(script := write_script(text))
    assert result.available_plus_kw == pytest.approx(140)
    assert any("Not moved" in each for each in named(result, "Load.saw1"))
    assert dss_flexbound.verify(script, result).passed
    with pytest.raises(dss_flexbound.InputError, match=r"No resource is left.*Load\.saw1"):
        dss_flexbound.solve(write_script(text + "disable load.town"))


def test_a_wye_generator_without_a_solution_is_connected_in_delta(
    write_script, engine_name, tmp_path
):
    text, dss = MILL.format(TURBINE), opendssdirect.NewContext()
    send(dss, text + "set maxiterations=200 tolerance=1e-6\nsolve")
    assert not dss.Solution.Converged()
    script = write_script(text)
    result = dss_flexbound.solve(script, engine=engine_name)
    assert (result.status, result.dp_plus_kw) == ("secure", pytest.approx(0.2 * 710))
    assert "conn=delta" in named(result, "Generator.turbine")[0]
    assert dss_flexbound.verify(script, result).passed
    dss_flexbound.export_setpoints(script, result, tmp_path / "setpoints.dss")
    send(dss, f"clear\n{text}{(tmp_path / 'setpoints.dss').read_text()}")
    assert dss.Solution.Converged()


def test_a_live_circuit_is_not_rewired_and_the_generator_is_named():
    dss = opendssdirect.NewContext()
    send(dss, MILL.format(TURBINE))
    with pytest.raises(ConvergenceError, match=r"Generator\.turbine connected wye.*conn=delta"):
        dss_flexbound.solve(dss)
    dss.Text.Command("? generator.turbine.conn")
    assert dss.Text.Result() == "wye"
