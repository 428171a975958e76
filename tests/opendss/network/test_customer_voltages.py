"""The watched voltages are those that devices get, on each kind of service."""

import numpy as np
import opendssdirect
import pytest
from opendss.circuits import send
from terminal_voltages import TerminalOracle

import dss_flexbound
from dss_flexbound import Options
from dss_flexbound.core.errors import InputError
from dss_flexbound.opendss.circuit.feeder import Feeder

HEAD = "new circuit.c basekv=11 pu=1.01 bus1=hv mvasc3=150 mvasc1=140\n"
PV = "pmpp=40 kva=44 %pmpp=10 %cutin=0 %cutout=0 vminpu=0.7 vmaxpu=1.4"
LOAD = "pf=0.97 vminpu=0.7 vmaxpu=1.4"
PHASE = f"phases=1 kv={0.4 / 3**0.5}"


def line(start, end, nodes, far=None, ohm=0.08):
    z = f"r1={ohm} x1={ohm / 4} r0={ohm * 1.2} x0={ohm / 2} c1=0 c0=0 length=1"
    ends = f"bus1={start}.{nodes} bus2={end}.{far or nodes}"
    return f"new line.{end}{nodes[0]} phases={nodes.count('.') + 1} {ends} {z}\n"


def transformer(nodes, kv=0.4, conn="wye"):
    return f"new transformer.t buses=[hv lv.{nodes}] conns=[delta {conn}] kvs=[11 {kv}] xhl=4\n"


def earth(node, ohm=1):
    return f"new reactor.{node.replace('.', '_')} phases=1 bus1={node} r={ohm} x=0\n"


def devices(pv, load, rating=PHASE, load_rating=None, kw=4):
    return (
        f"new pvsystem.pv bus1={pv} {rating} {PV}\n"
        f"new load.home bus1={load} {load_rating or rating} kw={kw} {LOAD}\n"
    )


def bases(levels):
    return f"set voltagebases=[{levels}]\ncalcvoltagebases\n"


def street(wires="1.2.3.4"):
    return line("lv", "mid", wires) + line("mid", "end", wires)


def unit(name, primary, nodes, kv):
    ends = f"buses=[hv.{primary} lv.{nodes}] kvs=[6.351 {kv}]"
    return f"new transformer.{name} phases=1 {ends} kvas=[75 75] xhl=2\n"


def centre_tap(a, b, centre=0):
    ends = f"buses=[hv.1 lv.{a}.{centre} lv.{centre}.{b}] kvs=[6.351 0.12 0.12]"
    return f"new transformer.ct phases=1 windings=3 {ends} kvas=[75 75 75] xhl=2 xht=2 xlt=1.4\n"


def on(buses, nodes):
    return {f"{bus}.{node}" for bus in buses.split() for node in nodes.split()}


FOUR_WIRE = transformer("1.2.3.4") + earth("lv.4")
HOMES, STREET = devices("end.1.4", "end.2.4"), on("lv mid end", "1 2 3")
THREE_WIRE = line("lv", "end", "1.2.3", ohm=0.3)
WYE, DELTA = "phases=3 kv=0.4", "phases=3 conn=delta kv=0.24"
ENDS, BASES = on("lv end", "1 2 3"), bases("11 0.4")
SOURCE = "new circuit.c basekv=0.4 pu=1.03 bus1=lv r1=0.2 x1=0.05 r0=0.2 x0=0.05\n"

# Each has its script, the voltages to watch, and words from each note to expect.
SERVICES = {
    "four wires": (FOUR_WIRE + street() + HOMES + BASES, STREET, ["neutral"]),
    "neutral on node 1, then 7": (
        transformer("2.3.4.1")
        + earth("lv.1")
        + line("lv", "end", "2.3.4.1", "2.3.4.7")
        + devices("end.4.7", "end.2.7")
        + BASES,
        on("lv end", "2 3 4"),
        ["neutral"],
    ),
    "neutral by way of its own bus": (
        FOUR_WIRE
        + line("lv", "end", "1.2.3")
        + line("lv", "pit", "4", "1")
        + line("pit", "end", "1", "4").replace("end1", "back")
        + HOMES
        + BASES,
        ENDS,
        ["neutral"],
    ),
    "two-wire service": (
        transformer("1.2.3.0")
        + line("lv", "mid", "1.2.3.0", "1.2.3.4")
        + line("mid", "end", "3.4", "1.2")
        + devices("end.1.2", "mid.1.4")
        + BASES,
        on("lv mid", "1 2 3") | {"end.1"},
        ["neutral"],
    ),
    "many earths": (
        FOUR_WIRE + street() + earth("mid.4", 3) + earth("end.4", 2) + HOMES + BASES,
        STREET,
        ["neutral"],
    ),
    "neutral far from earth": (
        transformer("1.2.3.4") + earth("lv.4", 30) + earth("lv.3", 40) + street() + HOMES + BASES,
        STREET,
        ["neutral"],
    ),
    "no earth": (transformer("1.2.3.4") + street() + HOMES + BASES, STREET, ["neutral"]),
    "earth conductor": (
        FOUR_WIRE
        + line("lv", "mid", "1.2.3.4.4", "1.2.3.5.4")
        + line("mid", "end", "1.2.3.5.4")
        + devices("end.1.5", "end.2.5")
        + BASES,
        STREET,
        ["neutral"],
    ),
    "a device to earth": (
        FOUR_WIRE + street() + devices("end.1.4", "end.2.0", kw=0.5) + BASES,
        STREET | {"end.2.0"},
        ["neutral"],
    ),
    "a device with an earth of its own": (
        transformer("1.2.3.0")
        + line("lv", "end", "1.2.3")
        + earth("end.4", 0.1)
        + devices("end.1.4", "end.2")
        + BASES,
        ENDS,
        [],
    ),
    "star points": (
        transformer("1.2.3.4")
        + earth("lv.4", 0.01)
        + THREE_WIRE
        + "new capacitor.c bus1=end bus2=end.4.4.4 kv=0.4 kvar=3\n"
        + devices("end", "end.1", WYE, PHASE)
        + BASES,
        ENDS,
        [],
    ),
    "split phase with a neutral": (
        centre_tap(1, 2, 3)
        + earth("lv.3")
        + line("lv", "end", "1.2.3", ohm=0.05)
        + devices("end.1.2", "end.1.3", "phases=1 kv=0.24", "phases=1 kv=0.12", kw=2)
        + bases("11 0.24"),
        on("lv end", "1 2"),
        ["0.2078 kV", "neutral"],
    ),
    "high leg on node 2": (
        centre_tap(1, 3)
        + unit("power", 2, "3.2", 0.24)
        + line("lv", "end", "1.2.3", ohm=0.1)
        + devices("end.1.2", "end", "phases=1 kv=0.24", DELTA)
        + bases("11 0.208"),
        on("lv end", "1 3 1.2 1.3 2.3"),
        ["high leg"],
    ),
    "high leg with a neutral": (
        centre_tap(2, 3, 4)
        + earth("lv.4")
        + unit("power", 2, "3.1", 0.24)
        + line("lv", "end", "1.2.3.4", ohm=0.1)
        + devices("end.1.2", "end.1.4", "phases=1 kv=0.24", f"phases=1 kv={0.12 * 3**0.5}", kw=1)
        + bases("11 0.24"),
        on("lv end", "2 3 1.2 1.3 2.3") | {"end.1"},
        ["0.2078 kV", "high leg", "neutral"],
    ),
    "corner on ground": (
        transformer("1.2.0", 0.24, "delta")
        + line("lv", "end", "1.2", ohm=0.1)
        + devices("end.1.2", "end.1.2.0", "phases=1 kv=0.24", DELTA)
        + bases("11 0.24"),
        on("lv end", "1 2 1.2"),
        ["corner"],
    ),
    "open delta with an earthed corner": (
        unit("a", 1, "1.2", 0.24)
        + unit("b", 2, "2.3", 0.24)
        + earth("lv.2")
        + line("lv", "end", "1.2.3", ohm=0.1)
        + devices("end.1.2", "end", "phases=1 kv=0.24", DELTA)
        + bases("11 0.24"),
        on("lv end", "1.2 1.3 2.3"),
        ["corner"],
    ),
    "open delta": (
        unit("a", 1, "1.2", 0.24)
        + unit("b", 2, "2.3", 0.24)
        + "batchedit transformer..* ppm_antifloat=500\n"
        + line("lv", "end", "1.2.3", ohm=0.1)
        + devices("end.1.2", "end", "phases=1 kv=0.24", DELTA)
        + bases("11 0.24"),
        on("lv end", "1.2 1.3 2.3"),
        [],
    ),
    "two wires from an earthed winding": (
        unit("a", 1, "1.0", 0.24)
        + line("lv", "end", "1", ohm=0.2)
        + devices("end.1", "end.1", "phases=1 kv=0.24")
        + bases("11 0.24"),
        on("lv end", "1"),
        ["0.4157 kV"],
    ),
    "neutral at the source": (
        SOURCE.replace("pu=1.03 bus1=lv", "pu=1 bus1=lv bus2=lv.4.4.4")
        + earth("lv.4")
        + street()
        + devices("end.1.4", "end.2.4", kw=2)
        + bases("0.4"),
        on("mid end", "1 2 3"),
        ["neutral"],
    ),
    "one bus": (SOURCE + devices("lv", "lv", WYE) + bases("0.4"), on("lv", "1 2 3"), []),
    "source bus without a base": (
        SOURCE
        + line("lv", "end", "1.2.3")
        + devices("lv", "end", WYE)
        + "makebuslist\nsetkvbase bus=end kvll=0.4\n",
        ENDS,
        ["no voltage base"],
    ),
    "two sources": (
        SOURCE
        + "new vsource.other bus1=end basekv=0.4 pu=1.03 r1=0.3 x1=0.1 r0=0.3 x0=0.1\n"
        + line("lv", "mid", "1.2.3")
        + line("mid", "end", "1.2.3")
        + devices("end", "mid", WYE)
        + bases("0.4"),
        on("mid end", "1 2 3"),
        [],
    ),
    **{
        f"bases {levels}": (
            transformer("1.2.3.0") + THREE_WIRE + devices("end", "end", WYE) + bases(levels),
            ENDS,
            ["0.4 kV line to line"],
        )
        for levels in ("11 0.48", "6.351 0.231", "11")
    },
    "buses after the bases": (
        BASES + transformer("1.2.3.0") + THREE_WIRE + devices("end", "end", WYE),
        ENDS,
        ["no voltage base"],
    ),
}


def script_of(kind):
    text = SERVICES[kind][0]
    return text if text.startswith("new circuit") else HEAD + text


def point_of(feeder, **options):
    rules = Options(**options)
    with Feeder.open(feeder, rules.engine).hold(rules) as plant:
        return plant.point


@pytest.mark.parametrize("engine", ["opendssdirect", "py-dss-interface"])
@pytest.mark.parametrize("kind", SERVICES)
def test_each_service_is_watched_as_its_devices_see_it(write_script, kind, engine):
    pytest.importorskip(engine.replace("-", "_"))
    script, (_, names, remarks) = write_script(script_of(kind)), SERVICES[kind]
    point = point_of(script, engine=engine)
    assert set(point.monitored.names) == names
    notes = [each for each in point.notes if "base" in each or "judged" in each]
    assert len(notes) == len(remarks)
    assert all(any(words in each for each in notes) for words in remarks)
    oracle = TerminalOracle(script)
    for (device, _), v_pu in zip(oracle.nodes, oracle.present_pu, strict=True):
        if kind.startswith("split") and device == "PVSystem.pv":
            continue  # It gets the mean of the two legs.
        assert np.abs(point.monitored.present - v_pu).min() < 1e-5


@pytest.mark.parametrize("kind", SERVICES)
def test_the_range_takes_a_device_to_its_limit_and_none_beyond(write_script, kind):
    script = write_script(script_of(kind))
    result = dss_flexbound.solve(script, mode="q")
    assert result.status == "secure"
    assert result.dp_plus_kw > 0
    assert TerminalOracle(script, result).worst_corner() < 1e-4


def test_the_oracle_and_verify_fail_a_range_that_is_safe_only_against_earth(write_script):
    script = write_script(script_of("four wires"))
    result = dss_flexbound.solve(script, mode="q")
    assert TerminalOracle(script, result).worst_corner() > -1e-3
    wider = result.model_copy(update={"dp_plus_kw": 1.3 * result.dp_plus_kw})
    assert TerminalOracle(script, wider).worst_corner() > 5e-3
    assert not dss_flexbound.verify(script, wider).passed


@pytest.mark.parametrize("kind", ["four wires", "high leg on node 2", "bases 11 0.48"])
def test_the_replay_shows_the_voltage_that_broke(write_script, kind):
    script = write_script(script_of(kind))
    result = dss_flexbound.solve(script, mode="q")
    wider = result.model_copy(update={"dp_plus_kw": result.available_plus_kw})
    verdict = dss_flexbound.verify(script, wider)
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    send(dss, verdict.script)
    v_pu = dict(zip(dss.Bus.Nodes(), np.array(dss.Bus.PuVoltage()).view(complex), strict=True))
    first, *second = (int(w.strip(",")) for w in _after("node", verdict.script.split("\n\n")[-1]))
    shown = abs(v_pu[first] - sum(v_pu[node] for node in second))
    assert shown == pytest.approx(verdict.findings[0].worst, abs=1e-5)


def _after(word, text):
    words = text.split()
    return [words[k + 1] for k, each in enumerate(words) if each == word]


@pytest.mark.parametrize("kv", [0.38, 0.416, 0.433])
def test_an_off_nominal_winding_keeps_the_models_base(write_script, kv):
    text = (
        transformer("1.2.3.0", kv) + "~ taps=[0.95 1]\n" + THREE_WIRE + devices("end", "end", WYE)
    )
    found = dss_flexbound.inspect(write_script(HEAD + text + BASES))
    assert [level.kv for level in found.levels] == [0.4]
    assert not found.notes


def test_a_regulator_with_a_higher_rating_keeps_the_base(write_script):
    regulator = "new transformer.r buses=[hv out] kvs=[14.4 14.4] taps=[1 1.1] xhl=0.01\n"
    text = HEAD + regulator + "new load.l bus1=out kv=11 kw=90\n" + bases(11)
    found = dss_flexbound.inspect(write_script(text))
    assert [level.kv for level in found.levels] == [11]
    assert not found.notes


def test_a_base_stays_where_the_winding_may_be_what_is_wrong(write_script):
    text = HEAD + transformer("1.2.3.0", 0.48) + THREE_WIRE + devices("end", "end", WYE) + BASES
    found = dss_flexbound.inspect(write_script(text))
    assert found.levels[0].lowest_pu > 1.15
    assert "devices there are rated for that base" in found.notes[0]


def test_no_base_is_guessed_behind_a_transformer_on_the_wrong_level(write_script):
    wrong = transformer("1.2.3.0").replace("kvs=[11", "kvs=[20")
    with pytest.raises(InputError, match="no voltage base at bus lv"):
        point_of(write_script(HEAD + BASES + wrong + "new load.l bus1=hv kv=11"))


def test_a_load_that_dangles_makes_no_neutral(write_script):
    text = HEAD + transformer("1.2.3.0") + THREE_WIRE + devices("end.1", "end.2.4") + BASES
    assert set(point_of(write_script(text)).monitored.names) == ENDS


@pytest.mark.parametrize("kind", ["a device to earth", "high leg on node 2", "one bus"])
def test_the_snapshot_holds_the_watched_voltages(write_script, kind):
    result = dss_flexbound.solve(write_script(script_of(kind)))
    assert set(result.snapshot.nodes) == SERVICES[kind][1]


def test_a_device_to_earth_is_watched_behind_a_high_earthing_impedance(write_script):
    text = transformer("1.2.3.4") + earth("lv.4", 20) + THREE_WIRE
    script = write_script(f"{HEAD}{text}new load.l bus1=end.2 {PHASE} kw=0.2 {LOAD}\n{BASES}")
    monitored = point_of(script).monitored
    assert set(monitored.names) == on("lv end", "1.2 1.3 2.3") | {"end.2"}
    assert monitored.present[monitored.names.index("end.2")] == pytest.approx(
        TerminalOracle(script).present_pu[0]
    )


def test_a_live_circuit_keeps_its_own_bases():
    dss = opendssdirect.NewContext()
    send(dss, script_of("bases 11 0.48"))
    assert [level.kv for level in dss_flexbound.inspect(dss).levels] == [0.4]
    dss.Circuit.SetActiveBus("end")
    assert dss.Bus.kVBase() == pytest.approx(0.48 / 3**0.5)


def test_places_follow_the_watched_voltages(write_script):
    repaired = point_of(write_script(script_of("bases 11 0.48")), limits=["0.4kV=0.9:1.1"])
    assert set(repaired.monitored.true_upper) == {1.1}
    high = point_of(write_script(script_of("high leg on node 2")), watch=["end.2"])
    assert high.monitored.names == ("end.1.2", "end.2.3")


@pytest.mark.parametrize("device", ["generator.g kw=50", "storage.s kwrated=50"])
def test_generators_and_storage_are_customers_on_the_source_bus_too(write_script, device):
    text = HEAD + transformer("1.2.3.0") + THREE_WIRE + devices("end", "end", WYE)
    script = write_script(f"{text}new {device} bus1=hv kv=11\n{BASES}")
    assert set(point_of(script, watch=["customers"]).monitored.names) == on("hv end", "1 2 3")
