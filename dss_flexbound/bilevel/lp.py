"""Dense linear programmes on HiGHS, each started from the basis of the one before."""

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np

from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.errors import SolverError

_STATUS = highspy.HighsBasisStatus


@dataclass(frozen=True)
class Optimum:
    x: Floats
    duals: Floats
    """What a unit of each row's bound is worth; ≥ 0."""


class WarmLp:
    """max cost·x with rows·x ≤ bounds and lower ≤ x ≤ upper. The columns keep their meaning."""

    def __init__(self) -> None:
        self._columns: list[highspy.HighsBasisStatus] = []
        self._tight: set[int] = set()

    def solve(
        self, cost: Floats, lower: Floats, upper: Floats, rows: Floats, bounds: Floats, names: Ints
    ) -> Optimum:
        """`names` tells which rows are those of the last call."""
        highs: Any = highspy.Highs()
        for option, value in (("output_flag", False), ("presolve", "off"), ("threads", 1)):
            highs.setOptionValue(option, value)
        highs.addVars(len(cost), lower, upper)
        highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), -cost)
        filled = np.abs(rows) > 1e-8
        starts = np.r_[0, np.cumsum(filled.sum(axis=1))].astype(np.int32)
        columns = np.nonzero(filled)[1].astype(np.int32)
        free = np.full(len(bounds), -highspy.kHighsInf)
        highs.addRows(len(bounds), free, bounds, len(columns), starts[:-1], columns, rows[filled])
        if len(self._columns) == len(cost):
            highs.setBasis(self._basis(names))
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            highs.clearSolver()
            highs.setOptionValue("solver", "ipm")
            highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            reason = highs.modelStatusToString(highs.getModelStatus())
            raise SolverError(f"HiGHS could not solve the leader's linear programme: {reason}.")
        basis, solution = highs.getBasis(), highs.getSolution()
        self._columns = basis.col_status
        statuses = zip(names.tolist(), basis.row_status, strict=True)
        self._tight = {name for name, status in statuses if status != _STATUS.kBasic}
        return Optimum(np.array(solution.col_value), np.maximum(-np.array(solution.row_dual), 0))

    def _basis(self, names: Ints) -> highspy.HighsBasis:
        basis = highspy.HighsBasis()
        basis.col_status = self._columns
        basis.row_status = [
            _STATUS.kUpper if name in self._tight else _STATUS.kBasic for name in names.tolist()
        ]
        # An alien basis may have lost rows; HiGHS repairs it.
        basis.valid = basis.alien = True
        return basis
