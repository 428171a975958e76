"""Each site's export and import limits through a day, and the terms on which they hold."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

from pydantic import Field, NonNegativeFloat, computed_field, model_validator

from dss_flexbound.core.model.controls import ControlPosition
from dss_flexbound.core.model.model_file import ModelFile
from dss_flexbound.core.results import derived_terms as derived
from dss_flexbound.core.results.entries import AtRisk
from dss_flexbound.core.results.result import PASSED, Status
from dss_flexbound.core.results.snapshot import Geography
from dss_flexbound.core.settings.fairness import Fairness
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.terms import Notes, Term, terms_in, with_conditions
from dss_flexbound.core.validation import OpenRecord

if TYPE_CHECKING:
    from pandas import DataFrame

Flow = Literal["export", "import"]
FLOWS: tuple[Flow, Flow] = ("export", "import")
ROUNDING_KW = 1e-3
"""A limit this near its capacity holds nothing back."""
_CLASSES = {"export": ("pvsystem.", "generator.", "storage."), "import": ("load.", "storage.")}


def is_made_to(flow: str, device: str) -> bool:
    """Whether a device of this class can "export", or "import"."""
    return device.lower().startswith(_CLASSES[flow])


class Site(OpenRecord):
    """The devices behind one meter."""

    name: str
    bus: str
    devices: tuple[str, ...]


class SiteKw(OpenRecord):
    """Net power each way, by the name of the site."""

    export_kw: dict[str, NonNegativeFloat] = Field(repr=False)
    import_kw: dict[str, NonNegativeFloat] = Field(repr=False)


class Reached(OpenRecord):
    """A limit of the network that some use of the envelopes reaches."""

    name: str
    limit: str
    worst: float


class Interval(OpenRecord):
    """The envelopes of one interval. They hold only with its setpoints and control positions."""

    time_s: int = Field(ge=0)
    """Where it starts, on the model's shapes."""
    status: Status
    limits: SiteKw
    capacity: SiteKw
    """The most that each site's devices can do. No limit is above it."""
    unserved_kw: float = 0.0
    """How much of the sites' present demand lies beyond their import limits."""
    setpoints: dict[str, float] = Field(repr=False)
    """By inverter, each in the mode that the options give it."""
    control_positions: tuple[ControlPosition, ...] | None = Field(None, repr=False)
    at_risk: tuple[AtRisk, ...] = Field((), repr=False)
    """Limits of a kind that is passed even with all sites at zero, and what is promised."""
    binding: tuple[Reached, ...] = ()
    other_rules: dict[Fairness, SiteKw] = Field({}, repr=False)
    """In the intervals where the network takes most, the limits that the other rules would give."""

    @property
    def passed(self) -> bool:
        return self.status in PASSED

    def limited_by(self, site: Site, flow: str) -> str:
        """What a site's "export" or "import" limit comes from.

        That is the "network" if it lies below the site's capacity. Otherwise it is the "forecast"
        of a load or of generation, or the "devices": storage, or none that goes that way.
        """
        limit_kw, capacity_kw = (
            getattr(each, f"{flow}_kw")[site.name] for each in (self.limits, self.capacity)
        )
        if limit_kw < capacity_kw - ROUNDING_KW:
            return "network"
        forecast = [name for name in site.devices if not name.lower().startswith("storage.")]
        goes = capacity_kw > 0 or any(is_made_to(flow, name) for name in forecast)
        return "forecast" if forecast and goes else "devices"


class Row(NamedTuple):
    """One site in one interval."""

    time_s: int
    site: str
    export_limit_kw: float
    import_limit_kw: float
    status: Status
    bus: str
    export_capacity_kw: float
    import_capacity_kw: float
    export_limited_by: str
    import_limited_by: str


class Envelopes(OpenRecord):
    """What `envelopes` finds. Any use of an interval's limits keeps the network's.

    Each of its `intervals` has a `time_s`, a `status`, the `limits` and the `capacity` of the
    `sites`, and the `setpoints` and `control_positions` that the limits rest on. `verify`,
    `export_setpoints` and `write_report` take it in place of a result.
    """

    format_version: Literal[1] = 1
    circuit: str
    fairness: Fairness
    step_s: int = Field(gt=0)
    follows_shapes: bool
    """False for one interval at the operating point that `solve` would take."""
    sites: tuple[Site, ...] = Field(repr=False)
    intervals: tuple[Interval, ...] = Field(min_length=1, repr=False)
    controlled: tuple[str, ...] | None = Field(None, repr=False)
    """The transformers and capacitors that a control can move; None if that was not recorded."""
    notes: Notes = ()
    options: Options = Options()
    versions: dict[str, str] = Field({}, repr=False)
    model: ModelFile | None = Field(None, repr=False)
    """None for a live circuit."""
    solved_on: str | None = Field(None, repr=False)
    """The date, as 2027-01-31."""
    geography: Geography | None = Field(None, repr=False)

    @model_validator(mode="before")
    @classmethod
    def _with_conditions(cls, data: Any) -> Any:
        return with_conditions(data)

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        times = [each.time_s for each in self.intervals]
        if times != sorted(set(times)):
            raise ValueError("the intervals must follow each other in time")
        names = {site.name for site in self.sites}
        if len({name.casefold() for name in names}) < len(self.sites):
            raise ValueError("each site needs a name of its own")
        for each in self.intervals:
            for kw in (each.limits, each.capacity):
                if odd := (names ^ kw.export_kw.keys()) | (names ^ kw.import_kw.keys()):
                    raise ValueError(
                        f"the interval at {each.time_s} s and the sites differ in {min(odd)!r}"
                    )
        return self

    @computed_field(repr=False)  # type: ignore[prop-decorator]
    @property
    def terms(self) -> tuple[Term, ...]:
        """The conditions of the promise, and what it does not cover: `kind`, `text` and `names`."""
        if not (passed := [each for each in self.intervals if each.passed]):
            return terms_in(self.notes)
        options = self.options
        forecast: dict[str, list[str]] = {
            flow: [
                site.name
                for site in self.sites
                if any(each.limited_by(site, flow) == "forecast" for each in passed)
            ]
            for flow in FLOWS
        }
        inverters = (name for each in passed for name in each.setpoints)
        chosen = [held.name for each in passed for held in each.control_positions or ()]
        terms = (
            *derived.of_sites(forecast),
            *derived.of_setpoints(options, inverters, "each interval's"),
            *derived.of_intervals(self.controlled, chosen, [each.at_risk for each in passed]),
            *derived.of_options(options, options.v_min_pu, options.v_max_pu),
            *terms_in(self.notes),
        )
        return tuple(dict.fromkeys(terms))

    @property
    def passed(self) -> bool:
        """Whether every interval passed the check in OpenDSS."""
        return all(each.passed for each in self.intervals)

    def rows(self) -> Iterator[Row]:
        for each in self.intervals:
            limits, capacity = each.limits, each.capacity
            for site in self.sites:
                name = site.name
                allowed = limits.export_kw[name], limits.import_kw[name]
                most = capacity.export_kw[name], capacity.import_kw[name]
                causes = each.limited_by(site, "export"), each.limited_by(site, "import")
                yield Row(each.time_s, name, *allowed, each.status, site.bus, *most, *causes)

    def to_pandas(self) -> "DataFrame":
        """A table with a row for each site and interval."""
        import pandas as pd

        return pd.DataFrame(self.rows(), columns=Row._fields)
