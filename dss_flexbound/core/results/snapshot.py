"""A feeder's buses and voltages under one range: all that its pictures need, without the model."""

from typing import Literal, Self

from pydantic import Field, model_validator

from dss_flexbound.core.model.direction import Direction
from dss_flexbound.core.validation import OpenRecord

NO_PARENT = -1


class Geography(OpenRecord):
    """The energised buses as a tree. Each comes after its parent, the next bus towards a source."""

    buses: tuple[str, ...] = Field(repr=False)
    parent: tuple[int, ...] = Field(repr=False)
    loops: tuple[tuple[int, int], ...] = Field(repr=False)
    """The links that the tree lacks."""
    distance: tuple[float, ...] = Field(repr=False)
    """From the source, along the lines."""
    distance_unit: Literal["km"] | None
    """None where the model's lengths have no unit."""
    xy: tuple[tuple[float, float] | None, ...] = Field(repr=False)
    inverter_bus: dict[str, int] = Field(repr=False)

    @model_validator(mode="after")
    def _is_a_tree(self) -> Self:
        count = len(self.buses)
        if {len(self.parent), len(self.distance), len(self.xy)} != {count}:
            raise ValueError("parent, distance and xy need one entry for each bus")
        others = [*self.inverter_bus.values(), *(bus for loop in self.loops for bus in loop)]
        in_order = all(NO_PARENT <= parent < bus for bus, parent in enumerate(self.parent))
        if not (in_order and all(0 <= bus < count for bus in others)):
            raise ValueError("a bus is out of order or out of range")
        return self


class Split(OpenRecord):
    """One dispatch at an end of the range, and every watched voltage under it."""

    direction: Direction
    name: str | None
    limit: str | None
    """With `name`, what binds. Where nothing does, all devices move in proportion."""
    total_kw: float
    v_pu: tuple[float, ...] = Field(repr=False)
    linear_v_pu: tuple[float, ...] | None = Field(repr=False)
    """In the fixed-point linearisation; None where that has no solution."""


class Snapshot(OpenRecord):
    """Columns have one entry for each watched node."""

    time_s: int | None = None
    """In a run, where its interval starts."""
    geography: Geography
    nodes: tuple[str, ...] = Field(min_length=1, repr=False)
    v_min_pu: tuple[float, ...] = Field(repr=False)
    v_max_pu: tuple[float, ...] = Field(repr=False)
    """With `v_min_pu`, the true limits."""
    v_pu: tuple[float, ...] = Field(repr=False)
    """At the operating point."""
    splits: tuple[Split, ...]

    @model_validator(mode="after")
    def _columns_agree(self) -> Self:
        columns = [self.v_min_pu, self.v_max_pu, self.v_pu]
        columns += [each.v_pu for each in self.splits]
        columns += [each.linear_v_pu for each in self.splits if each.linear_v_pu is not None]
        if any(len(column) != len(self.nodes) for column in columns):
            raise ValueError("each column of voltages needs one entry for each node")
        if not set(map(bus_of, self.nodes)) <= set(self.geography.buses):
            raise ValueError("a node is on none of the buses")
        return self

    def node_buses(self) -> list[int]:
        """Each node's position among the buses."""
        position = {bus: at for at, bus in enumerate(self.geography.buses)}
        return [position[bus_of(node)] for node in self.nodes]


def bus_of(node: str) -> str:
    return node.partition(".")[0]
