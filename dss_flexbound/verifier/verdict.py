"""The outcome of a verification, and its file format."""

from typing import TYPE_CHECKING, Literal

from pydantic import Field

from dss_flexbound.core.model.direction import Direction
from dss_flexbound.core.results.proof import Proof
from dss_flexbound.core.validation import Record

if TYPE_CHECKING:
    from dss_flexbound.core.model.monitored import Quantity


class Finding(Record):
    """How close one split takes one monitored quantity to a limit."""

    name: str
    direction: Direction
    limit: str
    worst: float
    promised: float
    """The limit, or the value at the operating point where that is already beyond it."""
    margin: float
    """Negative past the promised limit."""
    total_kw: float
    dp_kw: dict[str, float] = Field(repr=False)
    """By resource; those that do not move are left out."""
    error_kw: dict[str, float] = Field({}, repr=False)
    """With `source_error`, the errors within the stated uncertainty that add to the split."""
    source_error: float = 0.0

    @property
    def quantity(self) -> "Quantity":
        """The kind of quantity that has this limit, with its words and units."""
        from dss_flexbound.opendss.monitored import quantity_of

        return quantity_of(self.limit)

    @property
    def is_voltage(self) -> bool:
        return self.quantity.name == "voltage"


class Verdict(Record):
    """What the search for a split that breaks a range has found."""

    format_version: Literal[1] = 1
    passed: bool
    """Whether the search found no violation."""
    answer: Literal["proved", "broken", "undecided"] | None = None
    """Only where a proof was asked for."""
    proof: Proof | None = None
    """How much of the range is proved. None is tried for a range that is broken."""
    circuit: str
    controls: Literal["frozen", "live", "optimal"]
    """If live, what happens after regulators and capacitors have reacted counts too."""
    dp_plus_kw: float
    dp_minus_kw: float
    violations: int
    """Watched nodes and rated elements that some split takes past the promised limits."""
    out_of_limits: int
    """The same, against the true limits."""
    findings: tuple[Finding, ...]
    """The worst split for each direction and limit, the smallest margin first."""
    unsolved_dp_kw: dict[str, float] | None = Field(repr=False)
    """A split for which the power flow has no solution."""
    unsettled_dp_kw: dict[str, float] | None = Field(None, repr=False)
    """A split after which regulators or capacitors do not come to rest."""
    holds_after_controls: bool
    after_controls: tuple[Finding, ...]
    """The worst of those splits for each limit, once regulators and capacitors have reacted."""
    deadbands: tuple[Finding, ...]
    """With live controls, the one that comes closest to acting, for each direction and edge."""
    control_moves: int
    """The most tap steps and switchings that one split set off."""
    splits_tried: int
    splits_replayed: int = 0
    """In a fresh engine that has run the exported script. A live circuit has none."""
    engines_agree: bool = True
    """Whether that engine gave the search's values."""
    finished: bool = True
    """False if the search ran out of power flows while a limit could still be broken."""
    notes: tuple[str, ...]
    script: str | None = Field(repr=False, exclude=True)
    """OpenDSS commands that replay the failure, or else a false `holds_after_controls`."""
