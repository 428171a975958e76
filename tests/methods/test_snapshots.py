"""The voltages and the geography that a result carries, and its tables."""

import json

import opendssdirect
import pytest
from small_feeders import MIXED, two_bus

from dss_flexbound import InputError, Result, solve

# Lengths in four ways, a loop that is closed and one that is open, and a dead bus.
BRANCHED = """
    New Circuit.branched basekV=10 bus1=source
    New LineCode.per_mile units=mi R1=0.1 X1=0.1
    New Line.a bus1=source bus2=A R1=1e-4 X1=1e-4 R0=1e-4 X0=1e-4 length=500 units=m
    New Line.b bus1=b.1.2.3 bus2=a.1.2.3 linecode=per_mile length=2
    New Line.c bus1=a bus2=c linecode=per_mile length=1 units=kft
    New Line.d bus1=c bus2=d switch=yes
    New Line.loop bus1=d bus2=b linecode=per_mile length=9 units=km
    New Line.open bus1=source bus2=b switch=yes
    New Line.dead bus1=b bus2=dead switch=yes
    New Load.a bus1=b kV=10 kW=100
    New PVSystem.a bus1=d kV=10 Pmpp=50 kVA=60
    Set VoltageBases=[10]
    CalcVoltageBases
    Open Line.open 2
    Open Line.dead 1
    SetBusXY c 3 4
"""


@pytest.mark.parametrize("engine", ["opendssdirect", "py-dss-interface"])
def test_distances_follow_the_closed_lines(write_script, engine):
    if engine != "opendssdirect":
        pytest.importorskip("py_dss_interface")
    found = solve(write_script(BRANCHED), engine=engine).snapshot.geography
    buses = found.buses
    km = {"source": 0, "a": 0.5, "c": 0.8048, "d": 0.8048, "b": 0.5 + 2 * 1.609344}
    assert dict(zip(buses, found.distance, strict=True)) == pytest.approx(km, abs=1e-4)
    assert found.distance_unit == "km"
    assert [buses[up] for up in found.parent[1:]] == ["source", "a", "c", "a"]
    assert [{buses[one], buses[other]} for one, other in found.loops] == [{"b", "d"}]
    assert found.xy == (None, None, (3, 4), None, None)
    assert buses[found.inverter_bus["PVSystem.a"]] == "d"


def test_a_coordinate_that_is_no_number_counts_as_missing(write_script):
    write_script("source, 1, 2\nend, nan, 3", "xy.csv")
    assert solve(write_script(two_bus() + "BusCoords xy.csv")).snapshot.geography.xy == (
        (1, 2),
        None,
    )


def test_lengths_without_a_unit_are_not_called_km(write_script):
    found = solve(write_script(two_bus())).snapshot.geography
    assert (found.distance, found.distance_unit) == ((0, 1), None)


def test_voltages_are_those_of_plain_opendss(write_script):
    result = solve(write_script(MIXED), mode="q", load_flex=0)
    assert result.binding
    for binding in result.binding:
        dss = opendssdirect.NewContext()
        dss.Text.Commands(MIXED)
        for each in result.resources:
            if each.setpoint is not None:
                p_kw = each.p_kw + binding.dp_kw.get(each.name, 0)
                dss.Text.Command(f"Edit {each.name} %Pmpp={100 * p_kw / each.p_max_kw}")
                dss.Text.Command(f"Edit {each.name} kvar={each.setpoint}")
        dss.Text.Commands("Set tolerance=1e-9\nSolve")
        v_pu = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
        key = (binding.name, binding.direction)
        (split,) = (each for each in result.snapshot.splits if (each.name, each.direction) == key)
        assert split.v_pu == pytest.approx([v_pu[node] for node in result.snapshot.nodes], abs=2e-5)


def test_where_nothing_binds_all_devices_move_to_their_end(write_script):
    up, down = solve(write_script(two_bus()), v_min_pu=0.9, v_max_pu=1.1).snapshot.splits
    assert [(each.name, each.total_kw) for each in (up, down)] == [
        (None, pytest.approx(600)),
        (None, pytest.approx(-600)),
    ]
    # v·(v − 1) = 1e-4·p.
    assert up.v_pu[0] == pytest.approx(0.5 + 0.31**0.5, abs=1e-5)


def test_the_worst_errors_are_part_of_a_split(write_script):
    result = solve(write_script(two_bus()), load_uncertainty=0.1, source_uncertainty=0.01)
    up, down = result.snapshot.splits
    assert (max(up.v_pu), min(down.v_pu)) == pytest.approx((1.05, 0.95), abs=1e-4)
    assert (max(up.linear_v_pu), min(down.linear_v_pu)) == pytest.approx((1.05, 0.95), abs=4e-3)


def test_tables(write_script):
    result = solve(write_script(two_bus()))
    resources = result.to_pandas().set_index("name")
    assert resources.p_max_kw.to_dict() == pytest.approx(
        {"PVSystem.roof": 1000, "Load.house": -400}
    )
    assert resources.setpoint.isna().tolist() == [False, True]
    binding = result.to_pandas("binding").set_index("direction")
    assert binding.total_kw.to_dict() == pytest.approx({"up": 525, "down": -475}, abs=0.5)
    nodes = result.to_pandas("nodes")
    assert list(nodes.name) == ["end.1", "end.2", "end.3"]
    assert list(nodes.loc[0, ["lowest_pu", "v_pu", "highest_pu"]]) == pytest.approx(
        [0.95, 1, 1.05], abs=1e-4
    )
    with pytest.raises(InputError, match="resources, binding, nodes"):
        result.to_pandas("buses")


def test_the_snapshot_survives_a_file_and_a_damaged_one_is_refused(write_script):
    result = solve(write_script(two_bus()))
    assert Result.read(write_script(result.to_json(), "result.json")) == result
    data = json.loads(result.to_json())
    data["snapshot"]["v_pu"].pop()
    with pytest.raises(InputError, match="one entry for each node"):
        Result.read(write_script(json.dumps(data), "result.json"))
