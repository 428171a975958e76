"""The rows of `intervals.csv`, and their totals."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import AfterValidator, Field

from dss_flexbound.core.result import Status
from dss_flexbound.core.validation import Record

# Adding 0.0 turns −0.0 into 0.0.
Amount = Annotated[float, AfterValidator(lambda value: round(value, 3) + 0.0)]
PerUnit = Annotated[float, AfterValidator(lambda value: round(value, 6))]


class Row(Record):
    """One feeder in one interval. It holds no timings, so the same seed gives the same bytes."""

    feeder: str
    interval: int
    time_s: int
    status: Status
    dp_plus_kw: Amount
    dp_minus_kw: Amount
    award_kw: Amount | None
    dispatched_kw: Amount
    v_min_pu: PerUnit | None
    v_max_pu: PerUnit | None
    violations: int | None
    out_of_limits: int | None
    flags: str
    available_plus_kw: Amount
    available_minus_kw: Amount
    baseline_load_kw: Amount
    load_kw: Amount | None
    need_kw: Amount | None
    price_per_mwh: Amount | None
    v_min_after_controls_pu: PerUnit | None
    v_max_after_controls_pu: PerUnit | None
    tap_operations: int | None
    max_loading: PerUnit | None = None
    overloads: int | None = None
    energy_kwh: dict[str, float] = Field({})
    """By device, at the end of the interval. It goes to `energy.csv`."""


@dataclass
class Tally:
    """Running totals of one feeder's rows; the counts are of intervals."""

    interval_h: float
    intervals: int = 0
    limited: int = 0
    """Where the range was narrower than what the devices could give."""
    not_passed: int = 0
    up_kwh: float = 0.0
    down_kwh: float = 0.0
    v_min_pu: float = float("inf")
    v_max_pu: float = 0.0
    violating: int = 0
    out_of_limits: int = 0
    flagged: int = 0
    max_loading: float | None = None
    overloaded: int = 0

    def add(self, row: Row) -> None:
        available_kw = row.available_plus_kw - row.available_minus_kw
        self.intervals += 1
        self.limited += row.dp_plus_kw - row.dp_minus_kw < 0.999 * available_kw
        self.not_passed += row.status not in ("secure", "degraded")
        self.up_kwh += max(row.dispatched_kw, 0.0) * self.interval_h
        self.down_kwh += max(-row.dispatched_kw, 0.0) * self.interval_h
        if row.v_min_pu is not None and row.v_max_pu is not None:
            self.v_min_pu = min(self.v_min_pu, row.v_min_pu)
            self.v_max_pu = max(self.v_max_pu, row.v_max_pu)
        # A dispatch without a power flow has no count, and is anything but safe.
        self.violating += row.violations != 0
        self.out_of_limits += row.out_of_limits != 0
        self.flagged += bool(row.flags)
        if row.max_loading is not None:
            self.max_loading = max(self.max_loading or 0.0, row.max_loading)
        self.overloaded += bool(row.overloads)
