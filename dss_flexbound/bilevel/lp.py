"""Dense linear programmes on HiGHS, each started from the basis of the one before."""

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.errors import SolverError

_STATUS = highspy.HighsBasisStatus
_OPTIMAL = highspy.HighsModelStatus.kOptimal
_DEVEX = 1
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": _DEVEX,
}


@dataclass(frozen=True)
class Optimum:
    x: Floats
    duals: Floats
    """What a unit of each row's bound is worth; ≥ 0."""


class WarmLp:
    """max cost·x with rows·x ≤ bounds and lower ≤ x ≤ upper. The columns keep their meaning."""

    def __init__(self) -> None:
        self._highs: Any = None
        self._names: list[int] = []

    def solve(
        self, cost: Floats, lower: Floats, upper: Floats, rows: Floats, bounds: Floats, names: Ints
    ) -> Optimum:
        """`names` tells which rows are those of the last programme."""
        basis = self._basis_for(names, len(cost))
        self.load(cost, lower, upper, rows, bounds, names)
        if basis:
            self._highs.setBasis(basis)
        return self._run()

    def load(
        self, cost: Floats, lower: Floats, upper: Floats, rows: Floats, bounds: Floats, names: Ints
    ) -> Any:
        """Hand the programme to a new HiGHS, and return that."""
        self._highs, self._names = highspy.Highs(), []
        for option, value in _OPTIONS.items():
            self._highs.setOptionValue(option, value)
        self._highs.addVars(len(cost), lower, upper)
        self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), -cost)
        self._add(rows, bounds, names)
        return self._highs

    def extend(self, rows: Floats, bounds: Floats, names: Ints) -> Optimum:
        """Solve the last programme again, with more rows."""
        self._add(rows, bounds, names)
        return self._run()

    def _add(self, rows: Floats, bounds: Floats, names: Ints) -> None:
        filled = np.abs(rows) > 1e-7
        starts = np.r_[0, np.cumsum(filled.sum(axis=1))][:-1].astype(np.int32)
        columns = np.broadcast_to(np.arange(rows.shape[1], dtype=np.int32), rows.shape)[filled]
        free = np.full(len(bounds), -highspy.kHighsInf)
        self._highs.addRows(len(bounds), free, bounds, len(columns), starts, columns, rows[filled])
        self._names += names.tolist()

    def _run(self) -> Optimum:
        highs = self._highs
        highs.run()
        for solver in ("simplex", "ipm"):
            if highs.getModelStatus() != _OPTIMAL:
                highs.clearSolver()
                highs.resetOptions()
                highs.setOptionValue("output_flag", False)
                highs.setOptionValue("solver", solver)
                highs.run()
        if highs.getModelStatus() != _OPTIMAL:
            reason = highs.modelStatusToString(highs.getModelStatus())
            raise SolverError(f"HiGHS could not solve the leader's linear programme: {reason}.")
        solution = highs.getSolution()
        return Optimum(np.array(solution.col_value), np.maximum(-np.array(solution.row_dual), 0))

    def _basis_for(self, names: Ints, columns: int) -> highspy.HighsBasis | None:
        if self._highs is None or self._highs.getNumCol() != columns:
            return None
        basis = self._highs.getBasis()
        known = dict(zip(self._names, basis.row_status, strict=False))
        basis.row_status = [known.get(name, _STATUS.kBasic) for name in names.tolist()]
        # An alien basis may have lost rows; HiGHS repairs it.
        basis.valid = basis.alien = True
        return basis


def integer_optimum(
    cost: Floats, lower: Floats, upper: Floats, rows: Floats, bounds: Floats, count: int
) -> Floats | None:
    """The same programme with its first `count` variables whole; None if no solution is found."""
    highs = WarmLp().load(cost, lower, upper, rows, bounds, np.arange(len(rows)))
    whole = np.full(count, highspy.HighsVarType.kInteger)
    highs.changeColsIntegrality(count, np.arange(count, dtype=np.int32), whole)
    for heuristic in ("rins", "rens", "root_reduced_cost", "feasibility_jump"):
        highs.setOptionValue(f"mip_heuristic_run_{heuristic}", False)  # They took most of the time.
    highs.setOptionValue("mip_rel_gap", tuning.ROUNDING_GAP)
    highs.setOptionValue("mip_max_nodes", tuning.ROUNDING_NODES)
    highs.run()
    solution = highs.getSolution()
    return np.array(solution.col_value) if solution.value_valid else None
