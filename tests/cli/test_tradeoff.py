import json

import pytest
from click.testing import CliRunner
from small_feeders import two_bus

from dss_flexbound import Result
from dss_flexbound.cli import main


@pytest.fixture
def run(write_script):
    feeder = write_script(two_bus(x_ohm=10, kva=1200).replace("two_bus", "a$^$b"))

    def invoke(*flags):
        rules = ["--mode", "q", "--vmin", "0.98", "--vmax", "1.02", "--points", "4"]
        arguments = ["tradeoff", str(feeder), *rules, *map(str, flags)]
        return CliRunner().invoke(main, arguments, catch_exceptions=False)

    return invoke


def test_json_and_picture(run, tmp_path):
    outcome = run("--json", "--plot", tmp_path / "curve.PNG")
    assert outcome.exit_code == 0
    curve = json.loads(outcome.stdout)
    assert curve["format_version"] == 1
    assert 3 <= len(curve["points"]) <= 4
    assert all(Result(**point).passed for point in curve["points"])
    assert (tmp_path / "curve.PNG").read_bytes().startswith(b"\x89PNG")


def test_text_marks_the_widest(run):
    rows = [line.split() for line in run().stdout.splitlines() if "secure" in line]
    assert max(rows, key=lambda row: float(row[2]))[-1] == "widest"


def test_no_checked_range_is_a_failure_and_draws_nothing(run, tmp_path):
    outcome = run("--time-limit", 1e-9, "--plot", tmp_path / "curve.svg")
    assert outcome.exit_code == 1
    assert "Raise --time-limit" in outcome.stderr
    assert not (tmp_path / "curve.svg").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--plot", "curve.txt"], ".png"),
        (["--plot", "absent/curve.png"], "absent"),
        (["--points", 2], "--points"),
        (["--time-limit", 0], "--time-limit"),
        (["--symmetric"], "--symmetric"),
    ],
)
def test_bad_flags(run, flags, cause):
    outcome = run(*flags)
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert cause in outcome.stderr
