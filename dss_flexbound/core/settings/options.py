"""Everything that a user can choose about one solve."""

from collections.abc import Callable
from os import PathLike
from typing import Any, Self, get_args

from pydantic import Field, ValidationInfo, field_validator, model_validator

from dss_flexbound.core.modes import MODES, Mode, StandardMode
from dss_flexbound.core.modes.mode import Points
from dss_flexbound.core.settings import keywords
from dss_flexbound.core.settings.keywords import EngineName
from dss_flexbound.core.settings.method_scope import refusal
from dss_flexbound.core.settings.places import Limit, Place
from dss_flexbound.core.settings.points import checked_points, split_points
from dss_flexbound.core.settings.resource_rows import ResourceRow, RowFinder
from dss_flexbound.core.settings.table import read_table
from dss_flexbound.core.validation import Settings


class Options(Settings):
    """The rules of one solve. The same names serve Python, study files and result files."""

    mode: Mode = "pf"
    method: keywords.Method = "fast"
    global_solver: keywords.GlobalSolver = "scip"
    engine: EngineName = "opendssdirect"
    linear: bool = False
    v_min_pu: float = Field(0.95, gt=0, lt=2)
    v_max_pu: float = Field(1.05, gt=0, lt=2)
    load_flex: float = Field(0.2, ge=0, le=1)
    prove: bool = False
    strict: bool = False
    reactive_reserve: float = Field(0.0, ge=0, lt=1)
    min_power_factor: float = Field(0.9, gt=0, le=1)
    max_reactive_share: float = Field(0.44, ge=0, le=1)
    setpoints: keywords.Setpoints = "optimal"
    volt_watt: keywords.VoltWatt = "standard"
    volt_var_points: Points | None = None
    volt_watt_points: Points | None = None
    """With `volt_var_points`, what replaces a standard's curves: pu, and shares of the kVA."""
    controls: keywords.Controls = "frozen"
    max_tap_steps: int | None = Field(None, ge=0)
    temporary_limits: tuple[float, float] | None = None
    """The lower and upper voltage limit in pu, until live controls have reacted."""
    allowance: float = Field(0.0, ge=0, le=0.1)
    """How far, in pu, a voltage near or beyond its limit may move from the operating point."""
    min_device_share: float = Field(1.0, ge=0, le=1)
    thermal: bool = False
    max_unbalance: float | None = Field(None, gt=0, le=1)
    """The most |V2|/|V1| at any three-phase bus."""
    max_boundary_kvar: float | None = Field(None, ge=0, le=1e9)
    """How far the reactive power drawn from the sources may move from the operating point."""
    ratings: keywords.Ratings = "normal"
    load_uncertainty: float = Field(0.0, ge=0, le=1)
    sun_uncertainty: float = Field(0.0, ge=0, le=1)
    source_uncertainty: float = Field(0.0, ge=0, le=0.1)
    uncertainty_budget: float | None = Field(None, ge=0)
    duration_s: float | None = Field(None, gt=0)
    """For how long storage must hold any point of its range; by default, the interval."""
    up_weight: float = Field(0.5, ge=0, le=1)
    symmetric: bool = False
    time_limit_s: float | None = Field(None, gt=0)
    resources: tuple[ResourceRow, ...] | None = Field(None, repr=False)
    """The rows of a resource table, or its path. Without one, every load and PV takes part."""
    generators: tuple[Place, ...] = ()
    """Patterns for the names of the generators that take part."""
    limits: tuple[Limit, ...] = ()
    watch: tuple[Place, ...] = ()
    """None named means all."""
    ignore: tuple[Place, ...] = ()
    add_pv: float | None = Field(None, gt=0, le=100)
    pv_seed: int = 0
    hour: float | None = Field(None, ge=0, le=1e6)
    """The time on the model's shapes; by default, where its script leaves the clock."""

    @field_validator("resources", mode="before")
    @classmethod
    def _read_path(cls, value: Any) -> Any:
        return read_table(value) if isinstance(value, str | PathLike) else value

    @field_validator("limits", "watch", "ignore", "generators", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return (value,) if isinstance(value, str) else value

    @field_validator("temporary_limits", mode="before")
    @classmethod
    def _low_and_high(cls, value: Any) -> Any:
        if isinstance(value, str) and value.count(":") != 1:
            raise ValueError(f"write {value!r:.40} as LOW:HIGH, such as 0.917:1.058")
        return value.split(":") if isinstance(value, str) else value

    @field_validator("volt_watt", mode="before")
    @classmethod
    def _on_or_off(cls, value: Any) -> Any:
        return ("on" if value else "off") if isinstance(value, bool) else value

    @field_validator("volt_var_points", "volt_watt_points", mode="before")
    @classmethod
    def _split_points(cls, value: Any) -> Any:
        return split_points(value) if isinstance(value, str) else value

    @field_validator("volt_var_points", "volt_watt_points")
    @classmethod
    def _check_points(cls, points: Points | None, info: ValidationInfo) -> Points | None:
        is_var = info.field_name == "volt_var_points"
        return None if points is None else checked_points(points, is_var=is_var)

    @property
    def standard_modes(self) -> list[str]:
        """Those that `mode` or the resource table asks for."""
        asked = [self.mode, *(row.mode for row in self.resources or () if row.takes_part)]
        return [m for m in dict.fromkeys(asked) if m and isinstance(MODES[m], StandardMode)]

    def as_modelled(self) -> "Options":
        """With every inverter as the model sets it, and none on a standard's curves."""
        changes: dict[str, Any] = {"setpoints": "model"}
        if self.standard_modes:
            rows = self.resources and tuple(
                row.model_copy(update={"mode": None}) for row in self.resources
            )
            changes |= {"mode": "pf", "resources": rows, **keywords.NO_CURVES}
        return self.model_copy(update=changes)

    @property
    def is_uncertain(self) -> bool:
        return bool(self.load_uncertainty or self.sun_uncertainty or self.source_uncertainty)

    def participation(self) -> Callable[[str], bool]:
        """A test of whether the device of that name takes part."""
        if self.resources is None:
            return lambda _: True
        find = RowFinder(row for row in self.resources if row.takes_part)
        return lambda name: find(name) is not None

    @model_validator(mode="after")
    def _method_can(self) -> Self:
        if message := refusal(self):
            raise ValueError(message)
        return self

    @model_validator(mode="after")
    def _options_fit(self) -> Self:
        if self.max_tap_steps is not None and self.controls != "optimal":
            raise ValueError("max_tap_steps needs controls=optimal")
        if self.allowance and self.strict:
            raise ValueError("strict applies the true limits, so it takes no allowance")
        if self.temporary_limits:
            low, high = self.temporary_limits
            if self.controls != "live":
                raise ValueError("temporary_limits needs controls=live")
            if not 0 < low <= self.v_min_pu or not self.v_max_pu <= high < 2:
                raise ValueError(
                    f"temporary_limits ({low:g}:{high:g}) must take in the voltage limits, "
                    f"{self.v_min_pu:g}:{self.v_max_pu:g} pu"
                )
        return self

    @model_validator(mode="after")
    def _curves_fit(self) -> Self:
        given = [key for key, value in keywords.NO_CURVES.items() if getattr(self, key) != value]
        if given and not self.standard_modes:
            names = [name for name in get_args(Mode) if isinstance(MODES[name], StandardMode)]
            raise ValueError(f"{given[0]} needs one of the modes {', '.join(names)}")
        if self.volt_watt == "off" and self.volt_watt_points:
            raise ValueError("volt_watt=off takes no volt_watt_points")
        if self.setpoints == "unity" and self.standard_modes:
            raise ValueError(
                f"setpoints=unity leaves no curve for mode {self.standard_modes[0]}; "
                "setpoints=model holds the curve fixed"
            )
        return self

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise ValueError(
                f"the lower voltage limit ({self.v_min_pu:g} pu) must be below "
                f"the upper one ({self.v_max_pu:g} pu)"
            )
        return self
