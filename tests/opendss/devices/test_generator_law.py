"""Generators that start from rest or hold their voltage, against plain OpenDSS."""

import pytest
from opendss.circuits import engine, script, send, solved_pu, total_kva

from dss_flexbound import export_setpoints, solve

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
