"""The bilevel problem, in the terms that its parts share.

    max   weights·(Δp+, −Δp−)    over the setpoints and the range              (the leader)
    s.t.  max ±y(x) ≤ ±limit     over all splits x within the range, and errors  (the followers)

Each monitored quantity y has four followers: the dispatch goes up or down (the direction), and
pushes y towards its upper or lower limit (the bound). Values are multiplied by the bound's sign,
so that larger is always worse. Arrays over all followers have the shape (row, direction, bound).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.lower.moves import Moves
from dss_flexbound.core.arrays import Bools, Floats, Ints
from dss_flexbound.core.model.network import node_matrix
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.model.resources import Resources

SIGN = np.array([1.0, -1.0])
"""By direction (up, down) and by bound (upper, lower)."""
_NO_LIMIT_PU = 2.0


class Columns:
    """A dataclass whose fields have one entry for each of several things, and are cut together."""

    __dataclass_fields__: Any

    def _columns(self) -> list[Any]:
        return [getattr(self, name) for name in self.__dataclass_fields__]

    def __len__(self) -> int:
        return len(self._columns()[0])

    def __getitem__(self, which: Ints | Bools | slice) -> Self:
        return type(self)(*(column[which] for column in self._columns()))

    def __setitem__(self, which: Ints | slice, other: Self) -> None:
        for column, new in zip(self._columns(), other._columns(), strict=True):
            column[which] = new

    def blank(self, count: int) -> Self:
        """Room for so many things of this kind."""
        return type(self)(
            *(
                c.blank(count)
                if isinstance(c, Columns)
                else np.empty((count, *c.shape[1:]), c.dtype)
                for c in self._columns()
            )
        )

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        columns = zip(*(part._columns() for part in parts), strict=True)
        return cls(
            *(c[0].join(c) if isinstance(c[0], Columns) else np.concatenate(c) for c in columns)
        )


@dataclass(frozen=True)
class FollowerIds(Columns):
    """Which followers: the monitored row, the direction and the bound of each."""

    row: Ints
    direction: Ints
    bound: Ints

    @staticmethod
    def of(row: Ints | int, direction: Ints | int, bound: Ints | int) -> "FollowerIds":
        return FollowerIds(*np.array(np.broadcast_arrays(row, direction, bound)).reshape(3, -1))

    @staticmethod
    def none() -> "FollowerIds":
        return FollowerIds.of(np.zeros(0, dtype=int), 0, 0)

    @staticmethod
    def worst_first(excess: Floats, above: float) -> "FollowerIds":
        """Those whose entry in an array over all followers is over `above`."""
        ids = FollowerIds(*np.nonzero(excess > above))
        return ids[np.argsort(-excess[ids.at], kind="stable")]

    @property
    def at(self) -> tuple[Ints, Ints, Ints]:
        """Their places in an array over all followers."""
        return self.row, self.direction, self.bound

    @property
    def number(self) -> Ints:
        """A distinct one for each follower, for sets and for the rows of a linear programme."""
        return np.ravel_multi_index(self.at, (2**40, 2, 2))

    def among(self, others: "FollowerIds") -> Bools:
        return np.isin(self.number, others.number)

    def unique(self) -> "FollowerIds":
        return self[np.unique(self.number, return_index=True)[1]]

    def leading(self, count: int) -> "FollowerIds":
        """The first `count` of each direction and bound."""
        kinds = ((self.direction == d) & (self.bound == b) for d, b in np.ndindex(2, 2))
        return self[np.concatenate([np.flatnonzero(kind)[:count] for kind in kinds])]


@dataclass(frozen=True)
class Decision:
    """The upper-level decision."""

    setpoints: Floats
    range_kw: Floats
    """Δp+ and −Δp−."""
    shares: Floats | None = None
    """(direction, resource): how much of its headroom each device keeps; None if all keep all."""
    steps: Floats | None = None
    """Of the taps and capacitors, while the search takes them to be continuous."""

    @property
    def variables(self) -> Floats:
        """All but the range, as one vector."""
        parts = (self.setpoints, self.shares, self.steps)
        return np.concatenate([part.ravel() for part in parts if part is not None])

    def with_variables(self, variables: Floats) -> "Decision":
        sizes = [0 if part is None else part.size for part in (self.setpoints, self.shares)]
        setpoints, shares, steps = np.split(variables, np.cumsum(sizes))
        new_shares = None if self.shares is None else shares.reshape(2, -1)
        return Decision(setpoints, self.range_kw, new_shares, None if self.steps is None else steps)

    @property
    def up_share(self) -> float:
        """Δp+ over the width."""
        return float(self.range_kw[0] / max(self.range_kw.sum(), 1e-12))


class Problem:
    """The devices' headroom and the followers' limits."""

    def __init__(self, point: OperatingPoint, margin_pu: float = tuning.ACCURACY_PU) -> None:
        self.point, self.moves, self.monitored = point, Moves(point), point.monitored
        resources, monitored = point.resources, point.monitored
        self.headroom_kw = np.maximum([resources.room_up_kw, resources.room_down_kw], 0.0)
        """(direction, resource)."""
        self.available_kw = self.headroom_kw.sum(axis=1)
        self.breadth = max(1, round(self.moves.count / tuning.RESOURCES_PER_BREADTH))
        """A factor on the followers that join at a time: each feeder of a town has its own."""
        self.limit = np.repeat(np.c_[monitored.upper, -monitored.lower][:, None], 2, axis=1)
        for row, band in monitored.bands():
            # Live controls may step, but not change their rules, as a reversing regulator would.
            if band.is_step or point.options.controls != "live":
                self.limit[row] += _NO_LIMIT_PU
        self.limit[monitored.is_waived] += _NO_LIMIT_PU
        self.step_effect: Floats = np.zeros((0, len(monitored.names)))
        """(control, monitored row), for decisions that have steps."""
        self.step_bounds: Floats = np.zeros((2, 0))
        self.at_rest = (monitored.worst_undispatched.T * SIGN)[:, None]
        """(row, 1, bound): the signed values with no range and the model's own settings."""
        slack = self.limit - self.at_rest
        # A quantity that stands on its limit has no margin to give, and may pass it by rounding.
        margin = np.where(slack < 0, margin_pu, np.minimum(slack - tuning.ROUNDING_PU, margin_pu))
        margin[monitored.is_delivery] = margin_pu
        self.aim = self.limit - margin
        self.target = self.aim.copy()
        """The aim, lowered wherever OpenDSS shows more than the solver's own model."""
        self.jumps_behind: dict[int, Bools] = {}
        """By a follower's number: the jumps (edge, branch) for which its target was lowered."""
        self.collapses: set[int] = set()
        """The directions in which a split without a power flow has been met."""
        others = np.arange(monitored.voltage_count, len(monitored.names))
        others = others[monitored.is_promised[others] | (point.options.controls == "live")]
        if len(others) > tuning.MANY_CURRENTS:  # Leave out the lightly loaded currents.
            loaded = monitored.present > tuning.LOADED_SHARE * monitored.upper
            others = others[(loaded | ~monitored.can_reverse)[others]]
        self.surveyed_rows = np.r_[_customer_rows(point), others]
        """The rows that the search keeps an eye on. The check covers all."""

    @cached_property
    def rows_by_branch(self) -> csr_array:
        """(voltage row, branch): not zero where the two share a node."""
        network = self.point.network
        terminals = node_matrix(network.branches.nodes, np.ones(2), len(network.volts))
        return csr_array(abs(self.monitored.groups[0].matrix) @ terminals.T)

    def voltage_rows_at(self, branches: Bools) -> Ints:
        return np.flatnonzero(self.rows_by_branch @ branches)

    def draw_customers(self, rng: np.random.Generator, count: int) -> Ints:
        """Voltage rows at random, each as likely as the devices there have headroom."""
        device = self.point.network.branches.device
        room_kw = np.r_[self.headroom_kw.sum(axis=0), np.zeros(len(self.point.network.fixed_kva))]
        weight = (self.rows_by_branch > 0) @ room_kw[device] + 1e-12
        return rng.choice(len(weight), count, p=weight / weight.sum())

    def rank_by_kind(self, ids: FollowerIds) -> Ints:
        """How many before each follower have its direction, its bound and its kind of quantity."""
        starts = [rows.start for _, rows in self.monitored.spans()]
        kind = 4 * np.searchsorted(starts, ids.row, "right") + 2 * ids.direction + ids.bound
        order = np.argsort(kind, kind="stable")
        rank = np.empty(len(ids), dtype=int)
        rank[order] = np.arange(len(ids)) - np.searchsorted(kind[order], kind[order])
        return rank

    def allow_temporary_limits(self, rows: Bools) -> None:
        """Give these rows the limits for the time before the controls react."""
        now, wider = self.monitored, self.monitored.temporary
        for table in (self.limit, self.aim, self.target):
            table += (np.c_[wider.upper - now.upper, now.lower - wider.lower] * rows[:, None])[
                :, None
            ]

    def headroom_under(self, decision: Decision) -> Floats:
        return self.headroom_kw if decision.shares is None else self.headroom_kw * decision.shares

    def resources_under(self, shares: Floats | float) -> Resources:
        """The devices with these shares of their headroom, by (direction, resource)."""
        return self.point.resources.narrowed_to(self.headroom_kw * shares)

    def setpoint_bounds(self, shares: Floats | float | None) -> Floats:
        """The lowest and highest setpoints. A narrowed inverter has more kVA left for kvar."""
        law = self.point.law
        if shares is None:
            return np.array([law.lower, law.upper])
        return law.bounds_within(self.resources_under(shares))


def _customer_rows(point: OperatingPoint) -> Ints:
    """The voltages at devices' terminals, which swing furthest; or all, if none is watched.

    The two legs of a split-phase service move together, so one stands for both.
    """
    network, matrix = point.network, point.monitored.groups[0].matrix
    terminals = np.zeros(len(network.volts) + 1)
    terminals[network.branches.nodes] = 1
    if not len(rows := np.flatnonzero(abs(matrix) @ terminals[:-1])):
        return np.arange(matrix.shape[0])
    bus = network.bus[matrix.indices[matrix.indptr[rows]]]
    # Squaring gives opposite phasors the same angle, and rounding tells the phases apart.
    axis = np.round(np.angle((matrix @ network.volts)[rows] ** 2) * 2)
    return np.sort(rows[np.unique(np.c_[bus, axis + 0.0], axis=0, return_index=True)[1]])
