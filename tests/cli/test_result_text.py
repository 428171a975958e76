import io

import pytest
from rich.console import Console

from dss_flexbound import Options, Result
from dss_flexbound.cli.result_text import describe
from dss_flexbound.core.results.result import Binding
from dss_flexbound.report.wording import warnings_of


def inverter(name, setpoint, p_max_kw=60.0):
    return {"name": name, "p_kw": 30, "p_min_kw": 0, "p_max_kw": p_max_kw, "setpoint": setpoint}


def result_with(**changes):
    fields = {
        "circuit": "town",
        "status": "secure",
        "mode": "pf",
        "method": "fast",
        "v_min_pu": 0.95,
        "v_max_pu": 1.05,
        "dp_plus_kw": 2000,
        "dp_minus_kw": -500,
        "available_plus_kw": 2000,
        "available_minus_kw": -2000,
        "solve_seconds": 0.4,
        "holds_after_controls": True,
        "binding": [{"name": "66.1", "direction": "down", "limit": "v_min", "worst": 0.95}],
        "resources": [inverter("PVSystem.roof", -0.75)],
        "options": Options(),
    }
    return Result(**fields | changes)


def text_of(result, show_all=False):
    """As printed, with runs of white space reduced to one blank."""
    console = Console(file=io.StringIO(), width=80)
    console.print(describe(result, show_all))
    return " ".join(console.file.getvalue().split())


def test_range_stands_beside_what_the_devices_could_give():
    text = text_of(result_with())
    assert "up +2,000.0 +2,000.0 100% the devices" in text
    assert "down -500.0 -2,000.0 25% v_min at 66.1" in text


@pytest.mark.parametrize(
    ("mode", "setpoint", "unit", "cells"),
    [
        ("pf", -0.75, "kvar/kW", "-0.750 0.800 absorbing"),
        ("q", 12.5, "kvar", "+12.50"),
        ("voltvar", 12.5, "kvar", "12.50"),
    ],
)
def test_setpoints_carry_their_unit(mode, setpoint, unit, cells):
    text = text_of(result_with(mode=mode, resources=[inverter("PVSystem.roof", setpoint)]))
    assert f"most kW {unit} " in text
    assert f"PVSystem.roof 30.0 60.0 {cells}" in text


def test_long_lists_are_cut_to_the_largest_unless_all_is_asked_for():
    result = result_with(
        resources=[inverter(f"PVSystem.n{k}", k / 1000, p_max_kw=k) for k in range(300)],
        already_out_of_limits={f"node{k}.1": 0.94 for k in range(50)},
    )
    short, full = text_of(result), text_of(result, show_all=True)
    assert (short.count("PVSystem."), full.count("PVSystem.")) == (10, 300)
    assert (short.count("0.9400"), full.count("0.9400")) == (5, 50)
    assert "PVSystem.n299" in short
    assert "300 inverters, from +0.000 to +0.299 kvar/kW" in short
    assert "and 290 more; --all" in short


def test_names_are_never_markup():
    name = "[/red]:sun:[b]"
    result = result_with(
        circuit=name,
        resources=[inverter(name, 0.1)],
        binding=[{"name": name, "direction": "down", "limit": "v_min", "worst": 0.95}],
        already_out_of_limits={name: 0.9},
        notes=[name],
    )
    assert text_of(result).count(name) == 6


def test_curtailment_is_reported():
    assert "curtails 220.0 kW" in text_of(result_with(curtailed_kw=220))


def test_warns_only_where_the_promise_is_weaker_than_it_looks():
    assert not list(warnings_of(result_with()))
    assert "regulators" in next(warnings_of(result_with(holds_after_controls=False)))
    assert "unverified" in next(warnings_of(result_with(status="unverified")))


def test_the_bound_stands_beside_the_figure_that_it_bounds():
    text = text_of(result_with(options=Options(up_weight=0.75), linear_bound_kw=4000, gap=0.1875))
    assert "Width 2,500.0 kW, or 3,250.0 kW with up weighted 0.75" in text
    assert "bound" not in text and "gap" not in text
    assert "bound" not in text_of(result_with())


def test_each_setpoint_is_shown_in_its_own_mode():
    mixed = [inverter("a", -0.75) | {"mode": "pf"}, inverter("b", 12) | {"mode": "q"}]
    text = text_of(result_with(resources=mixed, options=Options(setpoints="model")))
    assert "a 30.0 60.0 -0.750 0.800 absorbing" in text
    assert "b 30.0 60.0 +12.00" in text


def test_it_says_who_was_narrowed_and_by_how_much():
    own = {"own_p_min_kw": 0, "own_p_max_kw": 60}
    devices = [inverter("PVSystem.weak", 0, 36) | own, inverter("PVSystem.strong", 0) | own]
    options = Options(min_device_share=0.1)
    text = text_of(result_with(resources=devices, options=options))
    assert "Narrowed: 1 device Together they give up 24.0 kW up and 0.0 kW down." in text
    assert "PVSystem.weak up 30.00 6.00 20%" in text
    assert "No device was narrowed." in text_of(result_with(resources=devices[1:], options=options))


def test_a_binding_control_is_not_called_a_node():
    binding = [{"name": "RegControl.a", "direction": "down", "limit": "band_low", "worst": 119}]
    text = text_of(result_with(binding=binding, options=Options(controls="live")))
    assert "live controls" in text
    assert "band_low at RegControl.a" in text
    assert "worst pu" not in text


def loaded(name, limit):
    return {"name": name, "direction": "down", "limit": limit, "worst": 0.9996}


def test_a_binding_element_shows_its_loading():
    result = result_with(binding=[loaded("Line.l1", "rating")], options=Options(thermal=True))
    text = text_of(result)
    assert "normal ratings" in text
    assert "25% rating at Line.l1" in text
    assert "Line.l1 down rating 100.0%" in text
    assert not list(warnings_of(result))


@pytest.mark.parametrize(
    ("name", "ratings", "default", "key"),
    [
        ("Line.l1", "normal", "400 A", "normamps"),
        ("Line.l1", "emergency", "600 A", "emergamps"),
        ("Transformer.t1", "normal", "110% of kVA", "normhkVA"),
    ],
)
def test_a_binding_default_rating_is_warned_of(name, ratings, default, key):
    options = Options(thermal=True, ratings=ratings)
    (warning,) = warnings_of(result_with(binding=[loaded(name, "default_rating")], options=options))
    assert all(part in warning for part in (name, default, key))


def test_limits_at_risk_show_what_is_promised_instead():
    at_risk = [{"name": "66.1", "limit": "v_min", "promised": 0.9471}]
    options = Options(load_uncertainty=0.05, uncertainty_budget=3)
    text = text_of(result_with(status="degraded", at_risk=at_risk, options=options))
    assert "loads within 5%, at most 3 off at once" in text
    assert "At risk from uncertainty alone: 1 limit" in text
    assert "66.1 v_min 0.9471" in text
    assert "already out of limits" not in text


def test_an_infeasible_result_names_the_node_and_claims_no_proof():
    found = Binding(name="far.2", direction="up", limit="v_min", worst=0.9412, dp_kw={})
    outside = {"near.1": 0.93, "far.2": 0.94}
    failed = {"status": "infeasible", "already_out_of_limits": outside}
    result = result_with(**failed, binding=(found,), options=Options(strict=True))
    text = " ".join(text_of(result).split())
    assert "No setpoints were found" in text and "far.2 at 0.9412, against its v_min" in text
    assert result.advice[0].startswith("far.2") and "were found" in result.advice[0]
    assert "near.1 is already out" in " ".join(text_of(result_with(**failed, binding=())).split())


def test_chosen_positions_that_moved_are_listed():
    positions = [
        {"name": "Transformer.a", "winding": 2, "tap": 1.025, "steps": -3},
        {"name": "Transformer.b", "winding": 2, "tap": 1.0, "steps": 0},
        {"name": "Capacitor.c", "states": [1, 0], "steps": 1},
    ]
    result = result_with(control_positions=positions, options=Options(controls="optimal"))
    text = text_of(result)
    assert "2 of 3 controls moved" in text and "held at the chosen positions" in text
    assert "Transformer.a tap 1.02500 on winding 2 -3 Capacitor.c closed, open +1" in text
    assert "Transformer.b" not in text and "Transformer.b" in text_of(result, show_all=True)
    assert result.to_pandas("controls").steps.tolist() == [-3, 0, 1]
    assert result_with().to_pandas("controls").empty


def test_an_allowance_shows_where_it_loosened_limits():
    allowed = [{"name": "66.1", "limit": "v_min", "promised": 0.9431}]
    text = text_of(result_with(allowed=allowed, options=Options(allowance=0.005)))
    assert "Loosened by the allowance: 1 limit" in text and "66.1 v_min 0.9431" in text
    assert result_with(allowed=allowed).to_pandas("allowed").to_dict("records") == allowed


@pytest.mark.parametrize(
    ("options", "holds", "words"),
    [
        ({}, True, "also holds if"),
        ({}, False, "not shown to hold for every split"),
        ({"controls": "live"}, True, "before regulators and capacitors react, and after"),
        ({"controls": "live", "temporary_limits": "0.92:1.06"}, True, "may reach 0.92 to 1.06"),
    ],
)
def test_it_says_what_holds_when_controls_react(options, holds, words):
    assert words in text_of(result_with(options=Options(**options), holds_after_controls=holds))


def stuck_at(outside):
    """The first node ends the range up, and the second the range down."""
    binding = [
        {"name": name, "direction": way, "limit": "v_max" if v_pu > 1 else "v_min", "worst": v_pu}
        for (name, v_pu), way in zip(outside.items(), ("up", "down"), strict=False)
    ]
    return result_with(
        status="degraded", dp_plus_kw=5, binding=binding, already_out_of_limits=outside
    )


def test_the_answer_comes_first_then_what_limits_it_then_what_to_do():
    text = text_of(stuck_at({"a.1": 1.056, "b.2": 0.944}))
    parts = [
        "town: degraded Net injection may rise by 5.0 kW and fall by 500.0 kW",
        "What limits it - a.1 is already out",
        "a.1 up v_max 1.0560 already out of limits",
        "What to do - Apply the setpoints below",
        "(--limit a=:1.07 --limit b=0.93:)",
        "Setpoints",
    ]
    places = [text.index(part) for part in parts]
    assert places == sorted(places) and places[0] == 0


def test_a_range_that_failed_its_check_is_not_offered():
    text = text_of(result_with(status="unverified"))
    assert text.startswith("town: unverified The range did not pass")
    assert "may rise" not in text and "Apply" not in text


def test_no_single_bus_is_blamed_where_the_whole_feeder_is_out_of_limits():
    remedy = stuck_at({f"n{k}.1": 1.09 - k / 1000 for k in range(30)}).advice[-1]
    assert "30 nodes are out of limits, at 1.0610 to 1.0900 pu" in remedy
    assert "--vmax" in remedy and "--ignore" not in remedy


@pytest.mark.parametrize("width", range(50, 90, 3))
def test_a_suggested_flag_stays_on_one_line_with_its_value(width):
    console = Console(file=io.StringIO(), width=width)
    console.print(describe(stuck_at({"a.1": 1.056, "b.2": 0.944})))
    for flag in ("--limit a=:1.07", "--limit b=0.93:", "--ignore a", "--watch customers"):
        assert flag in console.file.getvalue()


def test_the_largest_setpoints_are_not_those_of_the_largest_inverters():
    resources = [inverter(f"PVSystem.n{k}", -k, p_max_kw=100 - k) for k in range(20)]
    text = text_of(result_with(mode="q", resources=resources))
    assert text.partition("The largest setpoints:")[2].partition("PVSystem.")[2].startswith("n19 ")
    assert "PVSystem.n0 " not in text
