import csv
import math
from dataclasses import replace
from random import Random

import numpy as np
import pytest
from cosim.processes import column, rows_in, run
from cosim.samples import STUDY, published, study
from small_feeders import two_bus

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.results.result import AtRisk
from dss_flexbound.core.settings.options import Options
from dss_flexbound.cosim.roles import grid
from dss_flexbound.cosim.roles.truth import TruePlant
from dss_flexbound.cosim.study import ViewSpec
from dss_flexbound.opendss.circuit.feeder import Feeder

STILL = np.zeros(2)


def end_pu(injected_kw):
    """Behind a resistance, v·(v − 1) = p·R/V², and R/V² is 1e-4 per kW."""
    return (1 + math.sqrt(1 + 4e-4 * injected_kw)) / 2


def row_of(plant, dp_kw, **changes):
    flow = plant.flow(np.array(dp_kw, dtype=float), None)
    outcome = grid.Outcome(STILL, flow, ())
    return grid.make_row("town", 0, plant, published(**changes), flow, None, outcome)


@pytest.fixture
def feeder(write_script):
    return Feeder.open(write_script(two_bus()))


@pytest.mark.parametrize(
    ("view", "lowest", "highest"),
    [
        ({"load_noise": 0.1}, end_pu(-50), end_pu(50)),
        ({"sun_noise": 0.1}, end_pu(-100), 1.0),
        ({"source_noise": 0.01}, 0.99, 1.01),
    ],
)
def test_noise_fills_its_bounds_and_repeats_with_its_seed(feeder, view, lowest, highest):
    with feeder.hold(Options()) as plant:
        truths = [TruePlant.behind(plant, ViewSpec(**view), Random(s)) for s in [*range(60), 0]]
        volts_pu = [truth.flow(STILL, None).values[0] for truth in truths]
    assert lowest - 1e-6 <= min(volts_pu) < lowest + 2e-3
    assert highest - 2e-3 < max(volts_pu) <= highest + 1e-6
    assert volts_pu[-1] == pytest.approx(volts_pu[0], abs=1e-7)


@pytest.mark.parametrize(("pv_kw", "injected_kw"), [(0, -100), (150, 50), (400, 100)])
def test_a_late_view_misses_the_present_load_and_sun(feeder, pv_kw, injected_kw):
    """The load has risen from 500 to 600 kW, and the sun has fallen from 1000 to 700 kW."""
    with feeder.hold(Options()) as plant:
        now = replace(
            plant.point.resources, p_kw=np.array([500, -600]), p_max_kw=np.array([700, -480])
        )
        row = row_of(TruePlant.behind(plant, ViewSpec(), Random(0), now), [pv_kw, 0])
    assert row.v_max_pu == pytest.approx(end_pu(injected_kw), abs=2e-6)


@pytest.mark.parametrize(("promised", "count"), [(1.025, 0), (1.015, 3)])
def test_a_node_at_risk_is_judged_by_the_published_limit(feeder, promised, count):
    with feeder.hold(Options(v_max_pu=1.01)) as plant:
        at_risk = [
            AtRisk(name=n, limit="v_max", promised=promised) for n in plant.point.monitored.names
        ]
        row = row_of(plant, [204, 0], at_risk=at_risk)
    assert (row.violations, row.out_of_limits, row.overloads) == (count, 3, None)


@pytest.mark.parametrize(("pv_kw", "overloads"), [(101, 0), (204, 1)])
def test_rows_hold_the_loading_with_thermal_limits(write_script, pv_kw, overloads):
    feeder = Feeder.open(write_script(two_bus() + "Edit Line.line NormAmps=10"))
    with feeder.hold(Options(thermal=True)) as plant:
        row = row_of(plant, [pv_kw, 0])
    amps = pv_kw / (math.sqrt(3) * 10 * end_pu(pv_kw))
    assert (row.max_loading, row.overloads) == (pytest.approx(amps / 10, abs=1e-4), overloads)


@pytest.mark.parametrize(("start_s", "remedy"), [(900, "at least 1800"), (1800, "leave late")])
def test_a_delay_needs_room_and_no_vehicles(start_s, remedy):
    car = {"name": "car", "arrival": "18:00", "departure": "7:00", "energy_kwh": 9}
    town = {"name": "town", "model": "a.dss", "solver": {"resources": [car]}}
    with pytest.raises(InputError, match=remedy):
        study(start_s=start_s, feeders=[town | {"view": {"delay_intervals": 2}}])


def test_a_late_run_simulates_the_present_and_its_energy_follows(write_study, tmp_path):
    additions = """
        New LoadShape.rise npts=4 minterval=15 mult=[1 1.1 1.2 1.3]
        Edit Load.house daily=rise
        New Storage.cell bus1=end kV=10 kWrated=100 kVA=100 kWhrated=400 %stored=50
        ~ %EffCharge=80 %EffDischarge=50 %IdlingkW=0
    """
    text = STUDY.replace(
        '.dss"', '.dss"\nview = { delay_intervals = 1 }\nsolver = { setpoints = "unity" }'
    )
    text = text.replace('["PVSystem.*"]', '["Storage.*"]').replace(
        "5000, -5000, 30, -30", "40, -40"
    )
    path = write_study(f"start_s = 1800\n{text}", two_bus() + additions)
    done = run(path, "--intervals", 2, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    rows = rows_in(tmp_path / "out")
    assert column(rows, "dispatched_kw") == [40, -40]
    # The view has 500 and 550 kW of load, and the truth 550 and 600.
    expected_kw = [kw / end_pu(-kw) for kw in (50, 100)]
    assert column(rows, "baseline_load_kw") == pytest.approx(expected_kw, abs=0.01)
    with (tmp_path / "out" / "energy.csv").open() as file:
        stored_kwh = column(csv.DictReader(file), "energy_kwh")
    assert stored_kwh == pytest.approx([200 - 10 / 0.5, 180 + 10 * 0.8], abs=1e-3)
