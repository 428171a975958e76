"""Co-simulation with regulators that act."""

from dataclasses import replace

import numpy as np
import pytest
from cosim.processes import column, rows_in, run
from cosim.samples import published
from small_feeders import two_bus

from dss_flexbound.core.settings.options import Options
from dss_flexbound.cosim.results.run import Run
from dss_flexbound.cosim.roles import grid
from dss_flexbound.cosim.study_file import load_study
from dss_flexbound.opendss.circuit.feeder import Feeder

REGULATOR = """
    New Transformer.reg buses=[end out] kVs=[10 10] kVAs=[5000 5000] XHL=0.001 %LoadLoss=1e-4
    New RegControl.reg transformer=reg winding=2 vreg=100 band=3 ptratio=57.735
    CalcVoltageBases
"""


@pytest.mark.parametrize(("keep", "tap_pu"), [(False, 1.0), (True, 1 - 2 * 0.00625)])
def test_taps_carry_over_to_the_next_interval(write_script, keep, tap_pu):
    feeder = Feeder.open(write_script(two_bus() + REGULATOR))
    with feeder.hold(Options(controls="live")) as plant:
        # 235 kW give 1.023 pu. Two taps down bring that within 1.5 %, and suit 1 pu as well.
        assert plant.flow(np.array([235.0, 0.0]), None, controls=True).control_moves == 2
    if keep:
        feeder.keep_reaction()
    feeder.step_to(900, 900)
    with feeder.hold(Options(controls="live")):
        assert feeder.engine.tap("reg", 2) == pytest.approx(tap_pu)


@pytest.mark.parametrize(("controls", "count"), [("frozen", 1), ("live", 2)])
def test_live_rows_count_violations_before_or_after(write_script, controls, count):
    with Feeder.open(write_script(two_bus() + REGULATOR)).hold(Options(controls=controls)) as plant:
        flow = plant.flow(np.zeros(2), None)
        before, after = flow.values.copy(), flow.values.copy()
        before[0], after[1] = 1.06, 0.94
        outcome = grid.Outcome(
            np.zeros(2), replace(flow, values=before), (), replace(flow, values=after)
        )
        row = grid.make_row("town", 0, plant, published(), flow, None, outcome)
    assert (row.violations, row.out_of_limits) == (count, count)


def test_taps_move_and_break_nothing_in_a_stress_test_round_noon(write_script, tmp_path):
    model = load_study().feeders[0].model
    live = f"'{model}'\nsolver = {{ controls = 'live' }}"
    text = model.with_name("stress.toml").read_text().replace('"Master.dss"', live)
    study = write_script(f"start_s = 39600\n{text}", "stress.toml")
    done = run(study, "--intervals", 4, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    rows = rows_in(tmp_path / "out")
    assert [(r["status"], r["violations"], r["flags"]) for r in rows] == [("secure", "0", "")] * 4
    controls = Run(tmp_path / "out").controls
    moved = controls.groupby("control").position.diff().abs().fillna(0)
    assert moved.any() and (controls.operations >= moved).all()
    assert (controls.groupby("interval").operations.sum() >= column(rows, "tap_operations")).all()
    assert min(map(abs, column(rows, "dispatched_kw"))) > 1
