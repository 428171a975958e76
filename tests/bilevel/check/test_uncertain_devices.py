"""Errors meet inverters and controls. Behind 10 Ω at 10 kV, v·(v − source) = injection/10,000."""

import math
from dataclasses import replace

import pytest
from brute_force import TOLERANCE, Judge
from tiny_feeders import PV, Connection, Feeder, Line, Load, Regulator

from dss_flexbound import solve, verify

WIRE = Line("Line.wire", "src", "b1", r_ohm=10, x_ohm=0, amps=20)
MILL = Load("Load.mill", Connection("b1"), kw=550, wide=True)
ROOF = PV("PVSystem.roof", Connection("b1"), kva=1200, pmpp_kw=1200, irradiance=0.23)
FEEDER = Feeder(10, 1.0, (WIRE,), (MILL,), (ROOF,))


def voltage_pu(injected_kw):
    return (1 + math.sqrt(1 + 4e-4 * injected_kw)) / 2


@pytest.fixture
def judged(write_script):
    def solved(feeder, **options):
        path = write_script(feeder.script())
        result = solve(path, **options)
        judge = Judge(feeder, result.options)
        assert result.passed
        assert judge.excesses(result)[0].amount < TOLERANCE
        assert all(each.amount < TOLERANCE for each in judge.overstated(result))
        verdict = verify(path, result)
        assert (verdict.passed, verdict.notes) == (True, ())
        return result

    return solved


@pytest.mark.parametrize("engine", ["opendssdirect", "py-dss-interface"])
def test_less_sun_stops_an_inverter_near_its_cut_out(judged, engine):
    result = judged(FEEDER, sun_uncertainty=0.2, engine=engine)
    assert result.status == "degraded"
    assert [e.promised for e in result.at_risk] == pytest.approx([voltage_pu(-550)] * 3, abs=2e-5)


def test_a_budget_too_small_to_reach_the_cut_out_stops_nothing(judged):
    # The cut-out is 36 of 55.2 kW away.
    assert judged(FEEDER, sun_uncertainty=0.2, uncertainty_budget=0.6).status == "secure"
    assert judged(FEEDER, sun_uncertainty=0.2, uncertainty_budget=0.7).status == "degraded"


@pytest.mark.parametrize("engine", ["opendssdirect", "py-dss-interface"])
def test_more_sun_starts_an_inverter_near_its_cut_in(judged, engine):
    dawn = replace(FEEDER, loads=(replace(MILL, kw=50),), pvs=(replace(ROOF, irradiance=0.19),))
    result = judged(dawn, sun_uncertainty=0.2, v_max_pu=1.01, engine=engine)
    assert result.at_risk[0].promised == pytest.approx(voltage_pu(1.2 * 228 - 50), abs=2e-5)


def test_a_full_inverter_gives_no_more_with_more_sun(judged):
    full = replace(FEEDER, pvs=(replace(ROOF, kva=900, pmpp_kw=1500, irradiance=0.6),))
    result = judged(full, sun_uncertainty=0.2, v_max_pu=1.04)
    assert (result.status, result.dp_plus_kw) == ("secure", pytest.approx(416 - 350, abs=0.3))


def absorbing(kva):
    roof = replace(ROOF, kva=kva, pmpp_kw=2000, irradiance=0.5, pf=-0.9)
    return Feeder(10, 1.035, (replace(WIRE, r_ohm=4, x_ohm=6),), (replace(MILL, kw=150),), (roof,))


def test_a_limit_gives_way_under_the_models_own_settings_and_not_the_modes(judged):
    result = judged(absorbing(1300), mode="voltvar", load_uncertainty=0.001)
    assert (result.status, result.at_risk) == ("secure", ())


def test_the_models_own_settings_are_offered_where_no_setpoints_are_found(judged):
    result = judged(absorbing(1300), mode="voltvar", max_reactive_share=0.05)
    assert (result.status, result.options.setpoints) == ("secure", "model")
    assert result.width_kw > 100
    assert result.resources[0].mode == "pf"
    assert "own inverter settings" in result.notes[0]


def test_a_fixed_power_factor_may_pass_the_kva_under_more_sun(judged):
    assert judged(absorbing(1130), setpoints="model", sun_uncertainty=0.3).width_kw > 0


def test_where_nothing_helps_the_node_is_named(write_script):
    result = solve(write_script(replace(FEEDER, pvs=()).script()), strict=True)
    assert result.status == "infeasible"
    assert any("No setpoints were found that keep b1." in each for each in result.notes)


def test_each_conductor_gives_way_by_itself(judged):
    loads = [
        replace(MILL, name=f"Load.l{k}", at=Connection("b1", (k,)), kw=kw)
        for k, kw in ((1, 130), (2, 112))
    ]
    result = judged(replace(FEEDER, loads=loads, pvs=()), thermal=True, load_uncertainty=0.05)
    amps = [1.05 * kw / (10 / math.sqrt(3)) / voltage_pu(-3.15 * kw) for kw in (130, 112)]
    found = [(each.conductor, 20 * each.promised) for each in result.at_risk]
    assert found == [(k + 1, pytest.approx(each, rel=1e-4)) for k, each in enumerate(amps)]


def test_the_voltages_count_after_errors_have_moved_a_regulator(judged):
    house = replace(MILL, at=Connection("b1", (1,)), kw=250)
    regulator = Regulator("b1", "reg", ganged=True, target_volts=121.6, band_volts=2)
    feeder = Feeder(10, 1.046, (replace(WIRE, r_ohm=5, x_ohm=4),), (house,), (), regulator)
    assert judged(feeder, load_uncertainty=0.1).status == "secure"
    live = judged(feeder, load_uncertainty=0.1, controls="live")
    assert {each.name for each in live.at_risk} == {"reg.2", "reg.3"}
    assert live.at_risk[0].promised == pytest.approx(1.046 * 1.00625, abs=1e-4)


def test_a_watch_without_a_customer_is_solved(write_script):
    lines = (WIRE, replace(WIRE, name="Line.on", start="b1", end="b2", r_ohm=1e-3))
    feeder = Feeder(10, 1.0, lines, (replace(MILL, at=Connection("b2"), kw=280),))
    result = solve(write_script(feeder.script()), watch=["b1"], mode="q", v_min_pu=0.97)
    assert result.dp_minus_kw == pytest.approx(280 - 291, abs=0.2)
