"""The solution methods, by name."""

import warnings
from collections.abc import Collection, Iterator
from importlib.metadata import version
from os import PathLike
from typing import TYPE_CHECKING, Any, Protocol

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.plant import OperatingPoint, Plant
from dss_flexbound.core.results.result import DualityRecord, Result
from dss_flexbound.core.settings.method_scope import refusal
from dss_flexbound.core.settings.options import Options

if TYPE_CHECKING:
    from pyomo.environ import ConcreteModel


class Solver(Protocol):
    """Solves one feeder, interval after interval; it may start each from the one before."""

    def solve(self, plant: Plant, up_share: float | None = None) -> Result:
        """With `up_share`, the widest range in which Δp+ is that share of the width."""
        ...


def solver_for(options: Options) -> Solver:
    if message := refusal(options):
        raise InputError(message)
    if options.method == "duality":
        return DualitySolver(options)

    from dss_flexbound.bilevel.solver import FastSolver

    return FastSolver()


class DualitySolver:
    """The published method. The AC check then sets the status, and leaves the range alone."""

    def __init__(self, options: Options) -> None:
        from dss_flexbound.duality.leader import require_solver

        package = require_solver(options.global_solver)
        self._versions = {name: version(name) for name in ("pyomo", package)}

    def solve(self, plant: Plant, up_share: float | None = None) -> Result:
        from dss_flexbound.bilevel.judge import judge
        from dss_flexbound.duality.problem import problem_of
        from dss_flexbound.duality.solver import solve

        outcome = solve(problem_of(plant.point), up_share)
        offer, record = outcome.offer, outcome.record
        result = judge(plant, offer.setpoints, offer.budgets_kw, outcome.bound_kw)
        infeasible = record.ending == "infeasible" and not result.passed
        return result.model_copy(
            update={
                "status": "infeasible" if infeasible else result.status,
                "duality": record,
                "notes": (*result.notes, *_notes(plant.point, offer.setpoints, record)),
                "versions": result.versions | self._versions,
            }
        )


def duality_model(
    feeder: str | PathLike[str] | Any, nodes: Collection[str] | None = None, **options: Any
) -> "ConcreteModel":
    """The published single-level problem as a Pyomo model, unsolved.

    It has the four followers of each of `nodes`, such as "675.2", or of every watched node.
    The other arguments are those of `solve`; one that the problem cannot honour is refused.
    """
    from dss_flexbound.duality.model import single_level
    from dss_flexbound.duality.problem import problem_of
    from dss_flexbound.opendss.circuit.feeder import Feeder

    rules = Options.parse(options, "Bad options")
    if message := refusal(rules, "duality_model"):
        raise InputError(message)
    for name in ("global_solver", "time_limit_s"):
        # The model is right all the same, so this is no error.
        if getattr(rules, name) != getattr(Options(), name):
            warnings.warn(
                f"duality_model solves nothing, so {name} has no effect. Tell your Pyomo solver.",
                stacklevel=2,
            )
    with Feeder.open(feeder, rules.engine).hold(rules) as plant:
        problem = problem_of(plant.point)
    names = [name.lower() for name in problem.point.monitored.names]
    asked = names if nodes is None else [nodes] if isinstance(nodes, str) else nodes
    wanted = {str(name).lower() for name in asked}
    if unknown := sorted(wanted.difference(names)):
        raise InputError(
            f"No watched node is named {', '.join(unknown)}. "
            f"Give names such as {', '.join(names[:3])}."
        )
    return single_level(problem, [f for f in problem.followers() if names[f.row] in wanted])


def _notes(point: OperatingPoint, setpoints: Floats, record: DualityRecord) -> Iterator[str]:
    if unfair := int(((setpoints < point.law.lower) | (setpoints > point.law.upper)).sum()):
        yield (
            f"{unfair} of {len(setpoints)} setpoints lie outside the bounds of the fast method, "
            "as the published method allows. Such an inverter may fall short in kW or kvar."
        )
    if record.ending == "unproved":
        yield (
            "The global solver ran out of time before it proved this range the widest. "
            "Give it more with --time-limit."
        )
    elif record.ending == "time_limit":
        yield (
            "The time ran out before the method ended. This is the widest range found, if any, "
            "that no follower breaks in the linear model. Give it more with --time-limit."
        )
