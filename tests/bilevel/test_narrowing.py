import csv
import math
from itertools import pairwise

import numpy as np
import pytest
from tiny_feeders import draw

from dss_flexbound import solve, verify
from dss_flexbound.opendss.circuit.feeder import Feeder

# At full power each device needs all, or nearly all, of its kVA. The line is mostly reactance.
FULL = """
    New Circuit.full basekV=10 pu=1.0 bus1=source R1=0.05 X1=0.2 R0=0.05 X0=0.2
    New Line.weak bus1=source bus2=far R1=14 R0=14 X1=14 X0=14 C1=0 C0=0 length=1
    New Load.farm bus1=far kV=10 kW=200 kvar=0 Vminpu=0.5 Vmaxpu=1.5
    New PVSystem.field bus1=far kV=10 Pmpp=900 kVA=900 %Pmpp=20 %CutIn=0 %CutOut=0
    New PVSystem.roof bus1=far kV=10 Pmpp=40 kVA=50 %CutIn=0 %CutOut=0
    New Storage.bank bus1=far kV=10 kVA=400 kWRated=400 kWhRated=4000 %Stored=60 %IdlingkW=0
    ~ kvarMax=400 kvarMaxAbs=400
    New Generator.mill bus1=far kV=10 kW=60 pf=1 kVA=301 maxkvar=200 minkvar=-200
    Set VoltageBases=[10]
    CalcVoltageBases
    Solve
"""
KVA = {"field": 900, "roof": 50, "bank": 400, "mill": 301}
TABLE = "name,p_max_kw\nfarm,\nfield,\nroof,\nbank,\nmill,300\n"
ERRORS = {"sun_uncertainty": 0.1, "load_uncertainty": 0.05, "reactive_reserve": 0.1}


@pytest.fixture
def full(write_script):
    feeder = write_script(FULL)
    (table := feeder.with_name("table.csv")).write_text(TABLE)
    return feeder, table


def most_kvar(each, peak_kw):
    return abs(each.setpoint) * (peak_kw if each.mode == "pf" else 1)


@pytest.mark.parametrize(("mode", "more"), [("q", {}), ("pf", ERRORS), ("voltvar", ERRORS)])
def test_gained_reactive_room_is_used_and_can_be_delivered(full, mode, more):
    feeder, table = full
    result = solve(feeder, mode=mode, resources=table, min_device_share=0.75, **more)
    inverters, gained = [each for each in result.resources if each.setpoint is not None], []
    for each in inverters:
        name = each.name.partition(".")[2]
        sun_kw = 40 * more.get("sun_uncertainty", 0) * (name == "roof")
        peak_kw = max(each.p_max_kw, -each.p_min_kw) + sun_kw
        assert math.hypot(peak_kw, most_kvar(each, peak_kw)) <= KVA[name] * (1 + 1e-9)
        own_kw = max(each.own_p_max_kw, -each.own_p_min_kw)
        gained += [name] * (math.hypot(own_kw, most_kvar(each, own_kw)) > 1.001 * KVA[name])
    assert {"field", "bank"} <= set(gained)

    # OpenDSS itself gives the kvar that is asked for, at both ends of the published limits.
    setpoints = np.array([each.setpoint for each in inverters])
    with Feeder.open(feeder, result.options.engine).hold(result.options) as plant:
        for end in ("p_max_kw", "p_min_kw"):
            dp_kw = np.array([getattr(each, end) - each.p_kw for each in result.resources])
            flow = plant.flow(dp_kw, setpoints)
            p_kw = np.array([getattr(each, end) for each in inverters])
            asked = plant.point.law.kvar(setpoints, p_kw, np.abs(flow.volts[-1]) * 3**0.5 / 1e4)
            assert flow.q_kvar == pytest.approx(asked, abs=0.05)
    verdict = verify(feeder, result)
    assert verdict.passed
    assert not any("outside their bounds" in note for note in verdict.notes)


def test_verify_names_a_setpoint_that_the_published_limits_leave_no_room_for(full):
    feeder, table = full
    result = solve(feeder, mode="q", resources=table, min_device_share=0.75)
    widened = [each.model_copy(update={"p_max_kw": each.own_p_max_kw}) for each in result.resources]
    verdict = verify(feeder, result.model_copy(update={"resources": tuple(widened)}))
    assert any("outside their bounds" in note for note in verdict.notes)


def test_a_share_is_as_wide_as_a_table_that_leaves_every_device_that_share(full):
    feeder, table = full
    result = solve(feeder, mode="q", resources=table, min_device_share=0.8)
    with table.open("w", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(["name", "p_min_kw", "p_max_kw"])
        for each in result.resources:
            ends = (each.own_p_min_kw, each.own_p_max_kw)
            rows.writerow([each.name, *(each.p_kw + 0.8 * (kw - each.p_kw) for kw in ends)])
    assert result.width_kw >= 0.999 * solve(feeder, mode="q", resources=table).width_kw


@pytest.mark.parametrize("seed", [1, 7])
def test_a_smaller_share_is_never_narrower(write_script, seed):
    feeder, options = draw(seed)
    path, shares = write_script(feeder.script()), (1, 0.75, 0.5, 0.25, 0)
    widths = [solve(path, **options | {"min_device_share": s}).width_kw for s in shares]
    assert all(after >= before for before, after in pairwise(widths))
    assert widths[-1] > widths[0]
