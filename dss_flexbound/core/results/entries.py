"""What a result lists: binding limits, limits at risk, and each device's range."""

from pydantic import Field

from dss_flexbound.core.model.direction import Direction
from dss_flexbound.core.modes import HeldMode
from dss_flexbound.core.validation import OpenRecord

LEAST_CUT_KW = 1e-6


class Binding(OpenRecord):
    """A limit that holds the range back, and the split that reaches it."""

    name: str
    direction: Direction
    limit: str
    worst: float
    dp_kw: dict[str, float] = Field({}, repr=False)
    """By resource; those that do not move are left out."""
    error_kw: dict[str, float] = Field({}, repr=False)
    """With `source_error`, the errors within the stated uncertainty that make it worst."""
    source_error: float = 0.0


class AtRisk(OpenRecord):
    """A limit that uncertainty alone can break, and the wider one that is promised instead."""

    name: str
    limit: str
    promised: float
    conductor: int | None = None
    """For a rating, which of the element's watched conductors, counted from 1."""


class ResourceRange(OpenRecord):
    """One device's power, its bounds and, for an inverter, the setpoint that it must hold."""

    name: str
    p_kw: float
    p_min_kw: float
    p_max_kw: float
    setpoint: float | None
    mode: HeldMode | None = None
    """What the setpoint means. A resource table or the model's own settings can mix modes."""
    own_p_min_kw: float | None = None
    own_p_max_kw: float | None = None
    """What the device could do, where `min_device_share` lets the bounds above be narrower."""

    @property
    def is_narrowed(self) -> bool:
        return max(self.cut_kw("up"), self.cut_kw("down")) > LEAST_CUT_KW

    def cut_kw(self, direction: Direction) -> float:
        """How much of its own range it gives up."""
        if direction == "up":
            return 0.0 if self.own_p_max_kw is None else self.own_p_max_kw - self.p_max_kw
        return 0.0 if self.own_p_min_kw is None else self.p_min_kw - self.own_p_min_kw
