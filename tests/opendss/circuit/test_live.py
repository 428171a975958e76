"""A user's own circuit, in the middle of their time series, comes back as it was."""

from pathlib import Path

import numpy as np
import pytest
from opendss.circuits import script, send, total_kva, voltages_pu

import dss_flexbound

MODEL = """
new loadshape.day npts=6 interval=1 mult=[0.3 0.5 1 0.9 0.4 1]
new loadshape.sun npts=6 interval=1 mult=[0.9 1 0.4 0.7 1 0.2]
new loadshape.kw npts=6 interval=1 mult=[120 40 300 90 10 200] useactual=yes
new transformer.r buses=[b c] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
new regcontrol.r transformer=r winding=2 vreg=121 band=1.5 ptratio=60 delay={delay}
new capacitor.c bus1=b kv=12.47 kvar=600
new capcontrol.c capacitor=c element=line.tail terminal=2 type=voltage on=117 off=121 ptratio=60
~ delay={delay} delayoff={delay}
new load.big bus1=c kv=12.47 kw=2500 kvar=700 daily=day
new load.xf bus1=a kv=12.47 xfkva=400 pf=0.9 daily=day
new load.billed bus1=a kv=12.47 kwh=30000 pf=0.95 daily=day
new load.metered bus1=b kv=12.47 pf=0.9 daily=kw
new pvsystem.smart bus1=b kv=12.47 kva=1500 pmpp=1200 %pmpp=80 daily=sun
new pvsystem.plain bus1=a kv=12.47 kva=700 pmpp=600 pf=0.95 daily=sun
new storage.s bus1=b kv=12.47 kwrated=100 kva=100 kwhrated=900 kw=100
new xycurve.vv npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[1 1 -1 -1]
new invcontrol.vv derlist=[pvsystem.smart] mode=voltvar vvc_curve1=vv deltaq_factor=0.3
"""
DEVICES = [
    *("load.big", "load.xf", "load.billed", "load.metered"),
    *("pvsystem.smart", "pvsystem.plain", "storage.s", "capacitor.c"),
]
QUESTIONS = [
    *(f"get {name}" for name in ("hour", "sec", "stepsize", "number", "mode", "controlmode")),
    *(f"get {name}" for name in ("tolerance", "maxiterations", "maxcontroliter", "datapath")),
    *("? transformer.r.taps", "? regcontrol.r.enabled"),
]


def state(dss):
    def ask(text):
        return (
            dss.Text.Command(text) or dss.Text.Result() if hasattr(dss, "Text") else dss.text(text)
        )

    kva = np.array([total_kva(dss, name) for name in DEVICES])
    return (
        [*map(ask, QUESTIONS), Path.cwd()],
        kva,
        voltages_pu(dss),
        float(ask("? storage.s.kwhstored")),
    )


def assert_same(one, other):
    assert one[0] == other[0]
    assert one[1] == pytest.approx(other[1], abs=1e-4)
    assert one[2] == pytest.approx(other[2], abs=1e-8)
    assert one[3] == pytest.approx(other[3], abs=1e-6)


@pytest.mark.parametrize(
    ("mode", "clock", "delay"),
    [("q", "static", 15), ("pf", "static", 15), ("voltvar", "static", 15), ("q", "time", 5000)],
)
def test_a_time_series_goes_on_as_if_we_had_not_been_there(engine, engine_name, mode, clock, delay):
    def run(visit):
        dss = engine(MODEL.format(delay=delay))
        send(dss, f"set mode=daily stepsize=1h number=1 controlmode={clock}")
        send(dss, "set tolerance=1e-10 maxiterations=90 maxcontroliter=150")
        for hour in range(1, 7):
            if hour == 5:  # These tell only on loads that still follow their definitions.
                send(dss, "edit load.xf pf=0.8\nedit load.billed pf=0.8")
            send(dss, "solve")
            before = state(dss)
            if visit and hour in (2, 3, 4):
                result = dss_flexbound.solve(dss, mode=mode)
                assert result.dp_plus_kw > result.dp_minus_kw
                assert result.options.engine == engine_name
                assert_same(state(dss), before)
            yield before

    twin = list(run(visit=False))
    assert len({texts[QUESTIONS.index("? transformer.r.taps")] for texts, *_ in twin}) > 1
    for ours, theirs in zip(run(visit=True), twin, strict=True):
        assert_same(ours, theirs)


def test_taps_that_move_for_an_unsolved_edit_are_put_back(engine):
    dss = engine(MODEL.format(delay=15).replace("new invcontrol", "! "))
    send(dss, "set tolerance=1e-10 maxiterations=90 maxcontroliter=150\nsolve")
    before = state(dss)
    send(dss, "set loadmult=0.1")
    dss_flexbound.solve(dss)
    assert state(dss)[0] == before[0]
    send(dss, "solve")
    assert state(dss)[0] != before[0]


def test_the_engines_agree_and_pass_each_others_check(write_script):
    pytest.importorskip("py_dss_interface")
    path = write_script(script(MODEL.format(delay=15) + "set maxcontroliter=150", pu=1.03))
    names = ("opendssdirect", "py-dss-interface")
    ours, epri = (dss_flexbound.solve(path, mode="q", engine=name) for name in names)
    assert "py-dss-interface" in epri.versions
    assert (epri.dp_minus_kw, epri.dp_plus_kw) == pytest.approx(
        (ours.dp_minus_kw, ours.dp_plus_kw), rel=0.01
    )
    assert dss_flexbound.verify(path, ours, engine=names[1]).passed
    assert dss_flexbound.verify(path, epri, engine=names[0]).passed
