"""No corner of the splits and the errors breaks a range. FLEXBOUND_SEEDS=0:1000 chooses seeds."""

import math
from dataclasses import replace

import pytest
from brute_force import Judge, seeds, try_seed
from corners import error_corners, split_corners
from tiny_feeders import (
    PV,
    Capacitor,
    Connection,
    Feeder,
    Line,
    Load,
    Regulator,
    draw,
    draw_with_boundary,
    draw_with_curves,
    padded,
)
from wide_feeders import draw_wide

from dss_flexbound import Options, solve

# Chosen positions that the controls would leave; temporary limits at a node that no step reaches;
# an unbalance and a current that taps raise; a node on its limit before a regulator, which rises a
# little as the taps go down; errors that take a load to its second solution; a current that peaks
# where a load only just jumps.
RARE = [39, 133, 234, 346, 541, 613, 467, 64]
# A generator of model 3 at another hour; the model's volt-watt in an export, and under errors; a
# GICsource on the way to a generator; an empty tank; twice, model 7 between two phases.
# An LDC_Z far from where it was linearised; an unbalance that errors and uneven taps make worst.
# An error that acts through kvar, in `verify`; a battery's power after the clock has moved on.
# A battery between two phases that cycles; the boundary beside a GICsource.
ONCE_WRONG = [95, 281, 291, 436, 464, 600, 608, 531, 691, 553, 582, 771, 842]


@pytest.mark.parametrize("seed", seeds(*range(4), *RARE))
def test_a_range_holds_at_every_corner_and_verify_fails_a_wider_one(seed, tmp_path):
    failures = try_seed(seed, tmp_path).lines()
    assert not failures, "\n".join(failures)


@pytest.mark.parametrize("seed", seeds(0, 1))
def test_so_does_one_with_a_limit_on_the_boundary(seed, tmp_path):
    failures = try_seed(seed, tmp_path, draw=draw_with_boundary).lines()
    assert not failures, "\n".join(failures)


# In 57 an inverter that stops turns the unbalance. In 64 the source's error makes a load jump.
@pytest.mark.parametrize("seed", seeds(44, 57, 64))
def test_so_does_one_under_a_standard_and_all_of_it_is_delivered(seed, tmp_path):
    failures = try_seed(seed, tmp_path, draw=draw_with_curves).lines()
    assert not failures, "\n".join(failures)


@pytest.mark.parametrize("seed", seeds(*range(20), *ONCE_WRONG))
def test_so_does_one_with_any_of_opendss(seed, tmp_path):
    failures = try_seed(seed, tmp_path, draw=draw_wide).lines()
    assert not failures, "\n".join(failures)


@pytest.mark.parametrize(
    ("drawn", "seed"),
    [(draw, 234), (draw_with_curves, 64), *((draw_wide, seed) for seed in seeds(0, 1, 4, 5))],
)
def test_so_does_one_on_a_large_feeder(drawn, seed, tmp_path):
    trial = try_seed(seed, tmp_path, draw=padded(drawn))
    assert not trial.failures, "\n".join(trial.lines())


# The rest checks the judge by hand, on 500 kW of load behind 10 Ω at 10 kV.
WIRE = Line("Line.wire", "src", "b1", r_ohm=10, x_ohm=0, amps=20)
MILL = Load("Load.mill", Connection("b1"), kw=500, wide=True)
ROOF = PV("PVSystem.roof", Connection("b1"), kva=1000, pmpp_kw=1000, irradiance=0.5)
FEEDER = Feeder(10, 1.0, (WIRE,), (MILL,), (ROOF,))
NARROW = {"v_min_pu": 0.9999, "v_max_pu": 1.0001}


def voltage_pu(injected_kw, source_pu=1.0):
    """The root of v·(v − source) = P·R/V²."""
    return (source_pu + math.sqrt(source_pu**2 + 4e-4 * injected_kw)) / 2


def promised(feeder, name="b1.1", **options):
    judge = Judge(feeder, Options(**NARROW | options))
    return [limit[judge.circuit.names.index(name)] for limit in judge.promised]


def by_hand(*values):
    return pytest.approx(values, abs=1e-6)


def test_the_corners_are_those_of_the_polytopes():
    assert set(split_corners([1, 3], 2)) == {(0, 0), (1, 0), (1, 1), (0, 2)}
    assert set(error_corners(((), None), None)) == {(-1, 0), (1, 0)}
    assert set(error_corners(((0.3,), None), None)) == {(-1, 0), (0.3, 0), (1, 0)}
    halves = {(a * x, b * y) for a in (-1, 1) for b in (-1, 1) for x, y in [(1, 0.5), (0.5, 1)]}
    assert set(error_corners(((), ()), 1.5)) == halves


@pytest.mark.parametrize(("budget", "error_kw"), [(None, 150), (1.5, 125), (0.4, 40)])
def test_limits_give_way_as_far_as_errors_alone_take_them(budget, error_kw):
    shares = {"load_uncertainty": 0.1, "sun_uncertainty": 0.2, "source_uncertainty": 0.01}
    expected = by_hand(voltage_pu(-error_kw, 0.99), voltage_pu(error_kw, 1.01))
    assert promised(FEEDER, **shares, uncertainty_budget=budget) == expected


@pytest.mark.parametrize(
    ("changes", "least_kw", "most_kw"),
    [
        ({"kva": 520}, 400, 520),
        ({"kva": 2200}, 0, 600),
        ({"irradiance": 0.7, "percent_pmpp": 50}, 360, 500),
        ({"kva": 2600}, 0, 600),
    ],
    ids=["clipped", "cuts out", "curtailed", "cuts in"],
)
def test_the_sun_meets_the_inverter(changes, least_kw, most_kw):
    low, high = promised(replace(FEEDER, pvs=(replace(ROOF, **changes),)), sun_uncertainty=0.2)
    assert (low, high) == by_hand(
        voltage_pu(least_kw - 500), max(voltage_pu(most_kw - 500), 1.0001)
    )


def test_what_a_cut_out_leaves_of_the_budget_goes_to_the_load():
    # 440 kW is 0.6 of the sun's error away, and the other 0.4 adds 20 kW of load.
    feeder = replace(FEEDER, pvs=(replace(ROOF, kva=2200),))
    low, _ = promised(feeder, sun_uncertainty=0.2, load_uncertainty=0.1, uncertainty_budget=1)
    assert (low,) == by_hand(voltage_pu(-520))


def test_a_customer_is_measured_against_the_neutral():
    # A sixth of the power on one phase, out and back, drops as much as all of it on three.
    house = replace(MILL, at=Connection("b1", (1,), neutral=4), kw=500 / 6)
    feeder = Feeder(10, 1.0, (replace(WIRE, neutrals=(0, 4)),), (house,))
    assert promised(feeder) == by_hand(voltage_pu(-500), 1.0001)


def test_an_overloaded_conductor_is_held_to_its_current():
    amps = 500 / (math.sqrt(3) * 10 * voltage_pu(-500))
    _, high = promised(replace(FEEDER, pvs=()), "Line.wire.2", thermal=True)
    assert (high,) == by_hand(0.05 * amps / 20)


@pytest.mark.parametrize(
    "control",
    [
        {"regulator": Regulator("b1", "reg", False, 120, 2)},
        {"capacitor": Capacitor(replace(WIRE, name="Line.coil"), 300, 1, 119, 126)},
        {"capacitor": Capacitor(replace(WIRE, name="Line.coil"), 100, 1, 120.5, 122.5)},
    ],
    ids=["taps", "closes", "opens"],
)
def test_controls_react_from_the_operating_point_each_time(control):
    coil = Line("Line.coil", "src", "b1", r_ohm=1, x_ohm=2)
    feeder = replace(FEEDER, kv=4.16, lines=(coil,), **control)
    judge = Judge(feeder, Options(controls="live", load_uncertainty=0.5))
    corners = judge.corners([(0.0, 0.0)], judge.own_settings)
    live, frozen = (
        [judge.flow_at(each, judge.own_settings, react=react) for each in corners * 2]
        for react in (True, False)
    )
    for one, other in zip(live, frozen, strict=True):
        assert one.before == pytest.approx(other.before, abs=1e-7)
        assert (abs(one.after - one.before).max(axis=1).min() > 0.005) == bool(one.reached)
    assert any(each.reached for each in live)


def test_an_error_that_only_just_leaves_a_tap_alone_is_found():
    # The source's whole error moves the tap, which leaves the voltage well inside the band.
    feeder = Feeder(10, 1.0, (WIRE,), regulator=Regulator("b1", "reg", True, 120, 2))
    judge = Judge(feeder, Options(controls="live", source_uncertainty=0.01))
    flows = judge.try_corners([()], [], (1.0, 0.0), react=True)
    row = judge.circuit.names.index("reg.1")
    settled = [each.after[1, row] for each in flows]
    assert (min(settled), max(settled)) == pytest.approx((119 / 120, 121 / 120), abs=2e-5)


def test_an_allowance_counts_from_the_operating_point():
    limits = promised(replace(FEEDER, pvs=()), v_max_pu=1.05, allowance=0.004)
    assert limits == by_hand(voltage_pu(-500) - 0.004, 1.05)


def test_the_excess_of_a_range_that_is_too_wide(write_script):
    feeder = replace(FEEDER, pvs=(replace(ROOF, irradiance=0.9, percent_pmpp=50),))
    options = {"v_max_pu": 1.02, "setpoints": "unity", "load_uncertainty": 0.05}
    result = solve(write_script(feeder.script()), **options)
    wide = result.model_copy(update={"dp_plus_kw": 300, "dp_minus_kw": 0})
    excess, _ = Judge(feeder, result.options).excesses(wide)
    assert (excess.amount,) == by_hand(voltage_pu(325) - 1.02)


def test_more_sun_counts_where_watt_var_has_overruled_a_curtailment(write_script):
    edits = (
        "New XYCurve.flat NPts=2 XArray=[0 2] YArray=[0 0]",
        "New InvControl.own DERList=[PVSystem.roof] Mode=wattvar WattVar_Curve=flat",
    )
    feeder = replace(FEEDER, pvs=(replace(ROOF, percent_pmpp=30),), edits=edits)
    result = solve(write_script(feeder.script()), sun_uncertainty=0.2, v_max_pu=1.005)
    assert (result.resources[0].p_kw,) == by_hand(500)
    highest = max((each.promised for each in result.at_risk), default=1.005)
    assert highest == pytest.approx(voltage_pu(100), abs=1e-4)
