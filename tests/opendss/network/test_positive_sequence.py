"""A positive-sequence model gives what its balanced three-phase twin gives."""

import csv

import numpy as np
import opendssdirect
import pytest
from opendss.circuits import send, total_kva, voltages_pu

import dss_flexbound
from dss_flexbound import InputError, Options
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.circuit.source import BALANCED
from dss_flexbound.opendss.circuit.source_impedance import add_source_impedance

TABLE = """name,p_min_kw,p_max_kw,arrival,departure,energy_kwh
Load.mill,-1500,-600,,,
Load.van,,,00:00,06:00,150
PVSystem.field,,,,,
Storage.bank,-450,,,,
Generator.chp,150,,,,
"""


def model(phases, more=""):
    """With one phase, each device has a third of the power. Stored energy is always the total."""
    kv, share = 20 / (1 if phases == 3 else 3**0.5), phases / 3
    wired = f"phases={phases} kv={kv}"
    band = "vminpu=0.8 vmaxpu=1.2"
    line = f"phases={phases} r1=3 x1=4 r0=3 x0=4 c1=0 c0=0 length=1 normamps=70"
    return f"""
new circuit.twin phases={phases} basekv={kv} pu=1.02 bus1=grid r1=0.4 x1=2 r0=0.4 x0=2
set cktmodel={"multiphase" if phases == 3 else "positive"}
new line.near bus1=grid bus2=mid {line}
new line.far bus1=mid bus2=tip {line}
new load.mill bus1=tip {wired} kw={900 * share} kvar={300 * share} {band}
new load.van bus1=mid {wired} kw={60 * share} pf=1 {band}
new pvsystem.field bus1=tip {wired} pmpp={4500 * share} kva={4800 * share} %pmpp=20 {band}
~ kvarmax={420 * share} kvarmaxabs={420 * share}
new storage.bank bus1=mid {wired} kwrated={600 * share} kva={660 * share} {band}
~ kvarmax={210 * share} kvarmaxabs={210 * share} kwhrated=400 %stored=45 %idlingkw=0
new generator.chp bus1=mid {wired} kw={300 * share} pf=1 kva={450 * share} {band}
~ maxkvar={120 * share} minkvar={-120 * share}
new generator.hydro bus1=tip {wired} kw={240 * share} pf=0.98 {band}
{more.format(wired=wired, kvar=3000 * share)}
set voltagebases=[20]
calcvoltagebases
"""


@pytest.fixture
def twins(write_script):
    return [write_script(model(phases), f"{phases}.dss") for phases in (3, 1)]


@pytest.fixture
def table(write_script):
    return write_script(TABLE, "resources.csv")


def figures(result):
    powers = [(each.p_kw, each.p_min_kw, each.p_max_kw) for each in result.resources]
    return np.r_[result.dp_plus_kw, result.dp_minus_kw, np.ravel(powers)]


def test_a_reduced_load_moves_by_a_share_of_all_three_phases(write_script, engine_name):
    text = """
        new circuit.c basekv=33 bus1=a
        new line.l bus1=a bus2=b r1=1 x1=2
        new load.l bus1=b kv=33 kw=4200 pf=0.98
        set voltagebases=[33]
        calcvoltagebases
        makeposseq
    """
    result = dss_flexbound.solve(write_script(text), engine=engine_name, load_flex=0.1)
    assert (result.dp_plus_kw, result.dp_minus_kw) == pytest.approx((420, -420))
    assert any("positive-sequence" in each for each in result.notes)


@pytest.mark.parametrize(
    "options",
    [
        {"mode": "q"},
        {"mode": "pf", "thermal": True},
        {"mode": "voltvar", "max_boundary_kvar": 250},
        {"mode": "q", "load_uncertainty": 0.1, "sun_uncertainty": 0.1, "add_pv": 0.5},
    ],
    ids=str,
)
def test_the_range_and_the_resources_are_the_twins(twins, table, engine_name, options):
    whole, reduced = (
        dss_flexbound.solve(each, resources=table, engine=engine_name, **options) for each in twins
    )
    assert whole.passed and reduced.status == whole.status
    assert 0 < whole.dp_plus_kw < whole.available_plus_kw
    assert figures(reduced) == pytest.approx(figures(whole), rel=5e-3, abs=0.1)
    assert dss_flexbound.verify(twins[1], reduced).passed
    wider = reduced.model_copy(update={"dp_plus_kw": 1.1 * reduced.dp_plus_kw})
    assert not dss_flexbound.verify(twins[1], wider).passed


@pytest.mark.parametrize("options", [{"method": "duality"}, {"prove": True}], ids=str)
def test_the_other_methods_agree_too(twins, options):
    whole, reduced = (dss_flexbound.solve(each, mode="q", **options) for each in twins)
    assert (reduced.status, reduced.proved) == (whole.status, whole.proved)
    assert figures(reduced) == pytest.approx(figures(whole), rel=0.01)


def test_the_exported_script_gives_the_setpoints_in_plain_opendss(twins, table, tmp_path):
    result = dss_flexbound.solve(twins[1], mode="q", resources=table, add_pv=0.5)
    dss_flexbound.export_setpoints(twins[1], result, tmp_path / "setpoints.dss")
    dss = opendssdirect.NewContext()
    send(dss, model(1) + (tmp_path / "setpoints.dss").read_text())
    inverters = [each for each in result.resources if each.setpoint is not None]
    assert max(abs(each.setpoint) for each in inverters) > 100
    for each in inverters:
        assert -total_kva(dss, each.name) == pytest.approx((each.p_kw, each.setpoint), abs=0.1)


def test_the_replay_of_a_violation_shows_it_in_plain_opendss(twins):
    result = dss_flexbound.solve(twins[1], mode="q")
    wider = result.model_copy(update={"dp_plus_kw": result.available_plus_kw})
    verdict, dss = dss_flexbound.verify(twins[1], wider), opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    send(dss, verdict.script)
    assert 1.055 < voltages_pu(dss)["tip.1"] == pytest.approx(verdict.findings[0].worst, abs=1e-5)


def test_a_capacitor_sees_the_kvar_of_all_three_phases(write_script):
    bank = """
new capacitor.c bus1=tip {wired} kvar={kvar} states=[0]
new capcontrol.c capacitor=c element=line.near type=kvar onsetting=330 offsetting=-4000
"""
    options = {"controls": "live", "setpoints": "unity", "load_flex": 0.9}
    scripts = [write_script(model(phases, bank), f"{phases}.dss") for phases in (3, 1)]
    whole, reduced = (dss_flexbound.solve(each, **options) for each in scripts)
    assert "CapControl.c" in {each.name for each in whole.binding}
    assert figures(reduced) == pytest.approx(figures(whole), rel=5e-3)


def test_envelopes_are_the_twins(twins, table):
    whole, reduced = (
        dss_flexbound.envelopes(each, resources=table, hours=(1, 1.5)) for each in twins
    )
    assert dss_flexbound.verify(twins[1], reduced).passed
    for one, other in zip(whole.intervals, reduced.intervals, strict=True):
        for side in ("export_kw", "import_kw"):
            expected, found = (list(getattr(each.limits, side).values()) for each in (one, other))
            assert found == pytest.approx(expected, rel=5e-3, abs=0.1)


def test_a_run_is_the_twins(twins, table, write_script, tmp_path):
    feeders = "".join(
        f'[[feeders]]\nname = "n{each.stem}"\nmodel = "{each.name}"\n'
        'solver = { resources = "resources.csv", setpoints = "unity" }\n'
        for each in twins
    )
    rest = '[[aggregators]]\nname = "all"\nstrategy = "worst"\n[iso]\nstress_test = true\n'
    study = write_script(f"intervals = 3\n{feeders}{rest}", "study.toml")
    dss_flexbound.run(study, tmp_path / "run", figures=False)
    with (tmp_path / "run" / "intervals.csv").open() as file:
        rows = list(csv.DictReader(file))
    keys = ("dp_plus_kw", "dp_minus_kw", "dispatched_kw", "load_kw", "v_min_pu", "v_max_pu")
    whole, reduced = (
        [float(row[key]) for row in rows if row["feeder"] == name for key in keys]
        for name in ("n3", "n1")
    )
    assert len(whole) == 3 * len(keys) and reduced == pytest.approx(whole, rel=2e-3)


def test_the_source_is_seen_as_the_twins(twins, engine_name):
    found = []
    for script in twins:
        feeder = Feeder.open(script, engine_name)
        own_pu = add_source_impedance(feeder.engine, 0.002 + 0.01j)
        with feeder.hold(Options()) as plant:
            source, lowest_pu = feeder.source, plant.point.monitored.present.min()
            loads_va = [feeder.engine.source_va(), *source.load_by_phase_va()]
            found.append([own_pu, source.base_kv, source.voltage_pu(), lowest_pu, *loads_va])
    assert found[1] == pytest.approx(found[0], rel=1e-4)
    with pytest.raises(InputError, match="positive-sequence model cannot take three unequal"):
        source.set_phasors(BALANCED * [1, 1.01, 1])


def test_a_live_circuit_keeps_its_own_figures_and_may_not_change_its_kind():
    dss = opendssdirect.NewContext()
    send(dss, model(1) + "solve")
    solver = dss_flexbound.Solver(dss, mode="q")
    assert {each.name: each.p_kw for each in solver.solve().resources}["Load.mill"] == -900
    dss.Loads.Name("mill")
    assert dss.Loads.kW() == pytest.approx(300)
    send(dss, "clear\n" + model(3))
    with pytest.raises(InputError, match="Make a new Solver"):
        solver.solve()


def test_the_mark_alone_scales_nothing(twins, write_script, engine_name):
    marked = write_script(model(3) + "set cktmodel=positive")
    found = []
    for script in (twins[0], marked):
        with Feeder.open(script, engine_name).hold(Options()) as plant:
            point = plant.point
            load_va = plant.flow(0 * point.resources.p_kw, None).load_va
            found.append([*point.resources.p_kw, *point.network.fixed_kva, load_va])
    assert found[1] == pytest.approx(found[0], rel=1e-6)
