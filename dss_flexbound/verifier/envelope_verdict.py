"""The outcome of a verification of envelopes, and its file format."""

from typing import TYPE_CHECKING, Literal

from pydantic import Field

from dss_flexbound.core.validation import Record

if TYPE_CHECKING:
    from dss_flexbound.core.model.monitored import Quantity


class Use(Record):
    """One way to use the envelopes of an interval."""

    time_s: int
    site_kw: dict[str, float] = Field(repr=False)
    """Net power by site, positive out."""
    p_kw: dict[str, float] = Field(repr=False)
    """By resource."""
    error_kw: dict[str, float] = Field({}, repr=False)
    """With `source_error`, the errors within the stated uncertainty that add to it."""
    source_error: float = 0.0


class EnvelopeFinding(Use):
    """How close a use takes one monitored quantity to a limit."""

    name: str
    limit: str
    worst: float
    promised: float
    margin: float
    """Negative past the promised limit."""

    @property
    def quantity(self) -> "Quantity":
        """The kind of quantity that has this limit, with its words and units."""
        from dss_flexbound.opendss.monitored import quantity_of

        return quantity_of(self.limit)


class IntervalVerdict(Record):
    time_s: int
    passed: bool
    violations: int
    """Watched nodes and rated elements that some use takes past the promised limits."""
    out_of_limits: int
    """The same, against the true limits."""
    margins: dict[str, float]
    """The smallest for each limit."""


class EnvelopeVerdict(Record):
    """What the search for a use that breaks the envelopes has found."""

    format_version: Literal[1] = 1
    passed: bool
    """Whether the search found no violation."""
    circuit: str
    findings: tuple[EnvelopeFinding, ...]
    """The worst use of all intervals for each limit, the tightest first."""
    unsolved: Use | None = Field(repr=False)
    """The first use for which the power flow has no solution."""
    intervals: tuple[IntervalVerdict, ...] = Field(repr=False)
    """Those that promise something, which are the secure and the degraded ones."""
    uses_tried: int
    uses_replayed: int = 0
    """In fresh engines that have run each interval's exported setpoints."""
    engines_agree: bool = True
    finished: bool = True
    """As in a `Verdict`."""
    notes: tuple[str, ...]
    script: str | None = Field(repr=False, exclude=True)
    """OpenDSS commands that replay the failure."""
