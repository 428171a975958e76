"""The outcome of a solve, and its file format."""

import json
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, computed_field, model_validator

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.text import read_text
from dss_flexbound.core.model.controls import ControlPosition
from dss_flexbound.core.model.direction import DIRECTIONS, Direction
from dss_flexbound.core.model.model_file import ModelFile
from dss_flexbound.core.modes import Mode
from dss_flexbound.core.results import derived_terms as derived
from dss_flexbound.core.results.advice import advice_on
from dss_flexbound.core.results.entries import LEAST_CUT_KW, AtRisk, Binding, ResourceRange
from dss_flexbound.core.results.proof import Proof
from dss_flexbound.core.results.snapshot import Snapshot
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.terms import Notes, Term, terms_in, with_conditions
from dss_flexbound.core.validation import OpenRecord, refuse_newer_format

if TYPE_CHECKING:
    from pandas import DataFrame

Status = Literal["secure", "degraded", "unverified", "infeasible"]
Ending = Literal["optimal", "unproved", "time_limit", "infeasible"]

PASSED = ("secure", "degraded")
"""The statuses of a range that passed the check in OpenDSS."""
DEVICES = "the devices"
"""What limits a range that is all that they can give."""
_ROUNDING_KW = 0.05


class Span(OpenRecord):
    dp_plus_kw: float
    dp_minus_kw: float


class FollowerName(OpenRecord):
    name: str
    direction: Direction
    limit: str


class Iteration(OpenRecord):
    """One solve of the leader's problem, with the followers that were new to it."""

    added: tuple[FollowerName, ...]
    range: Span | None
    """None where the global solver found none."""
    solver_seconds: float
    gap: float | None
    """The share of the solver's bound that this range lacks."""


class DualityRecord(OpenRecord):
    """How the published method reached its range."""

    ending: Ending
    """`unproved`: no follower breaks the range, but the solver did not prove it the widest."""
    worst_case: Span | None
    """Under the worst setpoints; None where the time ran out first."""
    worst_case_by_node: dict[str, Span] = Field({}, repr=False)
    iterations: tuple[Iteration, ...]
    deliverable: Span
    """The part of the range that the inverter constraints let the devices give."""


class Result(OpenRecord):
    """How far a feeder's net injection may rise and fall, and on what terms."""

    format_version: Literal[1] = 1
    status: Status
    mode: Mode
    method: str
    v_min_pu: float
    v_max_pu: float
    dp_plus_kw: float = Field(ge=0)
    dp_minus_kw: float = Field(le=0)
    available_plus_kw: float
    available_minus_kw: float
    solve_seconds: float
    holds_after_controls: bool
    binding: tuple[Binding, ...]
    """Within a direction, the one that costs the most range comes first."""
    resources: tuple[ResourceRange, ...] = Field(repr=False)
    circuit: str = ""
    already_out_of_limits: dict[str, float] = Field({}, repr=False)
    """Voltage at the operating point, by node, the worst first."""
    at_risk: tuple[AtRisk, ...] = Field((), repr=False)
    allowed: tuple[AtRisk, ...] = Field((), repr=False)
    """The limits that the allowance has loosened."""
    control_positions: tuple[ControlPosition, ...] | None = Field(None, repr=False)
    """With `controls="optimal"`, where the taps and capacitors must be held."""
    boundary_kvar: tuple[float, float] | None = None
    """With `max_boundary_kvar`, the least and most that a checked range draws from the source."""
    curtailed_kw: float = 0.0
    linear_bound_kw: float | None = None
    """No setpoints give more in the linear model. It bounds the weighted width."""
    gap: float | None = None
    """The share of that bound that this range lacks; negative where AC allows more."""
    proved: bool | None = None
    """Whether the whole range is proved, and not only searched."""
    proof: Proof | None = Field(None, repr=False)
    """With `prove`: the share of the searched range that is proved, or why none is."""
    duality: DualityRecord | None = Field(None, repr=False)
    controlled: tuple[str, ...] | None = Field(None, repr=False)
    """The transformers and capacitors that a control can move; None if that was not recorded."""
    notes: Notes = ()
    options: Options = Options()
    versions: dict[str, str] = Field({}, repr=False)
    model: ModelFile | None = Field(None, repr=False)
    """None for a live circuit."""
    solved_on: str | None = Field(None, repr=False)
    """The date, as 2027-01-31."""
    snapshot: Snapshot | None = Field(None, repr=False)

    @model_validator(mode="before")
    @classmethod
    def _with_conditions(cls, data: Any) -> Any:
        return with_conditions(data)

    @classmethod
    def read(cls, path: str | PathLike[str]) -> Self:
        """Read the output of `solve --json`. A file without `options` gets those it implies."""
        source, remedy = f"The result {path}", "Give the output of `dss-flexbound solve --json`."
        try:
            data = json.loads(read_text(path, "result"))
        except (ValueError, RecursionError) as error:
            raise InputError(f"{source} is not JSON: {error}. {remedy}") from None
        if not isinstance(data, dict) or not data.keys() & {"dp_plus_kw", "resources"}:
            raise InputError(f"{source} holds no range. {remedy}")
        refuse_newer_format(data, source)
        result = cls.parse(data, source)
        if "options" in data:
            return result
        implied = {key: data[key] for key in ("mode", "v_min_pu", "v_max_pu")}
        if loads := [r for r in result.resources if r.name.lower().startswith("load.") and r.p_kw]:
            room_kw = sum(load.p_max_kw - load.p_min_kw for load in loads) / 2
            implied["load_flex"] = round(room_kw / sum(abs(load.p_kw) for load in loads), 9)
        return result.model_copy(update={"options": Options.parse(implied, source)})

    @computed_field(repr=False)  # type: ignore[prop-decorator]
    @property
    def terms(self) -> tuple[Term, ...]:
        """The conditions of the promise, and what it does not cover: `kind`, `text` and `names`."""
        if self.status == "infeasible":
            return terms_in(self.notes)
        options = self.options
        inverters = (each.name for each in self.resources if each.setpoint is not None)
        chosen = [each.name for each in self.control_positions or ()]
        reaction = {"holds_after": self.holds_after_controls, "proved": bool(self.proved)}
        terms = (
            *derived.of_devices(self.resources),
            *derived.of_setpoints(options, inverters),
            *derived.of_controls(options, self.controlled, chosen, **reaction),
            *derived.of_loosened(options, self.already_out_of_limits, self.allowed, self.at_risk),
            *derived.of_options(options, self.v_min_pu, self.v_max_pu),
            *derived.of_obstacles(self.proof.obstacles if self.proof else ()),
            *terms_in(self.notes),
        )
        return tuple(dict.fromkeys(terms))

    @computed_field(repr=False)  # type: ignore[prop-decorator]
    @property
    def advice(self) -> tuple[str, ...]:
        """Where a node that is already out of limits leaves little range: which, and what to do."""
        ranges_kw = {direction: self.range_kw(direction) for direction in DIRECTIONS}
        outside, middle_pu = self.already_out_of_limits, (self.v_min_pu + self.v_max_pu) / 2
        strict, found = self.options.strict, self.status != "infeasible"
        return tuple(advice_on(outside, self.binding, ranges_kw, middle_pu, strict, found))

    @property
    def passed(self) -> bool:
        """Whether the range passed the check in OpenDSS: it is `secure` or `degraded`."""
        return self.status in PASSED

    @property
    def width_kw(self) -> float:
        """Δp+ − Δp−."""
        return self.dp_plus_kw - self.dp_minus_kw

    def range_kw(self, direction: Direction) -> tuple[float, float]:
        """The end of the range "up" or "down", and what the devices could give that way."""
        if direction == "up":
            return self.dp_plus_kw, self.available_plus_kw
        return self.dp_minus_kw, self.available_minus_kw

    def limited_by(self, direction: Direction) -> str:
        """What ends the range that way, such as "v_max at 675.2"; empty where nothing is known."""
        dp_kw, available_kw = self.range_kw(direction)
        if abs(available_kw - dp_kw) < _ROUNDING_KW:
            return DEVICES
        for entry in self.binding:
            if entry.direction == direction:
                return f"{entry.limit.replace('default_', 'default ')} at {entry.name}"
        if self.proved:
            ends = (
                each.p_max_kw if direction == "up" else each.p_min_kw for each in self.resources
            )
            room_kw = sum(ends) - sum(each.p_kw for each in self.resources)
            if abs(dp_kw) < abs(room_kw) - _ROUNDING_KW:
                return "the proof"
        narrowed = any(each.cut_kw(direction) > LEAST_CUT_KW for each in self.resources)
        return "the narrowed devices" if narrowed else ""

    def require_snapshot(self) -> Snapshot:
        if self.snapshot is None:
            raise InputError(
                "This result holds no node voltages. Use one from `solve`, or from "
                "`Solver.solve(snapshot=True)`."
            )
        return self.snapshot

    def to_pandas(
        self, part: Literal["resources", "binding", "nodes", "controls", "allowed"] = "resources"
    ) -> "DataFrame":
        """A table with a row for each of the "resources", or for each of another `part`.

        "binding" has the binding limits, each with its split's `total_kw`. "nodes" has the watched
        nodes: `bus`, `distance`, the limits, `v_pu` at the operating point, and `lowest_pu` and
        `highest_pu` under the worst splits. "controls" has the chosen positions, and "allowed" the
        limits that the allowance loosened.
        """
        from dss_flexbound.core.results import frames

        tables = {
            "resources": lambda: frames.of_resources(self.resources),
            "binding": lambda: frames.of_binding(self.binding),
            "nodes": lambda: frames.of_nodes(self.require_snapshot()),
            "controls": lambda: frames.of_controls(self.control_positions or ()),
            "allowed": lambda: frames.of_allowed(self.allowed),
        }
        if part not in tables:
            raise InputError(f"A result has no table {part!r}. Choose from {', '.join(tables)}.")
        return tables[part]()

    def to_json(self) -> str:
        """The text of its file, as `solve --json` prints it."""
        # The snapshot comes last, on one line: indented, it would bury the rest.
        rest = self.model_dump_json(indent=2, exclude={"snapshot"}).removesuffix("\n}")
        snapshot = self.snapshot.model_dump_json() if self.snapshot else "null"
        return f'{rest},\n  "snapshot": {snapshot}\n}}'
