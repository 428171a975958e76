"""What the report says first, and the command that writes it."""

import html
import json
import re

import pandas as pd
import pytest
from click.testing import CliRunner
from small_feeders import two_bus

from dss_flexbound import InputError, Result, Solver, solve, write_report
from dss_flexbound.cli import main


def text_of(path):
    body = path.read_text(encoding="utf-8").partition("<body>")[2]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())


def opening(folder, **cells):
    """The report's text, once the first row holds these cells."""
    table = pd.read_csv(folder / "intervals.csv", dtype=object)
    table.loc[0, list(cells)] = list(cells.values())
    table.to_csv(folder / "intervals.csv", index=False)
    return text_of(write_report(folder, figures=False))


def test_a_run_opens_with_the_promise_the_offer_and_its_limit(stored):
    text = opening(stored / "run")
    # 525 of 600 kW up and 475 of 600 down, from v·(v − 1) = 1e-4·p, for four quarters of an hour.
    assert re.search(
        r"The promise held In each of 4 intervals.*Range up, on average \+524\.\d kW", text
    )
    assert "87% of the 600 kWh that the devices could give. Limited by v_max at end." in text
    assert re.search(r"-474\.\d kW 79% of the 600 kWh .* v_min at end.\d in \d interval", text)


@pytest.mark.parametrize(
    ("cells", "headline"),
    [
        ({"violations": 2}, "The promise did not hold 1 of 4 intervals broke a limit although"),
        ({"overloads": 1}, "The promise did not hold"),
        ({"unbalance_violations": 1}, "The promise did not hold"),
        ({"violations": None, "flags": "no_power_flow"}, "The promise did not hold"),
        ({"violations": 2, "flags": "missing:outside_range"}, "The promise did not hold"),
        ({"violations": 2, "flags": "outside_range"}, "Limits were broken outside the promise"),
        ({"violations": 2, "status": "unverified"}, "Limits were broken outside the promise"),
        ({"status": "infeasible"}, "1 of 4 intervals had no checked range"),
        ({"out_of_limits": 1}, "1 of 4 intervals had a node outside its true limits"),
        ({"v_max_after_controls_pu": 1.06}, "once regulators and capacitors reacted"),
    ],
)
def test_nothing_that_went_wrong_is_left_out_of_the_opening(stored, cells, headline):
    assert headline in opening(stored / "run", **cells).partition("Range up, on average")[0]


def test_the_summary_tells_of_each_monitored_quantity(stored):
    assert "Highest unbalance" not in opening(stored / "run")
    text = opening(stored / "run", max_unbalance=0.0312, unbalance_violations=2)
    assert "Violations in 1 of 4 intervals" in text
    assert "Highest unbalance 3.12% Unbalance violations in 1 of 4 intervals" in text
    text = opening(stored / "run", max_loading=0.95, overloads=0)
    assert "Highest loading 95.0% of a rating Overloads none" in text


@pytest.mark.parametrize("rows", [0, 2])
def test_a_run_that_failed_says_so(stored, rows):
    folder = stored / "run"
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest |= {"status": "failed", "error": "<i>town</i> crashed"}
    (folder / "manifest.json").write_text(json.dumps(manifest))
    lines = (folder / "intervals.csv").read_text().splitlines(keepends=True)
    (folder / "intervals.csv").write_text("".join(lines[: rows + 1]))
    text = text_of(write_report(folder, figures=not rows))
    assert "The run failed: <i>town</i> crashed" in text
    assert ("The promise held so far" if rows else "holds no feeder's results") in text


def test_a_result_needs_no_model(stored):
    outcome = CliRunner().invoke(main, ["report", str(stored / "result.json")])
    assert outcome.exit_code == 0, outcome.stderr
    page = stored / "result.html"
    assert page.read_text(encoding="utf-8").count("<figure>") == 5
    assert re.search(r"The range is secure .* Up \+524\.\d kW 87% .* v_max at end", text_of(page))
    assert "no bus coordinates" in text_of(page)


def test_a_result_without_a_range_or_without_voltages_has_a_report_too(write_script, tmp_path):
    script = write_script(two_bus(source_pu=1.08))
    text = text_of(write_report(solve(script, strict=True), tmp_path / "none.html"))
    assert "No secure range was found" in text
    assert "Voltage profile" in text
    text = text_of(write_report(Solver(script).solve(), tmp_path / "bare.html"))
    assert "limits that were relaxed" in text
    assert "holds no node voltages" in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent"], "does not exist"),
        (["."], "has no manifest.json"),
        (["feeder.dss"], "is not JSON"),
        (["run/intervals.csv"], "has no column time_s"),
        (["run/manifest.json"], "Give the output of"),
        (["result.json", "--out", "result.json"], "must not go to"),
        (["result.json", "--out", "absent/report.html"], "Cannot write"),
    ],
)
def test_bad_input(stored, monkeypatch, arguments, message):
    monkeypatch.chdir(stored)
    monkeypatch.setattr("dss_flexbound.report.plates.Plate.data_url", lambda plate: "")
    outcome = CliRunner().invoke(main, ["report", *arguments])
    assert outcome.exit_code == 2
    assert message in outcome.stderr
    assert Result.read("result.json").passed


def test_a_result_in_memory_needs_a_path(stored):
    with pytest.raises(InputError, match="Give a path"):
        write_report(Result.read(stored / "result.json"))


def test_a_column_is_named_with_its_file(stored):
    text = opening(stored / "run", flags="outside_range", status="infeasible")
    assert "flags column of intervals.csv" in text and "status column of intervals.csv" in text
