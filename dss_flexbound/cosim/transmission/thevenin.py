"""A voltage behind an impedance. Voltages are in pu, loads in MVA, impedances in pu on 1 MVA."""

import math

from dss_flexbound.core.errors import ConvergenceError


def voltage_behind(v_pu: float, load_mva: complex, impedance: complex) -> float:
    """|E| = |V + Z·I|, where the load draws I at V."""
    return abs(v_pu + impedance * load_mva.conjugate() / v_pu)


def voltage_at_load(behind_pu: float, load_mva: complex, impedance: complex) -> float:
    """The inverse of `voltage_behind`: the upper root of V⁴ + (2(RP + XQ) − E²)·V² + |ZS|² = 0."""
    drop = impedance * load_mva.conjugate()
    half = behind_pu**2 / 2 - drop.real
    if half < abs(drop):
        raise ConvergenceError("The source's impedance cannot carry the feeder's load.")
    return math.sqrt(half + math.sqrt(half**2 - abs(drop) ** 2))
