"""A study: which feeders and aggregators take part, and what the ISO needs."""

from collections import Counter
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, StrictInt, field_validator, model_validator

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.settings.method_scope import refusal
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.settings.resource_rows import (
    ResourceRow,
    RowFinder,
    names_generator,
    table_error,
)
from dss_flexbound.core.validation import Settings
from dss_flexbound.cosim.keys import COUPLING_LABELS, OEDISI_LABELS, ROLES, Role, check_renames
from dss_flexbound.cosim.transmission.case import Case
from dss_flexbound.cosim.transmission.matpower import read_case
from dss_flexbound.cosim.units import SOURCE_LABELS, unit_named

ISO_NAME, TRANSMISSION_NAME = "iso", "transmission"
_NO_TABLE, _NOT_LISTED = ResourceRow(name=""), ResourceRow(name="", takes_part=False)

Strategy = Literal["proportional", "cheapest", "random", "worst"]


def _fit_for_keys(name: str) -> str:
    """Names end up in HELICS keys, file names and CSV cells."""
    if not (name[:1].isalnum() and all(char.isalnum() or char in "_-." for char in name)):
        raise ValueError(
            f"{name!r} must start with a letter or digit, and hold only those, '_', '-' and '.'"
        )
    return name


Name = Annotated[str, Field(max_length=64), AfterValidator(_fit_for_keys)]
Price = Annotated[float, Field(ge=0, le=1e9)]
Power = Annotated[float, Field(ge=-1e12, le=1e12)]


class ViewSpec(Settings):
    """How the true feeder differs from what its solver sees. Noise is a share, at most."""

    load_noise: float = Field(0.0, ge=0, le=1)
    sun_noise: float = Field(0.0, ge=0, le=1)
    source_noise: float = Field(0.0, ge=0, le=0.1)
    delay_intervals: StrictInt = Field(0, ge=0)


class FeederSpec(Settings):
    """One OpenDSS model, and the rules under which its range is found."""

    name: Name
    model: Path
    solver: Options = Options()
    view: ViewSpec = ViewSpec()
    publish_unverified: bool = False
    external: bool = False
    """Whether somebody else starts this federate."""
    bus: StrictInt | None = None
    """Its number in the ISO's transmission case."""
    copies: float = Field(1.0, gt=0, le=1e6)
    """How many feeders like this one are at that bus."""
    tap_ratio: float = Field(1.0, ge=0.8, le=1.2)
    """The source's voltage in pu, over the one that another federate sends."""
    source_base_kv: float | None = Field(None, gt=0, le=2000)
    """Line to line, of the bus whose voltage another federate sends in volts."""

    @model_validator(mode="after")
    def _on_the_clock_of_the_run(self) -> Self:
        if self.solver.hour is not None:
            raise ValueError(
                "a run has its own clock; remove solver.hour, and set start_s = "
                f"{3600 * self.solver.hour:.0f} at the top of the study"
            )
        return self

    @cached_property
    def row_of(self) -> RowFinder:
        return RowFinder(self.solver.resources or ())


class AggregatorSpec(Settings):
    """Who owns which devices, what they cost, and how an award is split among them."""

    name: Name
    resources: tuple[str, ...] = Field(("*",), min_length=1)
    feeders: tuple[str, ...] = ()
    """None named means all."""
    external: bool = False
    strategy: Strategy = "proportional"
    function: str | None = None
    """`module:name` or `file.py:name` of a Python function that replaces the strategy."""
    price_per_mwh: tuple[Price, Price] = (20.0, 60.0)
    """Each device's price is drawn once from between these, unless its table gives one."""


class IsoSpec(Settings):
    """The transmission case, and the balancing need: positive where the system is short."""

    case: Path | None = None
    load_scale: tuple[Annotated[float, Field(ge=0, le=1e3)], ...] = Field((1.0,), min_length=1)
    """Multiplies the case's loads; each value holds for `need_step_s`."""
    need_kw: tuple[Power, ...] = ()
    need_step_s: float = Field(3600.0, ge=1)
    need_noise_kw: Power = Field(0.0, ge=0)
    price_cap_per_mwh: Price = 1000.0
    stress_test: bool = False
    ignore_range: bool = False
    ignore_bids: bool = False
    external: bool = False

    @model_validator(mode="after")
    def _has_a_need(self) -> Self:
        if not (
            self.case or self.need_kw or self.need_noise_kw or self.stress_test or self.external
        ):
            raise ValueError(
                "nothing to clear; give case, need_kw, need_noise_kw or stress_test = true"
            )
        if not self.case and (self.ignore_bids or self.load_scale != (1.0,)):
            raise ValueError("load_scale and ignore_bids need a transmission case; give case")
        return self


class TransmissionSpec(Settings):
    """The AC power flow on the ISO's case, and when it agrees with the feeders."""

    tolerance_pu: float = Field(1e-5, ge=1e-7, le=1e-2)
    max_iterations: StrictInt = Field(30, ge=1, le=300)
    ignore_source_movement: bool = False
    """Whether ranges are found as if each feeder's bus held its voltage."""
    external: bool = False


class Study(Settings):
    """Everything that shapes a run."""

    format_version: Literal[1] = 1
    intervals: StrictInt = Field(96, ge=1)
    interval_s: StrictInt = Field(900, ge=10)
    flow_step_s: StrictInt | None = Field(None, ge=10)
    """Between two power flows, if they run more often than the market."""
    start_s: StrictInt = Field(0, ge=0)
    seed: StrictInt = 0
    interval_limit_s: float | None = Field(None, gt=0)
    """Of wall-clock time."""
    join_limit_s: float = Field(120.0, gt=0)
    feeders: tuple[FeederSpec, ...]
    aggregators: tuple[AggregatorSpec, ...]
    iso: IsoSpec
    transmission: TransmissionSpec | None = None
    keys: dict[str, str] = Field({})
    units: dict[str, str] = Field({})
    endpoints: bool = False
    """Whether bids, awards and dispatches travel as messages, on which filters can act."""
    oedisi: bool = False
    """Whether grids publish their node voltages and topology."""

    @field_validator("units")
    @classmethod
    def _units_fit(cls, units: dict[str, str]) -> dict[str, str]:
        return {label: unit_named(label, unit) for label, unit in units.items()}

    @model_validator(mode="after")
    def _flows_fit(self) -> Self:
        if self.interval_s % (self.flow_step_s or 1):
            raise ValueError(f"flow_step_s must divide interval_s, which is {self.interval_s}")
        return self

    @model_validator(mode="after")
    def _one_federate_sets_the_source(self) -> Self:
        unused = [f"units.{label}" for label in SOURCE_LABELS if label in self.units]
        unused += ["source_base_kv" for each in self.feeders if each.source_base_kv]
        if self.transmission and unused:
            raise ValueError(f"[transmission] sets the feeders' sources; remove {unused[0]}")
        return self

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        if not (self.feeders and self.aggregators):
            raise ValueError("a study needs at least one [[feeders]] and one [[aggregators]] table")
        feeders = self.names("grid")
        names = [name for role in ROLES for name in self.names(role)]
        name, count = Counter(name.casefold() for name in names).most_common(1)[0]
        if count > 1:
            raise ValueError(f"the name '{name}' is taken; give each federate its own")
        for aggregator in self.aggregators:
            if unknown := [name for name in aggregator.feeders if name not in feeders]:
                raise ValueError(
                    f"aggregator '{aggregator.name}' names the feeder {unknown[0]!r}; "
                    f"the feeders are {', '.join(feeders)}"
                )
        if self.keys:
            check_renames(self.keys, list(product(feeders, self.names("aggregator"))))
        return self

    @model_validator(mode="after")
    def _tables_name_aggregators(self) -> Self:
        for feeder in self.feeders:
            names = [each.name for each in self.aggregators_on(feeder.name)]
            known = {name.casefold() for name in names}
            unknown = f"feeder {feeder.name} has no such aggregator; it has {', '.join(names)}"
            rows = feeder.solver.resources or ()
            strays = [
                (row, f"{row.aggregator!r:.80}: {unknown}")
                for row in rows
                if row.takes_part and row.aggregator and row.aggregator.casefold() not in known
            ]
            if strays:
                faults = [(row, fault) for row in rows for fault in row.faults] + strays
                raise table_error(sorted(faults, key=lambda pair: pair[0].row or 0))
        return self

    @model_validator(mode="after")
    def _case_fits(self) -> Self:
        if self.transmission and not self.iso.case:
            raise ValueError("[transmission] solves the ISO's case; give [iso] a case")
        if self.iso.case and self.iso.stress_test and not self.transmission:
            raise ValueError("a stress test clears no market; remove case or stress_test")
        for feeder in self.feeders:
            if self.transmission and not self.transmission.ignore_source_movement:
                moving = feeder.solver.model_copy(update={"source_uncertainty": 0.01})
                if message := refusal(moving):
                    raise ValueError(f"[transmission] makes the source uncertain, but {message}")
            if self.iso.case and feeder.bus is None:
                raise ValueError(f"feeder '{feeder.name}' needs a bus of the transmission case")
            placed = feeder.bus is not None or feeder.copies != 1
            if placed and not (self.iso.case or self.iso.external):
                raise ValueError(f"the bus and copies of feeder '{feeder.name}' need an [iso] case")
        return self

    @model_validator(mode="after")
    def _delays_are_possible(self) -> Self:
        for feeder in self.feeders:
            delay_s = feeder.view.delay_intervals * self.interval_s
            if delay_s > self.start_s:
                raise ValueError(
                    f"the view of feeder '{feeder.name}' would begin before its shapes do; "
                    f"set start_s to at least {delay_s}"
                )
            if delay_s and any(row.is_vehicle for row in feeder.solver.resources or ()):
                raise ValueError(
                    f"a delay would make the vehicles of feeder '{feeder.name}' leave late; "
                    "remove them or delay_intervals"
                )
        return self

    def read_case(self) -> Case | None:
        """The transmission case, if there is one. It holds every feeder's bus."""
        if self.iso.case is None:
            return None
        case = read_case(self.iso.case)
        if strays := [each for each in self.feeders if each.bus not in case.load_mw]:
            places = ", ".join(f"bus {each.bus} (feeder '{each.name}')" for each in strays)
            raise InputError(
                f"{self.iso.case} has no {places} in service. Use the numbers in its mpc.bus."
            )
        return case

    def names(self, role: Role) -> list[str]:
        """Of the federates that play `role`."""
        if role == "iso":
            return [ISO_NAME]
        if role == "transmission":
            return [TRANSMISSION_NAME] if self.transmission else []
        return [each.name for each in (self.feeders if role == "grid" else self.aggregators)]

    @property
    def external(self) -> set[str]:
        """The names of the federates that somebody else starts."""
        names = {each.name for each in self.feeders if each.external}
        names |= {each.name for each in self.aggregators if each.external}
        alone = {ISO_NAME: self.iso, TRANSMISSION_NAME: self.transmission}
        return names | {name for name, spec in alone.items() if spec and spec.external}

    def uses(self, label: str) -> bool:
        """Whether the federates register the HELICS key with that label."""
        if label in OEDISI_LABELS:
            return self.oedisi
        if label in SOURCE_LABELS:
            return self.transmission is None
        return self.transmission is not None or label not in COUPLING_LABELS

    def flow_offsets_s(self) -> range:
        """The seconds into an interval for which a power flow is solved and judged."""
        return range(0, self.interval_s, self.flow_step_s or self.interval_s)

    def clock_s(self, interval: int) -> int:
        """Where an interval starts on the models' load and sun shapes."""
        return self.start_s + interval * self.interval_s

    def aggregators_on(self, feeder: str) -> list[AggregatorSpec]:
        return [each for each in self.aggregators if feeder in (each.feeders or [feeder])]

    def owner(self, feeder: str, resource: str) -> str | None:
        """The aggregator that the table names, or else the first with a pattern that matches."""
        row = self.terms(feeder, resource)
        if not row.takes_part:
            return None
        for aggregator in self.aggregators_on(feeder):
            if row.aggregator:
                if row.aggregator.casefold() == aggregator.name.casefold():
                    return aggregator.name
            elif any(matches(resource, pattern) for pattern in aggregator.resources):
                return aggregator.name
        return None

    def terms(self, feeder: str, resource: str) -> ResourceRow:
        """The resource's row in its feeder's table, or what the lack of one means."""
        spec = next((each for each in self.feeders if each.name == feeder), None)
        if spec is None or spec.solver.resources is None:
            return _NO_TABLE
        named = names_generator(spec.solver.generators, resource)
        return spec.row_of(resource) or (_NO_TABLE if named else _NOT_LISTED)


def matches(resource: str, pattern: str) -> bool:
    """Like OpenDSS, ignore letter case."""
    resource, pattern = resource.casefold(), pattern.strip().casefold()
    return resource == pattern or fnmatchcase(resource, pattern)
