import numpy as np
import pyomo.environ as pyo
import pytest
from random_feeders import random_feeder
from small_feeders import MIXED, two_bus

from dss_flexbound import InputError, duality_model
from dss_flexbound.core.errors import SolverError
from dss_flexbound.duality.followers import Choices
from dss_flexbound.duality.leader import optimise
from dss_flexbound.duality.model import single_level
from dss_flexbound.duality.problem import UpperDecision, problem_of


@pytest.mark.parametrize("linear", [True, False])
@pytest.mark.parametrize("mode", ["pf", "q", "voltvar"])
def test_bounded_duals_reach_each_followers_optimum(hold, mode, linear):
    """This fails if the dual is wrong, or if its bounds cut off the optimum."""
    problem = problem_of(hold(random_feeder(4), mode=mode, linear=linear).point)
    rng, followers = np.random.default_rng(0), problem.followers()[::5]
    for shares in (rng.integers(2, size=len(problem.upper)), rng.random(len(problem.upper))):
        setpoints = problem.lower + shares * (problem.upper - problem.lower)
        offer = UpperDecision(setpoints, rng.random(2) * problem.available_kw)
        model = single_level(problem, followers, primal=False)
        base_kw, blocks = pyo.value(model.base_kw), list(model.follower.values())
        for variable, value in zip(model.setpoint.values(), setpoints, strict=True):
            variable.fix(value / (1 if mode == "pf" else base_kw), skip_validation=True)
        model.dp_plus.fix(offer.budgets_kw[0] / base_kw)
        model.dp_minus.fix(-offer.budgets_kw[1] / base_kw)
        for part in (model.width, *(block.limit for block in blocks)):
            part.deactivate()
        model.duals = pyo.Objective(expr=sum(block.dual_objective for block in blocks))
        optimise(model, "scip", 10).solution_loader.load_vars()
        expected = [
            Choices(problem, f.direction, offer.setpoints)
            .reply(f, offer.budgets_kw[f.direction])
            .excess_pu
            for f in followers
        ]
        found = [pyo.value(block.dual_objective) / 100 for block in blocks]
        assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("mode", ["pf", "q", "voltvar"])
def test_the_primal_half_does_not_change_the_optimum(hold, mode):
    problem = problem_of(
        hold(two_bus(x_ohm=0.2, kva=1100), mode=mode, linear=mode == "voltvar").point
    )
    models = [single_level(problem, problem.followers()[::3], primal=p) for p in (True, False)]
    whole, dual = (optimise(model, "scip", 3).incumbent_objective for model in models)
    assert whole < 2
    assert whole == pytest.approx(dual, rel=2e-3)


def test_users_can_extend_and_solve_the_model(write_script):
    model = duality_model(write_script(two_bus()), ["END.1"], linear=True)
    assert model.follower["end.1", "up", "v_max"].strong_duality.active
    model.contract = pyo.Constraint(expr=model.dp_plus * model.base_kw <= 123)
    pyo.SolverFactory("scip_direct").solve(model)
    found_kw = [pyo.value(dp * model.base_kw) for dp in (model.dp_plus, model.dp_minus)]
    assert found_kw == pytest.approx([123, -500], abs=0.1)


def test_an_unknown_node_is_named(write_script):
    with pytest.raises(InputError, match=r"named nowhere\. Give names such as end\.1"):
        duality_model(write_script(two_bus()), ["nowhere"])


def test_the_limit_of_gurobis_free_licence_is_explained(write_script):
    pytest.importorskip("gurobipy")
    try:
        optimise(duality_model(write_script(MIXED)), "gurobi", 1)
    except SolverError as error:
        assert "free licence" in str(error) and "--global-solver scip" in str(error)
    else:
        pytest.skip("this Gurobi has a full licence")
