"""Both engines read the same circuit alike."""

import numpy as np
import pytest

from dss_flexbound.opendss.engines.choice import new_engine
from dss_flexbound.opendss.syntax import items

CIRCUIT = """new circuit.c basekv=12.47 bus1=a
new line.l bus1=a bus2=b
new autotrans.t phases=3 windings=2 buses=[b c] conns=[s w] kvs=[12.47 7.2] kvas=[900 900] xhx=5
new autotrans.u phases=1 windings=2 buses=[b.2 d.3] conns=[s w] kvs=[7.2 4] kvas=[900 900] xhx=5
new transformer.r buses=[b r] kvs=[12.47 12.47]
new capacitor.k bus1=b kv=12.47 kvar=50
new reactor.x bus1=b kv=12.47 kvar=50
new load.l bus1=c kv=7.2 kw=80 pf=0.9
new generator.g bus1=b kv=12.47 kw=100 pf=0.9 kva=300
new pvsystem.p bus1=b kv=12.47 kva=100 pmpp=100
new expcontrol.e pvsystemlist=[p]
set controlmode=off
solve"""
KINDS = "Vsource Line AutoTrans Transformer Capacitor Reactor Load Generator PVSystem"


def test_both_engines_report_the_same_wiring_powers_and_lists():
    pytest.importorskip("py_dss_interface")
    one, other = engines = [new_engine(name) for name in ("opendssdirect", "py-dss-interface")]
    for engine in engines:
        engine.commands(CIRCUIT.splitlines())
        engine.write("Generator", np.array([1]), kW=[50.0], kvar=[-20.0])
        assert engine.read("Generator", [1], "PF") == pytest.approx([-50 / np.hypot(50, 20)])
        assert items(*engine.properties("ExpControl.e", "derlist")) == ["PVSystem.p"]
    assert one.node_names() == other.node_names()
    assert one.solve(controls=False) == pytest.approx(other.solve(controls=False), rel=1e-4)
    for kind in KINDS.split():
        assert one.elements(kind) == other.elements(kind) != {}
        for name in one.elements(kind):
            assert one.terminal(name) == other.terminal(name)
            assert one.amps(name) == pytest.approx(other.amps(name), rel=1e-2, abs=1e-2)
            assert one.wiring(name).nodes.tolist() == other.wiring(name).nodes.tolist()
