"""The followers' optima in the linear model, each worked out once under a decision."""

import numpy as np

from dss_flexbound.bilevel.lower.curvature import possible_sags
from dss_flexbound.bilevel.lower.frank_wolfe import FrankWolfe
from dss_flexbound.bilevel.lower.knapsack import all_optima
from dss_flexbound.bilevel.problem import SIGN
from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.parallel import in_blocks


class LinearOptima:
    """Tables over all followers. They hold for the rows that `work_out` has been given."""

    def __init__(self, solver: FrankWolfe) -> None:
        self._solver, shape = solver, solver.problem.target.shape
        self._is_known = np.zeros(shape[0], dtype=bool)
        self.swing, self.dual, self.sag = np.zeros((3, *shape), np.float32)
        """What the worst move gains, its knapsack's λ, and what curvature may add to it."""
        self._margin: Floats = np.zeros((3, *shape), np.float32)

    def work_out(self, rows: Ints) -> None:
        if len(new := rows[~self._is_known[rows]]):
            size = self._solver.problem.moves.count // 4 + 1
            in_blocks(lambda k: self._work_out(new[k]), len(new), size)
            self._is_known[new] = True

    def moved_share(self, at: tuple[Ints, Ints, Ints], gain: Floats) -> Floats:
        """How much of its headroom a device with this gain uses in each follower's optimum."""
        low, high, share = (each[at][:, None] for each in self._margin)
        return np.where(gain > high, np.float32(1), share * (gain > low))

    def _work_out(self, rows: Ints) -> None:
        solver, model, problem = self._solver, self._solver.model, self._solver.problem
        by_kw, by_kvar = (by.astype("f4", copy=False) for by in model.sensitivities(rows))
        optima = all_optima(by_kw, solver.headroom_kw, solver.decision.range_kw)
        found = np.array([optima.value, optima.dual, optima.low, optima.high, optima.share])
        # Moving down to lower a value gains as moving up to raise it does.
        found[:, 1] = found[:, 1, ::-1]
        value, dual, *margin = found.transpose(0, 3, 1, 2)
        of_errors = problem.moves.error_swings(by_kw, by_kvar, model.by_source[rows])
        self.swing[rows], self.dual[rows] = value + of_errors.T[:, None], dual
        self._margin[:, rows] = margin
        if model.is_exact:
            inverters, decision = problem.point.inverters.index, solver.decision
            gamma = problem.point.law.by_power(decision.setpoints)
            slopes = by_kw.take(inverters, axis=1), by_kvar, gamma
            most_kw = np.minimum(solver.headroom_kw[:, inverters], decision.range_kw[:, None])
            for direction, kw in enumerate(most_kw):
                sags = possible_sags(*slopes, -SIGN[direction] * dual[:, direction, 1], kw)
                self.sag[rows, direction, 1] = sags.sum(axis=1)
