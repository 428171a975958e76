"""The solver's own power flow and its derivatives, against OpenDSS."""

import numpy as np
import pytest
from sensitivities import assert_model_follows_opendss

from dss_flexbound import Options
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.powerflow.model import AcModel

MIXED = """
    new circuit.mixed basekv=12.47 pu=1.02 mvasc3=150 mvasc1=120
    new line.a bus1=sourcebus bus2=a r1=0.9 x1=1.4 r0=1.8 x0=3.6 length=1
    new line.b bus1=a bus2=b r1=0.9 x1=1.1 r0=1.8 x0=3 length=1
    new load.wye bus1=a kv=12.47 kw=500 kvar=200 model=5
    new load.delta bus1=b conn=delta kv=12.47 kw=400 kvar=150 model=2
    new load.across bus1=b.1.2 phases=1 conn=delta kv=12.47 kw=150 kvar=40 model=4
    new load.single bus1=b.3 phases=1 kv=7.2 kw=250 kvar=90
    new pvsystem.delta bus1=b conn=delta kv=12.47 kva=900 pmpp=700 %pmpp=50
    new pvsystem.two bus1=a.1.3 phases=2 kv=12.47 kva=400 pmpp=300 %pmpp=50
    new pvsystem.single bus1=b.2 phases=1 kv=7.2 kva=500 pmpp=400 %pmpp=50
    set voltagebases=[12.47]
    calcvoltagebases
"""


@pytest.mark.parametrize("mode", ["pf", "q", "voltvar"])
def test_every_connection(write_script, mode):
    with Feeder.open(write_script(MIXED)).hold(Options(mode=mode)) as plant:
        assert_model_follows_opendss(plant)


@pytest.mark.parametrize("mode", ["pf", "voltvar"])
def test_a_feeder_large_enough_for_sparse_rounds(corpus, mode):
    with Feeder.open(corpus / "cases/ieee123_pv.dss").hold(Options(mode=mode)) as plant:
        assert_model_follows_opendss(plant)


def test_a_dispatch_past_voltage_collapse_has_no_values(write_script):
    with Feeder.open(write_script(MIXED)).hold(Options()) as plant:
        model = AcModel(plant.point)
    dp_kw = np.zeros((2, len(plant.point.resources.names)))
    dp_kw[1, 0] = 1e12
    state = np.zeros((2, model.state_size))
    values = model.solve(dp_kw, np.array([0, 0]), state, state, 1e-7).values
    assert values[0] == pytest.approx(plant.point.monitored.present, abs=1e-6)
    assert np.isnan(values[1]).all()
