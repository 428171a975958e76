"""`dss_flexbound.solve` as a black box, against hand calculations and an independent oracle."""

import csv
import math

import numpy as np
import pytest
from oracle import Oracle
from small_feeders import MIXED, two_bus

from dss_flexbound import InputError, Result, solve

MODES = ["pf", "q", "voltvar"]
TOLERANCE_PU = 1e-4
# On the two-bus feeder, 1 kW moves the voltage by about 1e-4 pu.
TOLERANCE_KW = 1.0


def two_bus_kw(v_pu, q_kvar=0.0, x_ohm=0.0, source_pu=1.0):
    """The net injection that puts the far bus at `v_pu`.

    With voltages in kV and powers in MW: (E·V)² = (V² − R·P − X·Q)² + (X·P − R·Q)².
    """
    e, v, r, x, q = 10 * source_pu, 10 * v_pu, 10.0, x_ohm, q_kvar / 1000
    a, half_b = r**2 + x**2, r * v**2
    c = (v**2 - x * q) ** 2 + (r * q) ** 2 - (e * v) ** 2
    return 1000 * (half_b - np.sqrt(half_b**2 - a * c)) / a


def inverter_of(result):
    (inverter,) = [each for each in result.resources if each.setpoint is not None]
    return inverter


@pytest.mark.parametrize("mode", MODES)
def test_two_bus_range_is_ohms_law(write_script, mode):
    # P = V·(V − E)/R: 10.5 · 0.5 / 10 MW up, and 9.5 · 0.5 / 10 MW down.
    result = solve(write_script(two_bus()), mode=mode)
    assert result.status == "secure"
    assert result.dp_plus_kw == pytest.approx(525, abs=TOLERANCE_KW)
    assert result.dp_minus_kw == pytest.approx(-475, abs=TOLERANCE_KW)
    assert (result.available_plus_kw, result.available_minus_kw) == pytest.approx((600, -600))
    assert {(each.name.split(".")[0], each.direction, each.limit) for each in result.binding} == {
        ("end", "up", "v_max"),
        ("end", "down", "v_min"),
    }


def test_two_bus_range_with_the_best_constant_kvar(write_script):
    result = solve(write_script(two_bus(x_ohm=10, kva=1100)), mode="q")
    q_kvar = np.linspace(-1, 1, 20001) * math.sqrt(1100**2 - 1000**2)
    up_kw = np.minimum(two_bus_kw(1.05, q_kvar, 10), 600)
    down_kw = np.maximum(two_bus_kw(0.95, q_kvar, 10), -600)
    best_kw = (up_kw - down_kw)[(up_kw >= 0) & (down_kw <= 0)].max()
    assert result.status == "secure"
    assert result.width_kw == pytest.approx(best_kw, abs=2 * TOLERANCE_KW)


def test_two_bus_range_with_the_steepest_voltvar_curve(write_script):
    # At each limit the curve is at its end, where it gives all of 0.03 · 1100 kvar.
    result = solve(write_script(two_bus(10, 1100)), mode="voltvar", max_reactive_share=0.03)
    assert inverter_of(result).setpoint == pytest.approx(33, abs=0.1)
    assert result.dp_plus_kw == pytest.approx(two_bus_kw(1.05, -33, 10), abs=TOLERANCE_KW)
    assert result.dp_minus_kw == pytest.approx(two_bus_kw(0.95, 33, 10), abs=TOLERANCE_KW)


def test_range_ends_where_the_devices_do(write_script):
    result = solve(write_script(two_bus()), v_min_pu=0.9, v_max_pu=1.1, load_flex=0.1)
    assert (result.status, result.binding) == ("secure", ())
    assert (result.dp_plus_kw, result.dp_minus_kw) == pytest.approx((550, -550))


def test_a_node_already_out_of_limits_gets_no_worse(write_script):
    result = solve(write_script(two_bus(source_pu=1.06)), v_min_pu=1.02)
    assert result.status == "degraded"
    assert result.already_out_of_limits == pytest.approx(
        dict.fromkeys(["end.1", "end.2", "end.3"], 1.06), abs=1e-5
    )
    assert result.dp_plus_kw == pytest.approx(0, abs=TOLERANCE_KW)
    assert result.dp_minus_kw == pytest.approx(two_bus_kw(1.02, source_pu=1.06), abs=TOLERANCE_KW)


@pytest.mark.parametrize("mode", MODES)
def test_strict_is_infeasible_where_no_setpoint_helps(write_script, mode):
    result = solve(write_script(two_bus(source_pu=1.06)), mode=mode, strict=True)
    assert (result.status, result.passed) == ("infeasible", False)
    assert (result.dp_plus_kw, result.dp_minus_kw) == (0, 0)


@pytest.mark.parametrize("mode", MODES)
def test_strict_brings_a_node_back_with_reactive_power(write_script, mode):
    script = write_script(two_bus(x_ohm=10, kva=1100, source_pu=1.06))
    result = solve(script, mode=mode, strict=True)
    assert result.status == "secure"
    assert result.width_kw > 0
    oracle = Oracle(script, result)
    assert oracle.present_pu.min() > 1.05
    assert max(map(oracle.excess, [*oracle.corners(1), *oracle.corners(-1)])) <= TOLERANCE_PU


@pytest.mark.parametrize("mode", MODES)
def test_a_full_inverter_gets_no_reactive_power_and_the_result_says_so(write_script, mode):
    result = solve(write_script(two_bus(x_ohm=10)), mode=mode)
    assert inverter_of(result).setpoint == 0
    assert any("reactive" in note for note in result.notes)


def test_reactive_reserve_caps_the_power_and_widens_the_range(write_script):
    script = write_script(two_bus(x_ohm=10))
    rules = {"mode": "voltvar", "v_min_pu": 0.98, "v_max_pu": 1.02}
    reserved = solve(script, reactive_reserve=0.6, **rules)
    assert inverter_of(reserved).p_max_kw == pytest.approx(800)
    assert reserved.curtailed_kw == 0
    assert reserved.width_kw > solve(script, **rules).width_kw + 100
    assert Oracle(script, reserved).worst_excess() <= TOLERANCE_PU


def test_reactive_reserve_reports_the_output_that_it_curtails(write_script):
    script = write_script(two_bus(x_ohm=10))
    result = solve(script, mode="q", reactive_reserve=0.96)
    # 1000 kVA · √(1 − 0.96²) = 280 kW, of the 500 kW that it gave.
    assert inverter_of(result).p_kw == pytest.approx(280)
    assert result.curtailed_kw == pytest.approx(220)
    assert result.available_plus_kw == pytest.approx(100)
    assert result.status == "secure"
    assert Oracle(script, result).worst_excess() <= TOLERANCE_PU


@pytest.fixture(scope="module", params=MODES)
def mixed(request, tmp_path_factory):
    script = tmp_path_factory.mktemp("mixed") / "mixed.dss"
    script.write_text(MIXED)
    result = solve(script, mode=request.param, v_min_pu=0.96)
    return result, Oracle(script, result)


def test_every_corner_and_points_between_keep_the_limits(mixed):
    result, oracle = mixed
    assert result.status == "secure"
    random = np.random.default_rng(13)
    splits = []
    for sign in (1, -1):
        corners = np.array(list(oracle.corners(sign)))
        splits += [*corners, *random.dirichlet(np.full(len(corners), 0.02), 100) @ corners]
    worst = max(map(oracle.excess, splits))
    assert worst <= TOLERANCE_PU
    assert worst > -10 * TOLERANCE_PU, "no split comes near a limit, so the range could be wider"


def test_resources_are_those_of_the_model(mixed):
    result, oracle = mixed
    lowest, highest = oracle.p_kw - oracle.room_kw[-1], oracle.p_kw + oracle.room_kw[1]
    for key, expected in {"p_kw": oracle.p_kw, "p_min_kw": lowest, "p_max_kw": highest}.items():
        found = {each.name: getattr(each, key) for each in result.resources}
        assert found == pytest.approx(dict(zip(oracle.names, expected, strict=True)), abs=1e-3)
    assert result.dp_plus_kw <= result.available_plus_kw == pytest.approx(sum(oracle.room_kw[1]))
    assert (
        result.dp_minus_kw >= result.available_minus_kw == pytest.approx(-sum(oracle.room_kw[-1]))
    )


def assert_fair(result, oracle):
    """No setpoint takes active range from its inverter, or passes the cap of its mode."""
    most_kvar = np.abs(oracle.setpoints) * (oracle.pv_most_kw if result.mode == "pf" else 1)
    assert np.all(np.hypot(oracle.pv_most_kw, most_kvar) <= oracle.kva * (1 + 1e-6))
    cap = math.tan(math.acos(0.9)) if result.mode == "pf" else 0.44 * oracle.kva
    assert np.all(np.abs(oracle.setpoints) <= cap * (1 + 1e-6))
    assert result.mode != "voltvar" or oracle.setpoints.min() >= 0


def test_setpoints_are_fair(mixed):
    result, oracle = mixed
    assert oracle.setpoints.any()
    assert_fair(result, oracle)


def test_binding_splits_lie_in_the_range_and_give_the_stated_voltage(mixed):
    result, oracle = mixed
    assert result.binding
    for entry in result.binding:
        sign = 1 if entry.direction == "up" else -1
        moves_kw = sign * oracle.split(entry.dp_kw)
        assert np.all((moves_kw >= 0) & (moves_kw <= oracle.room_kw[sign] + 1e-3))
        assert moves_kw.sum() <= oracle.budget_kw[sign] + 1e-2
        v_pu = oracle.voltages(sign * moves_kw)[oracle.nodes.index(entry.name)]
        assert v_pu == pytest.approx(entry.worst, abs=2e-5)
        assert v_pu == pytest.approx(getattr(result, f"{entry.limit}_pu"), abs=1e-3)


def test_result_survives_its_file_format(mixed):
    result, _ = mixed
    assert Result.model_validate_json(result.to_json()) == result


def test_the_oracle_rejects_a_range_that_is_too_wide(write_script):
    script = write_script(two_bus())
    result = solve(script).model_copy(update={"dp_plus_kw": 530.0})
    # 10·V·(V − 1) MW = 0.53 MW.
    expected_pu = (1 + math.sqrt(1 + 4 * 0.053)) / 2 - 1.05
    assert Oracle(script, result).worst_excess() == pytest.approx(expected_pu, abs=1e-6)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("case", ["ieee13_pv", "ieee123_pv"])
def test_public_cases_are_wide_and_secure(corpus, case, mode):
    with (corpus / "cases" / "floors.csv").open() as file:
        (floor,) = [
            row for row in csv.DictReader(file) if (row["case"], row["mode"]) == (case, mode)
        ]
    script = corpus / "cases" / f"{case}.dss"
    result = solve(
        script, mode=mode, v_min_pu=float(floor["v_min_pu"]), v_max_pu=float(floor["v_max_pu"])
    )
    assert result.passed
    assert result.width_kw >= 0.95 * (float(floor["dp_plus_kw"]) - float(floor["dp_minus_kw"]))
    oracle = Oracle(script, result)
    assert_fair(result, oracle)
    assert oracle.worst_excess() <= TOLERANCE_PU


def test_a_misspelt_option_is_answered_with_the_right_one(write_script):
    with pytest.raises(InputError, match="did you mean 'load_flex'"):
        solve(write_script(two_bus()), loadflex=0.1)
