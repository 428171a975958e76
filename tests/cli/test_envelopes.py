import csv
import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner
from rich.console import Console, Group
from sample_envelopes import street
from small_feeders import two_bus

from dss_flexbound.cli import main
from dss_flexbound.cli.envelopes_text import describe_envelopes, next_steps

VILLAGE = Path(__file__).resolve().parents[2] / "feeders" / "village" / "Master.dss"


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("dss_flexbound.report.plates.Plate.data_url", lambda plate: "")


def invoke(*arguments, **keywords):
    return CliRunner().invoke(main, ["envelopes", *map(str, arguments)], **keywords)


def rows_in(folder):
    with (folder / "envelopes.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def text_of(*parts):
    console = Console(width=200, markup=False)
    with console.capture() as captured:
        console.print(Group(*parts))
    return re.sub(" +", " ", captured.get())


def test_one_site_may_export_what_ohms_law_allows(write_script, tmp_path):
    outcome = invoke(write_script(two_bus()), "--vmax", 1.04, "--out", tmp_path / "out")
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    # 10.4 kV · 0.4 kV / 10 ohm = 416 kW.
    (row,) = rows_in(tmp_path / "out")
    assert float(row["export_limit_kw"]) == pytest.approx(416, abs=1)
    allowed = f"{float(row['export_limit_kw']):.1f}"
    assert re.search(rf"^export +{allowed} ", outcome.stdout, re.M)
    assert outcome.stdout.startswith("two_bus: secure\n")
    assert f"{allowed} kW" in (tmp_path / "out" / "report.html").read_text()

    commands = re.findall(r"^  dss-flexbound (.*)", outcome.stdout, re.M)
    assert [CliRunner().invoke(main, shlex.split(each)).exit_code for each in commands] == [0, 0]


def test_hours_step_and_rule_reach_the_solver_and_a_terminal_gets_a_bar(tmp_path, no_figures):
    flags = "--hours", "10.5:12", "--step", 1800, "--fairness", "max-min", "--out", tmp_path
    outcome = invoke(VILLAGE, *flags, env={"FORCE_COLOR": "1", "TERM": "xterm"})
    assert outcome.exit_code == 0
    assert {row["time_s"] for row in rows_in(tmp_path)} == {"37800", "39600", "41400"}
    assert "max-min rule, 10:30 to 12:00 in steps of 30 min" in outcome.stdout
    assert "Intervals" in outcome.stderr


def test_limits_that_cannot_be_kept_exit_with_1(write_script, tmp_path, no_figures):
    outcome = invoke(write_script(two_bus(source_pu=1.08)), "--strict", "--out", tmp_path / "out")
    assert outcome.exit_code == 1
    assert "Warning: The envelopes are infeasible" in outcome.stderr
    assert "dss-flexbound export" not in outcome.stdout
    assert rows_in(tmp_path / "out")[0]["status"] == "infeasible"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        *((["--hours", text], "as FROM:TO") for text in ("10", "10-14", "10:00:14:00", "9,5:12")),
        *((["--hours", text], "two finite hours") for text in ("-1:3", "nan:3", "0:inf")),
        *((["--hours", text], "must end after") for text in ("22:2", "10:00", "3:3")),
        (["--hours", "10:11", "--hour", "12"], "hour"),
        (["--step", "0"], "--step"),
        (["--fairness", "fair"], "max-min"),
        (["--vmin", "3"], "--vmin"),
        (["--prove"], "prove"),
    ],
)
def test_bad_flags_leave_nothing_behind(tmp_path, flags, message):
    outcome = invoke(VILLAGE, *flags, "--out", tmp_path / "out")
    assert outcome.exit_code == 2
    assert message in outcome.stderr
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["envelopes.csv", "report.html"])
def test_somebody_elses_file_is_refused_before_the_feeder_is_read(tmp_path, name):
    (tmp_path / name).write_text("mine")
    outcome = invoke("absent.dss", "--out", tmp_path)
    assert outcome.exit_code == 2
    assert name in outcome.stderr
    assert (tmp_path / name).read_text() == "mine"


def test_the_answer_comes_first_and_then_who_loses_under_each_rule():
    text = text_of(describe_envelopes(street(("[red]far", "near", "shop"))))
    expected = [
        "street: secure",
        "export 34.5 45.0 77%",
        "import 12.0 12.0 100%",
        "end.1 v_max 1.0500 2",
        "What each rule costs in export at 12:00",
        "proportional 15.0 5.00 50% near (10.00 kW) and 1 more",
        "equal 12.0 6.00 30% near (14.00 kW)",
        "total 21.0 1.00 10% [red]far (5.00 kW)",
    ]
    places = [text.index(line) for line in expected]
    assert places == sorted(places)


def test_the_next_steps_can_be_pasted():
    lines = text_of(*next_steps(street(), Path("my feeder.dss"), Path("-out/report.html")))
    verify = shlex.split(lines.splitlines()[2])
    assert verify == ["dss-flexbound", "verify", "my feeder.dss", "./-out"]
