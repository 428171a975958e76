"""The solution methods, by name."""

from typing import Protocol

from dss_flexbound.core.options import Options
from dss_flexbound.core.plant import Plant
from dss_flexbound.core.result import Result


class Solver(Protocol):
    """Solves one feeder, interval after interval; it may start each from the one before."""

    def solve(self, plant: Plant, up_share: float | None = None) -> Result:
        """With `up_share`, the widest range in which Δp+ is that share of the width."""
        ...


def solver_for(options: Options) -> Solver:
    from dss_flexbound.bilevel.solver import FastSolver

    return FastSolver()
