from contextlib import ExitStack

import pytest

from dss_flexbound import Options
from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.bilevel.problem import Problem
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.powerflow.model import AcModel

# Two separate lines from a stiff source at 10 kV. Behind R and X, v ≈ 1 + (R·p + X·q)/100,000.
TWO_LINES = """
    New Circuit.two basekV=10 pu=1 bus1=source R1=0 X1=1e-6 R0=0 X0=1e-6
    New Line.near bus1=source bus2=near R1=2 R0=2 X1=0 X0=0 C1=0 C0=0 length=1
    New Line.far bus1=source bus2=far R1=10 R0=10 X1=10 X0=10 C1=0 C0=0 length=1
    New Load.near bus1=near kV=10 kW=1000 kvar=0 Vminpu=0.5 Vmaxpu=1.5
    New Load.far bus1=far kV=10 kW=1000 kvar=0 Vminpu=0.5 Vmaxpu=1.5
    New PVSystem.near bus1=near kV=10 Pmpp=2000 kVA=2000 %Pmpp=50
    New PVSystem.far bus1=far kV=10 Pmpp=2000 kVA=2010 %Pmpp=50
    Set VoltageBases=[10]
    CalcVoltageBases
"""


@pytest.fixture
def two_lines(write_script):
    """Makes the working set of that feeder, in `q` mode and with only its PV free to move."""
    with ExitStack() as stack:

        def working_set(**options):
            rules = Options(mode="q", load_flex=0, **options)
            point = stack.enter_context(Feeder.open(write_script(TWO_LINES)).hold(rules)).point
            return WorkingSet(Problem(point), AcModel(point))

        yield working_set
