"""All that a follower may choose: any power for each device that keeps its site within its limits.

A move is laid out as in `bilevel.lower.moves`, but its first part is signed. Limits are arrays by
(export or import, site).
"""

from dataclasses import replace

import numpy as np

from dss_flexbound.bilevel.lower.moves import Moves
from dss_flexbound.core.arrays import Bools, Complexes, Floats, Ints
from dss_flexbound.core.compiled import kernel
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.model.sites import Sites
from dss_flexbound.core.model.uncertainty import Extremes


class Box:
    """Builds and reads the moves of one operating point. Arrays have a row for each move."""

    def __init__(self, point: OperatingPoint, sites: Sites) -> None:
        p_kw, errors = point.resources.p_kw, point.uncertainty
        anywhere = _with_errors_anywhere(point, sites)
        self.count, self.moves, self._site = len(p_kw), Moves(anywhere), sites.of_resource
        self.ends_kw = np.array([sites.low_kw, sites.high_kw]) - p_kw
        self._net_kw = sites.net_kw(p_kw)
        self._order = np.argsort(self._site, kind="stable")
        self._starts = np.searchsorted(self._site[self._order], np.arange(len(sites.names) + 1))
        self._spare_kw = np.full_like(self.ends_kw, np.inf)
        """(low or high end, resource): how far an error can take it beyond."""
        self._within: Bools | None = None
        """Under a budget, the errors that add nothing to PV which stands at an end."""
        if errors and anywhere.uncertainty:
            most_kw = errors.extremes.effect_kva.real.max(axis=0).clip(0)
            is_sun = np.array(point.resources.drivers) == "sun"
            if errors.budget_binds:
                effect_kw = anywhere.uncertainty.extremes.effect_kva.real
                is_beyond = (effect_kw < 0) | (effect_kw > most_kw)
                self._within = is_beyond & is_sun & (sites.high_kw > sites.low_kw)
            else:
                self._spare_kw[:, is_sun] = np.array([sites.low_kw, most_kw])[:, is_sun]

    def best(self, gain: Floats, limits_kw: Floats) -> tuple[Floats, Floats]:
        """The moves that gain most in the linear model, and what a kW of each limit adds."""
        own = np.ascontiguousarray(gain[:, : self.count], float)
        covered_kw = np.zeros_like(own)
        if not self.moves.uncertainty:
            return self._dispatch(own, covered_kw, limits_kw)
        if self._within is not None:
            # The budget goes where it does something. Where a limit binds, it may count too much.
            dp_kw, by_limit = self._dispatch(own, covered_kw, limits_kw)
            rows, held = np.nonzero(dp_kw != np.where(own > 0, *self.ends_kw[::-1]))
            binds = np.zeros((len(own), len(self._net_kw) + 1), dtype=bool)
            binds[rows, self._site[held]] = True
            idle = self._within & ~binds[:, None, self._site]
            gain = gain.copy()
            gain[:, self.count : -1] *= ~idle.reshape(len(own), self._within.size)
            return self.moves.with_worst_errors(dp_kw, gain), by_limit
        moves = self.moves.with_worst_errors(covered_kw, gain)
        error_kw = self.change(moves)[0].real
        beyond_kw = np.where(own > 0, error_kw - self._spare_kw[1], -error_kw - self._spare_kw[0])
        covered_kw = beyond_kw.clip(0, self.ends_kw[1] - self.ends_kw[0])
        moves[:, : self.count], by_limit = self._dispatch(own, covered_kw, limits_kw)
        return moves, by_limit

    def all_one_way(self, limits_kw: Floats) -> Floats:
        """The corners where all export and where all import, with no errors."""
        gain = self.moves.of_splits(np.outer([1.0, -1.0], np.ones(self.count)))
        return self.best(gain, limits_kw)[0]

    def change(self, moves: Floats) -> tuple[Floats | Complexes, Floats | None]:
        """What the moves do to each resource's injection, and to the sources."""
        return self.moves.change(moves, np.ones(len(moves)))

    def _dispatch(
        self, gain: Floats, covered_kw: Floats, limits_kw: Floats
    ) -> tuple[Floats, Floats]:
        dp_kw, by_limit = np.zeros_like(gain), np.zeros((len(gain), *limits_kw.shape), np.float32)
        room_kw = limits_kw + np.array([-self._net_kw, self._net_kw])
        site_knapsacks(
            gain, covered_kw, self.ends_kw, self._order, self._starts, room_kw, dp_kw, by_limit
        )
        return dp_kw, by_limit


def _with_errors_anywhere(point: OperatingPoint, sites: Sites) -> OperatingPoint:
    """The sun's errors are known at the operating point, and PV may stand anywhere in its range.

    It may have room for all of an error, and if it stops, may lose any of its kW with its kvar.
    """
    errors, share, resources = point.uncertainty, point.options.sun_uncertainty, point.resources
    if not (errors and share):
        return point
    range_kw = (sites.high_kw - sites.low_kw) * (np.array(resources.drivers) == "sun")
    bound_kw, own = share * range_kw, errors.extremes
    ways = np.array([resources.room_up_kw < 1e-9, -np.ones(len(range_kw))])  # Curtailed: no more.
    stops = own.is_step & (own.error_kw < 0) & (range_kw > 0)
    effect = np.where(stops, 1j * own.effect_kva.imag - range_kw, own.effect_kva)
    parts = [
        replace(own, effect_kva=effect),
        Extremes.linear(min(errors.budget, 1.0) * ways * bound_kw, bound_kw),
    ]
    if (has_kvar := stops & (np.abs(effect.imag) > 1e-6)).any():
        halves = effect.real + 0j, 1j * effect.imag
        parts += [replace(own, effect_kva=half * has_kvar) for half in halves]
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return replace(point, uncertainty=replace(errors, extremes=Extremes(*map(np.vstack, columns))))


@kernel
def site_knapsacks(
    gain: Floats,
    covered_kw: Floats,
    ends_kw: Floats,
    order: Ints,
    starts: Ints,
    room_kw: Floats,
    dp_kw: Floats,
    by_limit: Floats,
) -> None:
    """Each device goes to the end that gains. Past a limit, those that gain least come back.

    A device stops short by `covered_kw`, because its error takes it the rest of the way.
    """
    for row in range(len(gain)):
        for site in range(len(starts) - 1):
            devices, net_kw, up_kw, down_kw = order[starts[site] : starts[site + 1]], 0.0, 0.0, 0.0
            for k in devices:
                if gain[row, k] > 0:
                    dp_kw[row, k] = ends_kw[1, k] - covered_kw[row, k]
                    up_kw += covered_kw[row, k]
                else:
                    dp_kw[row, k] = ends_kw[0, k] + covered_kw[row, k]
                    down_kw += covered_kw[row, k]
                net_kw += dp_kw[row, k]
            for side in range(2):
                sign = 1.0 - 2.0 * side
                # Those that go the other way could as well go all of it, and so make room.
                over_kw = sign * net_kw - (up_kw if side else down_kw) - room_kw[side, site]
                # A site that just reaches its limit still has a device on the margin.
                while over_kw > -1e-9:
                    least, chosen = np.inf, -1
                    for k in devices:
                        pushes = (gain[row, k] > 0) != side and dp_kw[row, k] != ends_kw[side, k]
                        if pushes and sign * gain[row, k] < least:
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
