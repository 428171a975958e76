"""Exported setpoints, run in plain OpenDSS, against the voltages that we computed."""

import csv
import math
from contextlib import chdir

import numpy as np
import opendssdirect
import pytest
from click.testing import CliRunner
from opendss.circuits import send, total_kva, voltages_pu
from small_feeders import MIXED, two_bus

from dss_flexbound import solve
from dss_flexbound.api.export import export_setpoints
from dss_flexbound.cli import main
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.controls import ControlPosition
from dss_flexbound.core.model.plant import plant_for
from dss_flexbound.core.results.result import ResourceRange, Result
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.export.edits import Edits
from dss_flexbound.opendss.export.replay_script import Replay

MODES = ["pf", "q", "voltvar"]
# A bus whose nodes are out of order, a split-phase service, and kvar limits that differ by sign.
WIRINGS = """
    New Line.spur phases=2 bus1=far.3.2 bus2=spur.3.2 r1=0.3 x1=0.4 r0=0.5 x0=0.9 length=1
    New PVSystem.spur phases=1 bus1=spur.2.3 conn=delta kV=4.16 Pmpp=100 kVA=120 %Pmpp=50
    ~ kvarMax=50 kvarMaxAbs=80
    New Transformer.pole phases=1 windings=3 buses=[far.1 home.1.0 home.0.2] kVs=[2.4 0.12 0.12]
    ~ kVAs=[50 50 50] XHL=2 XHT=2 XLT=1.4
    New PVSystem.across phases=1 bus1=home.1.2 kV=0.24 Pmpp=20 kVA=24 %Pmpp=50
    New PVSystem.legs phases=2 bus1=home.1.2 kV=0.208 Pmpp=10 kVA=12 %Pmpp=50
    BatchEdit PVSystem..* %CutIn=0 %CutOut=0
    Set VoltageBases=[4.16 0.208]
    CalcVoltageBases
"""
BATTERY = "New Storage.bank bus1=far kV=4.16 kWrated=200 kVA=250 kWhrated=2000 %stored=60 {}\n"
DROOP = "New XYCurve.droop npts=4 Xarray=[0.5 0.95 1.05 1.5] Yarray=[1 1 -1 -1]\n"
OWN_VOLTVAR = DROOP + "New InvControl.own mode=voltvar vvc_curve1=droop deltaQ_factor=0.2\n"
OWN_VOLTWATT = """
    New XYCurve.cap npts=4 Xarray=[0.5 0.9 1.0 1.5] Yarray=[1 1 0.2 0.2]
    New InvControl.own DERList=[PVSystem.field] mode=voltwatt voltwatt_curve=cap
"""
CONTROLLED = """
    Edit Line.first bus1=held
    New Transformer.reg buses=[source held] kVs=[4.16 4.16] kVAs=[9000 9000] XHL=0.01
    New RegControl.reg transformer=reg winding=2 bus=far.2 ptratio=20 vreg=121 band=1
    New Capacitor.bank bus1=near kV=4.16 kvar=150 states=[0]
    New CapControl.bank capacitor=bank element=Line.first type=kvar on=100 off=-150
    CalcVoltageBases
"""
SHAVING = "Edit Load.mill kW=900\nNew StorageController.c element=Line.first kWTarget=50\n"
ODD_NAMES = """
    New Line.lane bus1=far bus2=café#1 length=0.1
    New "PVSystem.my roof" bus1=café#1.3.1 phases=1 conn=delta kV=4.16 Pmpp=50 kVA=60 %CutOut=0
    New Reactor.earth phases=1 bus1=far.4 r=5 x=0.1
    New PVSystem.on_neutral bus1=far.2.4 phases=1 kV=2.4 Pmpp=50 kVA=60 %CutOut=0
    CalcVoltageBases
"""
DAILY = """
    New LoadShape.day npts=3 interval=1 mult=[0.9 0.5 0.2]
    BatchEdit PVSystem..* daily=day
    Set Mode=daily Number=1 StepSize=1h ControlMode=time
    Solve
"""
CAR = {"name": "Load.mill", "arrival": "22:00", "departure": "04:00", "energy_kwh": 900}


def table(*names, **modes):
    rows = [{"name": f"PVSystem.{name}", "mode": mode} for name, mode in modes.items()]
    return [*rows, *({"name": name} for name in names)]


def plain(engine, *scripts):
    if engine == "opendssdirect":
        dss = opendssdirect.NewContext()
        dss.Basic.AllowChangeDir(False)
    else:
        with chdir("."):
            dss = pytest.importorskip("py_dss_interface").DSS()
        send(dss, "clear")
    with chdir("."):
        send(dss, "\n".join(f'Redirect "{script}"' for script in scripts))
    return dss


def ask(dss, question):
    if not hasattr(dss, "Text"):
        return dss.text(question)
    dss.Text.Command(question)
    return dss.Text.Result()


def dispatch(dss, result, dp_kw):
    """As a user would: PV by its limit, storage by its kW, and loads in proportion."""
    for each in result.resources:
        if dp := dp_kw.get(each.name):
            name, p_kw = each.name, each.p_kw + dp
            if name.startswith("PVSystem."):
                edit = f"%Pmpp={100 * p_kw / float(ask(dss, f'? [{name}.Pmpp]'))}"
            elif name.startswith("Storage."):
                edit = f"kW={p_kw}"
            else:
                kw, kvar = (float(ask(dss, f"? [{name}.{key}]")) for key in ("kW", "kvar"))
                edit = f"kW={kw * p_kw / each.p_kw} kvar={kvar * p_kw / each.p_kw}"
            send(dss, f"Edit [{name}] {edit}")
    send(dss, "Set StepSize=0\nSolve")


def watched_pu(dss, nodes):
    """A name such as 610.1.2 is a voltage between two phases."""
    by_node = voltages_pu(dss)
    for name in set(nodes) - set(by_node):
        bus, first, second = name.split(".")
        dss.Circuit.SetActiveBus(bus)
        pu = dict(zip(dss.Bus.Nodes(), np.array(dss.Bus.PuVoltage()).view(complex), strict=True))
        by_node[name] = abs(pu[int(first)] - pu[int(second)]) / (
            math.sqrt(3) if int(second) <= 3 else 1
        )
    return np.array([by_node[node] for node in nodes])


def errors_pu(feeder, result, out, dispatched=True):
    """The largest difference at any watched node: with no dispatch, then by direction."""
    export_setpoints(feeder, result, out)
    setpoints = np.array([each.setpoint for each in result.resources if each.setpoint is not None])
    splits = [{}]
    for direction, total_kw, edge in (
        ("up", result.dp_plus_kw, "p_max_kw"),
        ("down", result.dp_minus_kw, "p_min_kw"),
    )[: 2 * dispatched]:
        room_kw = {each.name: getattr(each, edge) - each.p_kw for each in result.resources}
        pro_rata = {n: kw * total_kw / (sum(room_kw.values()) or 1) for n, kw in room_kw.items()}
        binding = (each.dp_kw for each in result.binding if each.direction == direction)
        splits.append(next(filter(None, binding), pro_rata))
    with Feeder.open(feeder, result.options.engine).hold(result.options) as plant:
        plant = plant_for(plant, result.options, result.control_positions or ())
        names, nodes = plant.point.resources.names, plant.point.monitored.voltages.names
        moves = [np.array([split.get(name, 0.0) for name in names]) for split in splits]
        ours = [plant.flow(dp_kw, setpoints).values[: len(nodes)] for dp_kw in moves]
    errors = []
    for split, expected in zip(splits, ours, strict=True):
        dss = plain(result.options.engine, feeder, out)
        if split:
            dispatch(dss, result, split)
        errors.append(np.abs(watched_pu(dss, nodes) - expected).max())
    return errors


def at_their_bounds(feeder, **options):
    """A made-up result, in which no setpoint is zero by chance and their signs alternate."""
    options = Options(**options)
    with Feeder.open(feeder, options.engine).hold(options) as plant:
        point, law, own = plant.point, plant.point.law, plant.point.resources
    flipped = (np.arange(len(law.upper)) % 2 == 0) & ~law.follows_voltage
    inverters = zip(np.where(flipped, law.lower, law.upper), point.inverters.modes, strict=True)
    devices = zip(own.names, own.p_kw, own.p_min_kw, own.p_max_kw, strict=True)
    keys = ("name", "p_kw", "p_min_kw", "p_max_kw", "setpoint", "mode")
    up_kw, down_kw = own.room_up_kw.sum(), -own.room_down_kw.sum()
    return Result(
        **options.model_dump(include={"mode", "method", "v_min_pu", "v_max_pu"}),
        status="secure",
        dp_plus_kw=up_kw / 2,
        dp_minus_kw=down_kw / 2,
        available_plus_kw=up_kw,
        available_minus_kw=down_kw,
        solve_seconds=0,
        holds_after_controls=True,
        binding=(),
        resources=tuple(
            ResourceRange(**dict(zip(keys, device + next(inverters, (None, None)), strict=True)))
            for device in devices
        ),
        options=options,
    )


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("case", ["ieee13_pv", "ieee123_pv"])
def test_the_cases(corpus, tmp_path, case, mode):
    feeder = corpus / f"cases/{case}.dss"
    result = solve(feeder, mode=mode)
    assert max(errors_pu(feeder, result, tmp_path / "out.dss")) < 1e-5


@pytest.mark.parametrize("mode", MODES)
def test_every_wiring_and_storage_that_charges(write_script, tmp_path, mode):
    feeder = write_script(MIXED + WIRINGS + BATTERY.format("kW=-80"))
    assert max(errors_pu(feeder, at_their_bounds(feeder, mode=mode), tmp_path / "out.dss")) < 1e-5


def test_mixed_modes_on_epris_engine(write_script, tmp_path):
    pytest.importorskip("py_dss_interface")
    feeder = write_script(MIXED + WIRINGS + CONTROLLED + BATTERY.format("kW=-80"))
    others = ("Storage.bank", "Load.mill", "spur", "across", "legs")
    rows = table(*others, field="pf", barn="q", hall="voltvar")
    result = at_their_bounds(feeder, mode="voltvar", resources=rows, engine="py-dss-interface")
    assert max(errors_pu(feeder, result, tmp_path / "out.dss")) < 1e-5


@pytest.mark.parametrize(
    ("extra", "options"),
    [
        ("Edit PVSystem.shed pf=-0.95", {"resources": table(field="pf", barn="q", hall="voltvar")}),
        ("Edit PVSystem.field kvar=90", {"setpoints": "unity"}),
        ("Edit PVSystem.hall %Pmpp=100", {"reactive_reserve": 0.44, "mode": "q"}),
        (CONTROLLED, {"add_pv": 0.5, "mode": "voltvar"}),
        (CONTROLLED + "Set ControlMode=off", {"mode": "voltvar"}),
        (CONTROLLED + DAILY, {"mode": "voltvar"}),
        (CONTROLLED, {"resources": [CAR, *table("field")]}),
        ("", {"resources": [CAR | {"arrival": "02:00"}, *table("field")]}),
        (BATTERY.format("%stored=21 kW=150"), {"mode": "voltvar"}),
        (BATTERY.format("%stored=100"), {}),
        (OWN_VOLTVAR + BATTERY.format("kW=50"), {"resources": table("field", "Load.mill")}),
        (OWN_VOLTVAR + "Set MaxControlIter=200\nSolve", {"mode": "voltvar"}),
        ("New ExpControl.own PVSystemList=[field] Vreg=1 Slope=10", {"mode": "q"}),
        (BATTERY.format("") + SHAVING, {"resources": table("field")}),
        (ODD_NAMES, {"mode": "voltvar"}),
    ],
    ids=[
        *("mixed", "unity", "reserve", "added_pv", "controls_off", "daily"),
        *("vehicle", "vehicle_away"),
        *("storage_cut_back", "storage_full", "own_control_in_part", "own_control", "expcontrol"),
        *("storage_controller", "odd_names"),
    ],
)
def test_what_a_model_may_hold(write_script, tmp_path, extra, options):
    feeder = write_script(MIXED + "BatchEdit PVSystem..* Vminpu=0.7 Vmaxpu=1.3\n" + extra)
    result = at_their_bounds(feeder, v_min_pu=0.9, v_max_pu=1.1, **options)
    assert max(errors_pu(feeder, result, tmp_path / "out.dss")) < 1e-5


def with_positions(feeder, **options):
    """The model's own controls would choose neither."""
    positions = (
        ControlPosition(name="Transformer.reg", winding=2, tap=0.975),
        ControlPosition(name="Capacitor.bank", states=(0,)),
    )
    result = at_their_bounds(feeder, controls="optimal", **options)
    return result.model_copy(update={"control_positions": positions})


@pytest.mark.parametrize("engine", ["opendssdirect", "py-dss-interface"])
@pytest.mark.parametrize(("extra", "mode"), [("", "voltvar"), (OWN_VOLTVAR, "q")], ids=["", "own"])
def test_chosen_positions_are_set_and_held(write_script, tmp_path, engine, extra, mode):
    if engine != "opendssdirect":
        pytest.importorskip("py_dss_interface")
    feeder, out = write_script(MIXED + CONTROLLED + extra), tmp_path / "out.dss"
    assert max(errors_pu(feeder, with_positions(feeder, mode=mode, engine=engine), out)) < 1e-5
    for scripts, is_chosen in (([feeder], False), ([feeder, out], True)):
        send(dss := plain(engine, *scripts), "Set MaxControlIter=200\nSolve")
        assert (float(ask(dss, "? Transformer.reg.tap")) == 0.975) == is_chosen
        assert ("1" not in ask(dss, "? Capacitor.bank.states")) == is_chosen


def test_a_replay_script_holds_chosen_positions(write_script):
    feeder = write_script(MIXED + CONTROLLED)
    result, opened = with_positions(feeder), Feeder.open(feeder)
    edits = Edits(opened.engine)
    with opened.hold(result.options) as plant:
        point, replay = plant.point, Replay(opened.engine, edits, plant.point, [], feeder)
        plant = plant_for(plant, result.options, result.control_positions)
        flow = plant.flow(point.resources.room_up_kw / 2, point.law.lower)
        script = write_script(replay.script("A split.", flow.q_kvar), "replay.dss")
    found = watched_pu(plain("opendssdirect", script), point.monitored.names)
    assert found == pytest.approx(flow.values, abs=1e-5)


def test_the_table_lists_real_positions(write_script, tmp_path):
    feeder, out = write_script(MIXED + CONTROLLED), tmp_path / "out.csv"
    export_setpoints(feeder, result := with_positions(feeder), out)
    *_, tap, bank = csv.DictReader(out.read_text().splitlines())
    assert (tap["name"], tap["winding"], tap["tap"]) == ("Transformer.reg", "2", "0.975")
    assert (bank["name"], bank["states"], bank["mode"]) == ("Capacitor.bank", "0", "")
    between = result.control_positions[0].model_copy(update={"tap": 0.977})
    with pytest.raises(InputError, match=r"no tap 0\.977"):
        export_setpoints(feeder, result.model_copy(update={"control_positions": (between,)}), out)


@pytest.mark.parametrize("mode", ["pf", "voltvar"])
def test_output_that_a_volt_watt_control_holds_down_stays_down(write_script, tmp_path, mode):
    feeder = write_script(MIXED + OWN_VOLTWATT)
    result = at_their_bounds(feeder, v_min_pu=0.9, mode=mode)
    assert max(errors_pu(feeder, result, tmp_path / "out.dss", dispatched=False)) < 1e-5


def test_a_steep_curve_on_a_weak_line_converges(write_script, tmp_path):
    # The loop gain is 660 kvar · 40 Ω / (10 kV)² / 0.02 pu = 13, and a step of 0.3 would diverge.
    feeder = write_script(two_bus(x_ohm=40, kva=1500, source_pu=1.01))
    result = at_their_bounds(feeder, mode="voltvar", v_min_pu=0.98, v_max_pu=1.02)
    assert max(errors_pu(feeder, result, tmp_path / "out.dss")) < 1e-5
    assert "DeltaQ_Factor=0.07" in (tmp_path / "out.dss").read_text()


def test_the_comments_tell_how_to_free_the_controls(write_script, tmp_path):
    feeder, out = write_script(MIXED + CONTROLLED + OWN_VOLTVAR), tmp_path / "out.dss"
    export_setpoints(feeder, at_their_bounds(feeder, mode="q", resources=table("field")), out)
    text = out.read_text()
    freed = [part for part in text.split("\n\n") if "delete these lines" not in part]
    freed = write_script("\n".join(freed).replace("! Edit", "Edit"), "freed.dss")

    def changes(script):
        dss = plain("opendssdirect", feeder, script)

        def state():
            kvars = [total_kva(dss, f"PVSystem.{name}")[1] for name in ("field", "barn")]
            return np.array([100 * float(ask(dss, "? Transformer.reg.tap")), *kvars])

        before = state()
        send(dss, "Edit Vsource.source pu=0.98\nSolve")
        return (np.abs(state() - before) > 0.1).tolist()

    # The barn takes no part, and follows the model's own curve. The shed's is not modelled.
    assert "PVSystem.shed" in next(line for line in text.splitlines() if line.startswith("! Edit"))
    assert changes(out) == [False, False, True]
    assert changes(freed) == [True, False, True]


def test_the_clock_is_left_as_it_was(write_script, tmp_path):
    feeder, out = write_script(MIXED + DAILY + "Set Number=7"), tmp_path / "out.dss"
    export_setpoints(feeder, at_their_bounds(feeder), out)
    clock = plain("opendssdirect", feeder, out).Solution
    assert (clock.DblHour(), clock.StepSize(), clock.Number()) == (1, 3600, 7)


def test_a_model_that_holds_an_export_can_be_exported_again(write_script, tmp_path):
    feeder, first = write_script(MIXED), tmp_path / "first.dss"
    export_setpoints(feeder, at_their_bounds(feeder, mode="voltvar"), first)
    both = write_script("Redirect feeder.dss\nRedirect first.dss", "both.dss")
    result = at_their_bounds(both, mode="voltvar", v_min_pu=0.9)
    assert max(errors_pu(both, result, tmp_path / "second.dss")) < 1e-5
    with pytest.raises(InputError, match="part of the model"):
        export_setpoints(both, result, first)


def test_a_live_circuit_is_exported_and_left_as_it_was(write_script, tmp_path):
    feeder, out = write_script(MIXED + "Set Tolerance=1e-9\nSolve"), tmp_path / "out.dss"
    dss, result = plain("opendssdirect", feeder), at_their_bounds(feeder, mode="voltvar")
    before = voltages_pu(dss)
    export_setpoints(dss, result, out)
    send(dss, "Solve")
    assert voltages_pu(dss) == pytest.approx(before, abs=1e-8)
    send(dss, f'Redirect "{out}"')
    export_setpoints(feeder, result, out)
    assert voltages_pu(dss) == pytest.approx(voltages_pu(plain("opendssdirect", feeder, out)))


def test_the_table(write_script, tmp_path):
    feeder, out = write_script(MIXED), tmp_path / "out.CSV"
    result = at_their_bounds(feeder, resources=table(field="pf", barn="q", hall="voltvar"))
    path = write_script(result.to_json(), "result.json")
    words = ["export", str(feeder), str(path), "--out", str(out)]
    assert CliRunner().invoke(main, words).exit_code == 0
    field, barn, shed, hall = csv.DictReader(out.read_text().splitlines())
    assert [row["mode"] for row in (field, barn, shed, hall)] == ["pf", "q", "pf", "voltvar"]
    assert (field["name"], field["unit"], barn["unit"]) == ("PVSystem.field", "kvar/kW", "kvar")
    # Each setpoint leaves its inverter the whole Pmpp.
    assert float(field["power_factor"]) == pytest.approx(-600 / 630)
    assert (shed["setpoint"], shed["power_factor"], shed["q_kvar"]) == ("0", "1", "")
    assert float(barn["q_kvar"]) == pytest.approx(math.sqrt(420**2 - 400**2))
    peak_kvar = math.sqrt(303**2 - 300**2)
    curve = [float(hall[key]) for key in ("v1_pu", "q1_kvar", "v2_pu", "q2_kvar", "v_base_v")]
    assert curve == pytest.approx([0.95, peak_kvar, 1.05, -peak_kvar, 4160])


@pytest.mark.parametrize(
    ("edit", "name", "cause"),
    [
        ({"status": "unverified"}, "out.dss", "is unverified"),
        ({"status": "infeasible"}, "out.csv", "is infeasible"),
        ({"circuit": "other"}, "out.csv", "another feeder"),
        ({"mode": "q"}, "out.dss", "another mode"),
        ({}, "out.txt", "neither .dss nor .csv"),
        ({}, "nowhere/out.dss", "no folder"),
        ({}, "feeder.dss", "no earlier export"),
        ({}, "x" * 300 + ".dss", "Cannot write"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else None,
)
def test_nothing_is_written_on_bad_input(write_script, tmp_path, edit, name, cause):
    feeder = write_script(two_bus())
    text = feeder.read_text()
    with pytest.raises(InputError, match=cause):
        export_setpoints(feeder, at_their_bounds(feeder).model_copy(update=edit), tmp_path / name)
    assert (list(tmp_path.iterdir()), feeder.read_text()) == ([feeder], text)
