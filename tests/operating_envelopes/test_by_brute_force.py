"""No corner of the box breaks a limit in plain OpenDSS, whichever options are drawn together."""

import pytest
from box_corners import BoxJudge, draw_envelopes
from brute_force import CLEARLY, TOLERANCE, seeds

EACH_OPTION = [0, 2, 3, 5, 6, 8, 14, 15]
# A second solution, PV that stops while it feeds its own site, and a load that jumps upwards.
ONCE_BROKEN = [64, 118, 529]
AT_RISK = 15


@pytest.mark.parametrize("seed", seeds(*EACH_OPTION, *ONCE_BROKEN))
def test_no_corner_breaks_the_envelopes(seed, tmp_path):
    judge = BoxJudge(*draw_envelopes(seed), tmp_path)
    assert judge.interval.passed
    assert (excess := judge.excess()).amount <= TOLERANCE, str(excess)
    assert not (worst := judge.overstated()) or worst.amount <= TOLERANCE, str(worst)


def test_the_judge_fails_a_limit_that_gives_way_too_far(tmp_path, monkeypatch):
    monkeypatch.setattr("dss_flexbound.operating_envelopes.tuning.AT_RISK_PU", 3e-3)
    judge = BoxJudge(*draw_envelopes(AT_RISK), tmp_path)
    assert judge.excess().amount <= TOLERANCE
    assert judge.overstated().amount > CLEARLY


@pytest.mark.parametrize("seed", [1, 3, 9])
def test_the_limits_are_reached_and_wider_ones_break(seed, tmp_path):
    feeder, options = draw_envelopes(seed)
    judge = BoxJudge(feeder, {key: options[key] for key in ("mode", "fairness")}, tmp_path)
    assert judge.excess().amount > -CLEARLY
    assert judge.excess(1.1).amount > TOLERANCE
