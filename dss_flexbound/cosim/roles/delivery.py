"""What devices give of a dispatch, which may ask for more than they have."""

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.plant import Flow, OperatingPoint
from dss_flexbound.core.model.resources import Resources
from dss_flexbound.cosim.roles.truth import dispatch_later
from dss_flexbound.opendss.circuit.plant import HeldCircuit


def possible_moves_kw(held: HeldCircuit, duration_s: float) -> Floats:
    """(down or up, resource): how far each device can move for that long, offered or not.

    Storage has its energy and its rating, PV its sun, and a vehicle its charger and its need.
    A load sheds at most what it draws, unless its own bounds say that it can export.
    """
    resources = held.point.resources
    low_kw, high_kw = np.hstack([group.deliverable_kw(duration_s) for group in held.groups])
    is_load = np.array(resources.drivers) == "load"
    high_kw = np.where(is_load, np.maximum(high_kw, resources.p_max_kw), high_kw)
    return np.array([(low_kw - resources.p_kw).clip(max=0), (high_kw - resources.p_kw).clip(0)])


def delivered_kw(then: OperatingPoint, now: Resources, dp_kw: Floats, flow: Flow) -> Floats:
    """By resource, its nominal power in this flow less what it would be with no dispatch.

    `dp_kw` was possible `then`. Loads and sun may have moved since, and curves take some back.
    """
    generates = np.isin(now.drivers, ("sun", "schedule"))

    def powers_kw(moves_kw: Floats) -> Floats:
        p_kw = now.p_kw + dispatch_later(then.resources, now, moves_kw)
        return np.where(generates, p_kw.clip(0), p_kw)

    moved_kw, taken_kw = powers_kw(dp_kw) - powers_kw(0 * dp_kw), np.zeros_like(dp_kw)
    taken_kw[then.inverters.index] = flow.taken_kw
    return np.clip(moved_kw - taken_kw, moved_kw.clip(max=0), moved_kw.clip(0))
