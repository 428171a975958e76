"""The engine is the judge: a control must act just where its reading leaves its band."""

import numpy as np
import pytest

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.feeder import Feeder

MARGIN_PU = 2e-4
"""How closely a band's edge must be known: the engine solves no more exactly than 1e-4 pu."""
FEEDER = """
New Circuit.c basekv=12.47 pu=1.0 r1=0.8 x1=1.6 r0=0.8 x0=1.6
New Transformer.t phases=3 buses=[sourcebus a] kvs=[12.47 12.47] kvas=[9000 9000] xhl=1
New Line.l bus1=a bus2=b r1=0.8 x1=1.6 r0=1.6 x0=3 length=1
New Load.three bus1=b kv=12.47 kw=2400 kvar=1100 vminpu=0.7 vmaxpu=1.3
New Load.one bus1=b.2 phases=1 kv=7.2 kw=300 kvar=100 vminpu=0.7 vmaxpu=1.3
{}
Set VoltageBases=[12.47]
CalcVoltageBases
"""
REG = "New RegControl.r transformer=t winding=2 vreg=122 band=2 ptratio=60 ctprim=300 "
CAP = (
    "New Capacitor.k bus1=b kv=12.47 kvar=300\n"
    "New CapControl.k capacitor=k element=Line.l terminal=1 ptratio=60 ctratio=1 "
)
EXPORT = "\nNew Generator.g bus1=b kv=12.47 kw=4000 pf=1"
UNGROUNDED = (
    "Edit Load.three conn=delta\nEdit Load.one bus1=b.2.3 kv=12.47\n"
    "New Capacitor.earth bus1=a kv=12.47 kvar=100\nEdit Transformer.t "
)
CONTROLS = {
    "plain": REG,
    "compensated": REG + "r=3 x=6 ptphase=2",
    "by impedance": REG + "ldc_z=4",
    "highest phase": REG + "ptphase=max",
    "lowest phase": REG + "ptphase=min r=2 x=3",
    "remote": REG + "bus=b.2 ptratio=59",
    "first house": REG + "band=14 vlimit=118",
    "narrow": REG + "band=0.5",
    "delta": UNGROUNDED + "conns=[delta delta]\n" + REG + "ptratio=104 r=2 x=4",
    "wye-delta": UNGROUNDED + "conns=[wye delta]\n" + REG + "ptratio=104 r=2 x=4",
    "last tap": "Edit Transformer.t wdg=2 maxtap=1.0125 mintap=0.9 numtaps=18\n" + REG + "vreg=120",
    "reversible": REG + "band=8 reversible=y revneutral=y revthreshold=50" + EXPORT,
    "reversed": REG + "band=8 reversible=y revvreg=120 revband=3 revthreshold=50" + EXPORT,
    "cogen": REG + "cogen=y revvreg=121 revband=3 r=1 revr=2 revx=2" + EXPORT,
    "voltage": CAP + "type=voltage on=110 off=118.5 ptphase=3",
    "mean voltage": CAP + "type=voltage on=110 off=118.5 ptphase=avg",
    "current": CAP + "type=current on=120 off=80 ctphase=max",
    "mean current": CAP + "type=current on=160 off=80 ctphase=avg",
    "least current": CAP + "type=current on=160 off=80 ctphase=min",
    "current, open": CAP + "type=current on=190 off=170",
    "kvar": CAP + "type=kvar on=900 off=400",
    "kvar, open": CAP + "type=kvar on=1800 off=1300",
    "power factor": CAP + "type=pf on=0.9 off=0.97",
    "override": CAP + "type=kvar on=900 off=-2000 voltoverride=y vmin=100 vmax=118.5",
}


def hold(write_script, engine_name, lines):
    feeder = Feeder.open(write_script(FEEDER.format(lines)), engine_name)
    return feeder.hold(Options(controls="live", load_flex=1))


@pytest.mark.parametrize("case", CONTROLS)
def test_a_control_acts_where_its_band_is_left(write_script, engine_name, case):
    with hold(write_script, engine_name, CONTROLS[case]) as plant:
        monitored = plant.point.monitored
        bands = slice(monitored.voltage_count, None)
        assert monitored.true_excess(monitored.present)[bands].max() <= 0

        rows = [row for row, band in monitored.bands() if band.is_step]
        turning = [row for row, band in monitored.bands() if not band.is_step]
        rules = [rule for _, band in monitored.bands() for rule in band.rules if rule.lead]

        def excess(kw):
            """By the rule whose conditions are all furthest met. No edge may lie beyond it."""
            values = plant.flow(np.array([kw, 0.0]), None).values
            past = monitored.true_excess(values)
            met = [
                min((values[rows[k]] - value) * (-1) ** bound for k, bound, value in rule.when)
                for rule in rules
            ]
            assert max([*met, -1]) <= past[bands].max() + 1e-9
            return max([*met, *past[turning]])

        def acts(kw):
            return plant.flow(np.array([kw, 0.0]), None, controls=True).control_moves > 0

        def reach(end, level):
            inside = 0.0
            for _ in range(13):
                middle = (inside + end) / 2
                inside, end = (middle, end) if excess(middle) <= level else (inside, middle)
            return inside, end

        ends = {end: excess(end) > MARGIN_PU for end in (2300.0, -2300.0)}
        assert any(ends.values())
        for end in ends:
            assert not acts(reach(end, -MARGIN_PU)[0])
        for end, passed in ends.items():
            assert not passed or acts(reach(end, MARGIN_PU)[1])


@pytest.mark.parametrize("case", ["by impedance", "mean voltage", "kvar", "power factor"])
def test_the_magnitudes_follow_what_is_no_magnitude(write_script, case):
    with hold(write_script, "opendssdirect", CONTROLS[case]) as plant:
        (group,) = plant.point.monitored.groups[1:]
        present = group.measure(plant.point.network.volts)
        volts = plant.flow(np.array([10.0, -5.0]), None).volts
        change = np.abs(group.matrix @ volts + group.offset) - present
        assert change == pytest.approx(group.exact(volts) - present, rel=0.01)


@pytest.mark.parametrize("lines", [CAP + "type=time on=0 off=23", REG + "maxtapchange=0"])
def test_what_no_dispatch_can_move_needs_no_guard(write_script, engine_name, lines):
    with hold(write_script, engine_name, lines) as plant:
        assert plant.point.monitored.groups[1:] == ()


def test_a_control_that_cannot_be_guarded_is_refused(write_script, engine_name):
    lines = CAP + "element=Load.three type=kvar on=900 off=400"
    with (
        pytest.raises(InputError, match=r"CapControl\.k, because it measures the flow of load"),
        hold(write_script, engine_name, lines),
    ):
        pass


def test_a_tap_at_its_end_has_no_limit_on_that_side(write_script, engine_name):
    with hold(write_script, engine_name, CONTROLS["last tap"]) as plant:
        (group,) = plant.point.monitored.groups[1:]
        present = group.measure(plant.point.network.volts)
    assert present[0] - group.lower[0] >= 1
    assert group.upper[0] * group.unit[0] == pytest.approx(121, abs=1e-3)
