"""Unbalance, judged by the sequence voltages that plain OpenDSS reports."""

from itertools import permutations

import numpy as np
import opendssdirect
import pytest

from dss_flexbound import Options, solve, verify
from dss_flexbound.cosim.roles.promise import count_violations
from dss_flexbound.opendss.circuit.feeder import Feeder

FEEDER = """
    New Circuit.uneven basekV=4.16 bus1=source
    New Line.l bus1=source bus2=end R1=0.3 X1=0.6 R0=0.3 X0=0.6 C1=0 C0=0
    New Load.a bus1=end.1 phases=1 kV=2.4 kW=220 kvar=0
    New Load.b bus1=end.2 phases=1 kV=2.4 kW=200 kvar=0
    New Load.c bus1=end.3 phases=1 kV=2.4 kW=190 kvar=0
    {}
    Set VoltageBases=[4.16 0.48 0.208]
    CalcVoltageBases
"""
WIDE = {"v_min_pu": 0.8, "v_max_pu": 1.2, "load_flex": 0.5}
DELTA = """New Transformer.t buses=[end x{}] conns=[delta delta] kVs=[4.16 0.48] kVAs=[500 500]
    New Load.x bus1=x{} conn=delta kV=0.48 kW=0.001"""
BESIDE = {
    "reversed": "New Line.x bus1=end.1.2.3 bus2=x.1.3.2 length=0.001",
    "numbered oddly": """New Line.x bus1=end.1.2.3 bus2=x.7.5.6 length=0.001
        New Load.x bus1=x.7.5.6 kV=4.16 kW=0.001""",
    "delta": DELTA.format("", ""),
    "corner": DELTA.format(".1.2.0", ".1.2.0"),
    "four wires": """New Transformer.t buses=[end x.1.2.3.4] conns=[delta wye] kVs=[4.16 0.48]
        New Reactor.earth phases=1 bus1=x.4 R=5 X=0
        New Load.x bus1=x.1.2.3.4 kV=0.48 kW=0.001""",
    "high leg": """New Transformer.t phases=1 windings=3 buses=[end.1.2 x.1.0 x.0.2]
        ~ kVs=[4.16 .12 .12]
        New Transformer.u phases=1 buses=[end.2.3 x.2.3] kVs=[4.16 .24]
        New Load.x bus1=x conn=delta kV=0.24 kW=0.001""",
}
SPLIT = """New Transformer.t phases=1 windings=3 buses=[end.1 x.1.3 x.3.2] kVs=[2.4 0.12 0.12]
    New Reactor.earth phases=1 bus1=x.3 R=5 X=0
    New Load.x bus1=x.1.3 phases=1 kV=0.12 kW=1
    New Line.two phases=2 bus1=end.1.2 bus2=two.1.2"""


def in_opendss(script, dp_kw=(0, 0, 0)):
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss(f'Redirect "{script}"\nSet Tolerance=1e-9')
    for name, kw, change in zip("abc", (220, 200, 190), dp_kw, strict=True):
        dss(f"Edit Load.{name} kW={kw - change} kvar=0")
    dss("Solve")
    dss.Circuit.SetActiveBus("end")
    _, positive, negative = dss.Bus.SeqVoltages()
    return negative / positive


def worst_corner(script, total_kw):
    ratios = []
    for order in permutations(range(3)):
        left, dp_kw = abs(total_kw), np.zeros(3)
        for load in order:
            dp_kw[load] = min(left, (110, 100, 95)[load])
            left -= dp_kw[load]
            ratios.append(in_opendss(script, np.sign(total_kw) * dp_kw))
    return max(ratios)


@pytest.mark.parametrize("case", BESIDE)
def test_a_bus_without_load_has_the_unbalance_of_its_supply(write_script, case):
    script = write_script(FEEDER.format(BESIDE[case]))
    with Feeder.open(script).hold(Options(max_unbalance=0.02)) as plant:
        group = plant.point.monitored.groups[-1]
        found = dict(zip(group.names, group.measure(plant.point.network.volts), strict=True))
    assert found == pytest.approx(dict.fromkeys(["end", "x"], in_opendss(script)), abs=1e-5)


def test_only_watched_three_phase_buses_count(write_script):
    feeder = Feeder.open(write_script(FEEDER.format(SPLIT)))
    with feeder.hold(Options(max_unbalance=0.02)) as plant:
        assert plant.point.monitored.groups[-1].names == ("end",)
    with feeder.hold(Options(max_unbalance=0.02, ignore=("end",))) as plant:
        assert any("no watched bus has three phases" in note for note in plant.point.notes)


def test_the_range_ends_at_the_limit_and_verify_fails_a_wider_one(write_script):
    script = write_script(FEEDER.format(""))
    result = solve(script, max_unbalance=0.004, **WIDE)
    assert (result.status, {each.limit for each in result.binding}) == ("secure", {"unbalance"})
    for total_kw in (result.dp_plus_kw, result.dp_minus_kw):
        assert worst_corner(script, total_kw) == pytest.approx(0.004, abs=5e-5)
    assert verify(script, result).passed
    wider = result.model_copy(update={"dp_minus_kw": 1.1 * result.dp_minus_kw})
    verdict = verify(script, wider)
    assert (verdict.passed, verdict.violations, verdict.findings[0].name) == (False, 1, "end")
    expected = worst_corner(script, wider.dp_minus_kw)
    assert verdict.findings[0].worst == pytest.approx(expected, abs=1e-6)


def test_a_bus_beyond_the_limit_gets_no_worse(write_script):
    script = write_script(FEEDER.format(""))
    result = solve(script, max_unbalance=0.0005, **WIDE)
    assert result.status == "degraded"
    assert any("Already beyond the unbalance limit" in note for note in result.notes)
    assert worst_corner(script, result.dp_minus_kw) < in_opendss(script) + 1e-4
    assert solve(script, max_unbalance=0.0005, strict=True, **WIDE).status == "infeasible"


def test_a_run_counts_unbalance_apart_from_voltages_and_currents(write_script):
    script, dp_kw = write_script(FEEDER.format("")), np.array([-110.0, 0, 0])
    with Feeder.open(script).hold(Options(max_unbalance=0.004, thermal=True, **WIDE)) as plant:
        cells = count_violations(plant.point, (), plant.flow(dp_kw, None))
    assert (cells["violations"], cells["overloads"], cells["unbalance_violations"]) == (0, 0, 1)
    assert cells["max_unbalance"] == pytest.approx(in_opendss(script, dp_kw), abs=2e-6)
