"""Constant reactive power. The setpoint is q, in kvar."""

from dss_flexbound.core.modes.mode import InverterMode, Rules


class ConstantKvar(InverterMode):
    name = "q"
    holds = "kvar"
    meaning = "These inverters hold their reactive power; positive is injection."
    label = "q (kvar); absorbing below 0"
    colour = "#d55e00"
    constant = 1.0

    def export_columns(
        self, setpoint: float, rules: Rules, kva: float = 1.0, rated_kw: float | None = None
    ) -> dict[str, float]:
        return {"q_kvar": setpoint}
