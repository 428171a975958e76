"""Chosen and live controls on tiny feeders, against every position and split in plain OpenDSS."""

from dataclasses import replace

import pytest
from brute_force import TOLERANCE, Judge
from every_position import widths_in_opendss, widths_when_frozen
from plain_circuit import NoSteadyState
from tiny_feeders import PV, Capacitor, Connection, Feeder, Line, Load, Regulator, draw_controlled

from dss_flexbound import FlexboundError, solve

FEED = Line("Line.feed", "src", "b1", r_ohm=1.5, x_ohm=2)
SPUR = Line("Line.spur", "reg", "b2", r_ohm=4, x_ohm=4)
WORKS = Load("Load.works", Connection("b1"), kw=1200, kvar=300, wide=True)
FARM = Load("Load.farm", Connection("b2"), kw=600, kvar=100, wide=True)
FIELD = PV("PVSystem.field", Connection("b2"), 2500, 2500, irradiance=0.9, percent_pmpp=24)
HIGH = Regulator("b1", "reg", ganged=True, target_volts=124, band_volts=2)
BANK = Capacitor(SPUR, kvar=300, phase=1, on_volts=116, off_volts=128)
FEEDER = Feeder(10, 1.02, (FEED, SPUR), (WORKS, FARM), (FIELD,), HIGH, BANK)
FIXED = {"setpoints": "unity", "load_flex": 1}


def steps_of(feeder, result):
    return list(Judge(feeder, result.options).steps(result).values())


def assert_holds(feeder, result):
    assert result.passed
    excess, _ = Judge(feeder, result.options).excesses(result)
    assert excess.amount < TOLERANCE, str(excess)


@pytest.mark.parametrize(
    ("feeder", "most"),
    [
        pytest.param(draw_controlled(0), 3, id="one regulator"),
        pytest.param(draw_controlled(8), 1, id="two regulators"),
        pytest.param(draw_controlled(10), 3, id="a flat slope"),
        pytest.param(draw_controlled(11), 2, id="two in series"),
        pytest.param(FEEDER, None, id="two optima"),
    ],
)
def test_no_position_is_wider_or_as_wide_in_fewer_steps(write_script, feeder, most):
    result = solve(write_script(feeder.script()), controls="optimal", max_tap_steps=most, **FIXED)
    assert_holds(feeder, result)
    found = list(widths_in_opendss(feeder, result))
    assert max(found)[0] == pytest.approx(result.width_kw, rel=0.01)
    moved = sum(map(abs, steps_of(feeder, result)))
    assert 0 < moved == min(steps for _, steps in found)


def test_no_position_is_wider_with_a_tap_for_each_phase(write_script):
    path = write_script((feeder := draw_controlled(35)).script())
    result = solve(path, controls="optimal", max_tap_steps=1, **FIXED)
    assert len(result.control_positions) == 5
    assert max(widths_in_opendss(feeder, result))[0] == pytest.approx(result.width_kw, rel=0.01)


def test_no_position_is_wider_with_setpoints_of_its_own(write_script, tmp_path):
    options = {"mode": "q", "load_flex": 1, "controls": "optimal", "max_tap_steps": 1}
    result = solve(write_script((feeder := draw_controlled(3)).script()), **options)
    assert_holds(feeder, result)
    found = list(widths_when_frozen(feeder, result, tmp_path / "frozen.dss"))
    assert max(found)[0] == pytest.approx(result.width_kw, rel=0.01)


def test_of_many_positions_that_give_everything_the_nearest_is_taken(write_script):
    feeder = replace(FEEDER, pvs=(replace(FIELD, irradiance=0.4),))
    result = solve(write_script(feeder.script()), controls="optimal", setpoints="unity")
    assert result.width_kw == pytest.approx(result.available_plus_kw - result.available_minus_kw)
    steps = [steps for _, steps in widths_in_opendss(feeder, result)]
    assert 0 < sum(map(abs, steps_of(feeder, result))) == min(steps) < max(steps)


def test_a_node_that_no_dispatch_moves_is_not_what_binds(write_script):
    # So short a line keeps b1 at the source's voltage, just inside its limit.
    feeder = replace(FEEDER, source_pu=1.0499, lines=(replace(FEED, r_ohm=1e-3, x_ohm=1e-3), SPUR))
    result = solve(write_script(feeder.script()), controls="optimal", setpoints="unity")
    assert result.dp_plus_kw == pytest.approx(result.available_plus_kw)
    assert {each.direction for each in result.binding} == {"down"}
    assert sum(result.binding[0].dp_kw.values()) == pytest.approx(result.dp_minus_kw, rel=1e-3)


def test_a_tap_moves_no_further_than_it_may(write_script):
    # Left free, this tap goes five steps down.
    path, widths_kw = write_script((feeder := draw_controlled(1)).script()), []
    for most in (0, 1, 2):
        result = solve(path, controls="optimal", max_tap_steps=most, **FIXED)
        assert steps_of(feeder, result)[0] == -most
        widths_kw.append(result.width_kw)
    assert widths_kw[0] < widths_kw[1] < widths_kw[2]


@pytest.mark.parametrize(
    ("feeder", "options"),
    [
        (draw_controlled(0), FIXED),
        (draw_controlled(15), FIXED),
        (draw_controlled(2), FIXED | {"temporary_limits": (0.917, 1.058)}),
    ],
    ids=["one regulator", "two regulators", "temporary limits"],
)
def test_a_live_range_holds_however_the_controls_react(write_script, feeder, options):
    result = solve(write_script(feeder.script()), controls="live", **options)
    assert result.width_kw > 0
    assert_holds(feeder, result)


def test_a_live_range_goes_past_steps_that_do_no_harm(write_script):
    feeder = replace(FEEDER, regulator=replace(HIGH, target_volts=120), capacitor=None)
    result = solve(write_script(feeder.script()), controls="live", **FIXED)
    assert_holds(feeder, result)
    flows = Judge(feeder, result.options).flows(result, react=True)
    assert len({each.reached[1] for each in flows if each.reached}) >= 2


@pytest.mark.parametrize(("seed", "holds"), [(3, True), (24, False)])
def test_a_frozen_range_says_whether_it_holds_after_controls(write_script, seed, holds):
    feeder = draw_controlled(seed)
    result = solve(write_script(feeder.script()), **FIXED)
    excess, _ = Judge(feeder, result.options).excesses(result, react=True)
    assert result.holds_after_controls == (excess.amount < TOLERANCE) == holds


def test_the_judge_finds_a_split_that_is_worse_than_every_corner(write_script):
    feeder = draw_controlled(24)
    result = solve(write_script(feeder.script()), **FIXED)
    judge = Judge(feeder, result.options)
    splits = judge.splits(result, result.dp_plus_kw) + judge.splits(result, result.dp_minus_kw)
    low, high = judge.promised
    excess = {
        each.corner.dp_kw: max((each.after - high).max(), (low - each.after).max())
        for each in judge.flows(result, react=True)
    }
    assert max(excess.values()) > max(excess[split] for split in splits) + 0.003


def test_a_regulator_at_its_last_tap_and_outside_its_band_gets_an_answer(write_script):
    low = replace(FEEDER, source_pu=0.93, regulator=replace(HIGH, target_volts=125))
    result = solve(write_script(low.script()), controls="live", **FIXED)
    assert Judge(low, result.options).circuit.own_positions["transformer.reg1"] == 16
    assert result.width_kw > 0
    assert_holds(low, result)


def test_no_live_range_sets_a_capacitor_hunting(write_script):
    # Opening it lowers the voltage by more than its band, so it closes again.
    feeder = replace(FEEDER, capacitor=replace(BANK, kvar=600, on_volts=124.5, off_volts=125.5))
    feeder = replace(feeder, regulator=replace(HIGH, target_volts=120, band_volts=8))
    result = solve(write_script(feeder.script()), controls="live", **FIXED)
    assert result.width_kw > 0
    assert_holds(feeder, result)
    wider = result.model_copy(update={"dp_plus_kw": 1.1 * result.dp_plus_kw})
    with pytest.raises(NoSteadyState, match="hunt"):
        Judge(feeder, result.options).excesses(wider)


def test_a_control_that_hunts_without_any_dispatch_is_refused(write_script):
    bank = replace(BANK, kvar=900, on_volts=122, off_volts=122.5)
    feeder = replace(
        FEEDER, capacitor=bank, regulator=replace(HIGH, target_volts=120, band_volts=9)
    )
    with pytest.raises(FlexboundError, match="widen the bands of controls that hunt"):
        solve(write_script(feeder.script()), controls="live", **FIXED)
