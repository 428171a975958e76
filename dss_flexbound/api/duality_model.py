"""The published single-level problem, for users who want to study or extend it."""

import warnings
from collections.abc import Collection
from os import PathLike
from typing import Any, Unpack

from pyomo.environ import ConcreteModel

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.settings.keywords import OptionKeywords
from dss_flexbound.core.settings.method_scope import refusal
from dss_flexbound.core.settings.options import Options
from dss_flexbound.duality.model import single_level
from dss_flexbound.duality.problem import problem_of
from dss_flexbound.opendss.circuit.feeder import Feeder


def duality_model(
    feeder: str | PathLike[str] | Any,
    nodes: Collection[str] | None = None,
    **options: Unpack[OptionKeywords],
) -> ConcreteModel:
    """The published single-level problem as a Pyomo model, unsolved.

    It has the four followers of each of `nodes`, such as "675.2", or of every watched node.
    The other arguments are those of `solve`; one that the problem cannot honour is refused.
    """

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
