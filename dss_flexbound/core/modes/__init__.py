"""The inverter modes. A new one is a file here, and its name in `Mode` and `_ALL` below."""

from typing import Literal

from dss_flexbound.core.modes.as4777 import AustraliaA
from dss_flexbound.core.modes.ieee1547 import CategoryA, CategoryB
from dss_flexbound.core.modes.invcontrol import OwnControl
from dss_flexbound.core.modes.mode import Curves, InverterMode
from dss_flexbound.core.modes.pf import PowerFactor
from dss_flexbound.core.modes.q import ConstantKvar
from dss_flexbound.core.modes.standard import StandardMode
from dss_flexbound.core.modes.voltvar import VoltVar

__all__ = ["MODES", "Curves", "HeldMode", "InverterMode", "Mode", "StandardMode"]

Mode = Literal["pf", "q", "voltvar", "ieee1547a", "ieee1547b", "as4777a"]
HeldMode = Literal[Mode, "invcontrol"]
"""What an inverter may be found in: a mode that users choose, or the model's own control."""
_ALL = PowerFactor, ConstantKvar, VoltVar, CategoryA, CategoryB, AustraliaA, OwnControl
MODES: dict[str, InverterMode] = {mode.name: mode() for mode in _ALL}
