"""`inspect` names the kinds of device that can move up, and speaks of PV only where there is PV."""

import pytest

from dss_flexbound import inspect

FEEDER = """
new circuit.c basekv=12.47
new line.l bus1=sourcebus bus2=b length=1 units=km
new load.l bus1=b kv=12.47 kw=100
new generator.g bus1=b kv=12.47 kw=100 kva=300 pf=1
{pv}
set voltagebases=[12.47]
calcvoltagebases
"""
PV = "new pvsystem.p bus1=b kv=12.47 pmpp=50 kva=60 irradiance=1"


@pytest.mark.parametrize(
    ("pv", "row", "movers"),
    [
        ("", "", None),
        ("", "200", None),
        (PV, "", "loads"),
        (PV, "200", "generators and loads"),
    ],
)
def test_who_can_move_up(tmp_path, pv, row, movers):
    (script := tmp_path / "feeder.dss").write_text(FEEDER.format(pv=pv))
    rows = [{"name": "Load.l"}, {"name": "Generator.g", "p_max_kw": row or 100}]
    found = inspect(script, resources=rows + [{"name": "PVSystem.p"}] * bool(pv))
    said = f"No PV that takes part is curtailed, so only {movers} can move up."
    assert [line for line in found.limited_by if "curtailed" in line] == [said] * bool(movers)
