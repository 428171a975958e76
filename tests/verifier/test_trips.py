"""Splits that only just trip a control, against a grid of splits in plain OpenDSS."""

from itertools import product

import numpy as np
import opendssdirect
import pytest

from dss_flexbound import solve, verify
from dss_flexbound.cli.verdict_text import describe

# The control watches phase 1 of a spur, which `spur` raises. Through the mutual impedance,
# `barn` pulls down a phase at the end of the other branch.
FEEDER = """
    New Circuit.trips basekV=4.16 pu=1 bus1=source MVAsc3=500 MVAsc1=500
    New LineCode.overhead nphases=3 units=km Cmatrix=[0 | 0 0 | 0 0 0]
    ~ Rmatrix=[0.6 | 0.1 0.6 | 0.1 0.1 0.6] Xmatrix=[0.7 | 0.3 0.7 | 0.3 0.3 0.7]
    New Line.trunk bus1=source bus2=in linecode=overhead length=0.5 units=km
    New Transformer.reg buses=[in hub] kVs=[4.16 4.16] kVAs=[9000 9000] XHL=0.01 %LoadLoss=0.001
    ~ wdg=2 MinTap=0.975 MaxTap=1.025 NumTaps=4
    New Line.spur bus1=hub bus2=spur linecode=overhead length=3 units=km
    New Line.long bus1=hub bus2=far linecode=overhead length=1.5 units=km
    New Load.mill bus1=far kV=4.16 kW=300 kvar=60 Vminpu=0.5 Vmaxpu=1.5
    New PVSystem.spur phases=1 bus1=spur.1 kV=2.4 Pmpp=100 kVA=110 %Pmpp=0
    New PVSystem.barn phases=1 bus1=far.2 kV=2.4 Pmpp=300 kVA=330 %Pmpp=0
    BatchEdit PVSystem..* %CutIn=0 %CutOut=0 Vminpu=0.5 Vmaxpu=1.5
    {control}
    Set VoltageBases=[4.16] MaxControlIter=100 Tolerance=1e-8
    CalcVoltageBases
    Solve
"""
REGULATOR = "New RegControl.reg transformer=reg winding=2 bus=spur.1 ptratio=20 vreg=119.4 band="
CAPACITOR = """
    New Capacitor.bank bus1=far kV=4.16 kvar=300
    New CapControl.bank capacitor=bank element=Line.spur terminal=2 type=voltage ptratio=20
    ~ ONsetting=110 OFFsetting=122
"""
RANGE_KW = 200


def claim(feeder, controls="live", v_min_pu=0.9, temporary_limits=None, **uncertainty):
    """The range 0 to RANGE_KW at unity power factor, whether or not it is secure."""
    result = solve(feeder, setpoints="unity", load_flex=0, v_min_pu=0.9, v_max_pu=1.1)
    options = {"controls": controls, "temporary_limits": temporary_limits, **uncertainty}
    return result.model_copy(
        update={
            "options": result.options.model_copy(update=options | {"v_min_pu": v_min_pu}),
            "v_min_pu": v_min_pu,
            "dp_plus_kw": RANGE_KW,
            "dp_minus_kw": 0.0,
            "holds_after_controls": True,
        }
    )


def plain(script):
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'Redirect "{script}"')
    return dss


def grid(feeder, source_errors=(0,), step_kw=10):
    """The lowest voltage before and after the reaction, by the kW of `spur` and `barn`."""
    dss, found = plain(feeder), {}
    dss.Transformers.Wdg(2)
    tap, steps = dss.Transformers.Tap(), range(0, RANGE_KW + 1, step_kw)
    for spur, barn, error, most in product(steps, steps, source_errors, (16, 1)):
        if spur > 100 or spur + barn > RANGE_KW:
            continue
        dss.Text.Commands(
            [
                f"Edit Transformer.reg wdg=2 tap={tap}",
                "BatchEdit Capacitor..* states=[1]",
                "BatchEdit CapControl..* reset=yes",
                f"BatchEdit RegControl..* MaxTapChange={most}",
                f"Edit Vsource.source pu={1 + error}",
                f"Edit PVSystem.spur %Pmpp={spur}",
                f"Edit PVSystem.barn %Pmpp={barn / 3}",
            ]
        )
        lowest = []
        for mode in ("off", "static"):
            dss.Text.Commands([f"Set ControlMode={mode}", "Solve"])
            lowest.append(min(dss.Circuit.AllBusMagPu()))
        found[spur, barn] = np.minimum(found.get((spur, barn), lowest), lowest)
    return found


def lowest_after(verdict):
    return next(each for each in verdict.after_controls if each.limit == "v_min")


@pytest.mark.parametrize("control", [REGULATOR + "4", REGULATOR + "2", CAPACITOR])
def test_the_worst_split_trips_a_control_with_part_of_the_range(write_script, control):
    feeder = write_script(FEEDER.format(control=control))
    after = {split: v_pu for split, (_, v_pu) in grid(feeder).items()}
    worst_pu = min(after.values())
    at_corners = min(after[each] for each in [(0, 0), (100, 0), (100, 100), (0, 200)])
    assert worst_pu < at_corners - 5e-4

    verdict = verify(feeder, claim(feeder, v_min_pu=worst_pu + 2e-4))
    found = lowest_after(verdict)
    assert not verdict.passed
    assert found.worst <= worst_pu + 2e-5
    assert found.dp_kw.keys() == {"PVSystem.spur", "PVSystem.barn"}
    replayed = plain(write_script(verdict.script, "replay.dss"))
    assert min(replayed.Circuit.AllBusMagPu()) == pytest.approx(found.worst, abs=1e-5)


def test_errors_help_to_trip_a_control(write_script):
    feeder = write_script(FEEDER.format(control=REGULATOR + "4"))
    worst_pu = min(v_pu for _, v_pu in grid(feeder, (-0.003, 0, 0.003), 20).values())
    found = lowest_after(verify(feeder, claim(feeder, v_min_pu=worst_pu, source_uncertainty=0.003)))
    assert found.worst <= worst_pu + 2e-5
    assert abs(found.source_error) <= 0.003 + 1e-12


def test_a_false_claim_of_a_frozen_result_is_named_and_replayed(write_script):
    feeder = write_script(FEEDER.format(control=CAPACITOR))
    before_pu, after_pu = np.min(list(grid(feeder).values()), axis=0)
    verdict = verify(feeder, claim(feeder, "frozen", min(before_pu, after_pu + 5e-4) - 2e-4))
    assert verdict.passed
    assert not verdict.holds_after_controls
    assert "holds_after_controls is wrong" in verdict.notes[-1]
    assert "once the controls have reacted" in verdict.script


def test_temporary_limits_hold_only_until_a_control_steps(write_script):
    # The regulator watches the phase that `barn` pulls down, and lifts it again.
    control = "New RegControl.reg transformer=reg winding=2 bus=far.3 ptratio=20 vreg=117 band=2"
    feeder = write_script(FEEDER.format(control=control))
    before_pu, after_pu = np.min(list(grid(feeder).values()), axis=0)
    assert before_pu < after_pu - 2e-3

    def verdict_for(v_min_pu, low_pu):
        limits = low_pu and (low_pu, 1.1)
        return verify(feeder, claim(feeder, "live", v_min_pu, limits))

    kept = verdict_for(after_pu - 1e-3, before_pu - 2e-4)
    assert (kept.passed, kept.violations) == (True, 0)
    assert not verdict_for(after_pu - 1e-3, None).passed
    assert not verdict_for(after_pu - 1e-3, before_pu + 3e-4).passed
    too_small_to_trip = verdict_for(after_pu + 2e-4, before_pu - 2e-4)
    assert too_small_to_trip.findings[0].margin > 0
    assert not too_small_to_trip.passed


def test_a_control_that_hunts_fails_a_live_result(write_script):
    # Without the bank the spur is below ONsetting again.
    feeder = write_script(FEEDER.format(control=CAPACITOR.replace("=110", "=121.95")))
    verdict = verify(feeder, claim(feeder))
    assert not verdict.passed
    assert verdict.unsettled_dp_kw["PVSystem.spur"] > 0
    assert "do not settle after a split" in "\n".join(describe(verdict, None))
    assert "hunt" in verdict.notes[-1]
    assert "do not settle" in verdict.script
