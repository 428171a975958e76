"""Constant power factor: q = γ·p. The setpoint is γ, in kvar per kW."""

import math
from typing import TYPE_CHECKING

from dss_flexbound.core.modes.mode import InverterMode, Rules

if TYPE_CHECKING:
    from dss_flexbound.core.arrays import Floats


class PowerFactor(InverterMode):
    name = "pf"
    holds = "a power factor"
    meaning = "These inverters hold their ratio of reactive to active power."
    label = "γ (kvar/kW); absorbing below 0"
    colour = "#0072b2"
    unit = "kvar/kW"
    per_kw = 1.0

    def most_kvar(self, peak_kw: "Floats", kva: "Floats", rules: Rules) -> "Floats":
        return math.tan(math.acos(rules.min_power_factor)) * peak_kw

    def text_columns(self, setpoint: float) -> dict[str, str]:
        sense = "" if setpoint == 0 else " injecting" if setpoint > 0 else " absorbing"
        size = abs(power_factor(setpoint))
        return {self.unit: f"{setpoint:+z.3f}", "power factor": f"{size:.3f}{sense}"}

    def export_columns(
        self, setpoint: float, rules: Rules, kva: float = 1.0, rated_kw: float | None = None
    ) -> dict[str, float]:
        return {"power_factor": power_factor(setpoint)}

    def opendss_settings(self, setpoint: float) -> dict[str, float]:
        return {"pf": power_factor(setpoint)}


def power_factor(gamma: float) -> float:
    """OpenDSS's signed power factor for q = γ·p: negative where q and p have opposite signs."""
    return (-1.0 if gamma < 0 else 1.0) / math.hypot(1.0, gamma)
