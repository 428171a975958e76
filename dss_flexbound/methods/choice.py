"""The solution methods, by name."""

from collections.abc import Iterator
from datetime import date
from importlib.metadata import version
from typing import Any, Protocol

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.memory import require_memory
from dss_flexbound.core.model.plant import OperatingPoint, Plant
from dss_flexbound.core.results.result import DualityRecord, Result
from dss_flexbound.core.settings.method_scope import refusal
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.terms import Condition


class Solver(Protocol):
    """Solves one feeder, interval after interval; it may start each from the one before."""

    def solve(self, plant: Plant, up_share: float | None = None) -> Result:
        """With `up_share`, the widest range in which Δp+ is that share of the width."""
        ...


def solver_for(options: Options) -> Solver:
    if message := refusal(options):
        raise InputError(message)
    if options.method == "duality":
        return _Stating(DualitySolver(options))

    from dss_flexbound.bilevel.solver import FastSolver

    return _Stating(FastSolver())


class _Stating:
    """Adds to a method's result what only the plant can tell."""

    def __init__(self, method: Solver) -> None:
        self._method = method

    def solve(self, plant: Plant, up_share: float | None = None) -> Result:
        from dss_flexbound.methods.splits import overload_notes

        result = self._method.solve(plant, up_share)
        notes = (*result.notes, *overload_notes(result, plant))
        return result.model_copy(update=plant_facts(plant.point) | {"notes": notes})


def plant_facts(point: OperatingPoint) -> dict[str, Any]:
    """The fields of a result or of envelopes that say what was solved, and when."""
    controlled = tuple(dict.fromkeys(each.present.name for each in point.controls))
    return {"controlled": controlled, "model": point.model, "solved_on": str(date.today())}


class DualitySolver:
    """The published method. The AC check then sets the status, and leaves the range alone."""

    def __init__(self, options: Options) -> None:
        from dss_flexbound.duality.leader import require_solver

        package = require_solver(options.global_solver)
        self._versions = {name: version(name) for name in ("pyomo", package)}

    def solve(self, plant: Plant, up_share: float | None = None) -> Result:
        from dss_flexbound.bilevel.check.judge import judge
        from dss_flexbound.duality.problem import problem_of
        from dss_flexbound.duality.solver import solve

        require_memory(len(plant.point.network.volts), len(plant.point.resources.names))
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


def _notes(point: OperatingPoint, setpoints: Floats, record: DualityRecord) -> Iterator[str]:
    outside = (setpoints < point.law.lower) | (setpoints > point.law.upper)
    if unfair := [point.resources.names[index] for index in point.inverters.index[outside]]:
        yield Condition(
            f"{len(unfair)} of {len(setpoints)} setpoints lie outside the bounds of the fast "
            "method, as the published method allows. Such an inverter may fall short in kW or "
            "kvar.",
            "setpoints",
            unfair,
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
