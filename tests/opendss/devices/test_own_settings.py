import numpy as np
import opendssdirect
import pytest
from small_feeders import two_bus

from dss_flexbound import Options
from dss_flexbound.opendss.circuit.feeder import Feeder

OWN = Options(mode="voltvar", setpoints="model")
VOLTVAR = """
    New PVSystem.other bus1=end kV=10 Pmpp=100 kVA=200 pf=0.8
    New XYCurve.slope npts=4 xarray=[0.5 0.9 1.1 1.5] yarray=[0.2 0.2 -0.4 -0.4]
    New InvControl.droop mode=voltvar vvc_curve1=slope {members}
"""


def engine(more):
    dss = opendssdirect.NewContext()
    dss.Text.Commands(two_bus(x_ohm=5) + more + "\nSet maxcontroliter=500\nSolve")
    return dss


# The inverter has 1000 kVA and 1000 kW of sun, and gives 500 kW.
@pytest.mark.parametrize(
    ("settings", "mode", "setpoint", "p_min_kw", "p_max_kw", "note"),
    [
        ("pf=1", "pf", 0, 0, 1000, None),
        ("pf=-0.8", "pf", -0.75, 0, 800, "Kept to"),
        ("pf=0.8 kVA=2000 kvarMax=2000", "pf", 0.75, 0, 1000, None),
        ("pf=0.8 kvarMax=450", "pf", 0.75, 0, 600, "Kept to"),
        ("kvar=-600", "q", -600, 0, 800, "Kept to"),
        ("kvar=700 kvarMax=600", "q", 600, 0, 800, "Kept to"),
        ("kvar=280 %PminNoVars=20", "q", 280, 200, 960, "Kept to"),
        ("pf=-0.8 kvarMax=150", "q", -150, 200, 988.686, "Kept to"),
        ("pf=-0.8 irradiance=0", "pf", -0.75, 0, 0, None),
    ],
)
def test_setpoints_do_what_the_untouched_inverter_does(
    settings, mode, setpoint, p_min_kw, p_max_kw, note
):
    edit = f"Edit PVSystem.roof {settings}"
    with Feeder.open(engine(edit)).hold(OWN) as plant:
        point, law = plant.point, plant.point.law
        assert point.inverters.modes == (mode,)
        assert law.lower == law.upper == law.present() == pytest.approx([setpoint])
        assert point.resources.p_min_kw[0] == pytest.approx(p_min_kw)
        assert point.resources.p_max_kw[0] == pytest.approx(p_max_kw)
        assert note in " ".join(point.notes) if note else not point.notes
        for p_kw in np.linspace(p_min_kw, p_max_kw, 3):
            flow = plant.flow(np.array([p_kw - point.resources.p_kw[0], 0]), law.present())
            plain = engine(f"{edit} %Pmpp={p_kw / 10}\nSet tolerance=1e-9")
            plain.PVsystems.First()
            assert plain.PVsystems.kW() == pytest.approx(p_kw)
            assert flow.q_kvar[0] == pytest.approx(plain.PVsystems.kvar(), abs=1e-6)
            assert flow.values == pytest.approx(plain.Circuit.AllBusMagPu()[3:], abs=1e-6)


def test_an_inverter_on_the_circle_of_its_kva_is_held_as_delivered():
    dss = engine("Edit PVSystem.roof %Pmpp=96 pf=0.8 WattPriority=yes")
    with Feeder.open(dss).hold(OWN) as plant:
        resources = plant.point.resources
        assert plant.point.law.present() == pytest.approx([280])
        assert resources.p_min_kw[0] == resources.p_max_kw[0] == pytest.approx(960)
        assert plant.point.notes[0].term.kind == "device_limits"


@pytest.mark.parametrize(
    ("members", "modes"),
    [
        ("", ("invcontrol", "invcontrol")),
        ("DERList=[PVSystem.Roof]", ("invcontrol", "pf")),
        ("PVSystemList=[other]", ("pf", "invcontrol")),
    ],
)
def test_only_inverters_under_a_control_follow_its_curve(members, modes):
    with Feeder.open(engine(VOLTVAR.format(members=members))).hold(OWN) as plant:
        point = plant.point
        assert point.inverters.modes == modes
        assert not point.notes
        flow = plant.flow(np.zeros(3), point.law.present())
        assert flow.values == pytest.approx(point.monitored.present, abs=1e-6)


def test_an_exp_control_governs_too():
    with Feeder.open(engine("New ExpControl.c PVSystemList=[roof] slope=5")).hold(OWN) as plant:
        assert plant.point.inverters.modes == ("q",)
        assert "asks for now, because of an ExpControl" in " ".join(plant.point.notes)


@pytest.mark.parametrize("mode", ["pf", "q", "voltvar"])
def test_unity_overrides_the_model(mode):
    feeder = Feeder.open(engine("Edit PVSystem.roof kVA=1200 pf=0.9"))
    with feeder.hold(Options(mode=mode, setpoints="unity")) as plant:
        law = plant.point.law
        assert law.lower == law.upper == law.present() == 0
