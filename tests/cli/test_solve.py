import json
import os
import subprocess
import sys
from typing import Literal, get_args, get_origin

import pytest
from click.testing import CliRunner
from small_feeders import two_bus

from dss_flexbound import Options
from dss_flexbound.cli import main
from dss_flexbound.cli.solve import solve

NO_RESOURCE = """
    New Circuit.bare basekV=10
    New Line.line bus1=sourcebus bus2=end
    Set VoltageBases=[10]
    CalcVoltageBases
    Solve
"""
# The line can carry 2.5 MW at most.
OVERLOADED = two_bus() + "Edit Load.house kW=20000 Vminpu=0 Vlowpu=0\nSolve"


def run(*arguments):
    return CliRunner().invoke(main, ["solve", *map(str, arguments)], catch_exceptions=False)


def assert_refused(outcome, status, *words):
    assert outcome.exit_code == status
    assert outcome.stdout == ""
    assert len(outcome.stderr.splitlines()) <= 6
    for word in words:
        assert word in outcome.stderr


def test_missing_file(tmp_path):
    assert_refused(run(tmp_path / "absent.dss", "--json"), 2, "absent.dss")


def test_folder_in_place_of_a_file(tmp_path):
    assert_refused(run(tmp_path), 2, "folder")


@pytest.mark.parametrize(
    ("script", "status", "cause"),
    [
        (two_bus() + "New Load.typo bus1=end kilowatts=5", 2, "kilowatts"),
        (two_bus() + "Redirect absent.dss", 2, "absent.dss"),
        ("", 2, "circuit"),
        (NO_RESOURCE, 2, "PVSystem"),
        (OVERLOADED, 3, "converge"),
    ],
    ids=["script error", "missing part", "empty", "no resource", "no convergence"],
)
def test_unusable_feeder(write_script, script, status, cause):
    assert_refused(run(write_script(script), "--json"), status, cause)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--vmin 1.05 --vmax 0.95", ["1.05", "0.95", "below"]),
        ("--vmin 95 --load-flex 20", ["--vmin", "--load-flex"]),
        ("--vmax nan", ["--vmax", "finite"]),
        ("--vmin 0,95", ["--vmin", "0,95"]),
        ("--reactive-reserve 1", ["--reactive-reserve", "less than 1"]),
        ("--mode droop", ["--mode", "voltvar"]),
    ],
)
def test_bad_flags(write_script, flags, words):
    assert_refused(run(write_script(two_bus()), *flags.split()), 2, *words)


def test_every_option_has_a_flag():
    flags = {parameter.name: parameter for parameter in solve.params}
    for name, field in Options.model_fields.items():
        assert flags[name].default == field.default
        if get_origin(field.annotation) is Literal:
            assert set(flags[name].type.choices) == set(get_args(field.annotation))


def test_flags_reach_the_result(write_script):
    flags = (
        "--mode q --vmin 0.96 --vmax 1.04 --load-flex 0.1 --strict --reactive-reserve 0.3 "
        "--min-power-factor 0.95 --max-reactive-share 0.25 --json"
    )
    outcome = run(write_script(two_bus()), *flags.split())
    assert Options(**json.loads(outcome.stdout)["options"]) == Options(
        mode="q",
        v_min_pu=0.96,
        v_max_pu=1.04,
        load_flex=0.1,
        strict=True,
        reactive_reserve=0.3,
        min_power_factor=0.95,
        max_reactive_share=0.25,
    )


@pytest.mark.parametrize(
    ("source_pu", "flags", "status", "exit_status"),
    [(1.0, [], "secure", 0), (1.06, [], "degraded", 0), (1.06, ["--strict"], "infeasible", 1)],
)
def test_exit_status_follows_the_result(write_script, source_pu, flags, status, exit_status):
    script = write_script(two_bus(source_pu=source_pu))
    as_json, as_text = run(script, "--json", *flags), run(script, *flags)
    assert as_json.exit_code == as_text.exit_code == exit_status
    assert json.loads(as_json.stdout)["status"] == status
    assert as_text.stdout.startswith(f"two_bus: {status}\n")


def test_a_real_process_prints_json_and_nothing_else(write_script):
    text = two_bus().replace("roof", "dächer") + "Show Voltages\nExport Powers\nSummary\nHelp"
    script = write_script(text)
    process = subprocess.run(
        [sys.executable, "-m", "dss_flexbound", "solve", script.name, "--json"],
        cwd=script.parent,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        capture_output=True,
        check=True,
    )
    result = json.loads(process.stdout)
    assert result["format_version"] == 1
    assert "PVSystem.dächer" in [each["name"] for each in result["resources"]]
    assert list(script.parent.iterdir()) == [script]


def test_goal_flags_reach_the_result(write_script):
    flags = ["--setpoints", "unity", "--up-weight", 0.7, "--symmetric", "--time-limit", 600]
    result = json.loads(run(write_script(two_bus()), *flags, "--json").stdout)
    expected = Options(setpoints="unity", up_weight=0.7, symmetric=True, time_limit_s=600)
    assert Options(**result["options"]) == expected
    assert result["dp_plus_kw"] == pytest.approx(-result["dp_minus_kw"])
