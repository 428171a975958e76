import opendssdirect
import pytest
from opendss import circuits

import dss_flexbound
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.settings.options import Options
from dss_flexbound.cosim.study import FeederSpec
from dss_flexbound.opendss.circuit.feeder import Feeder

BODY = """
new loadshape.sun npts=4 interval=6 mult=[0.3 0.8 0.4 0]
new loadshape.use npts=8 interval=6 mult=[1 0.5 0.9 0.7 0.1 0.2 0.3 0.4]
new loadshape.fine npts=4 interval=0.25 mult=[0.1 0.2 0.3 0.4]
new load.home bus1=a kv=12.47 kw=400 {}
new pvsystem.roof bus1=b kv=12.47 pmpp=500 kva=600 irradiance=1 {}
"""
DAY = "set mode=daily stepsize=6h number=4\nsolve\n"


@pytest.fixture
def model(tmp_path):
    def write(load="daily=use", pv="daily=sun", after=DAY):
        (path := tmp_path / "model.dss").write_text(circuits.script(BODY.format(load, pv)) + after)
        return path

    return write


def powers(found):
    return pytest.approx([each.p_kw for each in found.resources], abs=1e-6)


@pytest.mark.parametrize(
    ("load", "after", "hour", "expected_kw", "words"),
    [
        ("daily=use", DAY, None, [0, -280], "hour 24 (00:00) in daily mode"),
        ("daily=use", DAY, 12, [400, -200], "hour 12 (12:00) in daily mode"),
        ("daily=use", "", None, [500, -400], "snapshot mode"),
        ("daily=use", "", 18, [200, -360], "hour 18 (18:00) in daily mode"),
        ("yearly=use", "", 12, [400, -200], "in yearly mode"),
        ("daily=sun yearly=use", DAY, 36, [400, -80], "hour 36 (12:00) in yearly mode"),
        ("daily=sun yearly=use", "set mode=time loadshapeclass=y", 12, [400, -200], "yearly mode"),
        ("daily=fine", "", 12.75, [400, -120], "(12:45)"),
    ],
)
def test_the_hour_picks_the_powers(model, engine_name, load, after, hour, expected_kw, words):
    found = dss_flexbound.inspect(model(load, after=after), hour=hour, engine=engine_name)
    assert expected_kw == powers(found)
    assert any(words in note and "--hour" in note for note in found.notes)


def test_other_commands_keep_the_hour(model, engine_name, tmp_path):
    path, script = model(), tmp_path / "setpoints.dss"
    result = dss_flexbound.solve(path, hour=12, engine=engine_name)
    assert result.options.hour == 12
    assert result.dp_minus_kw == pytest.approx(-440)
    assert dss_flexbound.verify(path, result).passed
    assert powers(dss_flexbound.tradeoff(path, 3, hour=12, engine=engine_name)[0]) == [400, -200]
    dss_flexbound.export_setpoints(path, result, script)
    dss = opendssdirect.NewContext()
    circuits.send(dss, path.read_text() + script.read_text())
    assert circuits.total_kva(dss, "PVSystem.roof")[0] == pytest.approx(-400, abs=0.01)
    assert circuits.total_kva(dss, "Load.home")[0] == pytest.approx(200, abs=0.01)


def test_the_script_of_a_violation_sets_the_hour(model):
    path = model()
    result = dss_flexbound.solve(path, hour=12)
    verdict = dss_flexbound.verify(path, result.model_copy(update={"v_min_pu": 0.9968}))
    dss = opendssdirect.NewContext()
    circuits.send(dss, verdict.script.partition("Show")[0])
    assert dss.Solution.DblHour() == 12
    assert circuits.total_kva(dss, "Load.home")[0] == pytest.approx(240, abs=0.1)


def test_an_hour_that_cannot_be_kept_is_refused(model, engine):
    with pytest.raises(InputError, match=r"--hour.*no element has one"):
        dss_flexbound.inspect(model("", ""), hour=12)
    with pytest.raises(InputError, match="start_s = 43200"):
        FeederSpec.parse({"name": "a", "model": "a.dss", "solver": {"hour": 12}}, "Bad study")
    dss = engine(BODY.format("daily=use", "daily=sun"))
    with pytest.raises(InputError, match="clock of a live circuit"):
        dss_flexbound.inspect(dss, hour=12)
    circuits.send(dss, "set mode=daily stepsize=6h number=2\nsolve")
    assert powers(dss_flexbound.inspect(dss, hour=12)) == [400, -200]


@pytest.mark.parametrize(
    ("hour", "ended"), [(24, None), (30, "LoadShape.sun (24 h)."), (60, "LoadShape.use (48 h).")]
)
def test_shapes_that_start_again_are_named(model, engine_name, hour, ended):
    notes = dss_flexbound.inspect(model(), hour=hour, engine=engine_name).notes
    assert [each.endswith(ended) for each in notes if "again" in each] == [True] * bool(ended)


def test_steps_follow_yearly_shapes_beside_daily_ones(model, engine_name):
    feeder = Feeder.open(model("yearly=use", after=""), engine_name)
    feeder.step_to(12 * 3600, 900)
    with feeder.hold(Options()) as plant:
        assert plant.point.resources.p_kw == pytest.approx([400, -200])


def test_a_temperature_shape_alone_has_hours(model, engine_name):
    after = """new tshape.air npts=2 interval=12 temp=[75 25]
    new xycurve.heat npts=2 xarray=[25 75] yarray=[1 0.8]
    edit pvsystem.roof tdaily=air p-tcurve=heat"""
    found = dss_flexbound.inspect(model("", "", after), hour=12, engine=engine_name)
    assert powers(found) == [400, -400]
