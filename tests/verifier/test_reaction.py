import json

import opendssdirect
import pytest
from click.testing import CliRunner
from small_feeders import two_bus

from dss_flexbound import solve, verify
from dss_flexbound.cli import main

# The regulator holds the far end. When that sags, it lifts the near bus, which is high already.
REGULATED = """
    New Circuit.regulated basekV=10 pu=1.04 bus1=source R1=0 X1=1e-4 R0=0 X0=1e-4
    New Transformer.reg buses=[source near] kVs=[10 10] kVAs=[9000 9000] XHL=0.01 %LoadLoss=0.001
    New Line.line bus1=near bus2=far R1=4 R0=4 X1=1 X0=1 C1=0 C0=0 length=1
    New Load.mill bus1=far kV=10 kW=1500 kvar=0 Vminpu=0.5 Vmaxpu=1.5
    New PVSystem.roof bus1=far kV=10 Pmpp=600 kVA=610 %CutIn=0 %CutOut=0
    New RegControl.reg transformer=reg winding=2 bus=far.1 ptratio=48.1125 vreg=120.3 band=2
    Set VoltageBases=[10]
    CalcVoltageBases
    Solve
"""


def called_live(result, **edits):
    options = result.options.model_copy(update={"controls": "live"})
    return result.model_copy(update={"options": options, **edits})


@pytest.mark.parametrize("mode", ["pf", "q", "voltvar"])
def test_a_regulator_that_makes_things_worse_fails_a_live_result(write_script, mode):
    feeder = write_script(REGULATED)
    frozen = solve(feeder, mode=mode)
    assert verify(feeder, frozen).passed
    verdict = verify(feeder, called_live(frozen))
    worst = verdict.after_controls[0]
    assert not verdict.passed
    assert verdict.violations == 3
    assert verdict.findings[0].margin > -1e-4
    assert (worst.name[:4], worst.limit, worst.direction) == ("near", "v_max", "down")
    assert verdict.deadbands[0].name.lower() == "regcontrol.reg"
    assert verdict.deadbands[0].margin < 0

    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'Redirect "{write_script(verdict.script, "replay.dss")}"')
    replayed = dss.Circuit.AllBusMagPu()[dss.Circuit.AllNodeNames().index(worst.name)]
    assert replayed == pytest.approx(worst.worst, abs=1e-5)
    assert replayed > 1.0501


def test_a_control_that_moves_is_no_violation_by_itself(write_script):
    feeder = write_script(REGULATED)
    result = called_live(solve(feeder, v_max_pu=1.1))
    path = write_script(result.to_json(), "result.json")
    outcome = CliRunner().invoke(main, ["verify", str(feeder), str(path)])
    assert outcome.exit_code == 0
    assert "Deadbands of the controls: a split sets off" in outcome.stdout
    report = CliRunner().invoke(main, ["verify", str(feeder), str(path), "--json"]).stdout
    assert json.loads(report)["control_moves"] > 0


def test_edited_device_limits_are_followed_as_far_as_the_devices_go(write_script):
    feeder = write_script(two_bus())
    result = solve(feeder, v_max_pu=1.02).model_dump() | {"dp_plus_kw": 5000}
    result["options"]["min_device_share"] = 0.5
    (roof,) = (each for each in result["resources"] if each["setpoint"] is not None)

    def verdict_at(p_max_kw):
        roof["p_max_kw"] = p_max_kw
        return verify(feeder, write_script(json.dumps(result), "result.json"))

    narrow, wide = verdict_at(550), verdict_at(9000)  # The load adds 100 kW to either.
    for verdict, passed, total_kw in ((narrow, True, 150), (wide, False, 600)):
        assert verdict.passed == passed
        assert max(each.total_kw for each in verdict.findings) == pytest.approx(total_kw)
    assert any("less than the promised share" in note for note in narrow.notes)
