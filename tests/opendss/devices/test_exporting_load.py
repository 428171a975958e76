"""A load whose bounds cross zero, against plain OpenDSS."""

from functools import cache

import numpy as np
import pytest
from opendss import circuits

from dss_flexbound import InputError, Options, run, solve, verify
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.powerflow.model import AcModel

ROW = {"name": "Load.site", "p_min_kw": -900, "p_max_kw": 4000}


def site(kw=400, kvar=120, more=""):
    zipv = "zipv=[0.3 0.3 0.4 0.5 0.2 0.3 0]"
    return f"new load.site bus1=b kv=12.47 kw={kw} kvar={kvar} vminpu=0.9 vmaxpu=1.1 {zipv} {more}"


@cache
def plain_pu(body):
    dss = circuits.engine(body)
    circuits.send(dss, "set tolerance=1e-9 maxiterations=100\nsolve")
    return np.array(dss.Circuit.AllBusMagPu()[3:])


@pytest.mark.parametrize("model", range(1, 9))
@pytest.mark.parametrize(("kw", "kvar"), [(400, 120), (400, -120), (-400, 120)])
def test_it_passes_zero_and_comes_back(engine, model, kw, kvar):
    dss = engine(site(kw, kvar, f"model={model}"))
    with Feeder.open(dss).hold(Options()) as plant:
        before = circuits.total_kva(dss, "load.site")
        ac = AcModel(plant.point)
        ac.set_setpoints(np.zeros(0))
        for scale in (-3, 0, 0.5, -1, 2, -2):
            dp_kw = np.array([kw * (1.0 - scale)])
            expected = plain_pu(site(kw * scale, kvar * scale, f"model={model}"))
            assert plant.flow(dp_kw, None).values == pytest.approx(expected, abs=2e-6)
            start = np.zeros((1, ac.state_size))
            found = ac.solve(dp_kw[None], np.zeros(1, int), start, None, 1e-7).values[0]
            assert found == pytest.approx(expected, abs=1e-5)
    assert circuits.total_kva(dss, "load.site") == pytest.approx(before, abs=1e-2)
    if kw > 0:  # The power factor is back too.
        circuits.send(dss, f"edit load.site kw={kw}\nsolve")
        assert circuits.total_kva(dss, "load.site") == pytest.approx(before, abs=0.1)


def test_the_range_ends_at_the_limit_and_a_wider_one_replays(write_script, engine_name):
    feeder = write_script(circuits.script(site()))
    result = solve(feeder, resources=[ROW], engine=engine_name)
    assert result.status == "secure" and 400 < result.dp_plus_kw < 4400

    def highest_pu(dp_kw):
        return plain_pu(site(400 - dp_kw, 0.3 * (400 - dp_kw))).max()

    ends_kw = np.linspace(result.dp_minus_kw, result.dp_plus_kw, 9)
    assert 1.049 < max(map(highest_pu, ends_kw)) <= 1.05
    assert verify(feeder, result).passed

    verdict = verify(feeder, result.model_copy(update={"dp_plus_kw": 4400.0}))
    assert not verdict.passed
    dss = circuits.engine("")
    dss.Text.Command(f'redirect "{write_script(verdict.script, "replay.dss")}"')
    assert max(dss.Circuit.AllBusMagPu()) == pytest.approx(highest_pu(4400), abs=1e-4)


def test_a_run_dispatches_it_past_zero(write_script, tmp_path):
    write_script(circuits.script(site()))
    study = 'feeders = [{name="f", model="feeder.dss"}]\naggregators = [{name="a"}]\n'
    rows = run(
        write_script(study + "iso = {need_kw=[1000, -100], need_step_s=900}", "study.toml"),
        tmp_path / "out",
        figures=False,
        intervals=2,
        feeders={"solver": {"resources": [ROW]}},
    ).intervals
    assert list(rows.load_kw) == pytest.approx([-600, 500], abs=6)
    assert rows.v_max_pu[0] == pytest.approx(plain_pu(site(-600, -180)).max(), abs=1e-5)
    assert not rows["flags"].any()


@pytest.mark.parametrize("bounds", [(300, 500), (0, 500), (None, 500), (300, None)])
def test_bounds_with_the_wrong_sign_are_refused(bounds):
    row = ROW | dict(zip(("p_min_kw", "p_max_kw"), bounds, strict=True))
    with pytest.raises(InputError, match="the bounds of a load are negative"):
        solve(circuits.engine(site()), resources=[row])
