"""What is cut off, dead or collapsed is named with its kW, and no range is built on it."""

import opendssdirect
import pytest
from opendss.circuits import send

import dss_flexbound
from dss_flexbound import InputError, Options
from dss_flexbound.opendss.circuit.feeder import Feeder

Z = "r1=0.8 x1=0.7 r0=1.5 x0=2"
HEAD = f"""
new circuit.valley basekv=20 pu=1.01 bus1=grid mvasc3=250 mvasc1=240
new line.main bus1=grid bus2=fork {Z} c1=0 c0=0
new load.town bus1=fork kv=20 kw=600 pf=0.97
"""
BASES = "set voltagebases=[20 0.4]\ncalcvoltagebases\n"
ONE = "phases=1 kv=11.547"
HUTS = "".join(f"new load.hut{k} bus1=hill.{k} {ONE} kw={50 * k}\n" for k in (1, 2, 3))
SPUR = f"new line.spur bus1=fork bus2=hill {Z} c1=0 c0=0\n"
CABLES = f"""
new line.spur bus1=fork bus2=pole {Z} c1=900 c0=300
new line.on bus1=pole bus2=hill {Z} c1=900 c0=300
"""
OPEN = "open line.spur 1 2\n"
PUMP = "new load.pump bus1=hill kv=20 kw=300\n"
LOW_PUMP = "new load.pump bus1=hill kv=0.4 kw=300\n"
STEP = "new transformer.t buses=[fork hill] kvas=[500 500] xhl=2 kvs=[{} 0.4]\n"

# The elements, what follows the bases, the dead device, its kW, and the kW that still move.
DEAD = {
    "open phase": (SPUR + HUTS, OPEN, "Load.hut2", "100 kW of load", 800),
    "far end": (SPUR + HUTS, "open line.spur 2 2\n", "Load.hut2", "100 kW of load", 800),
    "coupled cables": (CABLES + HUTS, OPEN, "Load.hut2", "100 kW of load", 800),
    "never wired": (
        CABLES.replace("bus1=fork bus2=pole", "phases=2 bus1=fork.1.3 bus2=pole.1.3") + HUTS,
        "",
        "Load.hut2",
        "100 kW of load",
        800,
    ),
    "a phase of a load": (SPUR + PUMP, OPEN, "Load.pump", "100 kW of load", 600),
    "behind a transformer": (
        CABLES
        + "new transformer.t phases=1 buses=[hill.2 barn.1] kvs=[11.547 0.231] kvas=[50 50]\n"
        + "new load.barn bus1=barn.1 phases=1 kv=0.231 kw=12\n",
        OPEN,
        "Load.barn",
        "12.0 kW of load",
        600,
    ),
    "open winding": (
        STEP.format(20) + LOW_PUMP,
        "open transformer.t 1 3\n",
        "Load.pump",
        "100 kW of load",
        600,
    ),
    "PV that would keep it alive": (
        CABLES + HUTS + f"new pvsystem.roof bus1=hill.2 {ONE} pmpp=110 kva=110\n",
        OPEN,
        "PVSystem.roof",
        "110 kW of PV",
        800,
    ),
    "whole spur": (
        SPUR + HUTS,
        "open line.spur 1\n",
        "Load.hut3",
        "300 kW of load, which is 33.3%",
        600,
    ),
    "open load": (SPUR + HUTS, "open load.hut1 1\n", "Load.hut1", "50.0 kW of load", 850),
}
COLLAPSED = {
    "long line": f"new line.spur bus1=fork bus2=hill {Z} c1=0 c0=0 length=7000\n{PUMP}",
    "half way": f"new line.spur bus1=fork bus2=hill {Z} c1=0 c0=0 length=1100\n{PUMP}",
    "series reactor": f"new reactor.choke bus1=fork bus2=hill r=900 x=9000\n{PUMP}",
    "primary for another level": STEP.format(132) + LOW_PUMP,
    "small transformer": STEP.format(20).replace("500 500", "0.5 0.5") + LOW_PUMP,
    "short circuit": f"new line.spur bus1=fork bus2=hill {Z} length=900\n{PUMP}"
    "new fault.tree bus1=hill phases=3 r=120\n",
    "four wires": STEP.format(20).replace("fork hill", "fork low")
    + f"new line.spur phases=4 bus1=low.1.2.3.0 bus2=hill.1.2.3.4 {Z} c1=0 c0=0 length=4\n"
    + LOW_PUMP.replace("hill", "hill.1.2.3.4"),
}


def left_out(result, name):
    (term,) = [each for each in result.terms if each.kind == "left_out" and name in each.names]
    return term


@pytest.mark.parametrize("kind", DEAD)
def test_a_dead_device_is_named_and_the_rest_is_secure(write_script, engine_name, kind):
    elements, ending, name, amount, moving_kw = DEAD[kind]
    if (kind, engine_name) == ("open load", "py-dss-interface"):
        pytest.skip("EPRI's engine reads uninitialised memory at an opened load")
    script = write_script(HEAD + elements + BASES + ending)
    result = dss_flexbound.solve(script, engine=engine_name)
    assert result.status == "secure"
    assert (result.dp_plus_kw, -result.dp_minus_kw) == pytest.approx([0.2 * moving_kw] * 2)
    assert amount in left_out(result, name).text
    assert dss_flexbound.verify(script, result).passed


@pytest.mark.parametrize("kind", COLLAPSED)
def test_a_collapsed_customer_is_watched_and_not_offered(write_script, engine_name, kind):
    text = HEAD + COLLAPSED[kind] + BASES
    dss = opendssdirect.NewContext()
    send(dss, text + "solve")
    dss.Circuit.SetActiveBus("hill")
    v_pu = dss.Bus.puVmagAngle()[0]
    result = dss_flexbound.solve(script := write_script(text), engine=engine_name)
    assert result.status == "degraded"
    assert (
        result.snapshot.v_pu[result.snapshot.nodes.index("hill.1")] == pytest.approx(v_pu, abs=1e-3)
        and v_pu < 0.6
    )
    assert result.available_plus_kw == pytest.approx(120)
    term = left_out(result, "Load.pump")
    assert "hill" in term.names and "300 kW" in term.text
    assert dss_flexbound.verify(script, result).passed


def test_a_delta_load_with_an_open_phase_is_not_taken_for_misrated(write_script):
    delta = PUMP.replace("kw=", "conn=delta kw=")
    result = dss_flexbound.solve(write_script(HEAD + SPUR + HUTS + delta + BASES + OPEN))
    assert result.dp_plus_kw == pytest.approx(160)
    assert "collapsed" in left_out(result, "Load.pump").text


def test_a_delta_winding_with_an_open_phase_keeps_its_base(write_script):
    step = "new transformer.t buses=[hill low] conns=[delta delta] kvs=[20 0.4]\n"
    text = HEAD + SPUR + HUTS + step + BASES + OPEN
    assert {each.kv for each in dss_flexbound.inspect(write_script(text)).levels} == {20, 0.4}


def test_envelopes_name_a_dead_load_and_keep_the_rest_whole(write_script):
    script = write_script(HEAD + SPUR + HUTS + BASES + OPEN)
    envelopes = dss_flexbound.envelopes(script, hours=(0, 0.25))
    assert "100 kW" in left_out(envelopes, "Load.hut2").text
    assert envelopes.intervals[0].limits.import_kw["hill.3"] == pytest.approx(180)
    assert dss_flexbound.verify(script, envelopes).passed


def test_envelopes_give_a_collapsed_customer_only_what_its_line_can_serve(write_script):
    text = HEAD + COLLAPSED["long line"] + BASES
    envelopes = dss_flexbound.envelopes(write_script(text), hours=(0, 0.25))
    assert "300 kW" in left_out(envelopes, "Load.pump").text
    town_kw, pump_kw = envelopes.intervals[0].limits.import_kw.values()
    dss = opendssdirect.NewContext()
    send(dss, f"{text}load.town.kw={town_kw}\nload.pump.kw={pump_kw}\nsolve")
    assert 0.95 <= min(dss.Circuit.AllBusMagPu()) < 0.952


def test_the_published_method_and_the_proof_bear_a_dead_phase(write_script):
    script = write_script(HEAD + SPUR + HUTS + BASES + OPEN)
    for options in ({"method": "duality"}, {"prove": True}):
        result = dss_flexbound.solve(script, **options)
        assert result.dp_plus_kw == pytest.approx(160)
    assert result.proved


def test_a_model_with_nothing_else_is_refused_by_name(write_script):
    text = HEAD + COLLAPSED["long line"] + "disable load.town\n" + BASES
    with pytest.raises(InputError, match=r"No resource is left.*Load\.pump at bus hill"):
        dss_flexbound.solve(write_script(text))


def test_a_phase_that_closes_again_is_watched_again(write_script, engine_name):
    feeder = Feeder.open(write_script(HEAD + CABLES + HUTS + BASES + OPEN), engine_name)
    for is_closed in (False, True, False):
        feeder.engine.switch("Line.spur", [True, is_closed, True])
        with feeder.hold(Options()) as plant:
            assert ("hill.2" in plant.point.monitored.names) == is_closed
            assert plant.point.resources.room_down_kw.sum() == pytest.approx(160 + 20 * is_closed)


def test_a_live_circuit_names_its_island_too():
    dss = opendssdirect.NewContext()
    send(dss, HEAD + SPUR + HUTS + BASES + "open line.spur 1\nsolve")
    assert "300 kW of load" in left_out(dss_flexbound.solve(dss), "Load.hut1").text
