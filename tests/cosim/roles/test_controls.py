"""Regulators and capacitors from one interval to the next, and how their flows are judged."""

from dataclasses import replace

import numpy as np
import opendssdirect
import pytest
from cosim.processes import run
from cosim.samples import STUDY, published
from small_feeders import two_bus

import dss_flexbound as fb
from dss_flexbound.core.model.controls import Control, ControlPosition
from dss_flexbound.core.results.result import Result
from dss_flexbound.cosim.roles import grid
from dss_flexbound.cosim.roles.promise import count_violations
from dss_flexbound.methods.choice import solver_for
from dss_flexbound.opendss.circuit.feeder import Feeder

STEP = 0.00625
# The regulator rests anywhere within 2 % of 1 pu. Each step down widens the range up.
REGULATED = (
    two_bus(kva=1000)
    + """
    New Transformer.reg buses=[source held] kVs=[10 10] kVAs=[9e4 9e4] XHL=0.001 %LoadLoss=1e-4
    New RegControl.reg transformer=reg winding=2 vreg=100 band=4 ptratio=57.735
    BatchEdit Line..* bus1=held
    CalcVoltageBases
"""
)
UP_ONLY = {"controls": "optimal", "max_tap_steps": 1, "up_weight": 1.0, "setpoints": "unity"}


def test_steps_count_from_the_last_choice_and_limits_stay_the_models(write_script, tmp_path):
    options = fb.Options(**UP_ONLY, v_min_pu=0.995, v_max_pu=1.03, allowance=0.02)
    feeder, solver, seen = Feeder.open(write_script(REGULATED)), solver_for(options), []
    for interval in range(4):
        feeder.step_to(900 * interval, 900)
        with feeder.hold(options) as plant:
            result = solver.solve(plant)
        feeder.carry(result.control_positions)
        assert [each.promised for each in result.allowed] == pytest.approx([0.98] * 6, abs=1e-5)
        seen += [(round((each.tap - 1) / STEP), each.steps) for each in result.control_positions]
    # A fourth step down would pass 0.98 pu.
    assert seen == [(-1, -1), (-2, -1), (-3, -1), (-3, 0)]
    page = fb.write_report(result, tmp_path / "r.html", figures=False).read_text(encoding="utf-8")
    assert "Loosened by the allowance (6)" in page and "tap 0.98125" in page


def test_steps_on_a_live_circuit_count_from_the_users_tap():
    dss = opendssdirect.NewContext()
    dss.Text.Commands(REGULATED + "Solve\nEdit Transformer.reg wdg=2 tap=1.0375")
    # Left to itself, the regulator would now step at least three times.
    (position,) = fb.solve(dss, **UP_ONLY).control_positions
    assert (position.tap, position.steps) == (pytest.approx(1.0375 - STEP), -1)
    dss.Transformers.Name("reg")
    dss.Transformers.Wdg(2)
    assert dss.Transformers.Tap() == pytest.approx(1.0375)


@pytest.mark.parametrize(
    ("options", "before_pu", "after_pu", "counts"),
    [
        ({}, 1.055, 1.0, (1, 1)),
        ({"temporary_limits": "0.917:1.058"}, 1.055, 1.0, (0, 0)),
        ({"temporary_limits": "0.917:1.058"}, 1.059, 1.0, (1, 1)),
        ({"temporary_limits": "0.917:1.058"}, 1.0, 1.055, (1, 1)),
        ({"allowance": 0.06}, 1.055, 0.945, (0, 1)),
        ({"allowance": 0.06}, 1.0, 1.061, (1, 1)),
    ],
)
def test_each_flow_has_its_own_limits(write_script, options, before_pu, after_pu, counts):
    with Feeder.open(write_script(REGULATED)).hold(fb.Options(controls="live", **options)) as plant:
        flow = plant.flow(np.zeros(2), None)
    flows = (replace(flow, values=np.r_[v_pu, flow.values[1:]]) for v_pu in (before_pu, after_pu))
    cells = count_violations(plant.point, (), *flows)
    assert (cells["violations"], cells["out_of_limits"]) == counts


def test_an_unchecked_range_hands_the_controls_back():
    chosen = [ControlPosition(name="Transformer.reg", winding=2, tap=1.05)]
    result = Result(**published(status="unverified", control_positions=chosen).model_dump())
    assert grid.range_to_publish(result, 0, False).control_positions is None


def test_a_reaction_that_undoes_a_step_counts_both():
    bank = Control(ControlPosition(name="Capacitor.c", states=(1, 0)), 0.0, -1, 1, held=1)
    rows = [grid.control_row(bank, [1], has_reacted) for has_reacted in (True, False)]
    assert [(row.position, row.operations) for row in rows] == [(2, 2), (2, 0)]


def test_a_run_holds_carries_and_draws_the_chosen_taps(write_study, tmp_path):
    from matplotlib.figure import Figure

    solver = '"feeder.dss"\nsolver = { up_weight = 1.0, setpoints = "unity", v_max_pu = 1.03 }'
    study = write_study(STUDY.replace('"feeder.dss"', solver).replace("-5000", "5000"), REGULATED)
    flags = ("--controls", "optimal", "--max-tap-steps", 1, "--allowance", 0.001)
    done = run(study, "--intervals", 2, "--out", tmp_path / "out", *flags)
    assert done.returncode == 0, done.stderr
    assert "2 tap steps" in done.stdout
    found = fb.Run(tmp_path / "out")
    rows, source_pu = found.intervals, 1 - STEP * np.array([1, 2])
    # v·(v − source) = 1e-4·p, and the whole range takes v to 1.03 pu.
    assert list(rows.dispatched_kw) == pytest.approx(1.03e4 * (1.03 - source_pu), abs=1)
    assert list(rows.v_max_pu) == pytest.approx([1.03] * 2, abs=1e-4)
    assert (list(rows.violations), list(rows.tap_operations)) == ([0, 0], [1, 1])
    assert list(found.controls.tap) == pytest.approx(source_pu)
    fb.plot_taps(found, ax := Figure().subplots())
    assert list(ax.lines[0].get_ydata()) == [-1, -1, -2, -2]
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "Control positions (1)" in page
