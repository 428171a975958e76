"""The nameplates and settings of PV systems."""

from collections.abc import Callable

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.syntax import is_yes


class Ratings:
    """The settings of the PV systems that time does not change."""

    def __init__(self, engine: Engine, names: list[str], read: Callable[[str], Floats]) -> None:
        """`read` gives a member of the engine's interface, which has more digits than text."""
        keys = "%Pmpp", "%CutIn", "%CutOut", "kvarMax", "kvarMaxAbs", "%PminNoVars", "%PminkvarMax"
        rows = [engine.properties(name, "VarFollowInverter", *keys) for name in names]
        self.vars_need_inverter = np.array([is_yes(row[0]) for row in rows])
        numbers = np.array([row[1:] for row in rows], dtype=float).T
        self.percent_pmpp, cut_in, self.percent_cut_out = numbers[:3]
        self.inject_max_kvar, self.absorb_max_kvar = np.abs(numbers[3:5])
        self.kva, self.pmpp_kw, self.irradiance = map(read, ("kVARated", "Pmpp", "Irradiance"))
        self.cut_in_kw = np.maximum(cut_in, self.percent_cut_out) * self.kva / 100
        self.full_vars_kw = numbers[5:].max(axis=0, initial=0.0) * self.pmpp_kw / 100
        """Below this output, reactive power is cut back."""
