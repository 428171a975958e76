"""The nameplates and settings of PV systems."""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Bools, Floats
from dss_flexbound.opendss.devices import Device, is_yes
from dss_flexbound.opendss.engine import Engine
from dss_flexbound.opendss.layout import positions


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
    vars_need_power: Bools
    vars_need_inverter: Bools

    @classmethod
    def read(cls, engine: Engine, devices: list[Device]) -> "Ratings":
        def numbers(name: str) -> Floats:
            return np.array([engine.properties(d.name, name)[0] for d in devices], dtype=float)

        def exact(member: str) -> Floats:
            return np.array(engine.read("PVSystem", positions(devices), member), dtype=float)

        kva, cut_out = exact("kVARated"), numbers("%CutOut")
        follows = [is_yes(*engine.properties(d.name, "VarFollowInverter")) for d in devices]
        return cls(
            kva=kva,
            pmpp_kw=exact("Pmpp"),
            irradiance=exact("Irradiance"),
            percent_pmpp=numbers("%Pmpp"),
            percent_cut_out=cut_out,
            cut_in_kw=np.maximum(numbers("%CutIn"), cut_out) * kva / 100,
            inject_max_kvar=np.abs(numbers("kvarMax")),
            absorb_max_kvar=np.abs(numbers("kvarMaxAbs")),
            vars_need_power=(numbers("%PminNoVars") > 0) | (numbers("%PminkvarMax") > 0),
            vars_need_inverter=np.array(follows, dtype=bool),
        )
