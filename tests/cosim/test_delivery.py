"""Devices give what they can, and a run records both what was asked for and what came."""

import math

import numpy as np
import pytest
from cosim.processes import run
from cosim.samples import study

from dss_flexbound import Run
from dss_flexbound.cosim.roles import grid
from dss_flexbound.cosim.roles.flows import Flows, Setting
from dss_flexbound.opendss.circuit.feeder import Feeder

YARD = """
    New Circuit.yard basekV=10 bus1=source R1=0 X1=1e-6 R0=0 X0=1e-6
    New Line.line bus1=source bus2=end R1=10 R0=10 X1=0 X0=0 C1=0 C0=0 length=1 normamps=2
    New LoadShape.sun npts=4 minterval=15 mult=[0.5 0.1 0.1 0.5]
    New Load.pump bus1=end kV=10 kW=60 kvar=0
    New Load.van bus1=end kV=10 kW=11 kvar=0
    New PVSystem.barn bus1=end kV=10 Pmpp=100 %Pmpp=20 kVA=100 %CutIn=0 %CutOut=0 daily=sun
    New Storage.cell bus1=end kV=10 kWrated=80 kVA=80 kWhrated=50 %stored=50 %reserve=20
    ~ %EffCharge=100 %EffDischarge=100 %IdlingkW=0
    Set VoltageBases=[10]
    CalcVoltageBases
"""
VAN = {"name": "van", "arrival": "0:15", "departure": "1:15", "energy_kwh": 4, "discharge_kw": 3}
TABLE = [{"name": "pump"}, {"name": "barn"}, {"name": "cell"}, VAN]
STUDY = """
intervals = 2
interval_s = 1800
feeders = [{name = "yard", model = "feeder.dss", solver = {setpoints = "unity"}}]
aggregators = [{name = "bold", function = "bold.py:split"}]
iso = {need_kw = [10]}
"""


@pytest.mark.parametrize(
    ("device", "asked_kw", "given_kw", "later_kw", "solver"),
    [
        ("Storage.cell", 500, 30, 30, {}),  # 15 kWh above its reserve, for half an hour.
        ("Storage.cell", -500, -50, -50, {}),
        ("Storage.cell", 70, 30, 30, {"duration_s": 60}),
        ("Storage.cell", 25, 25, 25, {"duration_s": 7200}),
        ("PVSystem.barn", 500, 30, 0, {}),  # Its sun falls from 50 to 10 kW, and it gave 20.
        ("PVSystem.barn", -500, -20, -10, {}),
        ("Load.pump", 500, 60, 60, {}),
        ("Load.pump", -100, -100, -100, {}),
        ("Load.van", 500, 7, 7, {}),  # It charges at 4 kW, and can give 3.
        ("Load.van", -500, -4, -4, {}),  # 8 kW meet its whole need in half an hour.
    ],
)
def test_a_device_gives_what_it_can(write_script, device, asked_kw, given_kw, later_kw, solver):
    solver = solver | {"resources": TABLE}
    (spec,) = study(feeders=[{"name": "yard", "model": "a.dss", "solver": solver}]).feeders
    feeder = Feeder.open(write_script(YARD))
    feeder.step_to(900, 1800)
    with feeder.hold(spec.solver) as held:
        published = grid.range_to_publish(grid.no_range(held.point, ""), 0, False)
        flows = Flows(Setting(feeder, spec, None, spec.solver, published, "", 1800), held, 1, None)
        dp_kw = asked_kw * (np.array(held.point.resources.names) == device)
        first = flows.solve_first(dp_kw)
    assert (first.dp_kw.sum(), first.delivered_kw) == (asked_kw, pytest.approx(given_kw))
    # Behind a resistance, v·(v − 1) = p·R/V², and R/V² is 1e-4 per kW.
    expected_pu = (1 + math.sqrt(1 + 4e-4 * (20 - 60 - 4 + given_kw))) / 2
    assert first.flow.values == pytest.approx(expected_pu, abs=1e-6)
    assert flows.solve_later(1800, dp_kw).delivered_kw == pytest.approx(later_kw)


def test_a_run_records_what_was_asked_what_came_and_its_terms(write_script, tmp_path):
    write_script(YARD)
    write_script("def split(award_kw, bid, published): return {'Storage.cell': 200}", "bold.py")
    done = run(write_script(STUDY, "study.toml"), "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    found = Run(tmp_path / "out")
    rows = found.intervals
    assert list(rows.dispatched_kw) == [200, 200] and list(rows.delivered_kw) == [30, 0]
    assert list(rows.baseline_load_kw - rows.load_kw) == pytest.approx([30, 0], abs=0.5)
    assert list(found.energy.energy_kwh) == pytest.approx([10, 10])
    assert "Delivered               15 kWh up" in done.stdout
    assert "Unwatched overloads     possible in 2 of 2" in done.stdout

    report = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "could not give what was dispatched" in report
    assert {"direction", "setpoints", "overloaded"} <= set(found.terms.kind)
    assert [text for text in found.terms.text if text not in report] == []
    assert found.tightest["yard"].model.sha256 in report
