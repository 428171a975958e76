"""The followers' optima in the linear model, each worked out once under a decision.

On a network with zones, a follower is first bounded from its own zone's resources and a few
clusters of the others. That costs the same in a town as on one feeder.
"""

from functools import cached_property

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.curvature import possible_sags
from dss_flexbound.bilevel.lower.frank_wolfe import FrankWolfe
from dss_flexbound.bilevel.lower.knapsack import Optima, all_optima
from dss_flexbound.bilevel.lower.outside import Outside, clusters_of
from dss_flexbound.bilevel.problem import SIGN
from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.parallel import in_blocks
from dss_flexbound.powerflow.zonal import ZonalSensitivities
from dss_flexbound.powerflow.zones import MOST_RESOURCES, NO_ZONE


class LinearOptima:
    """Tables over all followers. They hold for the rows that `work_out` has been given."""

    def __init__(self, solver: FrankWolfe, last: "LinearOptima | None" = None) -> None:
        self._clusters: list[Ints] = last._clusters if last else []
        self._solver, shape = solver, solver.problem.target.shape
        self._inverters = solver.problem.point.inverters.index
        self._gamma = solver.problem.point.law.by_power(solver.decision.setpoints).astype("f4")
        most_kw = np.minimum(solver.headroom_kw, solver.decision.range_kw[:, None])
        self._most_kw = most_kw.take(self._inverters, axis=1).astype("f4")
        self._overstated = np.full(shape[0], np.inf)
        """By about how much the tables exceed each row's true figures."""
        self.swing, self.dual, self.sag = np.zeros((3, *shape), np.float32)
        """What the worst move gains, its knapsack's λ, and what curvature may add to it."""
        self._margin: Floats = np.zeros((3, *shape), np.float32)

    def work_out(self, rows: Ints) -> None:
        new, solver = rows[np.isinf(self._overstated[rows])], self._solver
        # Errors have knapsacks of their own, which the clusters do not bound.
        if len(new) and solver.model.reduced.zones and not solver.problem.moves.uncertainty:
            zonal = self._zones[0]
            if len(turns := zonal.turns(new[zonal.zone_of_row[new] != NO_ZONE])):
                in_blocks(lambda k: self._bound(turns[k]), len(turns), MOST_RESOURCES)
        self.sharpen(new[np.isinf(self._overstated[new])])

    def sharpen(self, rows: Ints) -> bool:
        """Replace these rows' loose bounds by their optima. Returns whether there were any."""
        if len(loose := rows[self._overstated[rows] > tuning.ACCURACY_PU]):
            size = self._solver.problem.moves.count // 3 + 1
            in_blocks(lambda k: self._solve(loose[k]), len(loose), size)
        return bool(len(loose))

    def moved_share(self, at: tuple[Ints, Ints, Ints], gain: Floats) -> Floats:
        """How much of its headroom a device with this gain uses in each follower's optimum."""
        low, high, share = (each[at][:, None] for each in self._margin)
        return np.where(gain > high, np.float32(1), share * (gain > low))

    @cached_property
    def _zones(self) -> tuple[ZonalSensitivities, Outside, Floats]:
        """The last is the quadratic form in `by_hub` that bounds the sag from other zones."""
        model = self._solver.model
        assert model.reduced.zones
        zonal = ZonalSensitivities(model, model.reduced.zones)
        x, gamma = zonal.hub_by_kvar.astype(float), self._gamma
        r = zonal.hub_by_kw[:, self._inverters] - x * gamma
        weight = tuning.CURVATURE_FACTOR * (1 + gamma**2) * self._most_kw.max(axis=0) ** 2
        sag = model.is_exact * ((r * weight) @ r.T + (x * weight) @ x.T)
        self._clusters = self._clusters or clusters_of(zonal.hub_by_kw.T.astype(float))
        return zonal, Outside(zonal, self._solver.headroom_kw, self._clusters), sag

    def _solve(self, rows: Ints) -> None:
        solver, model = self._solver, self._solver.model
        by_kw, by_kvar = (by.astype("f4", copy=False) for by in model.sensitivities(rows))
        optima = all_optima(by_kw, solver.headroom_kw, solver.decision.range_kw)
        self._keep(rows, optima, by_kw.take(self._inverters, axis=1), by_kvar, slice(None))
        of_errors = solver.problem.moves.error_swings(by_kw, by_kvar, model.by_source[rows])
        self.swing[rows] += of_errors.T[:, None]
        self._overstated[rows] = 0.0

    def _bound(self, turns: Ints) -> None:
        solver, (zonal, outside, sag_form) = self._solver, self._zones
        for zone, rows, by_kw, by_kvar in zonal.within(turns):
            resources, inverters = zonal.resources[zone], zonal.inverters[zone]
            headroom_kw = np.c_[solver.headroom_kw[:, resources], outside.headroom_kw(zone)]
            gains = np.hstack([by_kw, outside.by_kw(zone, rows)])
            optima = all_optima(gains, headroom_kw, solver.decision.range_kw)
            own = np.searchsorted(resources, self._inverters[inverters])
            self._keep(rows, optima, by_kw.take(own, axis=1), by_kvar, inverters)
            sag = ((zonal.by_hub[rows] @ sag_form) * zonal.by_hub[rows]).sum(axis=1)
            self.sag[rows, :, 1] += sag[:, None]
            self._overstated[rows] = sag + outside.overstatement(zone, rows, optima.dual)

    def _keep(
        self, rows: Ints, optima: Optima, by_kw: Floats, by_kvar: Floats, inverters: Ints | slice
    ) -> None:
        """`by_kw` and `by_kvar` are those of the inverters."""
        found = np.array([optima.value, optima.dual, optima.low, optima.high, optima.share])
        # Moving down to lower a value gains as moving up to raise it does.
        found[:, 1] = found[:, 1, ::-1]
        value, dual, *margin = found.transpose(0, 3, 1, 2)
        self.swing[rows], self.dual[rows], self._margin[:, rows] = value, dual, margin
        for direction, kw in enumerate(self._most_kw[: 2 * self._solver.model.is_exact]):
            marginal = -SIGN[direction] * dual[:, direction, 1]
            sags = possible_sags(by_kw, by_kvar, self._gamma[inverters], marginal, kw[inverters])
            self.sag[rows, direction, 1] = sags.sum(axis=1)
