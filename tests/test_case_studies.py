import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import opendssdirect
import pytest

from dss_flexbound import Result

CHECKOUT = Path(__file__).resolve().parent.parent
EXAMPLES = CHECKOUT / "examples"


def example(name, *arguments):
    command = [sys.executable, EXAMPLES / name, *arguments]
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=False)


def assert_inputs(script, count, kva, penetration):
    """The inputs that the paper states, as OpenDSS reads them."""
    dss = opendssdirect.NewContext()
    dss.Text.Command(f'redirect "{script}"')
    assert [pv.kVARated() for pv in dss.PVsystems] == [kva] * count
    assert {round(load.PF(), 6) for load in dss.Loads} == {0.95}
    load_kw = sum(load.kW() for load in dss.Loads)
    assert sum(pv.kW() for pv in dss.PVsystems) == pytest.approx(penetration * load_kw, rel=1e-4)


def test_the_13_node_study_finds_the_papers_critical_node_and_draws_its_figures(tmp_path):
    out = tmp_path / "a folder"
    done = example("paper_ieee13.py", "--mode", "q", "--out", out)
    assert done.returncode == 0, done.stderr
    assert_inputs(out / "case.dss", 75, 60, 0.45)
    result = Result.read(out / "q_duality.json")
    assert {each.name for each in result.duality.iterations[0].added} == {"675.2"}
    # As in the paper, all that is available: 45% and 20% of the feeder's 3,466 kW.
    assert (result.dp_minus_kw, result.dp_plus_kw) == pytest.approx((-2252.9, 2252.9), rel=1e-3)
    figures = {path.stem for path in out.glob("*.png")}
    assert figures == {"worst_case", "iterations", "voltages"}


def test_the_large_study_has_the_papers_inputs(corpus, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    build = runpy.run_path(str(EXAMPLES / "paper_r2.py"))["build"]
    assert_inputs(build(corpus / "feeders/taxonomy/R2-12.47-2.glm", tmp_path), 556, 5, 0.2)


def test_a_file_that_is_no_feeder_gets_a_plain_error(tmp_path):
    (tmp_path / "empty.glm").write_text("")
    done = example("paper_r2.py", tmp_path / "empty.glm", "--out", tmp_path)
    assert done.returncode != 0
    assert "empty.glm" in done.stderr
    assert "Traceback" not in done.stderr


def test_the_benchmark_counts_set_up_once_and_scales_the_rest(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    benchmark = runpy.run_path(str(CHECKOUT / "benchmarks" / "published.py"))
    rows = benchmark["sample_rows"](100, 8)
    assert rows == [0, 1, 25, 26, 50, 51, 75, 76]
    assert benchmark["sample_rows"](10, 99) == list(range(10))

    clock = [0.0]

    def step(followers):
        clock[0] += 7 + 0.5 * len(followers)

    followers = [SimpleNamespace(row=row) for row in range(100)] * 4
    point = SimpleNamespace(monitored=SimpleNamespace(names=range(100)))
    problem = SimpleNamespace(point=point, followers=lambda: followers)
    monkeypatch.setattr("time.process_time", lambda: clock[0])
    assert benchmark["scaled_seconds"](step, problem, rows) == 7 + 0.5 * 400
