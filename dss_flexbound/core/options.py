"""Everything that a user can choose about one solve."""

from typing import Literal, Self

from pydantic import Field, model_validator

from dss_flexbound.core.validation import Settings

Mode = Literal["pf", "q", "voltvar"]
EngineName = Literal["opendssdirect", "py-dss-interface"]


class Options(Settings):
    """The rules of one solve. The same names serve Python, study files and result files."""

    mode: Mode = "pf"
    method: Literal["fast", "duality"] = "fast"
    global_solver: Literal["scip", "gurobi"] = "scip"
    engine: EngineName = "opendssdirect"
    linear: bool = False
    v_min_pu: float = Field(0.95, gt=0, lt=2)
    v_max_pu: float = Field(1.05, gt=0, lt=2)
    load_flex: float = Field(0.2, ge=0, le=1)
    strict: bool = False
    reactive_reserve: float = Field(0.0, ge=0, lt=1)
    min_power_factor: float = Field(0.9, gt=0, le=1)
    max_reactive_share: float = Field(0.44, ge=0, le=1)
    setpoints: Literal["optimal", "model", "unity"] = "optimal"
    up_weight: float = Field(0.5, ge=0, le=1)
    symmetric: bool = False
    time_limit_s: float | None = Field(None, gt=0)

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise ValueError(
                f"the lower voltage limit ({self.v_min_pu:g} pu) must be below "
                f"the upper one ({self.v_max_pu:g} pu)"
            )
        return self
