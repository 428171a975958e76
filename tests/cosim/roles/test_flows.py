"""Flows within an interval, against plain OpenDSS at the same time, taps and powers."""

from random import Random

import numpy as np
import opendssdirect
import pytest
from cosim.samples import study
from small_feeders import two_bus

from dss_flexbound.cosim.results.worst import worst_of
from dss_flexbound.cosim.roles import grid
from dss_flexbound.cosim.roles.flows import Flows, Setting
from dss_flexbound.methods.choice import solver_for
from dss_flexbound.opendss.circuit.feeder import Feeder

MODEL = f"""{two_bus()}
    New Transformer.reg buses=[end out] kVs=[10 10] kVAs=[5000 5000] XHL=0.1 %LoadLoss=0.01
    New RegControl.reg transformer=reg winding=2 vreg=100 band=1 ptratio=57.735
    New LoadShape.load npts=4 minterval=5 mult=[1 1.6 0.7 1] qmult=[1 3 0.5 1]
    New LoadShape.sun npts=4 minterval=5 mult=[0 0.4 0.2 0]
    New LoadShape.cell npts=4 minterval=5 mult=[0.2 -1 1 0]
    Edit Load.house bus1=out kvar=100 daily=load
    Edit PVSystem.roof %Pmpp=100 daily=sun
    New Storage.cell bus1=out kV=10 kWrated=100 kVA=100 kWhrated=400 %stored=50 %IdlingkW=0
    ~ DispMode=follow daily=cell Vminpu=0.5
    CalcVoltageBases
"""


def plain(time_s, tap, shed_kw, cell_kw, controls):
    """The voltages, the kvar drawn and the tap. The house sheds so many kW of what it draws."""
    dss = opendssdirect.NewContext()
    dss(MODEL)
    share = 1 - shed_kw / (500 * [1, 1.6, 0.7][time_s // 300 - 1])
    dss(f"""
        Edit Load.house kW={500 * share} kvar={100 * share}
        Edit Storage.cell DispMode=external kW={cell_kw}
        Set mode=daily hour=0 sec={time_s} controlmode={controls} tolerance=1e-9 maxiterations=99
        Edit Transformer.reg wdg=2 tap={tap}
    """)
    dss.Solution.SolveSnap()
    dss.Transformers.First()
    dss.Transformers.Wdg(2)
    return dss.Circuit.AllBusMagPu()[3:], -dss.Circuit.TotalPower()[1], dss.Transformers.Tap()


@pytest.mark.parametrize("rule", ["frozen", "live", "optimal"])
def test_later_flows_follow_the_shapes_and_the_control_rule(write_script, rule):
    """The sun rises, the load's kvar has its own shape, and the battery's shape is overruled."""
    rng = Random(rule)
    solver = {"controls": rule, "setpoints": "unity", "v_min_pu": 0.9, "thermal": True}
    solver |= {"max_boundary_kvar": 50}
    (spec,) = study(feeders=[{"name": "town", "model": "a.dss", "solver": solver}]).feeders
    feeder = Feeder.open(write_script(MODEL))
    feeder.step_to(300, 900)
    with feeder.hold(spec.solver) as held:
        published = grid.range_to_publish(solver_for(spec.solver).solve(held), 0, False)
        setting = Setting(feeder, spec, None, spec.solver, published, "", 900)
        flows = Flows(setting, held, 1.0, None)
        moves_kw = {"Load.house": rng.uniform(10, 50), "Storage.cell": rng.uniform(10, 50)}
        dp_kw = np.array([moves_kw.get(each.name, 0.0) for each in published.resources])
        outcome = flows.solve_first(dp_kw)
    assert published.passed
    tap, rows = flows.positions[0][0].tap, []
    for time_s in (300, 600, 900):
        outcome = outcome if time_s == 300 else flows.solve_later(time_s, dp_kw)
        flows.keep_reaction(outcome)
        judged = flows.plant, published, outcome.flow, None, outcome, (), 1.0
        rows.append(row := grid.make_row("town", time_s, *judged))
        powers_kw = moves_kw["Load.house"], 20 + moves_kw["Storage.cell"]
        volts_pu, kvar, _ = plain(time_s, tap, *powers_kw, "off")
        assert (row.v_min_pu, row.v_max_pu) == pytest.approx(
            (min(volts_pu), max(volts_pu)), abs=1e-5
        )
        assert row.max_kvar == pytest.approx(kvar, abs=0.1)
        if rule == "live":
            tap = plain(time_s, tap, *powers_kw, "static")[2]
            assert flows.positions[-1][0].tap == pytest.approx(tap)
    assert (len({each[0].tap for each in flows.positions}) > 1) == (rule == "live")
    assert [each.boundary_violations for each in rows] == [0, 1, 1]
    worst = worst_of(rows)
    assert (worst.boundary_violations, worst.max_kvar) == (1, rows[1].max_kvar)
    assert worst.v_min_pu == min(each.v_min_pu for each in rows)
    if rule == "frozen":
        assert feeder.engine.tap("reg", 2) == tap
