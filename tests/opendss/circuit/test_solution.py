"""Solution settings that a solve at a standing clock would get wrong."""

import opendssdirect
import pytest
from opendss import circuits

import dss_flexbound
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.terms import terms_in
from dss_flexbound.opendss.circuit.feeder import Feeder

DEVICES = """
new load.dairy bus1=b kv=12.47 kw=1500 pf=0.92
new load.pump bus1=a.2 phases=1 kv=7.2 kw=200 pf=0.9 model=5
new pvsystem.barn bus1=b kv=12.47 pmpp=5000 kva=5500 %pmpp=10
"""
REGULATED = """
new loadshape.use npts=4 interval=6 mult=[0.2 0.5 1 0.2]
new transformer.boost buses=[b c] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
new regcontrol.boost transformer=boost winding=2 vreg=122 band=2 ptratio=60 delay=45
new load.village bus1=c kv=12.47 kw=2400 pf=0.9 daily=use
"""


def ends(result):
    return pytest.approx((result.dp_minus_kw, result.dp_plus_kw), rel=1e-4)


def ask(dss, *questions):
    engine = Feeder.open(dss).engine
    return [engine.command(each).lower() for each in questions]


def test_newtons_method_changes_no_answer(write_script, engine, engine_name):
    text, rules = circuits.script(DEVICES, pu=1.035), {"setpoints": "unity", "engine": engine_name}
    usual = dss_flexbound.solve(write_script(text), **rules)
    assert usual.dp_plus_kw < 0.9 * usual.available_plus_kw
    path = write_script(text + "set algorithm=newton\nsolve")
    assert (usual.dp_minus_kw, usual.dp_plus_kw) == ends(dss_flexbound.solve(path, **rules))
    too_wide = usual.model_copy(update={"dp_plus_kw": usual.available_plus_kw})
    assert not dss_flexbound.verify(path, too_wide).passed

    dss = engine(DEVICES, pu=1.035)
    circuits.send(dss, "set algorithm=newton\nsolve")
    assert (usual.dp_minus_kw, usual.dp_plus_kw) == ends(dss_flexbound.solve(dss, **rules))
    assert ask(dss, "get algorithm") == ["newton"]


def plain_tap(hour):
    dss = circuits.engine(REGULATED)
    circuits.send(dss, f"set mode=daily number=1 stepsize={hour}h\nsolve")
    return dss.Transformers.Tap()


@pytest.mark.parametrize("mode", ["time", "event", "multirate"])
def test_controls_on_a_clock_settle(write_script, engine, engine_name, mode):
    settings = f"set mode=daily stepsize=10s controlmode={mode}"
    path = write_script(circuits.script(REGULATED) + settings)
    assert plain_tap(18) > 1.04
    stepping, dss = Feeder.open(path, engine_name), engine(REGULATED)
    stepping.step_to(18 * 3600, 900)
    circuits.send(dss, f"{settings} hour=18")
    for feeder, hour in ((Feeder.open(path, engine_name), 18), (stepping, None), (dss, 18)):
        feeder = Feeder.open(dss) if feeder is dss else feeder
        with feeder.hold(Options(hour=hour)) as plant:
            assert feeder.engine.tap("boost", 2) == pytest.approx(plain_tap(18))
            assert feeder.engine.setting("Seconds") == 0
            [term] = [each for each in terms_in(plant.point.notes) if mode in each.text]
            assert term.names == ("RegControl.boost",)
    assert ask(dss, "get controlmode", "get hour") == [mode, "18"]
    assert Feeder.open(dss).engine.tap("boost", 2) == 1


def test_controls_that_are_off_stay_off(write_script, engine_name):
    path = write_script(circuits.script(REGULATED) + "set controlmode=off")
    feeder = Feeder.open(path, engine_name)
    with feeder.hold(Options(hour=18)):
        assert feeder.engine.tap("boost", 2) == 1


def test_controls_act_again_after_a_study_of_harmonics(write_script):
    feeder = Feeder.open(write_script(circuits.script(REGULATED) + "solve\nset mode=harmonics"))
    with feeder.hold(Options(hour=6)) as plant:
        assert feeder.engine.setting("ControlMode") == 0
        assert any("ends in harmonic mode" in each for each in plant.point.notes)


def test_admittances_give_the_voltages_of_a_direct_solution(write_script, engine, engine_name):
    body = DEVICES + "new generator.gas bus1=a kv=12.47 kw=300 pf=0.9\nset loadmodel=admittance"
    path, dss = write_script(circuits.script(body, pu=0.99)), engine(body, pu=0.99)
    circuits.send(dss, "solve")
    before = circuits.voltages_pu(dss), circuits.total_kva(dss, "load.dairy")
    for source in (path, dss):
        feeder = Feeder.open(source, engine_name)
        with feeder.hold(Options(setpoints="model")) as plant:
            names = plant.point.resources.names
            volts = plant.flow([-300.0 * (name == "Load.dairy") for name in names], None).volts
            plain = circuits.engine(body + "\nedit load.dairy kw=1800 pf=0.92", pu=0.99)
            expected = circuits.solved_pu(plain, plant.node_names)
            assert abs(volts) / (12470 / 3**0.5) == pytest.approx(expected, abs=1e-7)
    assert ask(dss, "get loadmodel", "? load.pump.model") == ["admittance", "5"]
    for _ in range(2):
        assert circuits.voltages_pu(dss) == pytest.approx(before[0], abs=1e-9)
        assert circuits.total_kva(dss, "load.dairy") == pytest.approx(before[1])
        circuits.send(dss, "solve")


def test_an_exported_script_settles_the_controls_too(write_script, tmp_path):
    path = write_script(circuits.script(REGULATED) + "set mode=daily controlmode=time\n")
    result = dss_flexbound.solve(path, hour=18)
    assert dss_flexbound.verify(path, result).passed
    dss_flexbound.export_setpoints(path, result, script := tmp_path / "out.dss")
    dss = opendssdirect.NewContext()
    circuits.send(dss, path.read_text() + script.read_text())
    assert dss.Transformers.Tap() == pytest.approx(plain_tap(18))


@pytest.mark.parametrize(
    "device", ["storage.x kwrated=90 kw=90", "generator.x kw=90 model=3", "indmach012.x kw=90"]
)
def test_admittances_are_refused_where_they_lose_a_devices_power(write_script, engine_name, device):
    text = circuits.script(f"{DEVICES}new {device} bus1=a kv=12.47\nset loadmodel=admittance")
    with pytest.raises(InputError, match=r"loadmodel=admittance.*\.x the power"):
        Feeder.open(write_script(text), engine_name)


def test_a_generator_that_holds_its_voltage_leaves_no_stale_load(write_script, engine, engine_name):
    body = """new loadshape.low npts=2 interval=12 mult=[0.25 1]
    new load.kiln bus1=b kv=12.47 kw={} pf=0.9 daily=low
    new generator.hydro bus1=a kv=12.47 kw=200 model=3 vpu=1.05 maxkvar=50 minkvar=-50
    set maxiterations=200"""
    path = write_script(circuits.script(body.format(1600)) + "solve")
    stepping, dss = Feeder.open(path, engine_name), engine(body.format(1600))
    stepping.step_to(12 * 3600, 900)
    circuits.send(dss, "solve\nset mode=daily hour=12")
    asked = Feeder.open(path, engine_name)
    for feeder, hour in ((asked, 12), (stepping, None), (Feeder.open(dss), None)):
        with feeder.hold(Options(hour=hour)) as plant:
            expected = circuits.solved_pu(circuits.engine(body.format(400)), plant.node_names)
            volts = plant.point.network.volts
            assert abs(volts) / (12470 / 3**0.5) == pytest.approx(expected, abs=1e-6)


def test_a_banks_steps_are_all_written(engine):
    bank = Feeder.open(engine(DEVICES + "new capacitor.k bus1=a kv=12.47 numsteps=2")).engine
    for states in ([1, 0], [1, 1], [0, 0]):
        bank.set_steps("k", states)
        assert bank.steps("k") == states


@pytest.mark.parametrize("model", [1, 3])
def test_a_left_out_generator_without_fuel_gives_nothing(write_script, engine, engine_name, model):
    body = f"""{DEVICES}new generator.dry bus1=b kv=12.47 kw=700 kvar=150 model={model}
    ~ maxkvar=200 minkvar=-90 usefuel=yes fuelkwh=5000 %reserve=15 %fuel=15"""
    path, dss = write_script(circuits.script(body)), engine(body)
    for source in (path, dss):
        with Feeder.open(source, engine_name).hold(Options()) as plant:
            expected = circuits.solved_pu(circuits.engine(DEVICES), plant.node_names)
            volts = plant.point.network.volts
            assert abs(volts) / (12470 / 3**0.5) == pytest.approx(expected, abs=1e-7)
            assert any("fuel: Generator.dry" in each for each in plant.point.notes)
    own = ask(dss, *(f"? generator.dry.{key}" for key in ("kw", "model", "maxkvar", "minkvar")))
    assert list(map(float, own)) == [700, model, 200, -90]
