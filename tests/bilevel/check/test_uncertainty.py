"""On the two-bus feeder, a net injection of v·(v − source)·10,000 kW gives the voltage v."""

import itertools
import math

import opendssdirect
import pytest
from small_feeders import two_bus

from dss_flexbound import solve, verify

LIMITS = {"v_min_pu": 0.98, "v_max_pu": 1.02}
BY_HAND = pytest.mark.parametrize(
    ("options", "up_kw", "down_kw"),
    [
        ({"load_uncertainty": 0.05}, 204 - 25, -196 + 25),
        ({"load_uncertainty": 0.05, "uncertainty_budget": 0.4}, 204 - 10, -196 + 10),
        ({"source_uncertainty": 0.005}, 153, -147),
    ],
    ids=["load", "budget", "source"],
)


@pytest.fixture
def feeder(write_script):
    return write_script(two_bus())


def plain(*commands):
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Commands("\n".join(commands))
    assert dss.Solution.Converged()
    return dss


def claiming(result, options, **edits):
    return result.model_copy(update={"options": result.options.model_copy(update=options), **edits})


@BY_HAND
def test_verify_finds_the_errors_worked_by_hand(feeder, options, up_kw, down_kw):
    certain = solve(feeder, **LIMITS)
    failed = verify(feeder, claiming(certain, options))
    assert not failed.passed
    replayed_pu = plain(failed.script).Circuit.AllBusMagPu()[-1]
    assert replayed_pu == pytest.approx(failed.findings[0].worst, abs=1e-6)
    exact = verify(feeder, claiming(certain, options, dp_plus_kw=up_kw, dp_minus_kw=down_kw))
    assert exact.passed
    assert [each.margin for each in exact.findings[:2]] == pytest.approx([0, 0], abs=1e-6)


def test_a_limit_at_risk_is_relaxed_no_further_than_uncertainty_goes(feeder):
    worst_pu = (1 + math.sqrt(1.01)) / 2
    certain = solve(feeder, v_max_pu=1.001)

    def verdict(promised, up_kw, **options):
        names = ["end.1", "end.2", "end.3"] if promised else []
        at_risk = [{"name": name, "limit": "v_max", "promised": promised} for name in names]
        options["load_uncertainty"] = 0.05
        return verify(
            feeder, claiming(certain, options, dp_plus_kw=up_kw, dp_minus_kw=0, at_risk=at_risk)
        )

    honest, greedy = verdict(worst_pu, 0), verdict(1.01, 10)
    assert (honest.passed, honest.out_of_limits, honest.notes) == (True, 3, ())
    assert not greedy.passed
    assert "cut back" in greedy.notes[0]
    assert not verdict(None, 0).passed
    assert not verdict(worst_pu, 0, strict=True).passed


def test_verify_finds_a_current_that_reverses(write_script):
    # 50 kW flow in. 10 A flow out at v = 1 + √3·10·10/10,000.
    feeder = write_script(f"{two_bus()}Edit Load.house kW=550\nEdit Line.line NormAmps=10\nSolve")
    up_kw = 50 + math.sqrt(3) * 100 * (1 + math.sqrt(3) / 100)
    blind = solve(feeder)
    exact = verify(feeder, claiming(blind, {"thermal": True}, dp_plus_kw=up_kw, dp_minus_kw=-50))
    assert exact.passed
    assert (exact.findings[0].limit, exact.findings[0].worst) == ("rating", pytest.approx(1, 1e-5))
    failed = verify(feeder, claiming(blind, {"thermal": True}))
    assert (failed.passed, failed.violations, failed.findings[0].name) == (False, 1, "Line.line")
    amps = plain(failed.script).CktElement.CurrentsMagAng()[0]
    assert amps == pytest.approx(10 * failed.findings[0].worst, rel=1e-5)


@BY_HAND
def test_the_range_is_the_one_worked_by_hand(feeder, options, up_kw, down_kw):
    result = solve(feeder, **LIMITS, **options)
    assert (result.dp_plus_kw, result.dp_minus_kw) == pytest.approx((up_kw, down_kw), rel=0.01)
    assert verify(feeder, result).passed


def test_brute_force_reaches_the_limits_and_no_further(feeder):
    result = solve(feeder, **LIMITS, load_uncertainty=0.05)
    dss, v_pu = plain(two_bus(), "Set Tolerance=1e-9"), []
    ends_kw = (result.dp_minus_kw, result.dp_plus_kw)
    for dp_kw, share, error_kw in itertools.product(ends_kw, (0, 0.25, 0.5), (-25, 0, 25)):
        dss.Text.Command(f"Edit Load.house kW={500 - share * dp_kw + error_kw} kvar=0")
        dss.Text.Command(f"Edit PVSystem.roof %Pmpp={50 + (1 - share) * dp_kw / 10}")
        dss.Solution.Solve()
        v_pu.append(dss.Circuit.AllBusMagPu()[-1])
    assert (min(v_pu), max(v_pu)) == pytest.approx((0.98, 1.02), abs=1e-4)


def test_the_solver_reports_what_is_at_risk(feeder):
    result = solve(feeder, v_max_pu=1.001, load_uncertainty=0.05)
    promised = [each.promised for each in result.at_risk]
    assert promised == pytest.approx([(1 + math.sqrt(1.01)) / 2] * 3, abs=1e-4)
    assert verify(feeder, result).passed
