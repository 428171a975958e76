"""A second solution counts if steps within the promise reach it, and only then."""

import opendssdirect
import pytest

from dss_flexbound import envelopes, solve, verify

# Below Vminpu a model 4 load draws its whole kvar again, which holds its voltage down.
TOWN = """
    Clear
    New Circuit.town basekV=11 pu={source_pu} R1=0 X1=0.01 R0=0 X0=0.01
    New Line.main bus1=sourcebus bus2=town R1=4 X1=12 R0=4 X0=12 C1=0 C0=0 length=1
    New Load.homes bus1=town kV=11 kW=1000 kvar=700 model=4 CVRwatts=0.7 CVRvars=5 Vminpu={edge}
    New Capacitor.bank bus1=town kV=11 kvar=400
    New PVSystem.roofs bus1=town kV=11 Pmpp={pmpp} %Pmpp={percent} kVA=3000 %CutIn=0 %CutOut=0
    Set VoltageBases=[11]
    CalcVoltageBases
    Set Tolerance=1e-9 MaxIterations=400
    Solve
"""
PLAIN = {"mode": "q", "setpoints": "unity", "load_flex": 0.5, "v_max_pu": 1.1}


def town(edge=0.95, pmpp=1500, source_pu=1.02):
    return TOWN.format(edge=edge, pmpp=pmpp, percent=100 * 300 / pmpp, source_pu=source_pu)


def after(script, *steps):
    """The town's voltage in plain OpenDSS after these moves of the load and of the PV."""
    dss = opendssdirect.NewContext()
    dss.Commands(script)
    for load_kw, pv_kw in steps:
        percent = 100 * (300 + pv_kw) / dss.PVsystems.Pmpp()
        dss.Commands(f"Edit Load.homes kW={1000 - load_kw} kvar={0.7 * (1000 - load_kw)}")
        dss.Commands(f"Edit PVSystem.roofs %Pmpp={percent}\nSolve")
    assert dss.Solution.Converged()
    return dss.Circuit.AllBusMagPu()[-1]


def claimed(feeder, up_kw, down_kw):
    edits = {"dp_plus_kw": up_kw, "dp_minus_kw": down_kw, "binding": ()}
    return solve(feeder, **PLAIN).model_copy(update=edits)


@pytest.mark.parametrize("engine", ["opendssdirect", "py-dss-interface", "live"])
def test_a_swing_within_the_range_latches_the_load(write_script, engine):
    assert after(town(), (-150, 0)) > 0.959
    assert (latched_pu := after(town(), (500, 0), (-150, 0))) < 0.943
    feeder = write_script(town())
    result = claimed(feeder, 1700.0, -150.0)
    if engine == "live":
        feeder, engine = opendssdirect.NewContext(), None
        feeder.Commands(town())
    verdict = verify(feeder, result, engine, prove=True)
    assert verdict.answer == "broken" and verdict.engines_agree
    assert verdict.findings[0].worst == pytest.approx(latched_pu, abs=1e-5)


def test_the_script_of_a_second_solution_takes_the_same_way(write_script):
    feeder = write_script(town())
    verdict = verify(feeder, claimed(feeder, 1700.0, -150.0))
    dss = opendssdirect.NewContext()
    dss.Commands(verdict.script)
    assert min(dss.Circuit.AllBusMagPu()) == pytest.approx(verdict.findings[0].worst, abs=1e-6)


def test_one_that_only_a_push_from_outside_reaches_does_not_count(write_script):
    assert after(town(), (-500, -300), (-150, 0)) < 0.943
    feeder = write_script(town())
    verdict = verify(feeder, claimed(feeder, 0.0, -150.0))
    assert verdict.passed and verdict.finished
    assert verdict.findings[0].worst == pytest.approx(after(town(), (-150, 0)), abs=1e-5)


def test_envelopes_get_the_same_search(write_script):
    """They are made for a load that does not jump, and end well short of its edge."""
    smooth, feeder = write_script(town(edge=0.5), "smooth.dss"), write_script(town())
    limits = envelopes(smooth, v_min_pu=0.956, **PLAIN)
    assert verify(smooth, limits).passed
    verdict = verify(feeder, limits)
    assert not verdict.passed and verdict.findings[0].worst < 0.945


def test_a_search_that_cannot_finish_says_so(write_script, monkeypatch):
    feeder = write_script(town())
    monkeypatch.setattr("dss_flexbound.verifier.tuning.MOST_JUMPS", 0)
    verdict = verify(feeder, claimed(feeder, 0.0, -150.0))
    assert not verdict.finished
    assert any("ran out" in each and "second solutions" in each for each in verdict.notes)


def test_a_cycle_at_a_jump_is_named_and_is_no_failure(write_script):
    """Above Vmaxpu this load gives less kvar, which takes its voltage back below."""
    leading = "Edit Load.homes model=3 kvar=-500\nEdit Capacitor.bank kvar=1\nSolve"
    feeder = write_script(town(source_pu=1.0) + leading)
    verdict = verify(feeder, claimed(feeder, 1700.0, 0.0))
    assert verdict.passed and verdict.engines_agree
    assert any("both sides" in each and "Load.homes" in each for each in verdict.notes)
