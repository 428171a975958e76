"""Chosen taps and the allowance, on a line whose voltages follow from a quadratic."""

import opendssdirect
import pytest
from small_feeders import two_bus

from dss_flexbound import InputError, solve, verify

# Nothing flows at the operating point, so every bus is at the tap's ratio.
REGULATED = two_bus().replace(
    "New Line.line bus1=source",
    """New Transformer.reg buses=[source hub] kVs=[10 10] kVAs=[1e5 1e5] XHL=1e-4 %LoadLoss=1e-6
    New RegControl.reg transformer=reg winding=2 ptratio=48.1125 vreg=120 band=2
    New Line.line bus1=hub""",
)
TAP = {"name": "Transformer.reg", "winding": 2, "tap": 1.025}


def end_pu(source_pu, injected_kw):
    """v·(v − source) = R·P, where 10 ohm at 10 kV make 1e-4 pu for each kW."""
    return (source_pu + (source_pu**2 + 4e-4 * injected_kw) ** 0.5) / 2


def edited(result, options=None, **edits):
    return result.model_copy(update={"options": result.options.model_copy(update=options), **edits})


@pytest.fixture
def chosen(write_script):
    feeder = write_script(REGULATED)
    return feeder, solve(feeder, controls="optimal", setpoints="unity")


def test_a_result_is_judged_and_replayed_at_its_own_taps(chosen, write_script):
    feeder, result = chosen
    assert verify(feeder, result).passed
    verdict = verify(feeder, edited(result, control_positions=[TAP], dp_plus_kw=400))
    assert (verdict.passed, verdict.controls) == (False, "optimal")
    assert verdict.findings[0].worst == pytest.approx(end_pu(1.025, 400), abs=1e-5)
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'Redirect "{write_script(verdict.script, "replay.dss")}"')
    assert max(dss.Circuit.AllBusMagPu()) == pytest.approx(end_pu(1.025, 400), abs=1e-5)


def test_a_tap_that_leaves_the_limits_does_not_lower_the_promise(chosen):
    feeder, result = chosen
    still = {"dp_plus_kw": 0, "dp_minus_kw": 0, "control_positions": [TAP | {"tap": 1.0625}]}
    verdict = verify(feeder, edited(result, **still))
    assert not verdict.passed
    assert verdict.findings[0].margin == pytest.approx(1.05 - 1.0625, abs=1e-5)


def test_positions_that_cannot_be_held_are_refused(chosen):
    feeder, result = chosen
    for positions, options, cause in [
        (None, {}, "no control_positions"),
        ([], {}, "no control_positions"),
        ([TAP | {"tap": 1.026}], {}, "has no tap 1.026"),
        ([TAP | {"tap": 1.10625}], {}, "has no tap 1.10625"),
        ([TAP | {"name": "Transformer.other"}], {}, "Transformer.other"),
        ([TAP, TAP], {}, "several positions"),
        ([TAP], {"max_tap_steps": 3}, "by 4 steps"),
        ([TAP], {"controls": "live"}, "controls=live"),
    ]:
        with pytest.raises(InputError, match=cause):
            verify(feeder, edited(result, options, control_positions=positions))


@pytest.mark.parametrize(("source_pu", "limit_pu"), [(1.0, 1.05), (1.048, 1.053), (1.06, 1.065)])
def test_the_allowance_counts_from_the_operating_point(write_script, source_pu, limit_pu):
    feeder = write_script(two_bus(source_pu=source_pu))
    result = solve(feeder, allowance=0.005, setpoints="unity")
    most_kw = 1e4 * limit_pu * (limit_pu - source_pu)
    assert verify(feeder, edited(result, dp_plus_kw=most_kw)).passed
    worst = verify(feeder, edited(result, dp_plus_kw=most_kw + 3)).findings[0]
    assert worst.promised == pytest.approx(limit_pu, abs=1e-6)
    assert worst.margin < -1e-4
