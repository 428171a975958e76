"""Constant reactive power. The setpoint is q, in kvar."""

from dss_flexbound.core.modes.mode import InverterMode


class ConstantKvar(InverterMode):
    name = "q"
    constant = 1.0
