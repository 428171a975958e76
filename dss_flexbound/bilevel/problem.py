"""The bilevel problem in the terms that its parts share.

A follower is one watched quantity, pushed towards one of its limits (`side`), by a dispatch in
one direction (`way`). Its key is 4·row + 2·way + side. Multiplied by the side's sign, every
limit is an upper one.
"""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.bilevel.lower.moves import Moves
from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.model.plant import OperatingPoint

SIGN = np.array([1.0, -1.0])
"""By way (up, down) and by side (highest, lowest)."""

_MANY_GUARDS = 600

ACCURACY_PU = 1e-5
"""The solver aims this far inside each limit, and accepts a miss of the same size."""


def row_of(key: Ints) -> Ints:
    return key // 4


def way_of(key: Ints) -> Ints:
    return key // 2 % 2


def side_of(key: Ints) -> Ints:
    return key % 2


@dataclass(frozen=True)
class Offer:
    """The leader's decision."""

    setpoints: Floats
    budgets_kw: Floats
    """Δp+ and −Δp−."""
    shares: Floats | None = None
    """(way, resource): how much of its own room each device keeps; None where all keep all."""

    @property
    def decisions(self) -> Floats:
        """All but the budgets, as one vector."""
        return self.setpoints if self.shares is None else np.r_[self.setpoints, self.shares.ravel()]

    @property
    def up_share(self) -> float:
        """Of the width."""
        return float(self.budgets_kw[0] / max(self.budgets_kw.sum(), 1e-12))


class Problem:
    """The followers' room and targets."""

    def __init__(self, point: OperatingPoint, margin_pu: float = ACCURACY_PU) -> None:
        self.point, self.moves = point, Moves(point)
        resources, watch = point.resources, point.monitored
        self.room_kw = np.maximum([resources.room_up_kw, resources.room_down_kw], 0.0)
        self.available_kw = self.room_kw.sum(axis=1)
        limit = np.stack([watch.upper, -watch.lower] * 2, axis=1)
        headroom = limit - np.tile(watch.worst_undispatched.T * SIGN, 2)
        self.limit = limit.ravel()
        self.is_current = watch.can_reverse
        # A quantity that stands on its limit needs room for rounding, and has none to give.
        margin = np.where(headroom < 0, margin_pu, np.minimum(headroom - 2e-6, margin_pu))
        self.aim = (limit - margin).ravel()
        self.target = self.aim.copy()
        """By key: the aim, lowered wherever OpenDSS shows more than the solver's own model."""
        guards = np.arange(watch.voltage_count, len(watch.names))
        if len(guards) > _MANY_GUARDS:
            guards = guards[~self.is_current[guards] | (watch.present > 0.7 * watch.upper)[guards]]
        self.customer_rows = np.r_[_customer_rows(point), guards]
        """The rows that the search keeps an eye on: customers' voltages, and the guards."""

    def room_under(self, offer: Offer) -> Floats:
        return self.room_kw if offer.shares is None else self.room_kw * offer.shares


def _customer_rows(point: OperatingPoint) -> Ints:
    """What is watched at devices' terminals swings furthest, so the search looks there.

    The two legs of a split-phase service move together, and one stands for both.
    """
    network, matrix = point.network, point.monitored.matrix[: point.monitored.voltage_count]
    terminals = np.zeros(len(network.volts) + 1)
    terminals[network.branches.nodes] = 1
    rows = np.flatnonzero(abs(matrix) @ terminals[:-1])
    if not len(rows):
        return np.arange(matrix.shape[0])
    bus = network.bus[matrix.indices[matrix.indptr[rows]]].astype(np.int64)
    axis = np.round(np.angle((matrix @ network.volts)[rows] ** 2) * 2).astype(np.int64)
    return np.sort(rows[np.unique(16 * bus + axis, return_index=True)[1]])
