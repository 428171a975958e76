"""Goals, fixed setpoints, time limits, warm solves and the trade-off curve, from outside."""

from itertools import pairwise

import opendssdirect
import pytest
from matplotlib.figure import Figure
from small_feeders import two_bus

import dss_flexbound
from dss_flexbound import InputError, Solver, plot_tradeoff, solve, tradeoff

# Limits bind both ways, and a constant kvar that helps one direction hurts the other.
TIGHT = two_bus(x_ohm=10, kva=1200)
RULES = {"mode": "q", "v_min_pu": 0.98, "v_max_pu": 1.02}


def engine(script):
    dss = opendssdirect.NewContext()
    dss.Text.Commands(script)
    return dss


def end_pu(dp_kw, settings):
    """In plain OpenDSS. PV and load share a bus, so every split of `dp_kw` is the same."""
    edits = f"Edit Load.house kW={500 - dp_kw} kvar=0\nEdit PVSystem.roof {settings}"
    return engine(f"{TIGHT}{edits}\nSet tolerance=1e-9\nSolve").Circuit.AllBusMagPu()[-1]


def assert_reaches_both_limits(result, settings=None):
    settings = settings or f"kvar={result.resources[0].setpoint}"
    assert result.status == "secure"
    assert end_pu(result.dp_plus_kw, settings) == pytest.approx(1.02, abs=1e-4)
    assert end_pu(result.dp_minus_kw, settings) == pytest.approx(0.98, abs=1e-4)


@pytest.fixture(scope="module")
def curve():
    return tradeoff(engine(TIGHT), points=6, **RULES)


def test_public_names():
    assert all(getattr(dss_flexbound, name).__name__ == name for name in dss_flexbound.__all__)
    assert set(dss_flexbound.__all__) <= set(dir(dss_flexbound))
    assert not hasattr(dss_flexbound, "absent")


@pytest.mark.parametrize(("weight", "up_share"), [(0.9, 1), (0.1, 0)])
def test_the_heavier_direction_takes_the_range(weight, up_share):
    result = solve(engine(TIGHT), up_weight=weight, **RULES)
    assert_reaches_both_limits(result)
    assert result.dp_plus_kw / result.width_kw == pytest.approx(up_share, abs=0.01)
    worth_kw = 2 * (weight * result.dp_plus_kw - (1 - weight) * result.dp_minus_kw)
    assert result.gap == pytest.approx(1 - worth_kw / result.linear_bound_kw)
    assert abs(result.gap) < 0.1


def test_symmetric():
    result = solve(engine(TIGHT), symmetric=True, **RULES)
    assert result.dp_plus_kw == pytest.approx(-result.dp_minus_kw)
    assert_reaches_both_limits(result)


@pytest.mark.parametrize(("setpoints", "settings"), [("model", "kvar=-80"), ("unity", "pf=1")])
def test_fixed_setpoints(setpoints, settings):
    dss = engine(TIGHT + "Edit PVSystem.roof kvar=-80")
    result = solve(dss, setpoints=setpoints, **RULES | {"mode": "pf"})
    assert_reaches_both_limits(result, settings)
    held = ("q", -80) if setpoints == "model" else ("pf", 0)
    assert [(each.mode, each.setpoint) for each in result.resources] == [held, (None, None)]


def test_no_time_gives_no_range():
    result = solve(engine(TIGHT), time_limit_s=1e-9, **RULES)
    assert (result.status, result.width_kw) == ("unverified", 0)


def test_ample_time_gives_the_whole_range():
    assert_reaches_both_limits(solve(engine(TIGHT), time_limit_s=1e4, **RULES))


def test_a_solver_follows_changes_to_its_engine():
    dss = engine(TIGHT)
    solver = Solver(dss, **RULES)
    first = solver.solve()
    for change in (
        "Edit Line.line length=1.3",
        "Set loadmult=1.03",
        "New PVSystem.shed bus1=end kV=10 Pmpp=40 kVA=50",
    ):
        dss.Text.Command(change)
        warm, cold = solver.solve(), solve(dss, **RULES)
        assert warm.passed
        assert warm.resources[-1] == cold.resources[-1]
        assert warm.width_kw == pytest.approx(cold.width_kw, rel=0.02)
        assert warm.width_kw < 0.85 * first.width_kw


def test_the_curve_spans_the_whole_choice_evenly(curve):
    assert 5 <= len(curve) <= 6
    for result in curve:
        assert_reaches_both_limits(result)
    for left, right in pairwise(curve):
        assert left.dp_plus_kw < right.dp_plus_kw < left.dp_plus_kw + 0.3 * left.width_kw
        assert left.dp_minus_kw < right.dp_minus_kw
    assert (curve[0].dp_plus_kw, curve[-1].dp_minus_kw) == pytest.approx((0, 0), abs=2)


def test_fixed_setpoints_leave_nothing_to_trade():
    (only,) = tradeoff(engine(TIGHT), setpoints="unity", **RULES)
    assert_reaches_both_limits(only, "pf=1")


@pytest.mark.parametrize("bad", [{"points": 2}, {"symmetric": True}, {"up_weight": 0.7}])
def test_options_that_make_no_curve(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        tradeoff(engine(TIGHT), **bad)


def test_the_plot_shades_only_what_was_checked(curve):
    ax = Figure().add_subplot()
    failed = curve[0].model_copy(update={"status": "unverified", "dp_plus_kw": 999.0})
    plot_tradeoff([*curve, failed], ax)
    assert ax.lines[0].get_xydata().tolist() == [[r.dp_plus_kw, -r.dp_minus_kw] for r in curve]
    shaded = ax.patches[0].get_path().contains_point
    assert shaded((curve[2].dp_plus_kw - 1, -curve[2].dp_minus_kw - 1))
    assert not shaded((curve[2].dp_plus_kw + 1, -curve[3].dp_minus_kw + 1))


def test_the_opendssdirect_module_is_an_engine_too():
    opendssdirect.Text.Commands(f"Clear\n{TIGHT}")
    assert_reaches_both_limits(solve(opendssdirect, **RULES))
