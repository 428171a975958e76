"""Every statement of a promise carries its terms."""

import csv
import hashlib
import html
import io
import json
import math
import re
from datetime import date
from pathlib import Path

import pytest
from click.testing import CliRunner
from rich.console import Console
from small_feeders import two_bus

from dss_flexbound import Result, Solver, envelopes, export_setpoints, solve, write_report
from dss_flexbound.cli import main
from dss_flexbound.cli.envelopes_text import describe_envelopes
from dss_flexbound.cli.result_text import describe
from dss_flexbound.core.results.envelope_folder import read_envelopes, write_envelopes
from dss_flexbound.core.terms import Condition
from dss_flexbound.cosim.messages import Range
from dss_flexbound.cosim.roles.grid import range_to_publish

V1 = Path(__file__).parent / "formats" / "v1"
NOON = "2027-03-01T12:00+00:00"
VILLAGE = """
    New Circuit.village basekV=11 pu=1.0 bus1=grid R1=0 X1=0.01 R0=0 X0=0.01
    New Transformer.reg buses=[grid head] kVs=[11 11] kVAs=[9000 9000] XHL=0.01
    New RegControl.reg transformer=reg winding=2 ptratio=52.92 vreg=120 band=2
    New Line.trunk bus1=head bus2=green R1=0.3 X1=0.3 R0=0.3 X0=0.3 length=1 normamps=20
    New Line.spur bus1=green bus2=farm R1=25 X1=8 R0=25 X0=8 length=1
    New Line.lane bus1=green bus2=quarry R1=30 X1=8 R0=30 X0=8 length=1
    New Load.hall bus1=green kV=11 kW=700 pf=1
    New Load.quarry bus1=quarry kV=11 kW=260 pf=1 Vminpu=0.8
    New PVSystem.farm bus1=farm kV=11 Pmpp=900 kVA=1000 %Pmpp=10
    Set VoltageBases=[11]
    CalcVoltageBases
"""
ESTATE = """
    New Circuit.estate basekV=0.4 bus1=box R1=0 X1=1e-4 R0=0 X0=1e-4
    New Line.drop bus1=box bus2=home R1={ohm} R0={ohm} X1=0 X0=0 C1=0 C0=0 length=1 normamps=10
    New Line.path bus1=box bus2=shop R1=0.01 R0=0.01 X1=0 X0=0 C1=0 C0=0 length=1
    New Load.home bus1=home kV=0.4 kW=12 pf=1 Vminpu=0.5
    New PVSystem.home bus1=home kV=0.4 Pmpp=30 kVA=30 %Pmpp=40 Vmaxpu=1.5
    New Load.shop bus1=shop kV=0.4 kW=5 pf=1
    Set VoltageBases=[0.4]
    CalcVoltageBases
"""
ESTATE_OPTIONS = {
    "resources": [{"name": "PVSystem.home"}, {"name": "Load.shop"}],
    "setpoints": "unity",
}


def printed(text):
    console = Console(file=io.StringIO(), width=2000)
    console.print(text)
    return console.file.getvalue()


def page(source, folder):
    body = write_report(source, folder / "page.html", figures=False).read_text(encoding="utf-8")
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body.partition("<body>")[2])).split())


def of_kind(source, kind):
    return [each for each in source.terms if each.kind == kind]


def index_of(feeder, source, folder):
    export_setpoints(feeder, source, folder / "ieee", "ieee2030.5", start=NOON)
    return json.loads((folder / "ieee" / "index.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def village(tmp_path_factory):
    feeder = tmp_path_factory.mktemp("village") / "village.dss"
    feeder.write_text(VILLAGE)
    options = {"min_device_share": 0.1, "allowance": 0.003, "load_uncertainty": 0.02}
    return feeder, solve(feeder, mode="q", ignore="head", limits="farm=0.9:", **options)


def test_a_result_lists_all_that_it_rests_on(village):
    names = {}
    for term in village[1].terms:
        names.setdefault(term.kind, set()).update(term.names)
    assert "direction" in names
    assert names["setpoints"] == {"PVSystem.farm"}
    assert "PVSystem.farm" in names["device_limits"]
    assert {name.lower() for name in names["held_controls"]} == {"transformer.reg"}
    assert {"quarry.1", "farm"} <= names["loosened_limits"]
    assert names["uncertainty"] == {"load_uncertainty"}
    assert {"thermal", "max_unbalance", "ignore"} <= names["unwatched"]
    assert names["overloaded"] == {"Line.trunk"}


def test_each_term_is_in_the_text_the_report_the_exports_and_the_message(village, tmp_path):
    feeder, result = village
    (tmp_path / "result.json").write_text(result.to_json())
    for name in ("out.dss", "out.csv"):
        export_setpoints(feeder, tmp_path / "result.json", tmp_path / name)
    with (tmp_path / "out.csv").open() as file:
        table = next(csv.DictReader(file))["terms"]
    script = (tmp_path / "out.dss").read_text()
    report = page(tmp_path / "result.json", tmp_path)
    for text in (printed(describe(result)), report, script, table):
        assert [each.text for each in result.terms if each.text not in text] == []
    assert "any split of any total" not in report and "and narrowed devices" in report
    farm = result.resources[0]
    assert f"PVSystem.farm ({farm.p_min_kw:z.1f} to {farm.p_max_kw:.1f} kW)" in report

    listed = json.loads(result.to_json())["terms"]
    assert len(listed) == len(result.terms) >= 10
    index = index_of(feeder, result, tmp_path)
    assert index["terms"] == listed and index["narrowed"][0]["p_max_kw"] == farm.p_max_kw
    message = range_to_publish(result, 7, False).model_dump_json()
    assert json.loads(message)["terms"] == listed
    assert Range.model_validate_json(message).terms == result.terms


def test_terms_follow_an_edit_and_come_to_a_released_file(village, tmp_path):
    data = json.loads(village[1].to_json())
    data["options"]["load_uncertainty"] = 0.3
    data["terms"].append({"kind": "of_a_later_release", "text": "The moon is full."})
    (tmp_path / "edited.json").write_text(json.dumps(data))
    edited = Result.read(tmp_path / "edited.json")
    (errors,) = of_kind(edited, "uncertainty")
    assert "30% in each load" in errors.text
    assert of_kind(edited, "overloaded") == of_kind(village[1], "overloaded")
    assert of_kind(edited, "of_a_later_release")

    released = Result.read(V1 / "result.json")
    assert {"direction", "setpoints", "unwatched"} <= {each.kind for each in released.terms}
    assert "Model not recorded" in page(released, tmp_path)
    assert of_kind(read_envelopes(V1 / "envelopes"), "held_controls")


def test_a_term_cannot_become_a_command(village, tmp_path):
    feeder, result = village
    odd = result.model_copy(update={"notes": (Condition("Odd\nClear\rClear", "held"),)})
    export_setpoints(feeder, odd, tmp_path / "out.dss")
    assert "! - Odd Clear Clear" in (tmp_path / "out.dss").read_text().splitlines()


def test_the_report_names_the_model_its_digest_and_the_date(village, write_script, tmp_path):
    feeder, result = village
    digest = hashlib.sha256(feeder.read_bytes()).hexdigest()
    day = json.loads(json.dumps(result.model_dump()))["solved_on"]
    assert 0 <= (date.today() - date.fromisoformat(day)).days <= 1
    assert f"Model {feeder} SHA-256 {digest} Solved on {result.solved_on}" in page(result, tmp_path)

    part = write_script(two_bus(), "part.dss")
    master = write_script("Redirect part.dss\n")
    model = Solver(master).solve().model
    both = master.read_bytes() + part.read_bytes()
    assert (model.files, model.sha256) == (2, hashlib.sha256(both).hexdigest())


@pytest.mark.parametrize("method", ["fast", "duality"])
def test_a_split_that_passes_an_unwatched_rating_is_warned_of(write_script, method):
    feeder = write_script(two_bus() + "Edit Line.line normamps=20")
    flags = ["--json", "--method", method, "--min-power-factor", "1"]
    done = CliRunner().invoke(main, ["solve", str(feeder), *flags])
    result = Result(**json.loads(done.stdout))
    (term,) = of_kind(result, "overloaded")
    # Behind 10 ohm, 0.05 pu of 10 kV take 500/√3/10 A, which is 144% of 20 A.
    assert term.names == ("Line.line",) and "by a split" in term.text
    percent = int(re.search(r"\((\d+)%\)", term.text)[1])
    assert percent == pytest.approx(100 * 50 / math.sqrt(3) / 20, rel=0.06)
    assert f"Warning: {term.text}" in done.stderr


def test_no_warning_comes_where_ratings_are_kept_or_watched(write_script):
    assert not of_kind(solve(write_script(two_bus() + "Edit Line.line normamps=30")), "overloaded")
    watched = solve(write_script(two_bus() + "Edit Line.line normamps=20"), thermal=True)
    assert not of_kind(watched, "overloaded")
    assert "thermal" not in of_kind(watched, "unwatched")[0].names


@pytest.mark.parametrize("engine", ["opendssdirect", "py-dss-interface"])
def test_an_overload_at_the_operating_point_is_named_with_its_loading(write_script, engine):
    more = "Edit Line.line R1=0.01 R0=0.01 normamps=10\nEdit PVSystem.roof %Pmpp=20"
    (term,) = of_kind(solve(write_script(two_bus() + more), engine=engine), "overloaded")
    assert "at the operating point: Line.line (173%)" in term.text  # 300 kW at 10 kV are 17.3 A.


def test_each_term_of_envelopes_is_in_their_text_report_and_export(write_script, tmp_path):
    feeder = write_script(ESTATE.format(ohm=0.1))
    found = envelopes(feeder, **ESTATE_OPTIONS)
    write_envelopes(found, tmp_path / "out")
    assert read_envelopes(tmp_path / "out").terms == found.terms
    kinds = {each.kind for each in found.terms}
    assert kinds >= {"setpoints", "device_limits", "forecast", "unwatched", "overloaded"}
    report = page(tmp_path / "out", tmp_path)
    for text in (printed(describe_envelopes(found)), report):
        assert [each.text for each in found.terms if each.text not in text] == []
    assert hashlib.sha256(feeder.read_bytes()).hexdigest() in report
    index = index_of(feeder, tmp_path / "out", tmp_path)
    assert [each["text"] for each in index["terms"]] == [each.text for each in found.terms]


def sent_to(site, feeder, found, folder):
    index = index_of(feeder, found, folder)
    (program,) = (each for each in index["programs"] if each["name"].startswith(site))
    controls = (folder / "ieee" / program["controls"]).read_text()
    return program, set(re.findall(r"opMod(\w+)LimW", controls))


def test_a_forecast_is_not_sent_as_a_limit(write_script, tmp_path):
    feeder = write_script(ESTATE.format(ohm=0.1))
    found = envelopes(feeder, **ESTATE_OPTIONS)
    home, limits = sent_to("home", feeder, found, tmp_path)
    assert limits == {"Exp"} and home["not_sent"] == ["import"]
    shop, limits = sent_to("shop", feeder, found, tmp_path)
    assert limits == {"Imp"} and list(shop["repeats_forecast"]) == ["import"]
    assert set(found.to_pandas().import_limited_by) == {"forecast"}


def test_a_limit_that_holds_a_site_back_is_sent_whatever_takes_part(write_script, tmp_path):
    """Behind 1 ohm, 0.95 pu allow 7.6 kW of the 12 that the home draws without its PV."""
    feeder = write_script(ESTATE.format(ohm=1))
    found = envelopes(feeder, **ESTATE_OPTIONS)
    assert found.intervals[0].limits.import_kw["home.1.2.3"] == pytest.approx(7.6, abs=0.05)
    assert sent_to("home", feeder, found, tmp_path)[1] == {"Exp", "Imp"}
