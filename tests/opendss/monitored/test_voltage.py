import numpy as np
import pytest
from opendss.circuits import engine

from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.feeder import Feeder

PRIMARY = {f"{bus}.{node}" for bus in "ab" for node in (1, 2, 3)}
STEP_DOWN = """
new transformer.t buses=[b c] conns=[delta {}] kvs=[12.47 4.16] kvas=[900 900] xhl=3
new line.spur bus1=c.1.2 bus2=d.1.2 phases=2
new load.l bus1=d.1.2 phases=1 conn=delta kv=4.16 kw=200
"""


def watch(feeder):
    with Feeder.open(feeder).hold(Options()) as plant:
        return plant.point.monitored


def test_a_system_without_ground_is_watched_line_to_line():
    dss = engine(STEP_DOWN.format("delta"))
    found = watch(dss)
    assert set(found.names) - PRIMARY == {"c.1.2", "c.1.3", "c.2.3", "d.1.2"}
    dss.Circuit.SetActiveBus("d")
    first, second = np.array(dss.Bus.Voltages()).view(complex)
    assert found.present[found.names.index("d.1.2")] == pytest.approx(abs(first - second) / 4160)


def test_a_grounded_system_is_watched_by_node():
    names = watch(engine(STEP_DOWN.format("wye"))).names
    assert set(names) - PRIMARY == {"c.1", "c.2", "c.3", "d.1", "d.2"}


@pytest.mark.parametrize("grounding", ["", "new reactor.n bus1=b.4 phases=1 r=5 x=0"])
def test_neutrals_and_the_source_are_not_watched(grounding):
    assert set(watch(engine(f"new load.l bus1=b.1.2.3.4 kw=500\n{grounding}")).names) == PRIMARY


def test_only_bus_610_floats_in_ieee123(corpus):
    names = watch(corpus / "cases" / "ieee123_pv.dss").names
    assert [name for name in names if name.count(".") > 1] == ["610.1.2", "610.1.3", "610.2.3"]
