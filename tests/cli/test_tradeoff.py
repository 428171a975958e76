import json

import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from small_feeders import two_bus

from dss_flexbound import Result, plot_pq_area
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


def test_the_pq_area_has_a_box_for_each_limit(run, tmp_path):
    flags = "--pq", "--max-boundary-kvar", 60, "--symmetric"
    curve = [Result(**point) for point in json.loads(run(*flags, "--json").stdout)["points"]]
    assert [each.boundary_kvar[1] for each in curve] == pytest.approx([0, 20, 40, 60], abs=1e-3)
    assert [each.dp_plus_kw for each in curve] == pytest.approx([-r.dp_minus_kw for r in curve])
    plot_pq_area(curve, ax := Figure().add_subplot())
    for box, each in zip(ax.patches, curve[::-1], strict=True):
        low, high = each.boundary_kvar
        assert box.get_bbox().extents == pytest.approx(
            [each.dp_minus_kw, low, each.dp_plus_kw, high]
        )
    text = run(*flags, "--plot", tmp_path / "area.svg").stdout
    assert ["60.0", "-60.0", "60.0"] in [line.split()[:3] for line in text.splitlines()]
    assert (tmp_path / "area.svg").exists()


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
        (["--up-weight", 0.7], "--up-weight"),
        (["--pq"], "--max-boundary-kvar"),
    ],
)
def test_bad_flags(run, flags, cause):
    outcome = run(*flags)
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert cause in outcome.stderr
