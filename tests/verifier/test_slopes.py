import numpy as np
import pytest
from small_feeders import MIXED

from dss_flexbound import Options
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.verifier.slopes import Circuit, Slopes


@pytest.mark.parametrize("mode", ["pf", "q", "voltvar"])
@pytest.mark.parametrize("extra", ["", "New Generator.g bus1=near kV=4.16 kW=90 kvar=20\nSolve"])
def test_slopes_are_opendss_finite_differences(write_script, mode, extra):
    with Feeder.open(write_script(MIXED + extra)).hold(
        Options(mode=mode, max_unbalance=0.02)
    ) as plant:
        point = plant.point
        setpoints, dp_kw = 0.8 * point.law.upper, 0.3 * point.resources.room_up_kw
        slopes = Slopes(Circuit(point, setpoints), dp_kw, plant.flow(dp_kw, setpoints))
        steps = 2 * np.eye(len(dp_kw))
        ahead, behind = (
            np.array([plant.flow(dp_kw + sign * step, setpoints).values for step in steps])
            for sign in (1, -1)
        )
    expected = pytest.approx((ahead - behind).T / 4, abs=1e-7)
    assert np.vstack(list(slopes.all_rows())) == expected
    assert slopes.rows(slice(None)) == expected
    assert expected == np.array([slopes.change(step / 2) for step in steps]).T
