"""The nameplates and settings of PV systems."""

import math
from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Bools, Floats, Ints
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.syntax import is_yes

_PROPERTIES = (
    *("%Pmpp", "%CutIn", "%CutOut", "kvarMax", "kvarMaxAbs"),
    *("%PminNoVars", "%PminkvarMax", "VarFollowInverter"),
)


def power_factor(gamma: float) -> float:
    """OpenDSS's signed power factor for q = γ·p: negative where q and p have opposite signs."""
    return (-1.0 if gamma < 0 else 1.0) / math.hypot(1.0, gamma)


def kvar_per_kw(pf: float) -> float:
    """The inverse of `power_factor`. OpenDSS takes 0 for 1."""
    return math.sqrt(max(1 - pf**2, 0.0)) / pf if pf else 0.0


@dataclass(frozen=True)
class Ratings:
    """The settings of the PV systems that time does not change."""

    kva: Floats
    pmpp_kw: Floats
    irradiance: Floats
    percent_pmpp: Floats
    percent_cut_out: Floats
    cut_in_kw: Floats
    inject_max_kvar: Floats
    absorb_max_kvar: Floats
    full_vars_kw: Floats
    """Below this output, reactive power is cut back."""
    vars_need_inverter: Bools

    @classmethod
    def read(cls, engine: Engine, names: list[str], positions: Ints) -> "Ratings":
        rows = [engine.properties(name, *_PROPERTIES) for name in names]
        texts = {name: [row[i] for row in rows] for i, name in enumerate(_PROPERTIES)}

        def numbers(name: str) -> Floats:
            return np.array(texts[name], dtype=float)

        def exact(member: str) -> Floats:
            return np.array(engine.read("PVSystem", positions, member), dtype=float)

        kva, cut_out = exact("kVARated"), numbers("%CutOut")
        pmpp_kw = exact("Pmpp")
        percent_for_vars = np.maximum(numbers("%PminNoVars"), numbers("%PminkvarMax"))
        follows = [is_yes(text) for text in texts["VarFollowInverter"]]
        return cls(
            kva=kva,
            pmpp_kw=pmpp_kw,
            irradiance=exact("Irradiance"),
            percent_pmpp=numbers("%Pmpp"),
            percent_cut_out=cut_out,
            cut_in_kw=np.maximum(numbers("%CutIn"), cut_out) * kva / 100,
            inject_max_kvar=np.abs(numbers("kvarMax")),
            absorb_max_kvar=np.abs(numbers("kvarMaxAbs")),
            full_vars_kw=np.maximum(percent_for_vars, 0.0) * pmpp_kw / 100,
            vars_need_inverter=np.array(follows, dtype=bool),
        )
