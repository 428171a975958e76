"""Feeders and an AC transmission system, with a real broker and a process for each federate."""

import numpy as np
import opendssdirect
import pytest
from cosim.processes import run
from small_feeders import MIXED

import dss_flexbound as fb
from dss_flexbound.core.errors import InputError
from dss_flexbound.cosim.study_file import load_study

BUNDLED = load_study().feeders[0].model.parent.with_name("wscc9") / "study.toml"
CHAIN = """
function mpc = chain
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
    1 3 0 0   0 0 1 1 0 69 1 1.1 0.9;
    2 1 4 1.5 0 0 1 1 0 69 1 1.1 0.9;
    3 1 1 0.5 0 0 1 1 0 69 1 1.1 0.9;
];
mpc.gen = [1 0 0 99 -99 1.03 10 1 99 -99];
mpc.branch = [
    1 2 0.02 0.08 0 0 0 0 0 0 1 -360 360;
    2 3 0.05 0.15 0 0 0 0 0 0 1 -360 360;
];
mpc.gencost = [2 0 0 2 10 0];
"""
COPIES, RATIO = 3, 1.02
STUDY = f"""
intervals = 2
[[feeders]]
name = "town"
model = "feeder.dss"
bus = 3
copies = {COPIES}
tap_ratio = {RATIO}
solver = {{ setpoints = "unity" }}
[[aggregators]]
name = "all"
[iso]
case = "chain.m"
stress_test = true
ignore_range = true
[transmission]
"""
WEAK_SOURCE = MIXED.replace("MVAsc3=500 MVAsc1=500", "R1=0.05 X1=0.3 R0=0.05 X0=0.3")
WEAK_SOURCE = WEAK_SOURCE.replace("length=1.", "length=0.")


@pytest.fixture
def study(write_script):
    write_script(WEAK_SOURCE)
    write_script(CHAIN, "chain.m")
    return write_script(STUDY, "study.toml")


def one_model(dispatch):
    """Both systems in plain OpenDSS, seen from one copy and referred to the feeder's voltage."""
    dss, kv = opendssdirect.dss.NewContext(), 4.16 * RATIO
    ohms = kv**2 / 10 * COPIES
    both = f"""
        New Circuit.both basekV={kv} pu=1.03 bus1=t1 R1=0 X1=1e-7 R0=0 X0=1e-7
        New Line.t12 bus1=t1 bus2=t2 R1={0.02 * ohms} X1={0.08 * ohms} R0=1e-6 X0=1e-6 C1=0 C0=0
        New Line.t23 bus1=t2 bus2=t3 R1={0.05 * ohms} X1={0.15 * ohms} R0=1e-6 X0=1e-6 C1=0 C0=0
        New Load.t2 bus1=t2 kV={kv} kW={4000 / COPIES} kvar={1500 / COPIES} Vminpu=0.5 Vmaxpu=1.5
        New Load.t3 bus1=t3 kV={kv} kW={1000 / COPIES} kvar={500 / COPIES} Vminpu=0.5 Vmaxpu=1.5
        New Reactor.own bus1=t3 bus2=source R=0.05 X=0.3
    """
    dss.Text.Commands("\n".join([both, *WEAK_SOURCE.splitlines()[2:], dispatch]))
    dss.Text.Commands("Set Tolerance=1e-9 MaxIterations=200\nSolve")
    assert dss.Solution.Converged()
    dss.Circuit.SetActiveBus("t3")
    bus_pu = dss.Bus.SeqVoltages()[1] * np.sqrt(3) / (1e3 * kv)
    dss.Circuit.SetActiveElement("Reactor.own")
    p_kw, q_kvar = np.reshape(dss.CktElement.Powers()[:6], (3, 2)).sum(axis=0)
    nodes = zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True)
    v_pu = [pu for name, pu in nodes if name.startswith(("near", "far"))]
    return bus_pu, COPIES * p_kw / 1e3, COPIES * q_kvar / 1e3, min(v_pu), max(v_pu)


def test_the_coupled_run_agrees_with_one_model_of_both_systems(study, tmp_path):
    found = fb.run(study, tmp_path / "out", figures=False)
    loads = (
        "Edit Load.mill kW={} kvar={}\nEdit Load.farm kW={} kvar={}\nEdit Load.pump kW={} kvar={}"
    )
    own = np.array([600, 150, 120, 40, 200, 60])
    rows = zip(found.boundary.itertuples(), found.intervals.itertuples(), strict=True)
    for (bus, row), pv, scale in zip(rows, (100, 0), (0.8, 1.2), strict=True):
        expected = one_model(f"BatchEdit PVSystem..* %Pmpp={pv}\n{loads.format(*scale * own)}")
        assert (bus.v_pu, row.v_min_pu, row.v_max_pu) == pytest.approx(
            (expected[0], *expected[3:]), abs=1e-3
        )
        assert (bus.p_mw, bus.q_mvar) == pytest.approx(expected[1:3], abs=0.01)
        assert bus.range_v_pu == pytest.approx(one_model("")[0], abs=1e-3)
        assert abs(bus.v_pu - bus.range_v_pu) > 0.01
        assert bus.mismatch_pu <= 1e-5 and abs(bus.source_moved) <= bus.source_uncertainty


def test_a_boundary_that_does_not_agree_stops_the_run_with_its_cause(study, tmp_path):
    study.write_text(f"{STUDY}max_iterations = 1")
    done = run(study, "--out", tmp_path / "out")
    assert done.returncode == 3
    assert "Feeder 'town' and bus 3 still differ by" in done.stderr
    assert "max_iterations" in done.stderr


def test_the_bundled_study_holds_only_with_the_movement_of_the_source(tmp_path):
    noon = {"intervals": 2, "start_s": 43200}
    kept = fb.run(BUNDLED, tmp_path / "kept", figures=False, **noon)
    assert len(kept.boundary) == 6 and kept.boundary.mismatch_pu.max() < 1e-4
    assert not kept.intervals.out_of_limits.any() and set(kept.intervals["flags"]) == {""}
    assert kept.intervals.dispatched_kw.abs().min() > 100
    stiff = {"ignore_source_movement": True}
    noon["intervals"] = 1
    ignored = fb.run(BUNDLED, tmp_path / "ignored", figures=False, transmission=stiff, **noon)
    assert ignored.intervals.violations.any()

    from matplotlib.figure import Figure

    voltage, power = Figure().subplots(2)
    fb.plot_boundary_voltage(kept, voltage, "east")
    fb.plot_boundary_power(kept, power, "east")
    east = kept.boundary[kept.boundary.feeder == "east"]
    assert list(voltage.lines[0].get_ydata()[::2]) == list(east.v_pu)
    assert power.lines[1].get_xydata().tolist() == east[["p_mw", "q_mvar"]].values.tolist()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"iso": {"case": None, "load_scale": [1]}}, "give .iso. a case"),
        ({"transmission": None}, "a stress test clears no market"),
        ({"feeders": {"solver": {"method": "duality"}}}, "makes the source uncertain"),
        ({"aggregators": {"name": "transmission"}}, "is taken"),
    ],
)
def test_a_study_that_cannot_be_coupled_says_why(change, cause):
    feeder = {"name": "a", "model": "a.dss", "bus": 5} | change.get("feeders", {})
    with pytest.raises(InputError, match=cause):
        load_study(BUNDLED, change | {"feeders": [feeder]})
