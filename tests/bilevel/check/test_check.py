"""The check must catch what the screen and the solver's own model get wrong."""

import numpy as np
import pytest
from oracle import Oracle

import dss_flexbound
from dss_flexbound import Options
from dss_flexbound.bilevel.check.guards import passes
from dss_flexbound.bilevel.lower.frank_wolfe import FrankWolfe
from dss_flexbound.bilevel.lower.splits import linear_moves
from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.bilevel.objective import Objective
from dss_flexbound.bilevel.problem import Decision, FollowerIds, Problem
from dss_flexbound.bilevel.repair import secure
from dss_flexbound.bilevel.tuning import EXACT
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.powerflow.model import AcModel

WEAK = """
    new circuit.weak basekv=12.47 pu=1.02
    new line.a bus1=sourcebus bus2=a r1=4 x1=4 r0=8 x0=10 length=1
    new load.a bus1=a.1 phases=1 kv=7.2 kw=200 kvar=50
    new pvsystem.a bus1=a kv=12.47 kva=3050 pmpp=3000 %pmpp=10
    set voltagebases=[12.47]
    calcvoltagebases
"""


def test_opendss_overrules_a_model_that_is_too_hopeful(write_script):
    script = write_script(WEAK)
    with Feeder.open(script).hold(Options()) as plant:
        plant.point.network.admittance.data *= 1.3
        working = WorkingSet(Problem(plant.point), AcModel(plant.point))
        working.update(Decision(np.zeros(1), working.problem.available_kw), EXACT)
        assert secure(working, plant, Objective(np.ones(2)), None)
        budget_kw = working.decision.range_kw[0]
        highest = [plant.flow(np.array([budget_kw - kw, kw]), np.zeros(1)) for kw in (0, 40)]
    assert 1.045 < max(flow.values.max() for flow in highest) <= 1.05


def test_a_wider_decision_does_not_pass(write_script):
    script = write_script(WEAK)
    result = dss_flexbound.solve(script)
    setpoints = np.array([result.resources[0].setpoint])
    range_kw = np.array([result.dp_plus_kw, -result.dp_minus_kw])
    assert Oracle(script, result).worst_excess() < 1e-5
    with Feeder.open(script).hold(Options()) as plant:
        working = WorkingSet(Problem(plant.point), AcModel(plant.point))
        assert passes(working, plant, Decision(setpoints, range_kw))
        assert not passes(working, plant, Decision(setpoints, range_kw * [1.01, 1]))


@pytest.mark.parametrize(
    "options",
    [{"mode": "pf"}, {"mode": "q", "load_uncertainty": 0.03}, {"mode": "voltvar"}],
    ids=["pf", "uncertain q", "voltvar"],
)
def test_no_follower_that_the_screen_skips_breaks_the_range(corpus, options):
    script = corpus / "cases/ieee123_pv.dss"
    result = dss_flexbound.solve(script, **options)
    setpoints = np.array([r.setpoint for r in result.resources if r.setpoint is not None])
    decision = Decision(setpoints, np.array([result.dp_plus_kw, -result.dp_minus_kw]))
    with Feeder.open(script).hold(result.options) as plant:
        problem, model = Problem(plant.point), AcModel(plant.point)
    solver, ids = (
        FrankWolfe(problem, model, decision, EXACT),
        FollowerIds.worst_first(problem.limit, -np.inf),
    )
    model.linearise()
    everyone = solver.start(
        ids, lambda k: linear_moves(solver, ids[k]), np.zeros(solver.model.state_size)
    )
    assert -1e-4 < (everyone.value - problem.limit[ids.at]).max() < 1e-5


def test_followers_that_come_to_light_one_by_one_do_not_cost_the_range(corpus, tmp_path):
    """Here many inverters each hold their own terminal at the limit."""
    master = dss_flexbound.import_glm(corpus / "feeders/taxonomy/R1-12.47-1.glm", tmp_path).master
    result = dss_flexbound.solve(master, mode="q", add_pv=1.0)
    assert result.status == "secure"
    assert result.width_kw > 0.9 * result.linear_bound_kw
