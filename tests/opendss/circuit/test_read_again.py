"""After any edit, a live circuit that was read before is read as a new reader would read it."""

from dataclasses import fields

import numpy as np
import pytest
from opendss.circuits import engine, script, send

from dss_flexbound import Options
from dss_flexbound.opendss.circuit.feeder import Feeder

MODEL = """
new transformer.r buses=[b c] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
new regcontrol.r transformer=r winding=2 vreg=121 band=2 ptratio=60
new transformer.t buses=[c d] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500] xhl=4
new line.spur bus1=a bus2=e length=0.1
new line.tie bus1=e bus2=c length=5 enabled=no
new capacitor.c bus1=b kv=12.47 kvar=300
new load.big bus1=c kv=12.47 kw=900 kvar=300
new load.bare bus1=a kw=50
new load.low bus1=d kv=0.48 kw=90 model=4
new load.zip bus1=e.1 phases=1 kv=7.2 kw=40 model=8 zipv=[0.2 0.3 0.5 0.2 0.3 0.5 0.5]
new pvsystem.sun bus1=b kv=12.47 kva=700 pmpp=600 %pmpp=80
new storage.s bus1=b kv=12.47 kwrated=100 kva=100 kwhrated=900
new generator.g bus1=a kv=12.47 kw=100 kva=150
set tolerance=1e-9
"""
OPTIONS = Options(mode="q", thermal=True, generators=("*",))
SAME_STRUCTURE = [
    "set loadmult=1.4",
    "load.big.kw=1500",
    "edit pvsystem.sun irradiance=0.6 pmpp=500 kva=650 %pmpp=50 kvarmax=100",
    "vsource.source.pu=1.02",
    "edit regcontrol.r vreg=124 band=3",
    "edit transformer.r wdg=2 maxtap=1.05 numtaps=24",
    "set controlmode=off\nedit transformer.r wdg=2 tap=1.05",
]
OTHER_STRUCTURE = [
    "edit transformer.t wdg=2 tap=1.025",
    "edit transformer.t conns=[delta delta]",
    "edit transformer.t kvs=[12.47 0.24]\nload.low.kv=0.24",
    "edit transformer.r kvas=[5000 5000]",
    "transformer.t.normhkva=300",
    "line.feed.normamps=100",
    "line.feed.r1=0.5",
    "open line.spur 1",
    "open load.big 1",
    "enable line.tie",
    "disable load.low",
    "disable regcontrol.r",
    "capacitor.c.states=[0]",
    "new load.more bus1=b kv=12.47 kw=10",
    "new line.on bus1=e bus2=f\nnew load.far bus1=f kw=10\ncalcvoltagebases",
    "load.big.model=2",
    "load.big.vminpu=0.8",
    "load.big.vlowpu=0.6",
    "load.big.conn=delta",
    "load.big.bus1=b",
    "load.big.kv=13.2",
    "load.bare.kv=12.47",
    "load.low.cvrwatts=0.5",
    "load.zip.zipv=[0.5 0.3 0.2 0.2 0.3 0.5 0.5]",
    "load.zip.bus1=e.2",
    "pvsystem.sun.limitcurrent=yes",
    "pvsystem.sun.balanced=yes",
    "storage.s.%cutin=10",
    "generator.g.model=4",
    "setkvbase bus=d kvll=0.46",
    "vsource.source.pu=0.8",
]


def read(feeder):
    with feeder.hold(OPTIONS) as plant:
        return plant.point


def assert_same(point, fresh):
    assert point.notes == fresh.notes
    assert point.controls == fresh.controls
    assert point.monitored.names == fresh.monitored.names
    assert point.resources.names == fresh.resources.names
    assert point.network.bus_names == fresh.network.bus_names
    pairs = [(point.network.branches, fresh.network.branches)]
    pairs += [(point.resources, fresh.resources), (point.inverters, fresh.inverters)]
    for ours, theirs in pairs:
        for name in (each.name for each in fields(ours)):
            if isinstance(values := getattr(ours, name), np.ndarray):
                np.testing.assert_allclose(values, getattr(theirs, name), 1e-6, 1e-6, err_msg=name)
    for ours, theirs in zip(point.monitored.groups, fresh.monitored.groups, strict=True):
        np.testing.assert_allclose(ours.matrix.toarray(), theirs.matrix.toarray(), 1e-9, 1e-12)
        np.testing.assert_allclose([ours.lower, ours.upper], [theirs.lower, theirs.upper], 1e-6)
    np.testing.assert_allclose(point.monitored.present, fresh.monitored.present, atol=1e-6)


@pytest.mark.parametrize("edit", SAME_STRUCTURE + OTHER_STRUCTURE)
def test_an_edit_between_holds_is_seen(edit):
    dss = engine(MODEL)
    send(dss, "solve")
    feeder = Feeder.open(dss)
    before = read(feeder)
    send(dss, f"{edit}\nsolve")
    after = read(feeder)
    assert_same(after, read(Feeder.open(dss)))
    assert (after.network.bus is before.network.bus) == (edit in SAME_STRUCTURE)


def test_setters_are_seen_without_a_solve():
    dss = engine(MODEL)
    feeder = Feeder.open(dss)
    read(feeder)
    dss.Loads.Name("big")
    dss.Loads.Model(5)
    dss.Lines.Name("feed")
    dss.Lines.NormAmps(50)
    assert_same(read(feeder), read(Feeder.open(dss)))


def test_a_circuit_built_anew_under_other_names_is_seen():
    dss = engine(MODEL)
    feeder = Feeder.open(dss)
    read(feeder)
    send(dss, "clear\n" + script(MODEL.replace("load.big", "load.large")) + "solve")
    point = read(feeder)
    assert "Load.large" in point.resources.names
    assert_same(point, read(Feeder.open(dss)))
