"""Constant power factor: q = γ·p. The setpoint is γ, in kvar per kW."""

import math
from typing import TYPE_CHECKING

from dss_flexbound.core.modes.mode import InverterMode, Rules

if TYPE_CHECKING:
    from dss_flexbound.core.arrays import Floats


class PowerFactor(InverterMode):
    name = "pf"
    per_kw = 1.0

    def most_kvar(self, peak_kw: "Floats", kva: "Floats", rules: Rules) -> "Floats":
        return math.tan(math.acos(rules.min_power_factor)) * peak_kw
