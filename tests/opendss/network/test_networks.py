"""One small model of each kind of network: sensitivities by finite differences, range by verify."""

import pytest
from sensitivities import assert_model_follows_opendss

import dss_flexbound
from dss_flexbound import Options
from dss_flexbound.opendss.circuit.feeder import Feeder

SOURCE = "new circuit.kind basekv=12.47 pu=1.02 mvasc3=200 mvasc1=180\n"
LINE = "r1=1.5 x1=1.8 r0=3 x0=5 c1=9 c0=4 length=1"
TRUNK = f"""{SOURCE}
    new line.a bus1=sourcebus bus2=a {LINE}
    new line.b bus1=a bus2=b {LINE}
    new load.one bus1=a.1 phases=1 kv=7.2 kw=150 kvar=50
    new pvsystem.three bus1=b kv=12.47 kva=6200 pmpp=6000 %pmpp=15
"""
LOADS = "new load.b bus1=b kv=12.47 kw=900 kvar=300\n"
LOW = "r1=0.03 x1=0.02 r0=0.06 x0=0.05 c1=0 c0=0 length=1"
SHAPE = "npts=3 interval=8"

NETWORKS = {
    "delta": f"""{SOURCE}
        new transformer.t buses=[sourcebus a] conns=[wye delta] kvs=[12.47 4.8] kvas=[3000 3000]
        new line.b bus1=a bus2=b r1=0.7 x1=0.6 r0=1.2 x0=2 c1=9 c0=4 length=1
        new load.three bus1=b conn=delta kv=4.8 kw=400 kvar=120
        new load.across bus1=b.1.2 phases=1 conn=delta kv=4.8 kw=120 kvar=30
        new pvsystem.across bus1=b.2.3 phases=1 conn=delta kv=4.8 kva=1550 pmpp=1500 %pmpp=20
    """,
    "open delta": f"""{SOURCE}
        new transformer.ab phases=1 buses=[sourcebus.1 a.1.2] kvs=[7.2 0.48] kvas=[150 150] xhl=2
        new transformer.bc phases=1 buses=[sourcebus.2 a.2.3] kvs=[7.2 0.48] kvas=[150 150] xhl=2
        new line.b bus1=a bus2=b {LOW}
        new load.three bus1=b conn=delta kv=0.48 kw=40 kvar=15
        new pvsystem.three bus1=b conn=delta kv=0.48 kva=310 pmpp=300 %pmpp=15
    """,
    "split phase": f"""{SOURCE}
        new transformer.t phases=1 windings=3 buses=[sourcebus.2 a.1.0 a.0.2] kvs=[7.2 0.12 0.12]
        ~ kvas=[25 25 25] %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4
        new line.b phases=2 bus1=a.1.2 bus2=b.1.2 rmatrix=[0.06|0.02 0.06] xmatrix=[0.03|0.01 0.03]
        new load.leg bus1=b.1 phases=1 kv=0.12 kw=2 kvar=0.6
        new load.both bus1=b.1.2 phases=1 kv=0.24 kw=5 kvar=1
        new pvsystem.roof bus1=b.1.2 phases=1 kv=0.24 kva=31 pmpp=30 %pmpp=20
    """,
    "explicit neutral": f"""{SOURCE}
        new transformer.t buses=[sourcebus a.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48]
        ~ kvas=[300 300] xhl=3
        new reactor.earth phases=1 bus1=a.4 r=2 x=0
        new line.b phases=4 bus1=a.1.2.3.4 bus2=b.1.2.3.4 {LOW}
        new load.one bus1=b.1.4 phases=1 kv=0.277 kw=15 kvar=5
        new load.three bus1=b.1.2.3.4 kv=0.48 kw=40 kvar=10
        new pvsystem.one bus1=b.2.4 phases=1 kv=0.277 kva=182 pmpp=180 %pmpp=15
    """,
    "meshed": f"{TRUNK}{LOADS}new line.tie bus1=sourcebus bus2=b r1=15 x1=9 r0=29 x0=24 length=1",
    "two sources": f"""{TRUNK}{LOADS}
        new vsource.other bus1=far basekv=12.47 pu=1.01 mvasc3=100 mvasc1=90
        new line.tie bus1=far bus2=a r1=5 x1=6 r0=9 x0=14 length=1
    """,
    "50 Hz": f"set defaultbasefrequency=50\n{TRUNK}{LOADS}new capacitor.c bus1=b kv=12.47 kvar=200",
    "dead and disabled": f"""{TRUNK}{LOADS}
        new line.off bus1=b bus2=dead {LINE} enabled=no
        new line.open bus1=b bus2=cut {LINE}
        new load.dead bus1=dead kv=12.47 kw=100
        new pvsystem.cut bus1=cut kv=12.47 kva=100 pmpp=90
        new load.off bus1=a kv=12.47 kw=100 enabled=no
        calcvoltagebases
        open line.open 2
    """,
    "load models": TRUNK
    + "".join(
        f"new load.m{model} bus1=b.{1 + model % 3} phases=1 kv=7.2 kw=100 kvar=30 model={model} "
        "zipv=[0.3 0.3 0.4 0.5 0.2 0.3 0.5]\n"
        for model in range(1, 9)
    ),
    "load definitions": f"""{TRUNK}
        new loadshape.day {SHAPE} mult=[0.7 1 0.8]
        new loadshape.actual {SHAPE} mult=[120 200 150] useactual=yes
        new load.allocated bus1=b kv=12.47 xfkva=500 allocationfactor=0.6 pf=0.95 daily=day
        new load.billed bus1=b.2 phases=1 kv=7.2 kwh=20000 pf=0.9
        new load.fixed bus1=b.3 phases=1 kv=7.2 kw=80 status=fixed daily=day
        new load.actual bus1=a kv=12.47 kw=1 pf=0.95 daily=actual
        set loadmult=0.9 mode=daily hour=8
    """,
    "PV curves": f"""{TRUNK}{LOADS}
        new xycurve.eff npts=3 xarray=[0.1 0.5 1] yarray=[0.88 0.95 0.97]
        new xycurve.heat npts=3 xarray=[0 25 75] yarray=[1.1 1 0.8]
        new pvsystem.hot bus1=b.1 phases=1 kv=7.2 kva=400 pmpp=400 %pmpp=40 irradiance=0.9
        ~ temperature=50 effcurve=eff p-tcurve=heat
        new pvsystem.dark bus1=b.2 phases=1 kv=7.2 kva=100 pmpp=100 irradiance=0.05 %cutin=20
    """,
    "own InvControl": f"""{TRUNK}{LOADS}
        new xycurve.vv npts=4 xarray=[0.5 0.96 1.04 1.5] yarray=[0.2 0.2 -0.2 -0.2]
        new invcontrol.own mode=voltvar vvc_curve1=vv
    """,
    "generator and storage": f"""{TRUNK}{LOADS}
        new generator.g bus1=b.3 phases=1 kv=7.2 kw=120 pf=0.98
        new storage.s bus1=b kv=12.47 kwrated=200 kva=200 kwhrated=800 state=discharging
    """,
}
BASES = "set voltagebases=[12.47 4.8 0.48 0.208]\n"


@pytest.fixture(params=enumerate(NETWORKS), ids=NETWORKS)
def network(request, write_script):
    """A script, and one of the modes, which take turns."""
    number, kind = request.param
    text = NETWORKS[kind].replace("calcvoltagebases", BASES + "calcvoltagebases")
    ending = "" if BASES in text else f"\n{BASES}calcvoltagebases\n"
    return write_script(text + ending), ("voltvar", "pf", "q")[number % 3]


def test_sensitivities(network):
    script, mode = network
    with Feeder.open(script).hold(Options(mode=mode)) as plant:
        assert_model_follows_opendss(plant)


def test_the_range_binds_and_passes_verify(network):
    script, mode = network
    result = dss_flexbound.solve(script, mode=mode)
    assert result.passed
    assert 0 < result.dp_plus_kw < result.available_plus_kw
    verdict = dss_flexbound.verify(script, result)
    assert verdict.passed
    assert verdict.findings[0].margin < 2e-4


def test_a_generator_that_holds_its_voltage_is_approximated_and_the_range_is_secure(write_script):
    held = "new generator.held bus1=a kv=12.47 kw=200 model=3 vpu=1.02 maxkvar=150 minkvar=-150\n"
    script = write_script(f"{TRUNK}{LOADS}{held}{BASES}calcvoltagebases")
    result = dss_flexbound.solve(script, mode="q")
    assert result.passed and result.dp_plus_kw > 0
    assert any("Generator.held" in note for note in result.notes)
    assert dss_flexbound.verify(script, result).passed


@pytest.mark.parametrize(
    "master", ["ieee13/IEEE13Nodeckt.dss", "ieee123/Run_IEEE123Bus.DSS", "european_lv/Master.dss"]
)
def test_each_side_of_a_public_feeder_is_whole_or_cannot_be_wider(corpus, master):
    script = corpus / "feeders" / master
    result = dss_flexbound.solve(script)
    assert result.passed
    for side in ("plus", "minus"):
        found, whole = getattr(result, f"dp_{side}_kw"), getattr(result, f"available_{side}_kw")
        if found != pytest.approx(whole):
            # A stiff node that is already out of limits takes many kW to get 0.0001 pu worse.
            wider = result.model_copy(update={f"dp_{side}_kw": (found + whole) / 2})
            assert not dss_flexbound.verify(script, wider).passed
