"""The behaviour of OpenDSS that the adapter relies on."""

import numpy as np
import pytest
from opendss.circuits import engine

from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.opendss.engine import Engine

FIRST = np.array([1])
LOAD = "new load.l bus1=b kv=12.47 kw=900 kvar=300\n"
PV = "new pvsystem.p bus1=b kv=12.47 kva=100 pmpp=100 "


def output(raw):
    raw.refresh_powers()
    return raw.read("PVSystem", FIRST, "kW") + raw.read("PVSystem", FIRST, "kvar")


def test_building_y_brings_a_loads_admittance_up_to_date():
    raw = Engine(engine(LOAD))
    raw.solve(controls=True)
    raw.write("Load", FIRST, kW=[450.0])
    raw.admittance()
    assert raw.primitives("Load", FIRST)[0] * 12470**2 == pytest.approx(450e3 - 150e3j)


def test_a_load_keeps_its_power_factor_through_zero_kw():
    raw = Engine(engine(LOAD))
    raw.write("Load", FIRST, kW=[0.0])
    raw.write("Load", FIRST, kW=[90.0])
    assert raw.read("Load", FIRST, "kvar") == pytest.approx([30])


def test_the_last_of_pf_and_kvar_wins():
    raw = Engine(engine(PV + "irradiance=0.4"))
    raw.solve(controls=True)
    raw.write("PVSystem", FIRST, pf=[0.8], kvar=[5.0])
    assert output(raw) == pytest.approx([40, 5])
    raw.write("PVSystem", FIRST, kvar=[5.0], pf=[0.8])
    assert output(raw) == pytest.approx([40, 30])


def test_kvar_takes_active_power_at_the_kva_limit():
    raw = Engine(engine(PV + "kvar=60"))
    raw.solve(controls=True)
    assert output(raw) == pytest.approx([80, 60])


def test_volts_follow_the_order_of_y_and_a_solve_leaves_the_clock():
    dss = engine(LOAD + "set mode=daily hour=7\n")
    raw = Engine(dss)
    volts = raw.solve(controls=True)
    by_name = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True))
    assert np.abs(volts) == pytest.approx([by_name[name] for name in raw.node_names()])
    assert dss.Solution.DblHour() == 7


def test_silent_non_convergence_becomes_an_error():
    raw = Engine(engine("new load.l bus1=b kv=12.47 kw=90000 vminpu=0 vlowpu=0"))
    with pytest.raises(ConvergenceError, match="did not converge"):
        raw.solve(controls=False)
