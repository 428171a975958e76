"""The inverter modes. A new one is a file here, and its name in `Mode` and `MODES` below."""

from typing import Literal

from dss_flexbound.core.modes.as4777 import AustraliaA
from dss_flexbound.core.modes.ieee1547 import CategoryA, CategoryB
from dss_flexbound.core.modes.mode import Curves, InverterMode
from dss_flexbound.core.modes.pf import PowerFactor
from dss_flexbound.core.modes.q import ConstantKvar
from dss_flexbound.core.modes.standard import StandardMode
from dss_flexbound.core.modes.voltvar import VoltVar

__all__ = ["MODES", "Curves", "InverterMode", "Mode", "StandardMode"]

Mode = Literal["pf", "q", "voltvar"]
MODES: dict[str, InverterMode] = {
    mode.name: mode()
    for mode in (PowerFactor, ConstantKvar, VoltVar, CategoryA, CategoryB, AustraliaA)
}
