import numpy as np
import pytest
from opendss.circuits import solved_pu

from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.feeder import Feeder

BODY = """new load.l bus1=b kv=12.47 kw={} pf=0.9
new pvsystem.p bus1=b kv=12.47 kva=500 pmpp=400 irradiance={} %PminNoVars={}"""


@pytest.mark.parametrize("threshold", [0, 5])
def test_errors_match_a_model_that_has_them_and_are_taken_back(engine, threshold):
    with Feeder.open(engine(BODY.format(600, 0.9, threshold))).hold(Options()) as plant:
        watch, still = plant.point.monitored, np.zeros(2)
        erring = plant.flow(still, None, error_kw=np.array([80.0, -30.0]), source_error=0.02)
        assert plant.flow(still, None).values == pytest.approx(watch.present, abs=1e-7)
    expected = solved_pu(engine(BODY.format(630, 1, threshold) + " pmpp=440", 1.02), watch.names)
    assert erring.values == pytest.approx(expected, abs=1e-7)
