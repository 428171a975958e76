"""Devices that run on the price or the load level, against OpenDSS's own time series."""

import opendssdirect
import pytest
from opendss import circuits

import dss_flexbound
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.feeder import Feeder

BODY = """
new priceshape.spot npts=6 interval=4 price=[12 28 75 140 60 18]
new priceshape.uneven npts=4 interval=0 hour=[0 6 14 24] price=[5 20 160 5]
new loadshape.system npts=6 interval=4 mult=[0.35 0.6 0.95 1.1 0.8 0.3]
new loadshape.season npts=12 interval=4 mult=[1.2 0.2 0.3 0.9 1.2 0.1 0.2 1.3 0.2 1 1 0.2]
new load.works bus1=a kv=12.47 kw=900 pf=0.95
new pvsystem.roof bus1=b kv=12.47 pmpp=300 kva=350
new generator.priced bus1=b kv=12.47 kw=500 pf=1 dispmode=price dispvalue=70
new generator.loaded bus1=a kv=12.47 kw=230 pf=1 dispmode=loadlevel dispvalue=0.85
new storage.trader bus1=a kv=12.47 kwrated=110 kva=110 kwhrated=1e5 %stored=50 dispmode=price
~ dischargetrigger=100 chargetrigger=20 timechargetrig=-1
new storage.shaver bus1=b kv=12.47 kwrated=60 kva=60 kwhrated=1e5 %stored=50 dispmode=loadlevel
~ dischargetrigger=0.9 chargetrigger=0.4 timechargetrig=-1
new monitor.head element=line.feed
"""
DEVICES = ("generator.priced", "generator.loaded", "storage.trader", "storage.shaver")
SETTINGS = {
    "daily": "set pricecurve=spot defaultdaily=system loadmult=0.9",
    "yearly": "set pricecurve=uneven defaultyearly=season loadmult=0.5",
    "duty": "set pricecurve=spot pricesignal=80 defaultdaily=system year=3 %growth=10",
}
HOURS = (4, 8, 12, 16, 20, 24)


def powers(dss):
    return [circuits.total_kva(dss, name)[0] for name in DEVICES]


def stepped(mode):
    """The devices' kW at each of the hours."""
    dss = circuits.engine(BODY + SETTINGS[mode])
    circuits.send(dss, f"set mode={mode} stepsize=4h number=1 controlmode=static")
    found = [circuits.send(dss, "solve") or powers(dss) for _ in HOURS]
    assert len({tuple(round(kw) for kw in each) for each in found}) >= 3
    return {hour: pytest.approx(kw, abs=1.5) for hour, kw in zip(HOURS, found, strict=True)}


def held(feeder, **options):
    with feeder.hold(Options(**options)):
        return [feeder.engine.drawn_kva(name).real for name in DEVICES]


@pytest.mark.parametrize("mode", SETTINGS)
def test_an_hour_and_a_step_have_the_signals_of_a_time_series(write_script, engine_name, mode):
    duty = "new loadshape.one npts=1 mult=[1]\nedit load.works duty=one\n" * (mode == "duty")
    path = write_script(circuits.script(BODY + duty + SETTINGS[mode]))
    expected, stepping = stepped(mode), Feeder.open(path, engine_name)
    for hour in HOURS:
        assert held(Feeder.open(path, engine_name), hour=hour) == expected[hour]
        stepping.step_to(3600 * hour, 900)
        assert held(stepping) == expected[hour]
    with stepping.hold_at(Options(), 3600 * 16):
        assert [stepping.engine.drawn_kva(name).real for name in DEVICES] == expected[16]
    assert held(stepping) == expected[24]


@pytest.mark.parametrize("mode", ["daily", "peakday"])
def test_a_script_that_sets_its_own_clock(write_script, engine_name, mode):
    text = circuits.script(BODY + SETTINGS["daily"]) + f"set mode={mode} hour=16"
    assert held(Feeder.open(write_script(text), engine_name)) == stepped("daily")[16]


@pytest.mark.parametrize("mode", SETTINGS)
def test_a_live_circuit_gets_them_too_and_is_left_as_it_was(engine, mode):
    expected, dss = stepped(mode), engine(BODY + SETTINGS[mode])
    circuits.send(dss, f"set mode={mode} stepsize=4h number=1 controlmode=static\nsolve")
    feeder = Feeder.open(dss)
    questions = ["get pricesignal", "get stepsize", "? generator.loaded.dispvalue"]
    questions += [f"? storage.shaver.{each}" for each in ("chargetrigger", "state", "kwhstored")]

    def state():
        answers = [feeder.engine.command(each).lower() for each in questions]
        samples = dss.Monitors.SampleCount() if hasattr(dss, "Text") else dss.monitors.sample_count
        return answers, samples

    before = state()
    for hour in HOURS:
        circuits.send(dss, f"set hour={hour}")
        assert held(feeder) == expected[hour]
        assert state() == before
    circuits.send(dss, "set hour=4")
    for hour in HOURS[1:]:
        circuits.send(dss, "solve")
        assert powers(dss) == expected[hour]


def test_storage_runs_through_its_step_after_the_signals_are_read(write_script, engine_name):
    """A storage that is no resource is charged by the engine, for the length of the step."""
    text = circuits.script(BODY + SETTINGS["daily"]) + "edit storage.trader %cutin=1 %idlingkw=0"
    feeder = Feeder.open(write_script(text), engine_name)
    feeder.step_to(16 * 3600, 1800)
    held(feeder)
    feeder.step_to(16.5 * 3600, 1800)
    assert feeder.energy_kwh()["Storage.trader"] == pytest.approx(5e4 - 110 * 0.5 / 0.9, abs=0.1)


@pytest.mark.parametrize("hour", [2, 2.5])
def test_storage_charges_by_the_clock_for_the_scripts_own_step(write_script, engine_name, hour):
    body = BODY + "storage.trader.timechargetrig=2\nset mode=daily stepsize=15m"
    circuits.send(dss := circuits.engine(body), f"solve number={4 * hour:.0f}")
    feeder = Feeder.open(write_script(circuits.script(body)), engine_name)
    assert held(feeder, hour=hour) == pytest.approx(powers(dss), abs=1.5)


def test_the_exported_script_has_the_same_signals(write_script, engine_name, tmp_path):
    path, script = write_script(circuits.script(BODY + SETTINGS["daily"])), tmp_path / "out.dss"
    result = dss_flexbound.solve(path, hour=16, engine=engine_name)
    assert dss_flexbound.verify(path, result).passed
    dss_flexbound.export_setpoints(path, result, script)
    dss = opendssdirect.NewContext()
    circuits.send(dss, path.read_text() + script.read_text())
    assert powers(dss) == stepped("daily")[16]
