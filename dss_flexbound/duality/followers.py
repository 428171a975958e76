"""The lower level. With the leader's decision fixed, each follower is a linear programme.

Its variables are the kW that each resource moves, x ≥ 0, and each inverter's kvar, q.
"""

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import SolverError
from dss_flexbound.duality.problem import SIGN, Follower, Problem

TOLERANCE_PU = 1e-7
"""How far a follower may pass its limit in the linear model: the solvers' accuracy."""

_STATUS = highspy.HighsModelStatus
_NO_POINT = (_STATUS.kInfeasible, _STATUS.kUnboundedOrInfeasible)


@dataclass(frozen=True)
class Reply:
    """A follower's worst split."""

    excess_pu: float
    """Past its limit; negative inside it."""
    dp_kw: Floats
    q_kvar: Floats


class Choices:
    """What the followers of one direction may do. They differ only in their objective.

    With `choose_q`, the followers pick the kvar of inverters in `q` mode, as in step 1.
    """

    def __init__(
        self, problem: Problem, direction: int, setpoints: Floats, choose_q: bool = False
    ) -> None:
        self._problem, self._sign = problem, SIGN[direction]
        self._available_kw = float(problem.available_kw[direction])
        self._resources, inverters = problem.room_kw.shape[1], len(setpoints)
        self._moved = np.r_[np.ones(self._resources), np.zeros(inverters)]
        self._lp: Any = highspy.Highs()
        self._lp.setOptionValue("output_flag", False)
        self._lp.setOptionValue("presolve", "off")
        self._lp.addVars(
            len(self._moved),
            np.r_[np.zeros(self._resources), np.full(inverters, -np.inf)],
            np.r_[problem.room_kw[direction], np.full(inverters, np.inf)],
        )
        self._add(self._moved[None], np.array([-np.inf]), np.array([np.inf]))
        self._add_inverters(setpoints, choose_q)

    def reply(self, follower: Follower, budget_kw: float) -> Reply:
        """Solve one follower."""
        excess = self._problem.objective(follower)
        slopes = np.r_[excess.by_kw, excess.by_kvar]
        found = self._maximise(slopes, budget_kw)
        if found is None:
            raise SolverError(
                "The inverters cannot keep their constraints at these setpoints. "
                "Check that no inverter's output exceeds its kVA."
            )
        moved_kw, q_kvar = np.split(found, [self._resources])
        return Reply(float(excess.constant + slopes @ found), self._sign * moved_kw, q_kvar)

    def limit_kw(self, follower: Follower) -> float:
        """The widest budget that this follower allows: the least dispatch that breaks its limit."""
        excess = self._problem.objective(follower)
        slopes = np.r_[excess.by_kw, excess.by_kvar]
        furthest = self._maximise(slopes, np.inf)
        if furthest is None or excess.constant + slopes @ furthest <= TOLERANCE_PU:
            return self._available_kw
        scale = _size(slopes)
        least = np.array([(TOLERANCE_PU - excess.constant) / scale])
        self._add(slopes[None] / scale, least, np.array([np.inf]))
        found = self._maximise(-self._moved, np.inf)
        self._lp.deleteRows(1, np.array([self._lp.getNumRow() - 1]))
        moved_kw = self._moved @ (furthest if found is None else found)
        return float(np.clip(moved_kw, 0.0, self._available_kw))

    def deliverable_kw(self, budget_kw: float) -> float:
        """The part of a budget that the inverter constraints let the devices give."""
        found = self._maximise(self._moved, budget_kw)
        return 0.0 if found is None else float(np.clip(self._moved @ found, 0.0, budget_kw))

    def _add_inverters(self, setpoints: Floats, choose_q: bool) -> None:
        problem, point = self._problem, self._problem.point
        law, faces, count = point.law, problem.faces, len(setpoints)
        own_kw = (
            sparse.eye_array(len(self._moved), format="csr")[point.inverters.index] * self._sign
        )
        own_kvar = sparse.eye_array(count, len(self._moved), k=self._resources, format="csr")

        # q − setpoint·(p, 1 or φ(v)) = 0, with the constants on the right.
        gain = sparse.diags_array(law.follows_power * 1.0) @ own_kw
        at_rest = law.follows_power * point.resources.p_kw[point.inverters.index] + law.is_constant
        if (droops := law.follows_voltage & (setpoints != 0)).any():
            curve = problem.linear.response
            spread = sparse.eye_array(count, format="csr")[:, law.follows_voltage]
            slopes = (
                np.c_[self._sign * curve.by_kw, curve.by_kvar] * droops[law.follows_voltage, None]
            )
            gain += spread @ sparse.csr_array(slopes)
            at_rest[law.follows_voltage] = curve.constant
        free = law.is_constant & choose_q
        # Where the inverter constraints cap a free q, they do so at the dispatched power.
        capped = np.isin(np.arange(count), faces.inverter)
        self._add(
            own_kvar - sparse.diags_array(setpoints) @ gain,
            np.where(free, np.where(capped, -np.inf, problem.lower), setpoints * at_rest),
            np.where(free, np.where(capped, np.inf, problem.upper), setpoints * at_rest),
        )
        self._add(
            sparse.diags_array(faces.by_kw) @ own_kw[faces.inverter]
            + sparse.diags_array(faces.by_kvar) @ own_kvar[faces.inverter],
            np.full(len(faces.room), -np.inf),
            faces.room,
        )

    def _add(self, matrix: Floats | sparse.sparray, lower: Floats, upper: Floats) -> None:
        rows = sparse.csr_array(matrix)
        self._lp.addRows(len(lower), lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data)

    def _maximise(self, slopes: Floats, budget_kw: float) -> Floats | None:
        lp = self._lp
        lp.changeRowBounds(0, -np.inf, budget_kw)
        lp.changeColsCost(len(slopes), np.arange(len(slopes)), -slopes / _size(slopes))
        for _ in range(2):
            lp.run()
            if (status := lp.getModelStatus()) == _STATUS.kOptimal:
                return np.array(lp.getSolution().col_value)
            if status in _NO_POINT:
                return None
            lp.clearSolver()  # The basis of the follower before may be at fault.
        raise SolverError(
            f"HiGHS could not solve a follower ({lp.modelStatusToString(status)}). "
            "Try --method fast."
        )


def _size(slopes: Floats) -> float:
    return float(np.abs(slopes).max(initial=0.0)) or 1.0
