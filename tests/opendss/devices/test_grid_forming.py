import pytest
from opendss.circuits import script, solved_pu

from dss_flexbound import solve

BODY = """
new load.shop bus1=b kv=12.47 kw=500 pf=1
new pvsystem.field bus1=b kv=12.47 pmpp=9000 kva=9000 %pmpp=10
new {former} bus1=a kv=12.47 kva=800 controlmode=GFM
"""


@pytest.mark.parametrize(
    "former",
    ["Storage.former kwrated=700 kwhrated=3000 state=discharging", "PVSystem.former pmpp=700"],
)
def test_it_is_no_resource_and_the_range_allows_for_it(write_script, engine, engine_name, former):
    body = BODY.format(former=former)
    path = write_script(script(body))
    result = solve(path, setpoints="unity", load_flex=0, v_max_pu=1.03, engine=engine_name)
    assert [each.name for each in result.resources] == ["PVSystem.field", "Load.shop"]
    assert any("grid-forming" in each and former.split()[0] in each for each in result.notes)
    raised = engine(f"{body}edit pvsystem.field %pmpp={10 + result.dp_plus_kw / 90}")
    assert solved_pu(raised, ["b.1"]) == pytest.approx([1.03], abs=1e-4)
