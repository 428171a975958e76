"""How each OpenDSS device model's power depends on its voltage.

A factor is a (3, 3) array: the pieces below, within and above the model's band, each as the
coefficients of 1, v and v². Multiplied by the nominal power, it gives the actual one.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dss_flexbound.core.arrays import Floats

_POWER, _CURRENT, _IMPEDANCE = np.eye(3)
_FITTED_PU = (0.92, 1.08)
FIXED_KVAR_MODELS = (6, 7)
"""Load models whose kvar ignores multipliers and shapes."""


@dataclass(frozen=True, eq=False)
class Dependence:
    band_pu: tuple[float, float]
    p_factor: Floats
    q_factor: Floats
    floor_pu: float = 0.0
    """Below this the device is its nominal impedance, whatever its model."""
    is_source: bool = False
    """Whether it is a voltage behind an impedance, and so a linear part of the network."""


VOLTAGE_SOURCE = Dependence((0.0, 2.0), np.zeros((3, 3)), np.zeros((3, 3)), is_source=True)


@lru_cache(maxsize=1024)
def load_dependence(
    model: int,
    band_pu: tuple[float, float],
    v_low_pu: float,
    cvr: tuple[float, float],
    zipv: tuple[float, ...],
) -> Dependence:
    v_min, v_max = band_pu
    v_max = v_max or 1.0
    at_v_min = 1 / v_min if v_min else 0.0
    power = np.array([_ramp(v_low_pu, v_min, at_v_min), _POWER, _IMPEDANCE / v_max**2])
    current = np.array([_ramp(v_low_pu, v_min, 1.0), _CURRENT, _IMPEDANCE / v_max])
    impedance = np.array([_IMPEDANCE] * 3)

    def within(piece: Floats) -> Floats:
        return np.array([power[0], piece, power[2]])

    match model:
        case 2:
            p = q = impedance
        case 3:
            p, q = power, within(_IMPEDANCE)
        case 4:
            p, q = (within(_fitted(exponent, band_pu)) for exponent in cvr)
        case 5:
            p = q = current
        case 6 | 7:
            p = np.array([_IMPEDANCE * at_v_min**2, _POWER, power[2]])
            q = np.array([_IMPEDANCE, _POWER if model == 6 else _IMPEDANCE, _IMPEDANCE])
        case 8:
            parts = [impedance, current, power]
            p, q = np.tensordot(zipv[:3], parts, 1), np.tensordot(zipv[3:6], parts, 1)
        case _:
            p = q = power
    return Dependence(band_pu, p, q, v_low_pu)


@lru_cache(maxsize=1024)
def source_dependence(
    band_pu: tuple[float, float], *, impedance: bool, limit_current: bool, single_delta: bool
) -> Dependence:
    """Of PV, storage and generators.

    The engine divides a delta's admittance by 3 and its current limit by √3, even where it has a
    single phase and is rated line to line already.
    """
    v_min, v_max = (edge or 1.0 for edge in band_pu)
    square = _IMPEDANCE / (3 if single_delta else 1)
    if impedance:
        factor = np.array([square] * 3)
    elif limit_current:
        v_min *= 3**0.5 if single_delta else 1
        band_pu = (v_min, max(v_min, v_max))
        factor = np.array([_CURRENT / v_min, _POWER, _POWER])
    else:
        factor = np.array([square / v_min**2, _POWER, square / v_max**2])
    return Dependence(band_pu, factor, factor)


def evaluate(factor: Floats, band_pu: Floats, v_pu: Floats) -> Floats:
    """The factors of several branches, each at its own voltage."""
    piece = np.where(v_pu <= band_pu[:, 0], 0, 1 + (v_pu > band_pu[:, 1]))
    a = factor[np.arange(len(v_pu)), piece]
    return a[:, 0] + v_pu * (a[:, 1] + v_pu * a[:, 2])


def _ramp(v_low: float, v_min: float, current_pu: float) -> Floats:
    """v·i, where i runs straight from `v_low` at v_low to `current_pu` at v_min."""
    if v_min <= v_low:
        return _IMPEDANCE
    slope = (current_pu - v_low) / (v_min - v_low)
    return np.array([0.0, v_low * (1 - slope), slope])


def _fitted(exponent: float, band_pu: tuple[float, float]) -> Floats:
    """The quadratic through v^exponent at three Chebyshev points of the band's useful part."""
    low, high = max(band_pu[0], _FITTED_PU[0]), min(band_pu[1], _FITTED_PU[1])
    if high - low < 1e-3:
        low, high = _FITTED_PU
    v = (high + low) / 2 + (high - low) / 2 * np.cos(np.pi * np.array([1, 3, 5]) / 6)
    return np.linalg.solve(np.vander(v, increasing=True), v**exponent)
