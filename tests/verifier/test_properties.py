import pytest
from random_feeders import random_feeder

from dss_flexbound import solve, verify


@pytest.mark.parametrize(("seed", "mode"), [(0, "pf"), (1, "q"), (2, "voltvar"), (3, "pf")])
def test_a_range_passes_and_a_clearly_wider_one_fails(write_script, seed, mode):
    feeder = write_script(random_feeder(seed))
    result = solve(feeder, mode=mode)
    assert result.passed
    assert result.width_kw < 0.95 * (result.available_plus_kw - result.available_minus_kw)
    verdict = verify(feeder, result)
    assert verdict.passed, verdict.findings[0]

    extra_kw = 0.1 * result.width_kw
    wider = {
        "dp_plus_kw": result.dp_plus_kw + extra_kw,
        "dp_minus_kw": result.dp_minus_kw - extra_kw,
        "binding": (),
    }
    assert verify(feeder, result.model_copy(update=wider)).violations > 0
