"""What federates send each other as JSON. Each message names its interval, as old ones persist."""

from typing import Annotated

from pydantic import Field

from dss_flexbound.core.model.direction import Direction
from dss_flexbound.core.results.result import Result
from dss_flexbound.core.validation import OpenRecord, Record

LARGEST = 1e9
"""The most kW, and the highest price, that a federate accepts from others."""
SLACK_KW = 0.01
"""How far a dispatch or an award may pass a bound unflagged: others round what they send."""


class Message(OpenRecord):
    interval: int

    @property
    def plausible(self) -> bool:
        return True


class Range(Message, Result):
    """Grid to all: the result of a solve, as far as it may be used."""

    @property
    def plausible(self) -> bool:
        moves_kw = [kw for each in self.binding for kw in each.dp_kw.values()]
        sizes_kw = [self.dp_plus_kw, -self.dp_minus_kw, *map(abs, moves_kw)]
        return all(0 <= kw <= LARGEST for kw in sizes_kw)

    def limit_kw(self, direction: Direction) -> float:
        """The size of the range in one direction, ≥ 0."""
        return self.dp_plus_kw if direction == "up" else -self.dp_minus_kw

    def worst_split(self, direction: Direction) -> dict[str, float] | None:
        """The split that reaches the first binding limit; None where no limit binds."""
        return next((each.dp_kw for each in self.binding if each.direction == direction), None)


class Offer(Record):
    """How far one device can move either way, and what it asks for that."""

    resource: str
    up_kw: float = Field(ge=0)
    down_kw: float = Field(ge=0)
    price_per_mwh: float = Field(ge=0)

    def room_kw(self, direction: Direction) -> float:
        return self.up_kw if direction == "up" else self.down_kw


class Bid(Message):
    """Aggregator to ISO: all that its devices on one feeder can do, and its part of the range."""

    part_up_kw: float = Field(ge=0)
    part_down_kw: float = Field(ge=0)
    offers: tuple[Offer, ...]

    @property
    def plausible(self) -> bool:
        figures = [max(each.up_kw, each.down_kw, each.price_per_mwh) for each in self.offers]
        return max(self.part_up_kw, self.part_down_kw, *figures) <= LARGEST

    def part_kw(self, direction: Direction) -> float:
        return self.part_up_kw if direction == "up" else self.part_down_kw

    def room_kw(self, direction: Direction) -> float:
        return sum(offer.room_kw(direction) for offer in self.offers)


class Award(Message):
    """ISO to one feeder and its aggregators."""

    total_kw: float
    dp_kw: dict[str, float]
    """By aggregator."""
    need_kw: float | None = None
    price_per_mwh: float | None = None

    @property
    def plausible(self) -> bool:
        return all(abs(kw) <= LARGEST for kw in (self.total_kw, *self.dp_kw.values()))


class Dispatch(Message):
    """Aggregator to grid."""

    dp_kw: dict[str, float]
    """By resource; those left out do not move."""


class Flags(Message):
    """ISO or aggregator to grid, for its row: what the sender has rejected or missed."""

    flags: tuple[Annotated[str, Field(pattern=r"^\w[\w.:/-]*$")], ...]


class Generation(Message):
    """ISO to the transmission federate. Sequences follow the case's tables, in service only."""

    generation_mw: tuple[float, ...]
    dc_line_mw: tuple[float, ...] = ()
    unserved_mw: dict[int, float] = Field({})
    """By bus: load that is shed, less generation that is spilled."""


class Reach(Record):
    """The least and the most by which one feeder's load can change within an interval."""

    p_kw: tuple[float, float]
    q_kvar: tuple[float, float]


class Exchange(Message):
    """A step of the iteration at the boundary."""

    step: int
    """Counted through the run. An answer repeats that of its question."""


class BoundaryLoad(Exchange):
    """Grid to the transmission federate: what one copy draws from its bus at that voltage."""

    p_kw: float
    q_kvar: float
    v_pu: float | None
    """None if the feeder has no power flow, and repeats an earlier load."""
    reach: Reach | None = None
    """In the first step of an interval."""


class BusVoltage(Exchange):
    """The transmission federate's answer."""

    v_pu: float = Field(gt=0)
    agreed: bool
    source_uncertainty: float = Field(0.0, ge=0)
    """Once the operating point is agreed: the share by which the Thevenin voltage may move."""
