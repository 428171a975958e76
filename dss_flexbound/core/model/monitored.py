"""The quantities that must stay within limits, and the limits that are promised."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Bools, Complexes, Floats, Ints
from dss_flexbound.core.model.boundary import Boundary
from dss_flexbound.core.settings.options import Options

TOLERANCE_PU = 1e-4
"""How far past its limit a quantity must be to count as a violation."""
WAIVED_PU = 0.5
"""A plant shows a row of delivery at least this far inside, if the dispatch does not rely on it."""


@dataclass(frozen=True)
class Quantity:
    """One kind of monitored quantity, and the words in which people read of it."""

    name: str
    limits: tuple[str, str]
    """What a result calls the upper and the lower limit."""
    place: str = "place"
    """What the name of one of its rows stands for, such as a node."""
    labels: tuple[str, str] | None = None
    """How people read the two limits, where that differs from `limits`."""
    unit: str = ""
    """A value in "%" is a share in files, and a percentage in text."""
    digits: int = 4
    explanation: str = ""
    """A sentence for the reader of a result in which it binds."""
    warnings: Callable[[Sequence[str], Options], Iterator[str]] = lambda names, options: iter(())
    """What the user must be told if it binds at the places with these names."""
    columns: tuple[str, str] | None = None
    """The names of `run_columns`, where they do not follow from `name`."""
    can_reverse: bool = False
    """Whether its phasor can point anywhere, as a current's can. It then has no lower limit."""
    is_promised: bool = True
    """False for a control's deadband: leaving that breaks no promise, but moves the control."""
    is_delivery: bool = False
    """True if it is no limit of the network: past it, an inverter gives less than it is asked."""

    @property
    def run_columns(self) -> tuple[str, str]:
        """The columns of a run that hold its highest value and its number of violations."""
        return self.columns or (f"max_{self.name}", f"{self.name}_violations")

    def label(self, limit: str) -> str:
        """How people read the name of one of its limits."""
        return self.labels[self.limits.index(limit)] if self.labels else limit

    def format(self, value: float, more_digits: int = 0, *, with_unit: bool = False) -> str:
        """A result's value as text. A percentage always has its sign."""
        if self.unit == "%":
            return f"{value:z.{self.digits + more_digits}%}"
        return f"{value:z.{self.digits + more_digits}f} {self.unit if with_unit else ''}".rstrip()


@dataclass(frozen=True)
class Delivery:
    """What rows of delivery have beside their inverter's voltage. Arrays have an entry a row."""

    inverter: Ints
    resource: Ints
    sense: Ints
    """1 for output, which a rise relies on; −1 for charging, which a fall relies on."""
    side: Ints
    """1 where the upper limit is the real one, and −1 where the lower is."""
    p_kw: Floats
    room_kw: Floats
    """How far it may rise. What more sun adds beyond that was not promised."""
    by_kw: Floats
    by_setpoint: Floats

    def terms(self, dp_kw: Floats, setpoints: Floats) -> Floats:
        """`dp_kw` is by row here, and `setpoints` by inverter."""
        moved_pu = self.by_setpoint * (setpoints[self.inverter] - 1)
        return self.by_kw * np.minimum(dp_kw, self.room_kw) + moved_pu


@dataclass(frozen=True)
class Group:
    """Rows of one quantity: |matrix·V + offset| / |divisor·V| for node voltages V.

    They are scaled to swing about as far as voltages in pu do, so one tolerance serves all.
    """

    quantity: Quantity
    names: tuple[str, ...]
    """An element with several conductors has its name on several rows."""
    matrix: csr_array
    lower: Floats
    upper: Floats
    """With `lower`, the true limits. A missing one is given as 1 or more away, not as infinite."""
    offset: Complexes | float = 0.0
    divisor: csr_array | None = None
    zero: Floats | float = 0.0
    unit: Floats | float = 1.0
    """A result shows (value − zero)·unit."""
    exact: Callable[[Complexes], Floats] | None = None
    """The true values, where the formula above only approximates them."""
    after_taps: Callable[[Complexes], Floats] | None = None
    """The values while taps stand elsewhere, where `matrix` depends on them."""
    boundary: Boundary | None = None
    """If given, the one row is `zero` plus its reactive power, and `matrix` is only the slope."""
    delivery: Delivery | None = None
    """If given, a power flow adds its terms to what `measure` gives."""
    is_watched: bool = True
    """If not, nothing keeps it within its limits, and a result only warns where it passes them."""
    details: tuple[Any, ...] = ()
    """What the engine adapter knows of each row."""
    question: Callable[[int], tuple[str, list[str]]] = lambda place: ("", [])
    """For a row, a remark and the commands with which a script shows its value."""

    def measure(self, volts: Complexes, source_error: float = 0.0) -> Floats:
        if self.boundary:
            return np.atleast_1d(self.zero + self.boundary.drawn_pu(volts, source_error))
        if self.exact:
            return self.exact(volts)
        values = np.abs(self.matrix @ volts + self.offset)
        return values if self.divisor is None else values / np.abs(self.divisor @ volts)


@dataclass(frozen=True)
class Monitored:
    """All monitored rows of an operating point, group after group. The voltages come first."""

    groups: tuple[Group, ...]
    present: Floats
    """The values at the operating point."""
    strict: bool
    undispatched: Floats | None = None
    """(highest or lowest, row): where errors alone take them, if that is past a limit."""
    own: Floats | None = None
    """The values at the model's own operating point, where controls have been moved from there."""
    allowance_pu: float = 0.0
    temporary_pu: tuple[float, float] | None = None
    """The voltage limits for the time before controls have reacted."""
    unwatched: tuple[Group, ...] = ()
    """They are none of its rows."""

    @staticmethod
    def at(volts: Complexes, groups: tuple[Group, ...], options: Options) -> "Monitored":
        watched = tuple(each for each in groups if each.is_watched)
        return Monitored(
            watched,
            np.concatenate([each.measure(volts) for each in watched]),
            options.strict,
            allowance_pu=options.allowance,
            temporary_pu=options.temporary_limits,
            unwatched=tuple(each for each in groups if not each.is_watched),
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for each in self.groups for name in each.names)

    @cached_property
    def matrix(self) -> csr_array:
        return sparse.vstack([each.matrix for each in self.groups], "csr")

    @property
    def voltage_count(self) -> int:
        return len(self.groups[0].names)

    @property
    def voltages(self) -> "Monitored":
        """The first group alone."""
        rows = slice(self.voltage_count)
        worst = None if self.undispatched is None else self.undispatched[:, rows]
        return replace(
            self,
            groups=self.groups[:1],
            present=self.present[rows],
            undispatched=worst,
            own=self.baseline[rows],
        )

    def bands(self) -> list[tuple[int, Any]]:
        """The rows that are deadbands, each with its `BandRow`."""
        groups = (each for each in self.spans() if not each[0].quantity.is_promised)
        return [pair for group, rows in groups for pair in enumerate(group.details, rows.start)]

    def spans(self) -> Iterator[tuple[Group, slice]]:
        """Each group, and its rows."""
        start = 0
        for group in self.groups:
            yield group, slice(start, start := start + len(group.names))

    @cached_property
    def can_reverse(self) -> Bools:
        return self._column(lambda group: group.quantity.can_reverse)

    @cached_property
    def is_promised(self) -> Bools:
        return self._column(lambda group: group.quantity.is_promised)

    @cached_property
    def is_boundary(self) -> Bools:
        return self._column(lambda group: group.boundary is not None)

    @cached_property
    def is_delivery(self) -> Bools:
        return self._column(lambda group: group.quantity.is_delivery)

    @cached_property
    def deliveries(self) -> list[tuple[Delivery, slice]]:
        """The terms of the rows of delivery, if there are any, and where those rows are."""
        return [(group.delivery, rows) for group, rows in self.spans() if group.delivery]

    @cached_property
    def is_waived(self) -> Bools:
        """(row, direction): output that is taken back does not keep the power from falling."""
        sense = self._column(lambda group: group.delivery.sense if group.delivery else 0)
        return np.c_[sense < 0, sense > 0]

    @cached_property
    def true_lower(self) -> Floats:
        return self._column(lambda group: group.lower)

    @cached_property
    def true_upper(self) -> Floats:
        return self._column(lambda group: group.upper)

    @property
    def baseline(self) -> Floats:
        """The values from which the promise starts."""
        return self.present if self.own is None else self.own

    @property
    def worst_undispatched(self) -> Floats:
        return np.array([self.baseline] * 2) if self.undispatched is None else self.undispatched

    @cached_property
    def lower(self) -> Floats:
        """The promised limit: what is outside with no dispatch gets no worse, bar an allowance."""
        lowest = np.minimum(self.worst_undispatched[1], self.baseline - self._allowance)
        return np.where(self._is_firm, self.true_lower, np.minimum(self.true_lower, lowest))

    @cached_property
    def upper(self) -> Floats:
        highest = np.maximum(self.worst_undispatched[0], self.baseline + self._allowance)
        return np.where(self._is_firm, self.true_upper, np.maximum(self.true_upper, highest))

    @cached_property
    def temporary(self) -> "Monitored":
        """The same, with the limits that hold until the controls have reacted."""
        if self.temporary_pu is None:
            return self
        voltages, (low, high) = self.groups[0], self.temporary_pu
        wider = replace(
            voltages, lower=voltages.lower.clip(max=low), upper=voltages.upper.clip(high)
        )
        return replace(self, groups=(wider, *self.groups[1:]), temporary_pu=None)

    def without_rise(self) -> "Monitored":
        """A range that does not rise relies on no inverter's output."""

        def waived(group: Group) -> Group:
            if not group.delivery:
                return group
            far_pu = 2 * (group.upper - group.lower) * (group.delivery.sense > 0)
            return replace(group, lower=group.lower - far_pu, upper=group.upper + far_pu)

        return replace(self, groups=tuple(map(waived, self.groups)))

    @property
    def _is_firm(self) -> Bools:
        return self.is_delivery | self.strict

    @property
    def _allowance(self) -> Floats:
        return self.allowance_pu * (np.arange(len(self.present)) < self.voltage_count)

    def phasors(self, volts: Complexes) -> Complexes:
        """matrix·V + offset, before any divisor."""
        return self.matrix @ volts + self._column(lambda group: group.offset)

    def measure(
        self, volts: Complexes, source_error: float = 0.0, *, taps_moved: bool = False
    ) -> Floats:
        def of(group: Group) -> Floats:
            after_taps = group.after_taps if taps_moved else None
            return after_taps(volts) if after_taps else group.measure(volts, source_error)

        return np.concatenate([of(each) for each in self.groups])

    def group_of(self, row: int) -> tuple[Group, int]:
        """The group of a row, and its place there."""
        return next((group, row - rows.start) for group, rows in self.spans() if row < rows.stop)

    def show(self, row: int, bound: int, value: float) -> tuple[str, float]:
        """What a result calls the upper (0) or lower (1) limit, and the value in its units."""
        group, place = self.group_of(row)
        zero, unit = (x if isinstance(x, float) else x[place] for x in (group.zero, group.unit))
        return group.quantity.limits[bound], float((value - zero) * unit)

    def already_out(self) -> dict[str, float]:
        """The voltages outside their true limits at the operating point, the worst first."""
        excess = self.true_excess(self.baseline)[: self.voltage_count]
        worst_first = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 0)]
        return {self.names[row]: float(self.baseline[row]) for row in worst_first}

    def excess(self, values: Floats) -> Floats:
        """How far each value is past its promised limits; negative inside them."""
        return np.maximum(values - self.upper, self.lower - values)

    def true_excess(self, values: Floats) -> Floats:
        return np.maximum(values - self.true_upper, self.true_lower - values)

    def violations(self, values: Floats) -> int:
        """The names past their promised limits. `values` may have a row for each of many flows."""
        return self._count(self.excess(values))

    def out_of_limits(self, values: Floats) -> int:
        return self._count(self.true_excess(values))

    def _count(self, excess: Floats) -> int:
        past = np.atleast_2d(excess > TOLERANCE_PU).any(axis=0) & self.is_promised
        return len({self.names[row] for row in np.flatnonzero(past)})

    def _column(self, of: Callable[[Group], Any]) -> Any:
        return np.concatenate([np.broadcast_to(of(each), len(each.names)) for each in self.groups])
