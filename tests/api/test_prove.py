"""`prove` from end to end, on a resistive line whose range is known by hand."""

import json
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from dss_flexbound import (
    InputError,
    Result,
    Run,
    inspect,
    levers,
    run,
    run_sweep,
    solve,
    tradeoff,
    verify,
    write_report,
)
from dss_flexbound.cli import main
from dss_flexbound.sweep.table import drop_torn_line

V1 = Path(__file__).parents[1] / "formats" / "v1"
FEEDER = V1 / "feeder.dss"
# The load and the PV cancel, and P = v·(v − 1)·(10 kV)² / 10 Ω at either limit.
UP_KW, DOWN_KW = 525.0, -475.0
# The network only approximates a generator that holds its voltage.
UNCOVERED = "New Generator.held bus1=end kV=10 kW=1 model=3 maxkvar=0.1 minkvar=-0.1\nSolve\n"


@pytest.fixture(scope="module")
def proved():
    return solve(FEEDER, prove=True)


@pytest.fixture
def uncovered(write_script):
    return write_script(FEEDER.read_text() + UNCOVERED)


def command(*words):
    return CliRunner().invoke(main, list(map(str, words)))


def verified(tmp_path, feeder, result, *flags):
    (path := tmp_path / "result.json").write_text(result.to_json())
    return command("verify", feeder, path, "--prove", *flags)


def test_a_proved_range_lies_just_within_the_true_one(proved, tmp_path):
    assert (proved.status, proved.proved, proved.proof.obstacles) == ("secure", True, ())
    assert 0.9 * UP_KW < proved.dp_plus_kw <= UP_KW
    assert DOWN_KW <= proved.dp_minus_kw < 0.9 * DOWN_KW
    assert proved.proof.share == pytest.approx(proved.width_kw / solve(FEEDER).width_kw, abs=2e-3)
    (path := tmp_path / "result.json").write_text(proved.to_json())
    assert Result.read(path).proof == proved.proof
    page = write_report(path, tmp_path / "report.html", figures=False)
    assert "The range is proved secure" in page.read_text(encoding="utf-8")


def test_the_text_opens_with_the_answer(uncovered):
    assert command("solve", FEEDER, "--prove").stdout.startswith("two_bus: secure, proved\n")
    assert "proved" not in command("solve", FEEDER).stdout
    assert (solve(FEEDER).proved, solve(uncovered, prove=True).proved) == (None, False)
    done = command("solve", uncovered, "--prove")
    assert done.stdout.startswith("two_bus: secure, not proved\n")
    assert "Generator.held" in done.stdout
    assert "not proved" in done.stderr


def test_verify_proves_a_proved_range(proved, tmp_path):
    done = verified(tmp_path, FEEDER, proved, "--json")
    verdict = json.loads(done.stdout)
    assert (done.exit_code, verdict["answer"], verdict["proof"]["share"]) == (0, "proved", 1.0)
    assert verified(tmp_path, FEEDER, proved).stdout.startswith("two_bus: proved\n")
    assert verify(FEEDER, proved).answer is None


def test_verify_breaks_a_wider_range_that_calls_itself_proved(proved, tmp_path):
    wider = proved.model_copy(update={"dp_plus_kw": 1.05 * UP_KW})
    done = verified(tmp_path, FEEDER, wider, "--script", tmp_path / "violation.dss")
    assert (done.exit_code, done.stdout.splitlines()[0]) == (1, "two_bus: broken")
    assert "calls itself proved" in done.stderr
    assert (tmp_path / "violation.dss").exists()


def test_a_range_that_only_the_tolerance_of_the_search_lets_pass_is_not_proved(proved, tmp_path):
    # 0.00005 pu past the limit, at 11,000 kW for each pu.
    wider = proved.model_copy(update={"dp_plus_kw": UP_KW + 0.55})
    verdict = verify(FEEDER, wider, prove=True)
    assert (verdict.passed, verdict.answer) == (True, "undecided")
    assert 0.9 < verdict.proof.share < 1
    assert verdict.proof.dp_plus_kw <= UP_KW
    done = verified(tmp_path, FEEDER, wider)
    assert (done.exit_code, done.stdout.splitlines()[0]) == (1, "two_bus: undecided")
    assert f"{verdict.proof.dp_plus_kw:+,.1f} kW" in done.stdout


def test_verify_names_what_the_proof_does_not_cover(uncovered, tmp_path):
    done = verified(tmp_path, uncovered, solve(uncovered).model_copy(update={"proved": True}))
    assert (done.exit_code, done.stdout.splitlines()[0]) == (1, "two_bus: undecided")
    assert "Generator.held" in done.stdout


def test_curves_and_levers_hold_only_proved_ranges(uncovered):
    assert {each.proved for each in tradeoff(FEEDER, points=3, prove=True)} == {True}
    rows = levers(FEEDER, prove=True, setpoints="unity", watch="end", min_device_share=0)
    assert {row.result.proved for row in rows if row.result} == {True}
    with pytest.raises(InputError, match=r"Generator\.held"):
        levers(uncovered, prove=True)


@pytest.mark.parametrize(
    ("call", "options"), [(solve, {"method": "duality"}), (solve, {"linear": True}), (inspect, {})]
)
def test_what_cannot_prove_refuses_by_name(call, options):
    with pytest.raises(InputError, match="prove"):
        call(FEEDER, prove=True, **options)


def test_a_run_publishes_the_proved_range(proved, tmp_path):
    done = run(
        V1 / "study.toml", tmp_path, figures=False, intervals=2, feeders={"solver": {"prove": True}}
    )
    assert list(done.intervals.proved) == [1, 1]
    assert list(done.intervals.violations) == [0, 0]
    assert done.intervals.dp_plus_kw[0] == pytest.approx(proved.dp_plus_kw, rel=1e-3)
    assert "Range proved" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert Run(V1 / "run").intervals.proved.isna().all()


def test_a_sweep_gives_the_proved_share(proved, tmp_path):
    pytest.importorskip("distributed")
    shutil.copy(FEEDER, tmp_path)
    plan = tmp_path / "sweep.toml"
    plan.write_text('format_version = 1\nfeeders = ["feeder.dss"]\n[solver]\nprove = true\n')
    (row,) = run_sweep(plan, tmp_path / "out", workers=1).itertuples()
    assert row.proved
    assert row.proved_share == pytest.approx(proved.proof.share)
    assert row.width_kw == pytest.approx(proved.width_kw)


def test_a_sweep_without_the_columns_of_the_proof_still_drops_its_torn_line(tmp_path):
    whole = (V1 / "sweep" / "sweep.csv").read_bytes()
    (path := tmp_path / "sweep.csv").write_bytes(whole + b"feeder,pf,0.")
    drop_torn_line(path)
    assert path.read_bytes() == whole
