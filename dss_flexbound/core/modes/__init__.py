"""The inverter modes. A new one is a file here, and its name in the two lines below."""

from typing import Literal

from dss_flexbound.core.modes.mode import InverterMode
from dss_flexbound.core.modes.pf import PowerFactor
from dss_flexbound.core.modes.q import ConstantKvar
from dss_flexbound.core.modes.voltvar import VoltVar

Mode = Literal["pf", "q", "voltvar"]
MODES: dict[str, InverterMode] = {m.name: m for m in (PowerFactor(), ConstantKvar(), VoltVar())}
