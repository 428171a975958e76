"""The nameplates and settings of PV systems."""

from collections.abc import Callable, Iterable

import numpy as np

from dss_flexbound.core.arrays import Bools, Floats
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.syntax import is_yes


class Ratings:
    """The settings of the PV systems that time does not change."""

    def __init__(
        self, engine: Engine, positions: dict[str, int], read: Callable[[str], Floats]
    ) -> None:
        """`read` gives a member of the engine's interface, which has more digits than text."""
        keys = "%Pmpp", "%CutIn", "%CutOut", "kvarMax", "kvarMaxAbs", "%PminNoVars", "%PminkvarMax"
        table = engine.numbers("PVSystem", positions, "VarFollowInverter", *keys)
        self.vars_need_inverter, numbers = table[0] != 0, table[1:]
        self.pf_priority = has_pf_priority(engine, positions)
        self.percent_pmpp, cut_in, self.percent_cut_out = numbers[:3]
        self.inject_max_kvar, self.absorb_max_kvar = np.abs(numbers[3:5])
        self.kva, self.pmpp_kw, self.irradiance = map(read, ("kVARated", "Pmpp", "Irradiance"))
        self.cut_in_kw = np.maximum(cut_in, self.percent_cut_out) * self.kva / 100
        self.no_vars_kw = numbers[5].clip(0) * self.pmpp_kw / 100
        self.full_vars_kw = numbers[5:].max(axis=0, initial=0.0) * self.pmpp_kw / 100
        """Below this output, reactive power is cut back."""


def has_pf_priority(engine: Engine, names: Iterable[str]) -> Bools:
    return np.array([is_yes(*engine.properties(name, "PFPriority")) for name in names])
