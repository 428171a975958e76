"""Generators that start from rest or hold their voltage, against plain OpenDSS."""

import numpy as np
import pytest
from opendss.circuits import engine, script, send, solved_pu, total_kva

from dss_flexbound import InputError, export_setpoints, solve

IDLE = """
new loadshape.day npts=2 interval=12 mult=[0.8 0.8] qmult=[0.4 0.4]
new load.l bus1=b kv=12.47 kw=300 pf=1
new generator.g bus1=b kv=12.47 pf=0.8 kw=0 kva=5000 daily=day
"""


@pytest.mark.parametrize("setpoints", ["model", "optimal"])
def test_one_that_starts_takes_up_its_power_factor(write_script, tmp_path, engine_name, setpoints):
    clock = "set mode=daily number=1\nsolve"
    path, table = write_script(script(IDLE) + clock), tmp_path / "table.csv"
    table.write_text("name,p_max_kw\nGenerator.g,4000\n")
    result = solve(path, resources=table, setpoints=setpoints, v_max_pu=1.015, engine=engine_name)
    send(dss := engine(IDLE), clock)
    if setpoints == "optimal":
        export_setpoints(path, result, tmp_path / "out.dss")
        send(dss, f'redirect "{tmp_path / "out.dss"}"')
    send(dss, f"edit generator.g kw={result.dp_plus_kw / 0.8}")
    assert solved_pu(dss, ["b.1"]) == pytest.approx([1.015], abs=1e-4)
    kw, kvar = total_kva(dss, "Generator.g")
    assert kvar / kw == pytest.approx(result.resources[0].setpoint, abs=1e-4)
    assert abs(kvar / kw) > 0.1


@pytest.mark.parametrize("kind", ["Generator.n kw=90 pf=1", "Storage.n kwrated=90 kwhrated=900"])
@pytest.mark.parametrize("wiring", ["bus1=b.2 kv=7.2", "bus1=b.2.3 kv=12.47 conn=delta"])
def test_kv_before_phases_is_refused(write_script, engine_name, kind, wiring):
    """A multiplier of 3 gives a generator the same admittance, and is no fault."""
    options = {"generators": ["n"] * ("Gen" in kind), "engine": engine_name}
    with pytest.raises(InputError, match=f"{kind.split()[0]}.*`kV` after `phases`"):
        solve(write_script(script(f"new {kind} {wiring} phases=1")), **options)
    result = solve(write_script(script(f"new {kind} phases=1 {wiring}\nset genmult=3")), **options)
    assert result.resources[0].p_max_kw == pytest.approx(270 if "Gen" in kind else 90)


def test_one_that_holds_its_voltage_leaves_a_range(write_script, engine_name):
    body = """new load.l bus1=b kv=12.47 kw=400 pf=1
        new generator.g bus1=a kv=12.47 kw=100 model=3 vpu=1.035 maxkvar=6000 minkvar=-6000
        new pvsystem.i bus1=b kv=12.47 pmpp=8000 kva=8000 %pmpp=30"""
    path = write_script(script(body))
    result = solve(path, setpoints="unity", load_flex=0, engine=engine_name)
    assert result.status == "secure"
    assert (result.dp_plus_kw > 150, result.dp_minus_kw) == (True, pytest.approx(-2400))
    for dp_kw in np.linspace(result.dp_minus_kw, result.dp_plus_kw, 5):
        held_pu, end_pu = solved_pu(engine(f"{body} %pmpp={30 + dp_kw / 80}"), ["a.1", "b.1"])
        assert held_pu == pytest.approx(1.035, abs=1e-5)
        assert 0.95 < end_pu < 1.05
