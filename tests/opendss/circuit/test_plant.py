"""Flows, against text edits and real controls in a fresh engine."""

import numpy as np
import pytest
from opendss import circuits
from opendss.circuits import engine, solved_pu

from dss_flexbound.core.errors import ConvergenceError, InputError
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.feeder import Feeder

DEVICES = """
new pvsystem.p bus1=b kv=12.47 kva=6000 pmpp=4000 %pmpp=25 vminpu=0.7 vmaxpu=1.3
new pvsystem.s bus1=a.2 phases=1 kv=7.2 kva=900 pmpp=600 %pmpp=50 vminpu=0.7 vmaxpu=1.3
new load.l bus1=b kv=12.47 kw=2000 kvar=500 vminpu=0 vlowpu=0
"""
DP_KW = np.array([2000.0, -150.0, 400.0])
EDITS = "pvsystem.p.%pmpp=75\npvsystem.s.%pmpp=25\nedit load.l kw=1600 kvar=400\n"
MECHANICAL = """
new transformer.r buses=[b c] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
new regcontrol.r transformer=r winding=2 vreg=120 band=2 ptratio=60
new capacitor.c bus1=b kv=12.47 kvar=600
new capcontrol.c capacitor=c element=line.tail terminal=2 type=voltage on=116 off=120 ptratio=60
"""
VOLTVAR = """
new xycurve.vv npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[1 1 -1 -1]
new invcontrol.vv mode=voltvar vvc_curve1=vv refreactivepower=varmax deltaq_factor=0.2
~ varchangetolerance=1e-8 voltagechangetolerance=1e-9
edit pvsystem.p kvarmax=2000 kvarmaxabs=2000
edit pvsystem.s kvarmax=300 kvarmaxabs=300
set maxcontroliter=2000
"""


@pytest.mark.parametrize(
    ("mode", "setpoints", "edits"),
    [
        ("pf", [-0.2, 0.4], "pvsystem.p.kvar=-600\npvsystem.s.kvar=60"),
        ("q", [500, -100], "pvsystem.p.kvar=500\npvsystem.s.kvar=-100"),
        ("q", None, ""),
        ("voltvar", [2000, 300], VOLTVAR),
    ],
)
def test_a_flow_equals_text_edits(engine, mode, setpoints, edits):
    with Feeder.open(engine(DEVICES)).hold(Options(mode=mode)) as plant:
        plant.flow(-DP_KW / 3, plant.point.law.upper)
        flow = plant.flow(DP_KW, setpoints and np.array(setpoints, dtype=float))
    plain = circuits.engine(DEVICES + EDITS + edits)
    assert flow.values == pytest.approx(solved_pu(plain, plant.point.monitored.names), abs=3e-7)
    assert flow.load_va == pytest.approx(-1e3 * complex(*plain.Circuit.TotalPower()), rel=1e-4)
    assert flow.q_kvar == pytest.approx([pv.kvar() for pv in plain.PVsystems], abs=0.05)


@pytest.mark.parametrize("v_half_pu", [0.05, 0.01, 0.002])
def test_steep_volt_var_curves_settle(engine, v_half_pu):
    options = Options(mode="voltvar", v_min_pu=1 - v_half_pu, v_max_pu=1 + v_half_pu)
    with Feeder.open(engine(DEVICES)).hold(options) as plant:
        point = plant.point
        for share in np.random.default_rng(0).uniform(-0.5, 1.5, (10, 3)):
            flow = plant.flow(share * DP_KW, point.law.upper)
            v_pu = np.array([flow.values[3:].mean(), flow.values[1] * 12.47 / 3**0.5 / 7.2])
            curve = np.clip((1 - v_pu) / v_half_pu, -1, 1)
            assert flow.q_kvar / point.law.upper == pytest.approx(curve, abs=2e-4)


def test_a_right_guess_takes_one_solve(monkeypatch):
    dss = engine(DEVICES)
    with Feeder.open(dss).hold(Options(mode="voltvar")) as plant:
        guess = plant.flow(DP_KW, plant.point.law.upper).q_kvar
        plant.flow(0 * DP_KW, None)
        solves, solve = [], type(dss.Solution).SolveNoControl
        monkeypatch.setattr(type(dss.Solution), "SolveNoControl", lambda s: solves.append(solve(s)))
        plant.flow(DP_KW, plant.point.law.upper, guess_kvar=guess)
        assert len(solves) == 1


@pytest.mark.parametrize(("mode", "setpoints"), [("q", [0.0, 0.0]), ("voltvar", [1.0, 1.0])])
def test_controls_react_and_are_put_back(mode, setpoints):
    setpoints, dss = np.array(setpoints), engine(DEVICES + MECHANICAL)
    with Feeder.open(dss).hold(Options(mode=mode)) as plant:
        frozen = plant.flow(DP_KW, setpoints)
        live = [plant.flow(DP_KW, setpoints, controls=True) for _ in range(2)]
        assert plant.flow(DP_KW, setpoints).values == pytest.approx(frozen.values, abs=1e-7)
    watch, plain = plant.point.monitored.voltages, engine(DEVICES + MECHANICAL)
    solved_pu(plain, watch.names)
    tap, before = plain.RegControls.TapNumber(), plain.Capacitors.States()
    plain.Text.Commands(EDITS)
    expected = solved_pu(plain, watch.names)
    assert (before, plain.Capacitors.States()) == ([1], [0])
    for flow in live:
        assert flow.values[: watch.voltage_count] == pytest.approx(expected, abs=2e-5)
        assert flow.control_moves == 1 + abs(plain.RegControls.TapNumber() - tap)
    assert frozen.control_moves == 0
    assert solved_pu(dss, watch.names) == pytest.approx(watch.present, abs=1e-7)


def test_the_models_invcontrol_acts_only_without_setpoints():
    dss = engine(DEVICES + MECHANICAL + VOLTVAR)
    setpoints = np.array([100.0, -50.0])
    with Feeder.open(dss).hold(Options(mode="q")) as plant:
        for _ in range(2):
            plant.flow(DP_KW, setpoints, controls=True)
            assert [pv.kvar() for pv in dss.PVsystems] == pytest.approx(setpoints)
            own = plant.flow(DP_KW, None)
            v_pu = own.values[3:6].mean()
            assert own.q_kvar[0] == pytest.approx(2000 * (1 - v_pu) / 0.05, abs=0.05)
            assert own.control_moves == 0
    watch = plant.point.monitored.voltages
    assert [pv.kvar() for pv in dss.PVsystems] == pytest.approx(plant.point.resources.q_kvar[:2])
    assert solved_pu(dss, watch.names) == pytest.approx(watch.present, abs=1e-7)


def test_protection_does_not_act_on_a_trial(engine):
    dss = engine(DEVICES + MECHANICAL + "new fuse.f monitoredobj=line.feed ratedcurrent=30")
    with Feeder.open(dss).hold(Options()) as plant:
        plant.flow(np.array([-1000, 0, -2500]), None, controls=True)
        assert plant.flow(0 * DP_KW, None).values == pytest.approx(plant.point.monitored.present)


@pytest.mark.parametrize("controls", [False, True])
@pytest.mark.parametrize("dp_kw", [-1e5, -1e200])
def test_a_failed_flow_does_not_spoil_the_next(engine, controls, dp_kw):
    with Feeder.open(engine(DEVICES + MECHANICAL)).hold(Options()) as plant:
        with pytest.raises(ConvergenceError):
            plant.flow(np.array([0, 0, dp_kw]), None, controls=controls)
        after = plant.flow(0 * DP_KW, None)
        assert after.values == pytest.approx(plant.point.monitored.present, abs=1e-7)


@pytest.mark.parametrize("dp_kw", [[0, 0], [0, 0, np.nan]])
def test_a_malformed_dispatch_is_refused(engine, dp_kw):
    with Feeder.open(engine(DEVICES)).hold(Options()) as plant, pytest.raises(InputError):
        plant.flow(np.array(dp_kw), None)
