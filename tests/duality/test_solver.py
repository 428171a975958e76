import csv
import subprocess
import sys

import pytest
from click.testing import CliRunner
from cosim.samples import STUDY
from random_feeders import random_feeder
from small_feeders import MIXED, two_bus

from dss_flexbound import InputError, Result, solve
from dss_flexbound.cli import main

MODES = ["pf", "q", "voltvar"]


@pytest.fixture
def published(write_script):
    def run(script, **options):
        if options.get("global_solver") == "gurobi":
            pytest.importorskip("gurobipy")
        return solve(write_script(script), **{"method": "duality", "time_limit_s": 40} | options)

    return run


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
def test_an_unsafe_range_is_kept_and_called_unverified(published, solver):
    """10 ohm at 10 kV give 1e-4 pu per kW. In AC, 500 kW less bring 0.947 pu."""
    result = published(two_bus(), global_solver=solver)
    assert (result.dp_plus_kw, result.dp_minus_kw) == pytest.approx((500, -500), abs=0.1)
    assert (result.status, result.duality.ending) == ("unverified", "optimal")
    assert result.linear_bound_kw == pytest.approx(1000, rel=2e-3)


def test_a_safe_range_is_secure(published):
    result = published(two_bus(), v_min_pu=0.9, v_max_pu=1.1)
    assert (result.status, result.width_kw) == ("secure", pytest.approx(1200))


def test_the_deliverable_part_is_reported(published):
    """All 600 kW up need q ≤ −100 kvar, and then |q| ≤ 0.48·p keeps the PV from falling to 0."""
    result = published(two_bus(x_ohm=10, kva=1500), mode="q")
    (q_kvar,) = (each.setpoint for each in result.resources if each.setpoint is not None)
    assert result.width_kw == pytest.approx(1200, rel=1e-3)
    assert q_kvar < -98
    assert result.duality.deliverable.dp_minus_kw == pytest.approx(-600 - q_kvar / 0.48, abs=0.1)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("script", "solver"),
    [(MIXED, "scip"), (MIXED, "gurobi"), (random_feeder(2), "scip")],
    ids=["mixed-scip", "mixed-gurobi", "random-scip"],
)
def test_both_methods_agree_on_the_shared_problem(published, script, solver, mode):
    exact = published(script, mode=mode, linear=True, global_solver=solver)
    fast = published(script, mode=mode, linear=True, method="fast")
    assert exact.duality.ending == "optimal"
    assert 0 < exact.width_kw < 0.5 * (exact.available_plus_kw - exact.available_minus_kw)
    assert (0.98 if mode == "voltvar" else 0.995) <= fast.width_kw / exact.width_kw <= 1.005


@pytest.mark.parametrize("goal", [{"symmetric": True}, {"up_weight": 0.9}, {"setpoints": "unity"}])
def test_both_methods_agree_on_other_goals(published, goal):
    exact, fast = (published(MIXED, linear=True, method=m, **goal) for m in ("duality", "fast"))
    assert (exact.dp_plus_kw, exact.dp_minus_kw) == pytest.approx(
        (fast.dp_plus_kw, fast.dp_minus_kw), abs=0.005 * exact.width_kw
    )


def test_the_record_shows_each_step_and_survives_a_file(published, tmp_path):
    result = published(MIXED, linear=True)
    record = result.duality
    widths_kw = [step.range.dp_plus_kw - step.range.dp_minus_kw for step in record.iterations]
    assert widths_kw[0] > widths_kw[-1] == result.width_kw
    assert [each.direction for each in record.iterations[0].added] == ["up", "down"]
    by_node = record.worst_case_by_node.values()
    assert record.worst_case.dp_plus_kw == min(span.dp_plus_kw for span in by_node)
    assert record.worst_case.dp_plus_kw - record.worst_case.dp_minus_kw < result.width_kw
    (tmp_path / "result.json").write_text(result.to_json())
    assert Result.read(tmp_path / "result.json").duality == record


def test_a_time_out_is_said(published):
    result = published(MIXED, time_limit_s=1e-6)
    assert (result.duality.ending, result.width_kw) == ("time_limit", 0)
    assert any("time ran out" in note for note in result.notes)


def test_limits_that_nothing_keeps_are_infeasible(published):
    result = published(two_bus(source_pu=1.08), strict=True)
    assert (result.status, result.width_kw) == ("infeasible", 0)


@pytest.mark.parametrize("gone", [["PVSystem.roof"], ["Load.house"]])
def test_feeders_without_some_kind_of_device(published, gone):
    script = two_bus() + "".join(f"Disable {name}\n" for name in gone) + "Solve"
    result = published(script, mode="voltvar", v_min_pu=0.8, v_max_pu=1.2)
    assert result.width_kw == pytest.approx(result.available_plus_kw - result.available_minus_kw)


def test_a_missing_gurobi_names_the_extra(write_script, monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    with pytest.raises(InputError, match=r"dss-flexbound\[gurobi\]"):
        solve(write_script(two_bus()), method="duality", global_solver="gurobi")


@pytest.mark.parametrize("mode", MODES)
def test_the_command_ends_with_a_range_on_ieee13(corpus, mode):
    feeder = str(corpus / "cases" / "ieee13_pv.dss")
    flags = ["--method", "duality", "--mode", mode, "--time-limit", "8"]
    done = CliRunner().invoke(main, ["solve", feeder, *flags])
    assert done.exit_code in (0, 1), done.output
    (line,) = (line for line in done.stdout.splitlines() if line.startswith("deliverable"))
    up_kw, down_kw = (float(cell.replace(",", "")) for cell in line.split()[1:])
    assert up_kw - down_kw > 0


def test_a_study_can_publish_unverified_ranges(write_script, tmp_path):
    write_script(two_bus())
    opt_in = 'model = "feeder.dss"\npublish_unverified = true\nsolver = { method = "duality" }'
    study = write_script(STUDY.replace('model = "feeder.dss"', opt_in), "study.toml")
    command = [sys.executable, "-m", "dss_flexbound", "run", study, "--out", tmp_path / "out"]
    done = subprocess.run(
        [*command, "--intervals", "2", "--no-figures"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    with (tmp_path / "out" / "intervals.csv").open() as file:
        up, down = csv.DictReader(file)
    assert (up["status"], up["violations"]) == ("unverified", "0")
    assert float(down["dispatched_kw"]) == pytest.approx(-500, abs=0.1)
    assert float(down["v_min_pu"]) == pytest.approx(0.5 + 0.2**0.5, abs=1e-4)
