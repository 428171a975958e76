"""The rows of `intervals.csv`."""

from typing import Annotated

from pydantic import AfterValidator, ConfigDict, Field

from dss_flexbound.core.modes import Mode
from dss_flexbound.core.results.result import Status
from dss_flexbound.core.validation import Record

# Adding 0.0 turns −0.0 into 0.0.
Amount = Annotated[float, AfterValidator(lambda value: round(value, 3) + 0.0)]
Fine = Annotated[float, AfterValidator(lambda value: round(value, 6) + 0.0)]


class ControlRow(Record):
    """Where a tap changer or a capacitor bank ends an interval."""

    control: str
    winding: int | None
    tap: Fine | None
    position: int
    """Tap steps from a ratio of 1, or the capacitor's steps in service."""
    operations: int
    """The steps that it took since the end of the interval before."""


class Row(Record):
    """One feeder in one interval. It holds no timings, so the same seed gives the same bytes."""

    model_config = ConfigDict(extra="allow")  # For `FURTHER_COLUMNS`.

    feeder: str
    interval: int
    time_s: int
    status: Status
    dp_plus_kw: Amount
    dp_minus_kw: Amount
    award_kw: Amount | None
    dispatched_kw: Amount
    v_min_pu: Fine | None
    v_max_pu: Fine | None
    violations: int | None = None
    out_of_limits: int | None = None
    flags: str
    available_plus_kw: Amount
    available_minus_kw: Amount
    baseline_load_kw: Amount
    load_kw: Amount | None
    need_kw: Amount | None
    price_per_mwh: Amount | None
    v_min_after_controls_pu: Fine | None
    v_max_after_controls_pu: Fine | None
    tap_operations: int | None
    max_loading: Fine | None = None
    overloads: int | None = None
    up_limited_by: str = ""
    down_limited_by: str = ""
    setpoints: dict[str, tuple[Mode, Fine]] = Field({})
    """By inverter. It goes to `setpoints.csv`."""
    energy_kwh: dict[str, Fine] = Field({})
    """By device, at the end of the interval. It goes to `energy.csv`."""
    controls: tuple[ControlRow, ...] = ()
    """They go to `controls.csv`."""
    terms: tuple[tuple[str, str], ...] = ()
    """The kind and the text of each term of the range. They go to `terms.csv`."""
    flows: tuple["Row", ...] = ()
    """With `flow_step_s`, a row for each power flow. They go to `flows.csv`."""
