"""How far a feeder's load can change in an interval, before its range is known."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.cosim.messages import Reach

_SHARES = (1.0, 0.5, 0.25, 0.1)
"""Of a corner, tried in turn: all that the devices could do may leave no power flow."""


def reach_of(plant: Plant, load_va: complex) -> Reach:
    """From flows at the extremes of devices and setpoints. `load_va` is the operating point's."""
    point, law = plant.point, plant.point.law
    changes_kva = np.array([0j, *_corners_va(plant, load_va)]) / 1e3
    either_kw = point.uncertainty.largest_kva.sum() if point.uncertainty else 0.0
    # A curve can go to either end, wherever the flows found it.
    ends_kvar = law.corners(law.upper)[1]
    spans_kvar = np.where(law.is_unscaled, np.ptp(ends_kvar, axis=1), np.abs(ends_kvar).max(axis=1))
    either_kvar = either_kw + spans_kvar[law.follows_voltage].sum()
    # The flows may have had power taken back that other setpoints leave, or the reverse.
    powers_kw = np.array([point.resources.p_max_kw, -point.resources.p_min_kw])
    taken_kw = law.most_taken_kw(powers_kw[:, point.inverters.index].clip(0)).sum(axis=1)
    p_kw = np.array([changes_kva.real.min(), changes_kva.real.max()])
    p_kw += np.array([-1, 1]) * (either_kw + taken_kw.max())
    q_kvar = np.array([changes_kva.imag.min() - either_kvar, changes_kva.imag.max() + either_kvar])
    q_kvar += _capacitors_kvar(plant, load_va)
    if (most_kvar := point.options.max_boundary_kvar) is not None:
        q_kvar = q_kvar.clip(-most_kvar - either_kw, most_kvar + either_kw)
    return Reach(p_kw=tuple(p_kw), q_kvar=tuple(q_kvar))


def _corners_va(plant: Plant, load_va: complex) -> Iterator[complex]:
    """Inverters and loads go their own ways, since they may move reactive power oppositely."""
    resources, law = plant.point.resources, plant.point.law
    is_inverter = np.isin(np.arange(len(resources.names)), plant.point.inverters.index)
    rooms_kw = (resources.room_up_kw, -resources.room_down_kw)
    is_scaled_curve = law.follows_voltage & ~law.is_unscaled
    for setpoints, inverters_kw, others_kw in product((law.lower, law.upper), rooms_kw, rooms_kw):
        dp_kw = np.where(is_inverter, inverters_kw, others_kw)
        yield _change_va(plant, load_va, dp_kw, setpoints * ~is_scaled_curve)


def _change_va(plant: Plant, load_va: complex, dp_kw: Floats, setpoints: Floats) -> complex:
    present = plant.point.law.present()
    for share in _SHARES:
        with suppress(ConvergenceError):
            flow = plant.flow(share * dp_kw, present + share * (setpoints - present))
            return (flow.load_va - load_va) / share
    return -1e3 * complex(dp_kw.sum())


def _capacitors_kvar(plant: Plant, load_va: complex) -> list[float]:
    """What closing all switched capacitors does, and what opening them does."""
    point = plant.point
    ends = np.array([(each.highest, each.lowest) for each in point.controls if not each.tap_step])
    if point.options.controls == "frozen" or not ends.any():
        return [0.0, 0.0]
    changes_kvar = []
    for end in ends.T:
        steps = np.zeros(len(point.controls), dtype=int)
        steps[[not each.tap_step for each in point.controls]] = end
        flow = plant.with_steps(steps).flow(0 * point.resources.p_kw, point.law.present())
        changes_kvar.append((flow.load_va - load_va).imag / 1e3)
    return [min(0.0, *changes_kvar), max(0.0, *changes_kvar)]
