"""Volt-var: q falls from q̄ at the lower voltage limit to −q̄ at the upper one. q̄ is in kvar."""

from collections.abc import Sequence

from dss_flexbound.core.modes.mode import InverterMode, Rules


class VoltVar(InverterMode):
    name = "voltvar"
    holds = "a volt-var curve"
    meaning = "These inverters inject this much at the lower limit and absorb it at the upper."
    label = "Volt-var q̄ (kvar)"
    colour = "#009e73"
    is_signed = False

    def curve(self, rules: Rules) -> tuple[Sequence[float], Sequence[float]]:
        return (rules.v_min_pu, rules.v_max_pu), (1.0, -1.0)
