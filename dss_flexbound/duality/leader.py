"""Step 2, the ideal case: the leader against some of the followers, by a global solver."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

from dss_flexbound.core.errors import InputError, SolverError
from dss_flexbound.duality.model import offer_of, single_level
from dss_flexbound.duality.problem import Follower, Problem, UpperDecision

GAP = 1e-3
"""An optimum counts as proved within this share of the solver's bound."""

_PACKAGES = {"scip": "pyscipopt", "gurobi": "gurobipy"}
_INTERFACES = {"scip": "scip_direct", "gurobi": "gurobi_direct_minlp"}
_SETTINGS: dict[str, dict[str, Any]] = {
    "scip": {"display/verblevel": 0},
    "gurobi": {"NonConvex": 2, "Threads": 1},
}
_INFEASIBLE = (TerminationCondition.provenInfeasible, TerminationCondition.infeasibleOrUnbounded)


@dataclass(frozen=True)
class Decision:
    offer: UpperDecision | None
    """None where the solver found none."""
    proved: bool
    """Whether the offer is optimal, or it is certain that there is none."""
    bound_kw: float | None
    """No setpoints give more weighted width."""
    gap: float | None
    seconds: float


def require_solver(name: str) -> str:
    """The package that holds this solver."""
    if find_spec(_PACKAGES[name]) is None:
        extra = "[gurobi]" if name == "gurobi" else ""
        raise InputError(
            f"The global solver needs {_PACKAGES[name]}, which is not installed. "
            f"Run: pip install 'dss-flexbound{extra}'"
        )
    return _PACKAGES[name]


def solve_leader(
    problem: Problem,
    followers: Sequence[Follower],
    time_limit_s: float,
    up_share: float | None = None,
) -> Decision:
    started = time.perf_counter()
    model = single_level(problem, followers, up_share, primal=False)
    results = optimise(model, problem.point.options.global_solver, time_limit_s)
    ending, base_kw = results.termination_condition, pyo.value(model.base_kw)
    offer = bound_kw = gap = None
    if ending not in _INFEASIBLE and math.isfinite(bound := _or_inf(results.objective_bound)):
        bound_kw = bound * base_kw
    if results.solution_status in (SolutionStatus.optimal, SolutionStatus.feasible):
        results.solution_loader.load_vars()
        offer = offer_of(model, problem)
        if bound_kw is not None:
            gap = max(1 - pyo.value(model.width) / bound, 0.0) if bound > 1e-9 else 0.0
    proved = ending in _INFEASIBLE or (gap is not None and gap <= GAP)
    return Decision(offer, proved, bound_kw, gap, time.perf_counter() - started)


def optimise(model: pyo.ConcreteModel, solver: str, time_limit_s: float) -> Any:
    """Pyomo's results of a global solve. The solution is not loaded."""
    require_solver(solver)
    try:
        return SolverFactory(_INTERFACES[solver]).solve(
            model,
            time_limit=max(time_limit_s, 0.01),
            rel_gap=GAP,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options=_SETTINGS[solver],
        )
    except Exception as error:  # SCIP raises the bare class.
        if "size-limited" in str(error):
            raise SolverError(
                f"The model has {model.nvariables():,} variables, too many for Gurobi's free "
                "licence, which allows 200 where there are products. "
                "Use --global-solver scip, or a full licence."
            ) from error
        raise SolverError(
            f"The global solver {solver} failed: {error} Try the other one, or --method fast."
        ) from error


def _or_inf(bound: float | None) -> float:
    return math.inf if bound is None or abs(bound) >= 1e19 else bound
