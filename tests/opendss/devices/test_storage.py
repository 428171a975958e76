"""Batteries and vehicles, against hand calculation and OpenDSS's own bookkeeping."""

import numpy as np
import pytest
from opendss.circuits import engine, model_error_pu, script, send, total_kva

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.feeder import Feeder

BODY = """new load.car bus1=a kv=12.47 kw=10 pf=0.9
new xycurve.eff npts=3 xarray=[0.1 0.4 1] yarray=[0.86 0.93 0.97]
new storage.s bus1=b kv=12.47 kwrated=100 kva=120 kwhrated=400 %reserve=20 %idlingkw=2 {}"""
CAR = {"name": "car", "arrival": "6 PM", "departure": "07:00", "energy_kwh": 40}


@pytest.fixture(params=["opendssdirect", "py-dss-interface"])
def name(request):
    if request.param == "py-dss-interface":
        pytest.importorskip("py_dss_interface")
    return request.param


def bounds(plant, device):
    r = plant.point.resources
    k = r.names.index(device)
    return r.p_min_kw[k], r.p_kw[k], r.p_max_kw[k]


def stepped_kwh(settings, p_kw, name):
    """What OpenDSS leaves in the battery after 15 minutes, with no reserve to stop at."""
    dss = engine(BODY.format(f"kwhrated=800 {settings} %reserve=0 kw={p_kw}"), name=name)
    send(dss, "set mode=daily stepsize=900 number=1 tolerance=1e-9\nsolve")
    return Feeder.open(dss).energy_kwh()["Storage.s"]


def test_range_near_empty_and_near_full(name):
    # 10 kWh in a quarter of an hour are 40 kW, less 10% and 2 kW of idling.
    for stored, expected, side, end in [
        (90, (-100, -2, 34), 2, 80),
        (391, (-42, -2, 100), 0, 400),
    ]:
        settings = f"kwhstored={stored}"
        with Feeder.open(engine(BODY.format(settings), name=name)).hold(Options()) as plant:
            found = bounds(plant, "Storage.s")
        assert found == pytest.approx(expected)
        assert stepped_kwh(settings, found[side], name) == pytest.approx(end)


def test_range_allows_for_the_inverter_curve(name):
    settings = "kwhstored=90 effcurve=eff"
    with Feeder.open(engine(BODY.format(settings), name=name)).hold(Options()) as plant:
        most_kw = bounds(plant, "Storage.s")[2]
    assert stepped_kwh(settings, most_kw, name) == pytest.approx(80, abs=1e-3)


def test_a_power_that_cannot_last_is_cut_back():
    with Feeder.open(engine(BODY.format("kwhstored=90 kw=100"))).hold(Options()) as plant:
        assert bounds(plant, "Storage.s") == pytest.approx((-100, 34, 34))
        assert "Cut back" in plant.point.notes[0]


@pytest.mark.parametrize("own", ["%stored=50 kw=40 pf=0.9", "%stored=100 kvar=15"])
@pytest.mark.parametrize(("mode", "setpoint"), [("pf", 0.3), ("q", -30), ("voltvar", 40)])
def test_flows_match_the_model_and_the_circuit_is_restored(name, own, mode, setpoint):
    dss = engine(BODY.format(own), name=name)
    send(dss, "set tolerance=1e-9 year=3\nsolve")
    before = [total_kva(dss, element) for element in ("storage.s", "load.car")]
    feeder = Feeder.open(dss)
    energy = feeder.energy_kwh()
    rows = [{"name": "s"}, CAR | {"discharge_kw": 5}]
    with feeder.hold(Options(mode=mode, resources=rows)) as plant:
        r = plant.point.resources
        for p_kw in (r.p_min_kw, r.p_max_kw, np.array([-1.0, 0.0])):
            flow = plant.flow(p_kw - r.p_kw, np.array([setpoint]))
            assert model_error_pu(plant.point, p_kw - r.p_kw, flow) < 1e-3  # Volts.
            assert total_kva(dss, "storage.s") == pytest.approx([-p_kw[0], -flow.q_kvar[0]], 1e-4)
            assert total_kva(dss, "load.car") == pytest.approx([-p_kw[1], 0], abs=1e-4)
    send(dss, "solve")
    after = [total_kva(dss, element) for element in ("storage.s", "load.car")]
    assert np.array(after) == pytest.approx(np.array(before), abs=1e-5)
    assert feeder.energy_kwh()["Storage.s"] == energy["Storage.s"]


@pytest.mark.parametrize(
    ("hour", "need", "expected"),
    [
        (6.5, 4, (-10, -8, -6)),  # The last quarter of an hour gives 2.5 kWh at most.
        (6.5, 1, (-4, -2, 5)),
        (6.75, 2, (-8, -8, -8)),
        (6.5, 9, (-10, -10, -10)),
        (7, 4, (0, 0, 0)),
    ],
)
def test_vehicle_near_departure(hour, need, expected):
    feeder = Feeder.open(engine(BODY.format("")))
    feeder.step_to(3600 * hour, 900)
    with feeder.hold(Options(resources=[CAR | {"energy_kwh": need, "discharge_kw": 5}])) as plant:
        assert plant.point.resources.names == ("Load.car",)
        assert bounds(plant, "Load.car") == pytest.approx(expected)


def test_a_day_of_random_dispatches(name, tmp_path):
    (path := tmp_path / "feeder.dss").write_text(script(BODY.format("%stored=50")))
    (table := tmp_path / "table.csv").write_text(
        "name,arrival,departure,energy_kwh,discharge_kw\ns\ncar,18:10,6:50,40,5\n"
    )
    feeder, options = Feeder.open(path, name), Options(resources=table)
    random, stored, charged = np.random.default_rng(8), 200.0, 0.0
    for time_s in range(12 * 3600, 36 * 3600, 1800):
        feeder.step_to(time_s, 1800)
        with feeder.hold(options) as plant:
            assert feeder.energy_kwh()["Storage.s"] == pytest.approx(stored)
            r = plant.point.resources
            p_kw = r.p_min_kw + random.choice([0, 1, random.random()], 2) * (
                r.p_max_kw - r.p_min_kw
            )
            plant.flow(p_kw - r.p_kw, np.zeros(1))
            feeder.commit(plant, p_kw - r.p_kw)
        out_kwh = (p_kw[0] + 2) / 2
        stored -= out_kwh / 0.9 if out_kwh > 0 else out_kwh * 0.9
        assert 80 - 1e-6 <= stored <= 400 + 1e-6
        charged -= p_kw[1] * (1 / 3 if time_s == 30.5 * 3600 else 1 / 2)
    assert charged == pytest.approx(40)
    assert feeder.energy_kwh()["Load.car"] == pytest.approx(0, abs=1e-9)


def test_faults_of_vehicle_rows_are_named(tmp_path):
    (table := tmp_path / "t.csv").write_text("name,arrival,energy_kwh\ncar,25:00,4\ns,8:00,4\n")
    with (
        pytest.raises(InputError, match=r"(?s)not a time of day.*only a Load can be a vehicle"),
        Feeder.open(engine(BODY.format(""))).hold(Options(resources=table)),
    ):
        pass
