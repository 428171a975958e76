"""A power flow that cycles at a load's jump is judged on both sides, and is no collapse."""

import numpy as np
import opendssdirect
import pytest

from dss_flexbound import Options
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.opendss.circuit.feeder import Feeder

# Above Vmaxpu the kvar of a model 3 load falls by a tenth. This one leads, so its voltage drops.
LEADING = "New Load.mill bus1=end kV=11 kW=1500 kvar=-1200 model=3"
FEEDER = """
    Clear
    New Circuit.gap basekv=11 pu=1 r1=0 x1=0.001 r0=0 x0=0.001
    New Line.main bus1=sourcebus bus2=end r1=3 x1=6 r0=3 x0=6 c1=0 c0=0 length=1
    {load}
    New PVSystem.farm bus1=end kV=11 Pmpp={kw} kVA=4000 %CutIn=0 %CutOut=0 Vmaxpu=1.2
    Set VoltageBases=[11]
    CalcVoltageBases
    Set Tolerance=1e-10 MaxIterations=300
    Solve
"""


def plain_pu(load, kw):
    dss = opendssdirect.NewContext()
    dss.Commands(FEEDER.format(load=load, kw=kw))
    return dss.Circuit.AllBusMagPu()[-1] if dss.Solution.Converged() else None


@pytest.mark.parametrize("engine", ["opendssdirect", "py-dss-interface"])
@pytest.mark.parametrize("v_max_pu", [1.06, 1.2])
def test_each_value_is_that_of_its_worse_side(write_script, engine, v_max_pu):
    kw = next(kw for kw in range(1000, 2000, 50) if plain_pu(LEADING, kw) is None)
    within = plain_pu(f"{LEADING} Vmaxpu=2", kw)
    beyond = plain_pu(f"{LEADING} model=2 kV={11 * 1.05}", kw)
    assert beyond < 1.05 < within
    feeder = Feeder.open(write_script(FEEDER.format(load=LEADING, kw=3000)), engine)
    with feeder.hold(Options(v_max_pu=v_max_pu, mode="q")) as plant:
        dp_kw = (kw - 3000.0) * (np.array(plant.point.resources.names) == "PVSystem.farm")
        flow = plant.flow(dp_kw, np.zeros(1))
        assert flow.cycling == ("Load.mill",)
        assert flow.values[-1] == pytest.approx(within if v_max_pu < 1.1 else beyond, abs=2e-5)
        assert not plant.flow(0 * dp_kw, np.zeros(1)).cycling
        assert float(*feeder.engine.properties("Load.mill", "Vmaxpu")) == 1.05


def test_a_collapse_still_has_no_solution(write_script):
    stiff = "New Load.big bus1=end kV=11 kW=3000 pf=1 Vminpu=0.05 Vlowpu=0.01"
    script = FEEDER.format(load=f"{LEADING}\n{stiff}", kw=100)
    with Feeder.open(write_script(script)).hold(Options(mode="q")) as plant:
        dp_kw = -9000.0 * (np.array(plant.point.resources.names) == "Load.big")
        with pytest.raises(ConvergenceError):
            plant.flow(dp_kw, np.zeros(1))


@pytest.mark.parametrize("engine", ["opendssdirect", "py-dss-interface"])
def test_an_operating_point_that_cycles_names_the_load(write_script, engine):
    kw = next(kw for kw in range(1000, 2000, 50) if plain_pu(LEADING, kw) is None)
    feeder = Feeder.open(write_script(FEEDER.format(load=LEADING, kw=kw)), engine)
    with pytest.raises(ConvergenceError, match="Vmaxpu of Load"), feeder.hold(Options()):
        pass
