"""The judge of exported scripts, by hand and on scripts that are wrong on purpose."""

import math
from dataclasses import replace

import pytest
from corners import Corner
from delivered import DeliveredJudge
from tiny_feeders import PV, Connection, Feeder, Generator, Line, Load, Regulator

from dss_flexbound import Options, export_setpoints, solve

# 500 kW of load behind 10 Ω at 10 kV, and PV that covers it.
WIRE = Line("Line.wire", "src", "b1", r_ohm=10, x_ohm=0)
MILL = Load("Load.mill", Connection("b1"), kw=500, wide=True)
ROOF = PV("PVSystem.roof", Connection("b1"), kva=1000, pmpp_kw=1000, irradiance=0.5)
FEEDER = Feeder(10, 1.0, (WIRE,), (MILL,), (ROOF,))


def voltage_pu(injected_kw):
    """The root of v·(v − 1) = P·R/V²."""
    return (1 + math.sqrt(1 + 4e-4 * injected_kw)) / 2


def flow_at(judge, *dp_kw, react=False):
    corner = Corner(dp_kw, (0.0,) * len(dp_kw), 0.0)
    return judge.flow_at(corner, judge.own_settings, react=react)


@pytest.fixture
def exported(write_script):
    def export(feeder, **options):
        path = write_script(feeder.script())
        result = solve(path, **options)
        export_setpoints(path, result, script := path.with_name("setpoints.dss"))
        return result, DeliveredJudge(feeder, result.options), script.read_text(encoding="utf-8")

    return export


def test_shapes_prices_and_multipliers_are_those_of_the_hour():
    edits = (
        "New LoadShape.day NPts=2 Interval=12 Mult=[0.8 0.2]",
        "New PriceShape.price NPts=2 Interval=12 Price=[90 10]",
        "Edit Load.mill Daily=day",
        "Edit Generator.g DispMode=price DispValue=50",
        "Set PriceCurve=price LoadMult=0.5",
    )
    unit = Generator("Generator.g", Connection("b1"), 100, 1, None, 1)
    judge = DeliveredJudge(replace(FEEDER, generators=(unit,), edits=edits), Options(hour=12))
    assert judge.circuit.p_kw == pytest.approx([-200, 500, 100])
    assert flow_at(judge, 50, -120, -30).before[0] == pytest.approx(voltage_pu(300), abs=1e-6)


def test_a_script_with_another_setpoint_than_the_checked_one_fails(exported):
    coil, roof = replace(WIRE, x_ohm=10), replace(ROOF, irradiance=0.9, percent_pmpp=50)
    result, judge, script = exported(replace(FEEDER, lines=(coil,), pvs=(roof,)), v_max_pu=1.02)
    judge.load(script)
    assert judge.excesses(result)[0].amount < 1e-4
    judge.load(script + "Edit PVSystem.roof pf=0.95")
    assert judge.excesses(result)[0].amount > 0.01


def test_a_script_that_takes_power_back_fails(exported):
    result, judge, script = exported(FEEDER, mode="q")
    judge.load(script + "Edit PVSystem.roof kvar=-900")
    judge.excesses(result)
    assert judge.taken_share == pytest.approx(0.5 - math.sqrt(1 - 0.9**2))


def test_a_regulator_that_the_script_froze_reacts_and_is_put_back(exported):
    feeder = replace(FEEDER, regulator=Regulator("b1", "reg", True, 120, 2))
    _, judge, script = exported(feeder, setpoints="unity")
    judge.load(script)
    row = judge.circuit.names.index("reg.1")
    for _ in range(2):
        flow = flow_at(judge, 0, -300, react=True)
        assert flow.before[row] == pytest.approx(voltage_pu(-300), abs=1e-5)
        assert abs(flow.after[:, row] - 1).max() <= 1 / 120


# Above its Vmaxpu a load of model 4 is an impedance that draws its nominal power at Vmaxpu. With
# CVRWatts = 2 it is an impedance below too, so its power falls by a factor of 1.05² there. With
# CVRWatts = −2, it rises by as much.
def jumping(exponent, pv_kw):
    mill, roof = replace(MILL, model=4, wide=False), replace(ROOF, kva=2000, pmpp_kw=4000)
    roof = replace(roof, percent_pmpp=pv_kw / 40)
    edits = (f"Edit Load.mill CVRWatts={exponent}",)
    return replace(FEEDER, loads=(mill,), pvs=(roof,), edits=edits)


def side_pu(pv_kw, load_kw):
    v_pu = 1.05
    for _ in range(50):
        v_pu = voltage_pu(pv_kw - load_kw(v_pu))
    return v_pu


def test_both_sides_of_a_cycle_are_solved():
    judge = DeliveredJudge(jumping(-2, 1000), Options(v_max_pu=1.1))
    flow_at(judge, 0, 0)
    outside = side_pu(1000, lambda v: 500 * (v / 1.05) ** 2)
    inside = side_pu(1000, lambda v: 500 / v**2)
    assert outside < 1.05 < inside
    assert sorted(each[0] for each in judge.circuit.sides) == pytest.approx(
        [outside, inside], abs=1e-4
    )


def test_a_second_solution_that_only_a_sequence_reaches_is_found(exported):
    feeder = jumping(2, 1000)
    _, judge, script = exported(feeder, setpoints="unity", v_max_pu=1.1, load_flex=0)
    judge.load(script)
    first, _, second = (flow_at(judge, 0, dp_kw).before[0] for dp_kw in (50, 150, 50))
    assert first == pytest.approx(side_pu(1050, lambda v: 500 * v**2), abs=1e-6)
    assert second == pytest.approx(side_pu(1050, lambda v: 500 * (v / 1.05) ** 2), abs=1e-6)
    assert first < 1.05 < second
