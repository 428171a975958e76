"""The volt-var curve of the model's own `InvControl`. It is read, and cannot be chosen."""

from dss_flexbound.core.modes.mode import InverterMode


class OwnControl(InverterMode):
    name = "invcontrol"
    holds = "the model's own curve"
    meaning = "These inverters follow the model's own InvControl, and take no setpoint."
    label = "The model's own InvControl"
    colour = "#999999"
    unit = "-"
    is_signed = False

    def text_columns(self, setpoint: float) -> dict[str, str]:
        return {self.unit: "-"}

    def opendss_settings(self, setpoint: float) -> dict[str, float]:
        return {}
