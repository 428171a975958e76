"""One solve of a sweep, and the row that tells how it ended."""

from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from typing import Any, Literal

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.results.result import Result, Status
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.validation import Record
from dss_flexbound.sweep.model import PreparedFeeder, digest_of, read_script
from dss_flexbound.sweep.plan import Variant
from dss_flexbound.sweep.worker import Failure, FailureKind

_LONGEST_TEXT = 2000


class Row(Record):
    """The columns of the table, in their order."""

    feeder: str
    mode: str
    penetration: float
    seed: int | None = None
    status: Status | Literal["failed"]
    dp_plus_kw: float | None = None
    dp_minus_kw: float | None = None
    width_kw: float | None = None
    available_plus_kw: float | None = None
    available_minus_kw: float | None = None
    linear_bound_kw: float | None = None
    gap: float | None = None
    holds_after_controls: bool | None = None
    up_limited_by: str = ""
    down_limited_by: str = ""
    already_out_of_limits: int | None = None
    resources: int | None = None
    solve_seconds: float | None = None
    failure: FailureKind | Literal[""] = ""
    cause: str = ""
    notes: str = ""
    options: str = ""
    version: str = ""
    proved: bool | None = None
    proved_share: float | None = None
    case_id: str
    """Last, so that a line that was cut short has none."""


@dataclass(frozen=True)
class Case:
    feeder: str
    model: PreparedFeeder
    variant: Variant
    options: Options
    """With the variant applied."""
    options_text: str

    @cached_property
    def id(self) -> str:
        """Stands for all that shapes the result. No spreadsheet takes it for a number."""
        options = self.options.model_dump_json(exclude_defaults=True)
        return f"id-{digest_of([self.model.digest, options])}"

    @property
    def labels(self) -> dict[str, Any]:
        """The cells that are known before the solve."""
        known = {"feeder": self.feeder, "options": self.options_text, "case_id": self.id}
        return known | vars(self.variant)

    def failed(self, failure: Failure) -> Row:
        return self._row(status="failed", failure=failure.kind, cause=_one_line(failure.cause))

    def solved(self, result: Result) -> Row:
        return self._row(
            status=result.status,
            dp_plus_kw=result.dp_plus_kw,
            dp_minus_kw=result.dp_minus_kw,
            width_kw=round(result.width_kw, 6),
            available_plus_kw=round(result.available_plus_kw, 6),
            available_minus_kw=round(result.available_minus_kw, 6),
            linear_bound_kw=result.linear_bound_kw,
            gap=result.gap,
            holds_after_controls=result.holds_after_controls,
            up_limited_by=result.limited_by("up") if result.passed else "",
            down_limited_by=result.limited_by("down") if result.passed else "",
            already_out_of_limits=len(result.already_out_of_limits),
            resources=len(result.resources),
            solve_seconds=round(result.solve_seconds, 2),
            proved=bool(result.proved),
            proved_share=result.proof.share if result.proof else None,
            cause=_one_line(_why_not_passed(result)),
            notes=_one_line(" ".join([*self.model.notes, *result.notes])),
        )

    def _row(self, **cells: Any) -> Row:
        return Row(**self.labels, **cells, version=version("dss-flexbound"))


def solve_case(case: Case) -> Row:
    from dss_flexbound.methods.choice import solver_for
    from dss_flexbound.opendss.circuit.feeder import Feeder

    script, options = case.model.script, case.options
    feeder = Feeder.open(script, options.engine)
    if read_script(script)[0] != case.model.digest:
        raise InputError(f"The files of {script} changed while the sweep ran. Start it again.")
    with feeder.hold(options) as plant:
        return case.solved(solver_for(options).solve(plant))


def _why_not_passed(result: Result) -> str:
    from dss_flexbound.report.wording import meaning_of

    if result.status == "infeasible":
        return next(iter(result.advice), meaning_of(result))
    return "" if result.passed else "The range did not pass the check in OpenDSS."


def _one_line(text: str) -> str:
    return " ".join(text.encode(errors="replace").decode().replace("\0", "").split())[
        :_LONGEST_TEXT
    ]
