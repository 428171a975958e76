"""The fresh engine: it runs the exported script, and its word counts."""

import math

import numpy as np
import opendssdirect
import pytest
from small_feeders import MIXED, two_bus

from dss_flexbound import envelopes, export_setpoints, solve, verify
from dss_flexbound.opendss.export import setpoint_script

ENGINES = ["opendssdirect", "py-dss-interface"]
# Under `pf=`, kvar goes to the larger limit as soon as it passes the smaller one.
LOPSIDED = """
    New Circuit.lopsided basekV=11 pu=1 R1=0 X1=0.01 R0=0 X0=0.01
    New Line.main bus1=sourcebus bus2=end R1=3 X1=7 R0=3 X0=7 C1=0 C0=0 length=1
    New Load.dairy bus1=end kV=11 kW=200 pf=1 Vminpu=0.7
    New PVSystem.farm bus1=end kV=11 Pmpp=2400 %Pmpp=40 kVA=3000 Vminpu=0.7 {}
    Set VoltageBases=[11]
    CalcVoltageBases
    Solve
"""
REGULATED = """
    New Circuit.regulated basekV=11 pu=1 R1=0 X1=0.01 R0=0 X0=0.01
    New Line.feed bus1=sourcebus bus2=mid R1=2 X1=0 R0=2 X0=0 C1=0 C0=0 length=1
    New Transformer.reg buses=[mid out] kVs=[11 11] kVAs=[9000 9000] XHL=0.01 %LoadLoss=0.001
    New RegControl.reg transformer=reg winding=2 ptratio=52.924 vreg=120 band=2
    New Capacitor.bank bus1=out kV=11 kvar=50 states=[0]
    New CapControl.bank capacitor=bank element=Line.feed type=kvar on=900 off=-900
    New Load.town bus1=out kV=11 kW=1000 pf=1
    New PVSystem.park bus1=out kV=11 Pmpp=2000 %Pmpp=50 kVA=2000
    Set VoltageBases=[11]
    CalcVoltageBases
    Solve
"""


def with_setpoint(result, setpoint, **edits):
    entries = (
        each if each.setpoint is None else each.model_copy(update={"setpoint": setpoint} | edits)
        for each in result.resources
    )
    return result.model_copy(update={"resources": tuple(entries)})


def run(*scripts):
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Commands([f'Redirect "{script}"' for script in scripts])
    return dss


@pytest.fixture
def faulty_export(monkeypatch):
    """The script gives each inverter this much more kvar than was checked."""

    def inject(kvar):
        def settings(inverters, setpoints):
            return [{"kvar": each + kvar} for each in setpoints]

        monkeypatch.setattr(setpoint_script, "inverter_settings", settings)

    return inject


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("mode", ["pf", "q", "voltvar", "ieee1547b"])
def test_it_agrees_with_the_search(write_script, engine, mode):
    feeder = write_script(MIXED)
    verdict = verify(feeder, solve(feeder, mode=mode, source_uncertainty=0.002), engine)
    assert verdict.passed and verdict.engines_agree and verdict.finished
    assert verdict.splits_replayed >= 4


@pytest.mark.parametrize("engine", ENGINES)
def test_an_export_that_breaks_the_range_fails_it(write_script, faulty_export, engine):
    feeder = write_script(two_bus(x_ohm=10, kva=2000))
    result = solve(feeder, mode="q", setpoints="unity", v_max_pu=1.02)
    faulty_export(100)
    verdict = verify(feeder, result, engine, prove=True)
    assert (verdict.passed, verdict.engines_agree, verdict.answer) == (False, False, "broken")
    # 100 kvar behind 10 Ω at 10 kV add about 0.01 pu.
    worst = verdict.findings[0]
    assert worst.worst == pytest.approx(1.03, abs=1e-3)
    replayed = run(write_script(verdict.script, "violation.dss")).Circuit.AllBusMagPu()
    assert max(replayed) == pytest.approx(worst.worst, abs=1e-6)


def test_a_harmless_disagreement_is_told_and_is_no_proof(write_script, faulty_export):
    feeder = write_script(two_bus(x_ohm=10, kva=2000))
    result = solve(feeder, mode="q", setpoints="unity", v_min_pu=0.8, v_max_pu=1.2)
    before = verify(feeder, result, prove=True)
    faulty_export(20)
    verdict = verify(feeder, result, prove=True)
    assert (before.answer, verdict.answer) == ("proved", "undecided")
    assert verdict.passed and not verdict.engines_agree
    assert any("disagrees" in each for each in verdict.notes)
    assert verdict.splits_replayed > 10 * before.splits_replayed  # It searched there too.


def test_it_has_the_last_word_on_envelopes(write_script, faulty_export):
    feeder = write_script(two_bus(x_ohm=10, kva=2000))
    limits = envelopes(feeder, mode="q", setpoints="unity", v_max_pu=1.02)
    assert verify(feeder, limits).passed
    faulty_export(100)
    verdict = verify(feeder, limits)
    assert not (verdict.passed or verdict.engines_agree)
    assert verdict.findings[0].worst == pytest.approx(1.03, abs=1e-3)


@pytest.mark.parametrize("live", [False, True])
def test_a_power_factor_is_judged_as_opendss_applies_it(write_script, live):
    gamma, feeder = -0.3, write_script(LOPSIDED.format(""))
    result = with_setpoint(solve(feeder, setpoints="unity"), gamma)
    assert verify(feeder, result).passed
    feeder = write_script(LOPSIDED.format("kvarMax=150 kvarMaxAbs=1500"), "lopsided.dss")
    verdict = verify(run(feeder) if live else feeder, result)
    assert not verdict.passed and bool(verdict.splits_replayed) != live
    plain = run(write_script(f"{feeder.read_text()}\nEdit PVSystem.farm pf=-0.957826\nSolve"))
    assert verdict.findings[0].worst <= min(plain.Circuit.AllBusMagPu()) + 1e-5 < 0.95


def test_an_inverter_at_its_kvar_limit_is_left_to_its_own_law(write_script):
    """The result takes its present ratio for its law, and lets it fall to nothing."""
    feeder = write_script(LOPSIDED.format("%Pmpp=100 pf=-0.7 kvarMax=1300 kvarMaxAbs=1300"))
    result = solve(feeder, setpoints="model")
    claimed = with_setpoint(result, -1300 / 2400, mode="pf", p_min_kw=0.0)
    verdict = verify(feeder, claimed.model_copy(update={"dp_minus_kw": -1200.0}))
    assert not verdict.passed
    # With 1,000 kW of net export and 1,224 kvar drawn: ΔV ≈ (3·1.0 − 7·1.224)/121.
    assert verdict.findings[0].worst < 1 + (3 - 7 * 1.224) / 121


@pytest.mark.parametrize(("controls", "moves"), [("live", True), ("frozen", False)])
def test_only_a_live_export_leaves_the_controls_free(write_script, tmp_path, controls, moves):
    feeder, script = write_script(REGULATED), tmp_path / "setpoints.dss"
    export_setpoints(feeder, solve(feeder, controls=controls, setpoints="unity"), script)
    dss = run(feeder, script)
    dss.Commands("Edit PVSystem.park %Pmpp=100\nSolve")
    dss.Transformers.Wdg(2)
    assert math.isclose(dss.Transformers.Tap(), 1) != moves
    dss.Text.Command("? CapControl.bank.enabled")
    assert dss.Text.Result().lower().startswith(("y", "t")) == moves


def test_a_model_whose_controls_are_off_keeps_them_still(write_script, tmp_path):
    feeder, script = write_script(REGULATED + "Set ControlMode=off"), tmp_path / "setpoints.dss"
    export_setpoints(feeder, solve(feeder, controls="live", setpoints="unity"), script)
    dss = run(feeder, script)
    dss.Commands("Edit PVSystem.park %Pmpp=100\nSolve")
    dss.Transformers.Wdg(2)
    assert dss.Transformers.Tap() == 1


@pytest.mark.parametrize("engine", ENGINES)
def test_live_controls_are_replayed_with_the_currents_of_their_taps(write_script, engine):
    feeder = write_script(REGULATED)
    result = solve(feeder, controls="live", setpoints="unity", thermal=True)
    verdict = verify(feeder, result, engine)
    assert verdict.passed and verdict.control_moves
    frozen = result.options.model_copy(update={"controls": "frozen"})
    once = verify(feeder, result.model_copy(update={"options": frozen}), engine)
    assert verdict.splits_replayed > once.splits_replayed


def test_an_exported_curve_settles_right_beside_its_corner(write_script, tmp_path):
    """OpenDSS takes the corner's kvar from 0.00001 pu before it, where a range ends."""
    feeder, script = write_script(two_bus(x_ohm=20, kva=1100)), tmp_path / "setpoints.dss"
    result = with_setpoint(solve(feeder, mode="voltvar", v_min_pu=0.99, v_max_pu=1.01), 100.0)
    export_setpoints(feeder, result, script)
    dss = run(feeder, script)
    # v⁴ − (1 + 2·(R·P + X·Q))·v² + |Z|²·|S|² = 0, in pu of 10 kV and 1 MVA.
    v, q = 1.01 - 1e-5, -0.1 * (1 - 1e-3 / 2)
    p = min(np.roots([0.05, -0.2 * v**2, v**4 - (1 + 0.4 * q) * v**2 + 0.05 * q**2]))
    dss.Commands(f"Edit PVSystem.roof %Pmpp={50 + 100 * p}\nSolve")
    assert dss.Circuit.AllBusMagPu()[-1] == pytest.approx(v, abs=2e-5)


def test_an_excess_from_taps_that_an_earlier_split_left_is_a_warning(write_script):
    """The full rise takes the tap down for good, and a customer further on is then too low."""
    spur = """
        Edit RegControl.reg band=3
        New Line.spur bus1=out bus2=farm R1=27 X1=0 R0=27 X0=0 C1=0 C0=0 length=1
        New Load.farm bus1=farm kV=11 kW=200 pf=1 Vminpu=0.8
        Edit PVSystem.park Pmpp=2400 kVA=2400 %Pmpp=50
        CalcVoltageBases
        Solve
    """
    feeder = write_script(REGULATED + spur)
    result = solve(feeder, controls="live", setpoints="unity", load_flex=0)
    verdict = verify(feeder, result)
    assert verdict.passed and verdict.holds_after_controls
    assert any("solve again" in each and "farm" in each for each in verdict.notes)
    assert min(run(write_script(verdict.script, "carried.dss")).Circuit.AllBusMagPu()) < 0.9499


def test_a_volt_watt_curve_above_the_kva_is_exported(write_script):
    own = """
        Edit PVSystem.roof kVA=900
        New XYCurve.cap npts=4 Xarray=[0.5 1.01 1.04 1.5] Yarray=[1 1 0.2 0.2]
        New InvControl.own mode=voltwatt voltwatt_curve=cap VoltWattYAxis=PMPPPU
        Solve
    """
    feeder = write_script(two_bus(x_ohm=5) + own)
    verdict = verify(feeder, solve(feeder, mode="voltvar"))
    assert verdict.passed and verdict.engines_agree and verdict.splits_replayed
