"""How far the voltage behind each feeder's source can move within an interval."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from dss_flexbound.core.arrays import Complexes, Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.cosim.market.system import System
from dss_flexbound.cosim.messages import Reach
from dss_flexbound.cosim.transmission.thevenin import voltage_behind

_MARGIN = 1.1
"""Corners bound only what is monotone, and losses and redispatch are not quite."""


def source_movement(
    system: System,
    interval: int,
    load_mva: Complexes,
    impedances: Complexes,
    reaches: Sequence[Reach],
) -> Floats:
    """As a share of that voltage, by feeder; 1 if the system may be left without a power flow.

    Each feeder moves three things: its active load, its reactive load, and the award for which
    generators are redispatched. The last is apart because a dispatch need not follow its award.
    A feeder's own moves count too, for what its constant impedance misses.
    """
    ends = np.array([(each.p_kw, each.q_kvar, each.p_kw) for each in reaches]).reshape(-1, 2) / 1e3

    @cache
    def behind_pu(*moves: float) -> Floats:
        p_mw, q_mvar, award_mw = np.reshape(moves, (-1, 3)).T
        moved_mva = load_mva + p_mw + 1j * q_mvar
        v_pu = system.voltages_pu(clear(*award_mw), moved_mva)
        return np.array(list(map(voltage_behind, v_pu, moved_mva, impedances)))

    clear = cache(lambda *award_mw: system.clear(interval, load_mva.real + award_mw))
    start_pu, factors = behind_pu(*np.zeros(len(ends))), np.arange(len(ends))
    largest_pu = np.zeros(len(load_mva))
    try:
        alone_pu = np.array(
            [[behind_pu(*(end * (factors == k))) - start_pu for end in ends[k]] for k in factors]
        )
        for at in range(len(load_mva)):
            for effects_pu in (alone_pu[:, :, at], -alone_pu[:, :, at]):
                worst_pu = effects_pu.max(axis=1).clip(min=0)
                corner = ends[factors, effects_pu.argmax(axis=1)] * (worst_pu > 0)
                together_pu = abs(behind_pu(*corner)[at] - start_pu[at])
                largest_pu[at] = max(largest_pu[at], worst_pu.sum(), together_pu)
    except ConvergenceError:
        return np.ones(len(load_mva))
    return _MARGIN * largest_pu / start_pu
