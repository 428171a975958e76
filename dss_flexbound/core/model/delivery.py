"""Rows that keep volt-watt and reactive priority from taking back power that was promised.

An inverter gives its power p as long as its voltage v stays on one side of a threshold x(p). Each
row is a straight line on the safe side of that: v + by_kw·(p − p₀) + by_setpoint·(setpoint − 1),
against a limit. The line is exact for volt-watt. The kVA's circle is followed by chords.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from dss_flexbound.core.arrays import Bools, Complexes, Floats
from dss_flexbound.core.model.curves import Priority
from dss_flexbound.core.model.monitored import Delivery, Group, Quantity
from dss_flexbound.core.model.network import Network, node_matrix
from dss_flexbound.core.model.reactive import ReactiveLaw
from dss_flexbound.core.model.resources import Inverters, Resources

DELIVERY = Quantity(
    "delivery",
    ("delivery_high", "delivery_low"),
    place="inverter",
    labels=("highest voltage at full delivery", "lowest voltage at full delivery"),
    unit="pu",
    explanation=(
        "In a wider range, volt-watt or the curve's reactive power would take back active power "
        "from that inverter; --reactive-reserve keeps room for the latter. Its figure is the "
        "voltage less the one at which that starts."
    ),
    is_delivery=True,
)
_NO_LIMIT_PU = 1.0
_CHORD_SHARE = 0.125
"""A chord spans at most this many kvar per kVA."""
_SAMPLES = np.linspace(0, 1, 17)


class _Line(NamedTuple):
    """x = at_zero_pu + pu_per_kw·|p|."""

    side: int
    """1 if the voltage must stay below it, −1 if above."""
    at_zero_pu: float
    pu_per_kw: float
    moves: bool
    """Whether it moves with the reference voltage."""


def delivery_rows(
    network: Network,
    resources: Resources,
    inverters: Inverters,
    law: ReactiveLaw,
    takes_part: Bools,
) -> tuple[Group, ...]:
    """For the inverters marked in `takes_part`; none where no curve can reach their power."""
    peaks_kw = np.array([resources.p_max_kw, -resources.p_min_kw])[:, inverters.index]
    peaks_kw = np.minimum(peaks_kw, inverters.kva)
    p_kw = resources.p_kw[inverters.index]
    found = [
        (k, sense, *line)
        for k in np.flatnonzero(law.may_take_back & takes_part).tolist()
        for sense, peak_kw in zip((1, -1), peaks_kw[:, k].tolist(), strict=True)
        for line in (
            *_volt_watt(law, k, peak_kw * (sense > 0)),
            *_kva(law, k, float(inverters.kva[k]), sense * p_kw[k], peak_kw),
        )
    ]
    if not found:
        return ()
    own, sense, side, at_zero_pu, pu_per_kw, moves = map(np.array, zip(*found, strict=True))
    limit, resource = at_zero_pu + pu_per_kw * sense * p_kw[own], inverters.index[own]

    branches = network.branches
    across = node_matrix(branches.nodes, np.array([1.0, -1.0]), len(network.volts))
    weights = 1 / (np.bincount(branches.device)[branches.device] * branches.rated_volts)
    mean = csr_array((weights, (branches.device, np.arange(len(weights)))))[resource]
    # Turned onto each other, the phases' voltages add up to nearly the sum of their magnitudes.
    turned = diags_array(np.exp(-1j * np.angle(across @ network.volts))) @ across

    def measured(volts: Complexes) -> Floats:
        return np.asarray(mean @ np.abs(across @ volts))

    far_pu = _NO_LIMIT_PU + 2 * np.abs(pu_per_kw) * inverters.kva[own]
    room_kw = resources.room_up_kw[resource]
    terms = Delivery(
        own, resource, sense, side, p_kw[own], room_kw, -pu_per_kw * sense, -law.shift[own] * moves
    )
    group = Group(
        quantity=DELIVERY,
        names=tuple(resources.names[k] for k in resource),
        matrix=csr_array(mean @ turned),
        lower=np.where(side < 0, limit, limit - far_pu),
        upper=np.where(side > 0, limit, limit + far_pu),
        zero=limit,
        exact=measured,
        delivery=terms,
    )
    return (group,)


def _volt_watt(law: ReactiveLaw, inverter: int, peak_kw: float) -> Iterator[_Line]:
    for (v0, p0), (v1, p1) in pairwise(zip(*law.watt.points(inverter), strict=True)):
        if p1 < min(p0, peak_kw):
            slope = (v1 - v0) / (p1 - p0)
            yield _Line(1, v0 - slope * p0, slope, False)


def _kva(
    law: ReactiveLaw, inverter: int, kva: float, p_kw: float, peak_kw: float
) -> Iterator[_Line]:
    """The chords meet the circle at the present power and at the peak."""
    if law.priority[inverter] != Priority.REACTIVE or peak_kw <= 0:
        return
    corners_pu, q_kvar = law.var.points(inverter)
    for side in (1, -1):
        # Outwards from the middle of the curve, both the signed voltage and the kvar rise.
        x_pu, kvar = side * corners_pu[::side], -side * q_kvar[::side]
        least_kvar, most_kvar = _rest(kva, peak_kw), min(kvar[-1], kva)
        if most_kvar <= least_kvar + 1e-9 * kva:
            continue
        count = int(np.ceil((most_kvar - least_kvar) / (_CHORD_SHARE * kva)))
        knots_kw = _rest(kva, np.linspace(most_kvar, least_kvar, count + 1))
        if np.abs(knots_kw - p_kw).min() > 1e-6 * kva and knots_kw[0] < p_kw < peak_kw:
            knots_kw = np.sort(np.r_[knots_kw, p_kw])
        for low_kw, high_kw in pairwise(knots_kw):
            at_kw = low_kw + _SAMPLES * (high_kw - low_kw)
            room_kvar = _rest(kva, at_kw).clip(1e-9 * kva, most_kvar - 1e-9 * kva)
            reach_pu = np.interp(room_kvar, kvar, x_pu)
            slope = (reach_pu[-1] - reach_pu[0]) / (high_kw - low_kw)
            yield _Line(side, side * (reach_pu - slope * at_kw).min(), side * slope, True)


def _rest(kva: float, power: Floats | float) -> Floats:
    """What one of the two powers leaves for the other."""
    return np.sqrt(np.maximum(kva**2 - np.square(power), 0.0))
