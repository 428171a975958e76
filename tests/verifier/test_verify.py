import json
import math

import numpy as np
import opendssdirect
import pytest
from click.testing import CliRunner
from oracle import Oracle
from small_feeders import MIXED, two_bus

from dss_flexbound import solve, verify
from dss_flexbound.cli import main

MODES = ["pf", "q", "voltvar"]
DAILY = """
    New LoadShape.day npts=3 interval=1 mult=[0.9 0.5 0.2]
    New LoadShape.metered npts=3 interval=1 mult=[100 50 20] qmult=[30 9 5] useactual=yes
    BatchEdit Load..* daily=day
    Edit Load.farm daily=metered
    Set Mode=daily Number=1 StepSize=1h LoadMult=0.9
    Solve
"""
INV_CONTROL = """
    New XYCurve.droop npts=4 Xarray=[0.5 0.95 1.05 1.5] Yarray=[1 1 -1 -1]
    New InvControl.own DERList=[PVSystem.field] mode=voltvar vvc_curve1=droop
    Set MaxControlIter=200
    Solve
"""


@pytest.fixture(autouse=True)
def work(tmp_path, monkeypatch):
    folder = tmp_path / "work"
    folder.mkdir()
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def run(tmp_path):
    def run(feeder, result, *flags, encoding="utf-8"):
        path = tmp_path / "result.json"
        path.write_text(result if isinstance(result, str) else json.dumps(result), encoding)
        arguments = ["verify", str(feeder), str(path), *flags]
        return CliRunner().invoke(main, arguments, catch_exceptions=False)

    return run


@pytest.fixture
def solved(write_script):
    feeder = write_script(two_bus())
    return feeder, solve(feeder, v_max_pu=1.02).model_dump()


def replayed_pu(script, node):
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'Redirect "{script}"')
    assert dss.Solution.Converged()
    return dss.Circuit.AllBusMagPu()[dss.Circuit.AllNodeNames().index(node)]


def assert_fails_and_replays(outcome):
    report = json.loads(outcome.stdout)
    worst = report["findings"][0]
    assert (outcome.exit_code, report["passed"]) == (1, False)
    assert worst["margin"] < -1e-4
    replayed = replayed_pu(report["script_path"], worst["name"])
    assert replayed == pytest.approx(worst["worst"], abs=1e-6)


def test_the_worst_voltage_is_the_one_worked_out_by_hand(solved, run):
    feeder, result = solved
    report = json.loads(run(feeder, result | {"dp_plus_kw": 400}, "--json").stdout)
    worst = report["findings"][0]
    # v·(v − 1) = P·R/V² = 400e3·10/1e8
    assert worst["worst"] == pytest.approx((1 + math.sqrt(1.16)) / 2, abs=1e-6)
    assert (worst["direction"], worst["limit"], report["violations"]) == ("up", "v_max", 3)


@pytest.mark.parametrize("mode", MODES)
def test_no_corner_is_worse_than_what_it_finds(write_script, mode):
    feeder = write_script(MIXED)
    edits = {"dp_plus_kw": 450.0, "dp_minus_kw": -450.0, "binding": ()}
    result = solve(feeder, mode=mode).model_copy(update=edits)
    oracle, findings = Oracle(feeder, result), verify(feeder, result).findings
    assert len(findings) == 4
    for finding in findings:
        v_pu = oracle.voltages(oracle.split(finding.dp_kw))
        assert v_pu[oracle.nodes.index(finding.name)] == pytest.approx(finding.worst, abs=1e-6)
        assert abs(finding.total_kw) < 450.001
    margins = {(each.direction, each.limit): each.margin for each in findings}
    for direction, sign in (("up", 1), ("down", -1)):
        v_pu = np.array([oracle.voltages(corner) for corner in oracle.corners(sign)])
        assert margins[direction, "v_max"] < (oracle.upper_pu - v_pu).min() + 1e-5
        assert margins[direction, "v_min"] < (v_pu - oracle.lower_pu).min() + 1e-5


@pytest.mark.parametrize(
    ("extra", "options"),
    [
        *(("", {"mode": mode}) for mode in MODES),
        ("Edit PVSystem.hall %Pmpp=100\nSolve", {"reactive_reserve": 0.44}),
        (DAILY, {"mode": "q"}),
        (INV_CONTROL, {}),
    ],
    ids=[*MODES, "reserve", "daily", "inv_control"],
)
def test_the_script_replays_the_violation(write_script, run, extra, options):
    feeder = write_script(MIXED + extra, "my feeder/master.dss")
    edits = {"dp_plus_kw": 1000, "dp_minus_kw": -600, "v_min_pu": 0.99, "v_max_pu": 1.01}
    assert_fails_and_replays(run(feeder, solve(feeder, **options).model_dump() | edits, "--json"))
    assert list(feeder.parent.iterdir()) == [feeder]


def test_ieee123_fails_when_wider_or_without_setpoints(corpus, run):
    feeder = corpus / "cases/ieee123_pv.dss"
    result = solve(feeder).model_dump() | {"binding": []}
    assert run(feeder, result).exit_code == 0
    wider = {key: 1.05 * result[key] for key in ("dp_plus_kw", "dp_minus_kw")}
    assert_fails_and_replays(run(feeder, result | wider, "--json"))
    zeroed = [each | {"setpoint": each["setpoint"] and 0.0} for each in result["resources"]]
    assert_fails_and_replays(run(feeder, result | {"resources": zeroed}, "--json"))
    assert run(corpus / "cases/ieee13_pv.dss", result).exit_code == 2


def test_a_node_already_out_of_limits_is_no_violation(write_script):
    feeder = write_script(two_bus(source_pu=1.06))
    verdict = verify(feeder, solve(feeder))
    assert (verdict.passed, verdict.violations, verdict.out_of_limits) == (True, 0, 3)


def test_a_split_without_a_solution_fails(write_script, run):
    # The line carries 2.5 MW at most, and the load takes 3 MW once the PV is off.
    edits = "Edit Load.house kW=3000 Vminpu=0 Vlowpu=0\nEdit PVSystem.roof Pmpp=6000 kVA=6000"
    feeder = write_script(f"{two_bus()}{edits}\nSolve")
    outcome = run(feeder, solve(feeder).model_dump() | {"dp_minus_kw": -3600})
    assert outcome.exit_code == 1
    assert "no power flow solution" in outcome.stdout


def test_it_says_what_the_devices_cannot_do(solved, run):
    feeder, result = solved
    result["resources"][0]["setpoint"] = 0.3
    outcome = run(feeder, result | {"dp_minus_kw": -9000})
    assert "devices can give 600.0" in outcome.stderr
    assert "outside their bounds at PVSystem.roof" in outcome.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_minimal_result_is_read_with_the_load_flex_it_implies(write_script, run, encoding):
    feeder = write_script(two_bus())
    result = solve(feeder, load_flex=0.6).model_dump(exclude={"options", "circuit", "versions"})
    outcome = run(feeder, result, encoding=encoding)
    assert (outcome.exit_code, outcome.stderr) == (0, "")


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ("", "not JSON"),
        ("[1]", "holds no range"),
        ({"format_version": 2}, "Upgrade"),
        ({"dp_plus_kw": math.nan}, "dp_plus_kw"),
        ({"v_max_pu": 0.9}, "must be below"),
        ({"circuit": "other"}, "circuit other"),
        ({"resources": []}, "lacks the feeder's PVSystem.roof"),
    ],
)
def test_a_bad_result_is_refused(solved, run, edit, cause):
    feeder, result = solved
    outcome = run(feeder, edit if isinstance(edit, str) else result | edit)
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert cause in outcome.stderr


def test_another_operating_point_is_refused(solved, run, write_script):
    outcome = run(write_script(two_bus() + "Set LoadMult=0.9", "evening.dss"), solved[1])
    assert outcome.exit_code == 2
    assert "Load.house at -500 kW, and the feeder at -450" in outcome.stderr


def test_no_file_is_overwritten(solved, run, work):
    feeder, result = solved
    mine = work / "violation.dss"
    mine.write_text("mine")
    assert "violation-2.dss" in run(feeder, result | {"dp_plus_kw": 400}).stdout
    assert run(feeder, result | {"dp_plus_kw": 400}, "--script", str(mine)).exit_code == 2
    assert mine.read_text() == "mine"


@pytest.mark.parametrize(
    ("state", "edits"), [("kW=-40", {"dp_plus_kw": 900}), ("State=idling", {"dp_minus_kw": -900})]
)
def test_the_script_dispatches_storage(write_script, run, state, edits):
    battery = "New Storage.bank bus1=end kV=10 kWrated=200 kVA=250 kWhrated=2000 %stored=60"
    feeder = write_script(f"{two_bus(x_ohm=5)}{battery} {state}\nSolve")
    result = solve(feeder, duration_s=900).model_dump()
    assert "Storage.bank" in [each["name"] for each in result["resources"]]
    assert_fails_and_replays(run(feeder, result | edits, "--json"))


def test_the_script_charges_a_vehicle_behind_a_regulator(write_script, run):
    # The model has the charger at its full power, which would leave the regulator on another tap.
    feeder = write_script(f"""{MIXED}
        Edit Line.first bus1=held
        New Transformer.reg buses=[source held] kVs=[4.16 4.16] kVAs=[9000 9000] XHL=0.01
        New RegControl.reg transformer=reg winding=2 bus=far.2 ptratio=20 vreg=120 band=3
        CalcVoltageBases
    """)
    car = {"name": "mill", "arrival": "22:00", "departure": "04:00", "energy_kwh": 200}
    result = solve(feeder, resources=[car]).model_dump()
    edits = {"dp_minus_kw": -500, "v_min_pu": 0.99, "v_max_pu": 1.1}
    outcome = run(feeder, result | edits, "--json")
    assert json.loads(outcome.stdout)["findings"][0]["dp_kw"] == {"Load.mill": pytest.approx(-500)}
    assert_fails_and_replays(outcome)
