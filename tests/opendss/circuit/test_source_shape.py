"""In a time series, OpenDSS takes a source's voltage from its shape, and ignores `pu`."""

import pytest

import dss_flexbound
from dss_flexbound import Options
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.circuit.source import SourceError

MODEL = """
new circuit.c basekv=15 pu={pu} bus1=grid
new loadshape.level npts=2 interval=12 mult=[1.025 0.99]
new loadshape.flat npts=2 interval=12 mult=[1 1]
edit vsource.source angle=0 {shape}
new line.l bus1=grid bus2=end r1=9 x1=6 r0=9 x0=6 c1=0 c0=0
new load.l bus1=end kv=15 kw=200 pf=1 vminpu=0.8 vmaxpu=1.2 {mode}=flat
new pvsystem.pv bus1=end kv=15 pmpp=3000 kva=3000 %pmpp=5
set voltagebases=[15]
calcvoltagebases
set mode={mode}
"""


@pytest.mark.parametrize("mode", ["daily", "yearly"])
def test_an_error_moves_it_and_then_it_follows_its_shape_again(write_script, engine_name, mode):
    script = write_script(MODEL.format(pu=1, shape="daily=level", mode=mode))
    feeder = Feeder.open(script, engine_name)
    feeder.step_to(12 * 3600, 3600)
    with feeder.hold(Options()):
        sources = SourceError(feeder.engine)
        for error in (0.02, -0.01, 0.0):
            sources.move(error)
            feeder.engine.solve(controls=False)
            assert feeder.source.voltage_pu() == pytest.approx(1.025 * (1 + error))
    feeder.step_to(24 * 3600, 3600)
    with feeder.hold(Options()):
        assert feeder.source.voltage_pu() == pytest.approx(0.99)


def test_a_voltage_from_outside_replaces_the_shape(write_script, engine_name):
    script = write_script(MODEL.format(pu=1, shape="daily=level", mode="daily"))
    feeder = Feeder.open(script, engine_name)
    feeder.step_to(12 * 3600, 3600)
    feeder.set_source_voltage(1.01)
    with feeder.hold(Options()):
        assert feeder.source.voltage_pu() == pytest.approx(1.01)


def test_its_uncertainty_costs_as_much_range_as_without_a_shape(write_script, engine_name):
    options = {"hour": 12, "source_uncertainty": 0.015, "setpoints": "unity"}
    shaped, plain = (
        write_script(MODEL.format(pu=pu, shape=shape, mode="daily"), f"{pu}.dss")
        for pu, shape in ((1, "daily=level"), (1.025, ""))
    )
    result, expected = (
        dss_flexbound.solve(each, engine=engine_name, **options) for each in (shaped, plain)
    )
    assert result.dp_plus_kw == pytest.approx(expected.dp_plus_kw, rel=1e-3)
    assert dss_flexbound.verify(shaped, result).passed
    wider = result.model_copy(update={"dp_plus_kw": 1.2 * result.dp_plus_kw})
    assert not dss_flexbound.verify(shaped, wider).passed
