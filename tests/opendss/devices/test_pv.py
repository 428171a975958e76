"""What a PV system can do, worked out by hand."""

import numpy as np
import pytest
from opendss.circuits import send, total_kva

from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.feeder import Feeder

CURVES = """
new xycurve.eff npts=2 xarray=[0 1] yarray=[0.8 1.0]
new xycurve.heat npts=2 xarray=[25 75] yarray=[1 0.8]
new xycurve.vw npts=4 xarray=[0.5 0.8 0.9 1.5] yarray=[1 1 0.5 0.5]
new loadshape.sun npts=2 interval=12 mult=[1 0]
"""


@pytest.fixture
def pv(engine):
    return lambda more: engine(f"{CURVES}new pvsystem.p bus1=b kv=12.47 kva=100 pmpp=100 {more}")


def output(dss):
    return -total_kva(dss, "pvsystem.p")


@pytest.mark.parametrize(
    ("settings", "p_kw", "p_max_kw"),
    [
        ("irradiance=0.7", 70, 70),
        ("irradiance=0.7 %pmpp=30", 30, 70),
        ("irradiance=0.7 %pmpp=0", 0, 70),
        ("irradiance=1.3 %pmpp=30", 30, 100),
        ("irradiance=0.1 %pmpp=5", 0, 0),
        ("irradiance=0.5 %pmpp=10 effcurve=eff", 10, 45),
        ("%pmpp=10 p-tcurve=heat temperature=50", 10, 90),
        ("kvar=60", 80, 80),
        ("pmpp=0", 0, 0),
        (
            "irradiance=0.7\nnew invcontrol.c mode=voltwatt voltwatt_curve=vw "
            "activepchangetolerance=1e-9",
            50,
            50,
        ),
    ],
)
def test_the_whole_active_range_is_delivered(pv, settings, p_kw, p_max_kw):
    dss = pv(settings)
    with Feeder.open(dss).hold(Options(mode="q")) as plant:
        found = plant.point.resources
        assert (found.p_kw[0], found.p_max_kw[0]) == pytest.approx((p_kw, p_max_kw))
        for target in np.array([0, 0.1, 1, 0.5]) * found.p_max_kw[0]:
            plant.flow(target - found.p_kw, np.zeros(1))
            assert output(dss) == pytest.approx([target, 0], abs=1e-5)
    assert output(dss) == pytest.approx([found.p_kw[0], found.q_kvar[0]], abs=1e-5)


@pytest.mark.parametrize(
    "control",
    [
        "invcontrol.c mode=voltwatt voltwatt_curve=vw",
        "invcontrol.c combimode=vv_vw voltwatt_curve=vw vvc_curve1=low",
        "invcontrol.c mode=wattvar wattvar_curve=low",
        "invcontrol.c mode=wattpf wattpf_curve=eff",
        "expcontrol.c vreg=1.01",
    ],
)
def test_no_control_of_the_model_overrides_a_dispatch(pv, control):
    dss = pv("irradiance=0.7 effcurve=eff\nnew xycurve.low npts=2 xarray=[0 2] yarray=[0 0.2]")
    send(dss, f"new {control}")
    with Feeder.open(dss).hold(Options(mode="q")) as plant:
        found = plant.point.resources
        for share in (0.1, 0.9, 1, 0):
            plant.flow(-0.8 * found.p_kw, None)
            plant.flow((share - 1) * found.p_kw, np.array([-9.0]), controls=True)
            assert output(dss) == pytest.approx([share * found.p_kw[0], -9], abs=1e-5)


def test_a_dispatch_beyond_the_bounds_stops_at_the_sun_and_at_zero(pv):
    dss = pv("irradiance=0.7 %pmpp=30")
    with Feeder.open(dss).hold(Options()) as plant:
        for dp_kw, p_kw in [(500, 70), (-500, 0)]:
            plant.flow(np.array([dp_kw]), np.array([0.2]))
            assert output(dss) == pytest.approx([p_kw, 0.2 * p_kw], abs=1e-5)


@pytest.mark.parametrize("time_s", [12 * 3600, 24 * 3600], ids=["day", "night"])
@pytest.mark.parametrize(
    "settings",
    [
        "pf=0.9",
        "pf=-0.9 pfpriority=yes",
        "kvar=20",
        "pf=0.9 kvar=0",
        "kvar=20 pf=0.9",
        "kvar=70 wattpriority=yes",
        "kvar=20 wattpriority=yes irradiance=1.2",
        "kvar=20 varfollowinverter=yes",
        "kvar=20 %pminnovars=20 %pminkvarmax=40",
        "pf=0.9 %pminnovars=20",
    ],
)
def test_the_inverter_behaves_after_a_hold_as_if_there_had_been_none(pv, settings, time_s):
    later = "pvsystem.p.irradiance=0.5\nset mode=snapshot tolerance=1e-9\nsolve"
    untouched = pv(f"irradiance=0.9 daily=sun {settings}")
    send(untouched, later)
    expected, held = output(untouched), pv(f"irradiance=0.9 daily=sun {settings}")
    feeder = Feeder.open(held)
    feeder.step_to(time_s, 900)
    for _ in range(2):
        with feeder.hold(Options(mode="q")) as plant:
            plant.flow(-plant.point.resources.p_kw / 2, np.array([-7.0]))
    send(held, later)
    assert output(held) == pytest.approx(expected, abs=1e-5)


def test_an_inverter_that_needs_power_for_vars_gets_no_setpoint(pv):
    with Feeder.open(pv("kva=150 %pminnovars=10")).hold(Options(mode="q")) as plant:
        assert plant.point.law.lower == plant.point.law.upper == 0
        assert "PVSystem.p" in plant.point.notes[0]


def test_the_elements_kvar_limits_bound_the_setpoint(pv):
    with Feeder.open(pv("kva=150 kvarmax=10 kvarmaxabs=20")).hold(Options(mode="q")) as plant:
        assert (plant.point.law.lower[0], plant.point.law.upper[0]) == (-20, 10)


def test_the_reactive_reserve_curtails_for_the_hold_only(pv):
    dss = pv("")
    with Feeder.open(dss).hold(Options(mode="q", reactive_reserve=0.6)) as plant:
        point = plant.point
        assert (point.curtailed_kw, point.resources.p_max_kw[0]) == pytest.approx((20, 80))
        assert plant.flow(np.zeros(1), None).values == pytest.approx(
            point.monitored.present, abs=1e-8
        )
    assert output(dss) == pytest.approx([100, 0], abs=1e-5)
