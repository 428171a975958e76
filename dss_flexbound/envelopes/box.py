"""All that a follower may choose: any power for each device that keeps its site within its limits.

A move is laid out as in `bilevel.lower.moves`, but its first part is signed. Limits are arrays by
(export or import, site).
"""

from dataclasses import replace

import numpy as np

from dss_flexbound.bilevel.lower.moves import Moves
from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.core.compiled import kernel
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.model.sites import Sites
from dss_flexbound.core.model.uncertainty import Extremes


class Box:
    """Builds and reads the moves of one operating point. Arrays have a row for each move."""

    def __init__(self, point: OperatingPoint, sites: Sites) -> None:
        p_kw, errors = point.resources.p_kw, point.uncertainty
        self.count, self.moves = len(p_kw), Moves(_with_room_for_sun(point))
        self.ends_kw = np.array([sites.low_kw, sites.high_kw]) - p_kw
        self._net_kw = sites.net_kw(p_kw)
        self._order = np.argsort(sites.of_resource, kind="stable")
        self._starts = np.searchsorted(
            sites.of_resource[self._order], np.arange(len(sites.names) + 1)
        )
        self._reach_kw = None
        if errors and not errors.budget_binds:  # A budget would be spent where it does something.
            most_kw = self.ends_kw[1] + errors.extremes.effect_kva.real.max(axis=0).clip(0)
            is_sun = np.array(point.resources.drivers) == "sun"
            self._reach_kw = np.where(is_sun, [-p_kw, most_kw], [[-np.inf], [np.inf]])

    def best(self, gain: Floats, limits_kw: Floats) -> tuple[Floats, Floats]:
        """The moves that gain most in the linear model, and what a kW of each limit adds."""
        dp_kw = np.zeros((len(gain), self.count))
        by_limit = np.zeros((len(gain), *limits_kw.shape), np.float32)
        room_kw = limits_kw + np.array([-self._net_kw, self._net_kw])
        own = np.ascontiguousarray(gain[:, : self.count], float)
        site_knapsacks(own, self.ends_kw, self._order, self._starts, room_kw, dp_kw, by_limit)
        return self.moves.with_worst_errors(dp_kw, gain), by_limit

    def all_one_way(self, limits_kw: Floats) -> Floats:
        """The corners where all export and where all import, with no errors."""
        gain = self.moves.of_splits(np.outer([1.0, -1.0], np.ones(self.count)))
        return self.best(gain, limits_kw)[0]

    def change(self, moves: Floats) -> tuple[Floats | Complexes, Floats | None]:
        """What the moves do to each resource's injection, and to the sources."""
        change, source = self.moves.change(moves, np.ones(len(moves)))
        if self._reach_kw is not None:
            change = change + (change.real.clip(*self._reach_kw) - change.real)
        return change, source


def _with_room_for_sun(point: OperatingPoint) -> OperatingPoint:
    """An inverter that its site's limit holds down has room for the whole of the sun's error."""
    errors, share = point.uncertainty, point.options.sun_uncertainty
    if not (errors and share):
        return point
    bound_kw = share * point.resources.p_max_kw * (np.array(point.resources.drivers) == "sun")
    more = Extremes.linear(min(errors.budget, 1.0) * bound_kw[None], bound_kw)
    columns = zip(vars(errors.extremes).values(), vars(more).values(), strict=True)
    extremes = Extremes(*(np.vstack(pair) for pair in columns))
    return replace(point, uncertainty=replace(errors, extremes=extremes))


@kernel
def site_knapsacks(
    gain: Floats,
    ends_kw: Floats,
    order: Ints,
    starts: Ints,
    room_kw: Floats,
    dp_kw: Floats,
    by_limit: Floats,
) -> None:
    """Each device goes to the end that gains. Past a limit, those that gain least come back."""
    for row in range(len(gain)):
        for site in range(len(starts) - 1):
            devices, net_kw = order[starts[site] : starts[site + 1]], 0.0
            for k in devices:
                dp_kw[row, k] = ends_kw[1 if gain[row, k] > 0 else 0, k]
                net_kw += dp_kw[row, k]
            for side in range(2):
                sign = 1.0 - 2.0 * side
                over_kw = sign * net_kw - room_kw[side, site]
                # A site that just reaches its limit still has a device on the margin.
                while over_kw > -1e-9:
                    least, chosen = np.inf, -1
                    for k in devices:
                        if dp_kw[row, k] != ends_kw[side, k] and 0 <= sign * gain[row, k] < least:
                            least, chosen = sign * gain[row, k], k
                    if chosen < 0:
                        break
                    by_limit[row, side, site] = least
                    free_kw = sign * (dp_kw[row, chosen] - ends_kw[side, chosen])
                    if over_kw < free_kw - 1e-9:
                        dp_kw[row, chosen] -= sign * max(over_kw, 0.0)
                        break
                    dp_kw[row, chosen], over_kw = ends_kw[side, chosen], over_kw - free_kw
                    if over_kw < 1e-9:
                        break
