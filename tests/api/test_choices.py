"""Resource tables, places and added PV, from the options to `verify`."""

import json

import opendssdirect
import pytest
from click.testing import CliRunner

from dss_flexbound import InputError, Options, Result, inspect, solve, verify
from dss_flexbound.cli import main
from dss_flexbound.opendss.circuit.feeder import Feeder

NETWORK = """
    New Circuit.c basekv=4.16 pu=1.03
    New Line.one bus1=sourcebus bus2=mid r1=0.5 x1=0.8 r0=0.5 x0=0.8 length=1
    New Line.two bus1=mid bus2=end r1=0.8 x1=0.8 r0=0.8 x0=0.8 length=1
    New Transformer.t buses=[end low] kvs=[4.16 0.48] kvas=[1000 1000] xhl=2
    New Load.a bus1=end kV=4.16 kW=300 pf=0.95
    New Load.b bus1=low kV=0.48 kW=200 pf=0.95
    {}
    Set VoltageBases=[4.16 0.48]
    CalcVoltageBases
"""
PV = """
    New PVSystem.a bus1=end kV=4.16 kVA=500 Pmpp=400 %Pmpp=50
    New PVSystem.q bus1=low kV=0.48 kVA=500 Pmpp=400 %Pmpp=50
    New PVSystem.own bus1=end kV=4.16 kVA=110 Pmpp=100 pf=-0.96
"""


@pytest.fixture
def model(write_script):
    return write_script(NETWORK.format(PV))


@pytest.fixture
def bare(write_script):
    return write_script(NETWORK.format(""), "bare.dss")


def point_of(model, **options):
    with Feeder.open(model).hold(Options(**options)) as plant:
        return plant.point


def bounds(model, *rows):
    found = point_of(model, resources=rows).resources
    at = [name.lower() for name in found.names].index(rows[0]["name"].lower())
    return found.p_min_kw[at], found.p_max_kw[at]


@pytest.mark.parametrize(
    ("row", "expected_kw"),
    [
        ({"name": "pvsystem.A", "p_min_kw": 50, "p_max_kw": 9000}, (50, 400)),
        ({"name": "PVSystem.a", "p_max_kw": 120}, (0, 200)),
        ({"name": "PVSystem.a", "flex": 0.1}, (180, 220)),
        ({"name": "Load.a", "p_min_kw": -500}, (-500, -240)),
        ({"name": "Load.a", "flex": 0.5, "p_max_kw": 0}, (-450, 0)),
        ({"name": "Load.a", "p_min_kw": -100, "p_max_kw": -50}, (-300, -50)),
    ],
)
def test_bounds(model, row, expected_kw):
    assert bounds(model, row) == pytest.approx(expected_kw)


@pytest.mark.parametrize("method", ["fast", "duality"])
def test_mixed_modes_beside_a_device_that_takes_no_part(model, write_script, tmp_path, method):
    table = write_script("name;mode\nPVSystem.a;pf\nq;Q\nload.b;\n", "table.csv")
    result = solve(model, resources=table, reactive_reserve=0.5, method=method)
    by_name = {each.name: each for each in result.resources}
    assert [by_name[f"PVSystem.{name}"].mode for name in ("a", "q")] == ["pf", "q"]
    own = by_name["PVSystem.own"]
    assert (own.p_min_kw, own.p_max_kw, own.setpoint) == pytest.approx((100, 100, -0.28 / 0.96))
    assert result.available_plus_kw == pytest.approx(200 + 200 + 40)
    (tmp_path / "result.json").write_text(result.to_json())
    table.unlink()
    assert Result.read(tmp_path / "result.json") == result
    assert verify(model, tmp_path / "result.json").passed == result.passed
    assert result.passed or method == "duality"


def test_faults_of_the_file_and_against_the_feeder_come_together(model, write_script):
    rows = [
        ("PVSystem.a,x,,fast", "row 3, 'PVSystem.a': p_min_kw: 'x' is not a number"),
        ("PVSystem.onw,,,", "row 4, 'PVSystem.onw': the feeder has no such"),
        ("a,,,", "row 5, 'a': could be PVSystem.a or Load.a"),
        ("Load.a,80,120,", "row 6, 'Load.a': power is counted as injection"),
        ("LOAD.A,,,", "row 7, 'LOAD.A': listed before, in row 6"),
        ("Load.b,-1,-2,q", "row 8, 'Load.b': p_min_kw (-1) is above"),
    ]
    text = "\n".join(["Title", "name,p_min_kw,p_max_kw,mode", *(row for row, _ in rows)])
    with pytest.raises(InputError) as error:
        solve(model, resources=write_script(text, "table.csv"))
    for words in [*(words for _, words in rows), "'fast'", "a load has no mode"]:
        assert words in str(error.value)


def test_limits_of_a_bus_overrule_those_of_its_level(model):
    rows = point_of(model, limits=["END.2=:1.02", "4.16kV=0.9:1.1", "0.277 kv=0.92:"]).monitored
    limits = dict(zip(rows.names, zip(rows.true_lower, rows.true_upper, strict=True), strict=True))
    assert [limits[node] for node in ("mid.1", "end.2", "low.3")] == [
        (0.9, 1.1),
        (0.9, 1.02),
        (0.92, 1.05),
    ]


@pytest.mark.parametrize(
    ("options", "buses"),
    [
        ({"watch": "customers"}, {"end", "low"}),
        ({"watch": ["4.16kV"], "ignore": ["e*"]}, {"mid"}),
        ({"ignore": "bus:mid"}, {"end", "low"}),
    ],
)
def test_watched_places(model, options, buses):
    names = point_of(model, **options).monitored.names
    assert set(names) == {f"{b}.{n}" for b in buses for n in "123"}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"watch": "nowhere"}, "No bus or watched node is named 'nowhere'"),
        ({"limits": "11kV=0.9:1.1"}, "are 4.16kV, 0.48kV"),
        ({"limits": "mid=1.06:"}, "not below the upper one at mid.1"),
        ({"limits": "mid"}, "PLACE=LOW:HIGH"),
        ({"ignore": "*"}, "No node is left"),
        ({"resources": [{"name": "b", "takes_part": False}]}, "takes part"),
    ],
)
def test_bad_choices(model, options, words):
    with pytest.raises(InputError, match=words):
        solve(model, **options)


def test_the_advice_names_the_node_and_its_remedy_works(bare):
    stuck = solve(bare, limits="low=0.995:")
    assert stuck.dp_minus_kw > -1
    assert "low." in stuck.advice[0]
    remedy = stuck.advice[1].partition("--limit ")[2].partition(")")[0]
    freed = solve(bare, limits=remedy)
    assert freed.dp_minus_kw < -50
    assert not freed.advice
    assert "--strict" in solve(bare, limits="low=0.995:", strict=True).advice[0]


def test_added_pv_is_seeded_and_moves_both_ways(bare):
    systems = [inspect(bare, add_pv=2, pv_seed=seed).resources[0] for seed in (0, 0, 1)]
    assert systems[0] == systems[1]
    assert systems[0].name != systems[2].name
    assert (systems[0].p_kw, systems[0].p_max_kw) == pytest.approx((800, 1000))


def test_added_pv_follows_the_sun(bare):
    feeder, most_kw = Feeder.open(bare), []
    for hour in (3, 8, 12):
        feeder.step_to(3600 * hour, 900)
        with feeder.hold(Options(add_pv=1)) as plant:
            most_kw.append(plant.point.resources.p_max_kw[0])
    assert most_kw == pytest.approx([0, 250, 500])


def test_the_replay_script_adds_the_same_pv(bare):
    result = solve(bare, add_pv=1.5, setpoints="unity", v_min_pu=0.98)
    assert verify(bare, result).passed
    verdict = verify(bare, result.model_copy(update={"dp_minus_kw": result.available_minus_kw}))
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Commands(verdict.script)
    assert min(dss.Circuit.AllBusMagPu()) == pytest.approx(verdict.findings[0].worst, abs=1e-5)
    with pytest.raises(InputError, match="live circuit"):
        solve(dss, add_pv=1)


def test_inspect_writes_a_table_that_changes_nothing(model, tmp_path):
    table = tmp_path / "table.csv"
    arguments = ["inspect", str(model), "--write-table", str(table)]
    found = json.loads(CliRunner().invoke(main, [*arguments, "--json"]).stdout)
    assert (found["buses"], found["nodes"], len(found["resources"])) == (4, 12, 5)
    assert [(level["kv"], level["nodes"]) for level in found["levels"]] == [(4.16, 6), (0.48, 3)]
    assert solve(model, resources=table).resources == solve(model).resources
    again = CliRunner().invoke(main, arguments)
    assert (again.exit_code, "exists already" in again.stderr) == (2, True)


def test_inspect_says_what_will_limit_the_range(bare):
    text = CliRunner().invoke(main, ["inspect", str(bare), "--limit", "low=0.995:"]).stdout
    assert "Already out of limits: low." in text
    assert "There is no PV" in text
