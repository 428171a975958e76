import dss_flexbound
from dss_flexbound.bilevel.lower.working_set import Unsolvable
from dss_flexbound.bilevel.upper.multistart import Multistart

# 52 kW flow back through 3.3 kVA. The search's volt-var setpoints leave no power flow solution.
COLLAPSING = """
    New Circuit.c basekV=12.47 pu=1.03
    New Transformer.t phases=1 buses=[sourcebus.1 shed.1] kVs=[7.2 0.277] kVAs=[3.3 3.3]
    ~ %Rs=[0.5 0.5] XHL=5
    New Load.shed phases=1 bus1=shed.1 kV=0.277 kW=4 kvar=2 VMinpu=0.6 VMaxpu=1.4
    New PVSystem.shed phases=1 bus1=shed.1 kV=0.277 Pmpp=65 kVA=71.5 %Pmpp=80
    ~ VMinpu=0.7 VMaxpu=1.3 %CutIn=0 %CutOut=0
    Set VoltageBases=[12.47 0.48]
    CalcVoltageBases
"""


def test_a_search_beside_a_voltage_collapse_finds_a_range_that_holds(write_script):
    script = write_script(COLLAPSING)
    result = dss_flexbound.solve(script, mode="voltvar")
    assert result.status == "degraded"
    assert result.width_kw > 0
    assert dss_flexbound.verify(script, result).passed


def test_a_search_that_meets_a_voltage_collapse_falls_back_on_the_present_setpoints(
    write_script, monkeypatch
):
    def collapse(*_):  # Whether the real search ends in one hangs on rounding.
        raise Unsolvable

    monkeypatch.setattr(Multistart, "search", collapse)
    script = write_script(COLLAPSING)
    result = dss_flexbound.solve(script, mode="voltvar")
    assert result.status == "degraded"
    assert [each.setpoint for each in result.resources if each.setpoint is not None] == [0]
    assert dss_flexbound.verify(script, result).passed
