"""Volt-var: q falls from q̄ at the lower voltage limit to −q̄ at the upper one. q̄ is in kvar."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from dss_flexbound.core.modes.mode import InverterMode, Rules

if TYPE_CHECKING:
    from dss_flexbound.core.arrays import Floats


class VoltVar(InverterMode):
    name = "voltvar"

    def curve(self, rules: Rules) -> tuple[Sequence[float], Sequence[float]]:
        return (rules.v_min_pu, rules.v_max_pu), (1.0, -1.0)

    def bounds(self, absorb: "Floats", inject: "Floats") -> tuple["Floats", "Floats"]:
        return 0 * inject, inject.clip(max=absorb)
