"""What errors in loads and sun do to each device, within its physics."""

from dataclasses import replace

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.resources import Inverters, Resources
from dss_flexbound.core.model.uncertainty import Extremes, Uncertainty
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.devices.own_settings import most_kw_as_set
from dss_flexbound.opendss.devices.pv import Panels
from dss_flexbound.opendss.devices.ratings import Ratings

_HAIR = 1e-9
"""Of the bound: what puts an error surely on one side of a cut-out."""


def with_uncertainty(
    resources: Resources, inverters: Inverters, panels: Panels, ratings: Ratings, options: Options
) -> tuple[Inverters, Uncertainty | None]:
    """The inverters keep to setpoints that they can hold under any sun."""
    if not options.is_uncertain:
        return inverters, None
    pv_count, p_kw = len(panels.p_kw), resources.p_kw
    budget = np.inf if options.uncertainty_budget is None else options.uncertainty_budget
    is_load = np.array([name.startswith("Load.") for name in resources.names])
    load_kw = (options.load_uncertainty * np.abs(p_kw) * is_load)[pv_count:]
    sun = _of_sun(panels, ratings, inverters, options.sun_uncertainty, min(budget, 1.0))
    extremes = Extremes.side_by_side([sun, Extremes.linear(np.outer([1, -1], load_kw), load_kw)])

    up_kw = np.where(is_load & (p_kw < 0) & (resources.p_max_kw <= 0), -p_kw, np.inf)
    down_kw = np.where(np.arange(len(p_kw)) < pv_count, p_kw, np.inf)
    storage = (0, len(inverters.kva) - pv_count)
    mute = np.pad(ratings.vars_need_inverter & sun.is_step.any(axis=0), storage)
    inverters = replace(
        inverters,
        sun_error_kw=np.pad(np.maximum(sun.effect_kva.real.max(axis=0), 0.0), storage),
        inject_max_kvar=inverters.inject_max_kvar * ~mute,
        absorb_max_kvar=inverters.absorb_max_kvar * ~mute,
    )
    reach_kw = np.array([up_kw, down_kw])
    return inverters, Uncertainty(extremes, budget, options.source_uncertainty, reach_kw)


def _of_sun(
    panels: Panels, ratings: Ratings, inverters: Inverters, share: float, most_cost: float
) -> Extremes:
    """More sun up to the kVA, less sun down to the cut-out, the switching point, and full sun."""
    count, p_kw = len(panels.p_kw), panels.p_kw
    bound_kw, edge_kw = share * panels.available_kw, panels.switching_error_kw
    hair_kw, running = _HAIR * bound_kw, edge_kw <= 0
    fixed = inverters.fixed_setpoints
    setpoints: Floats = np.zeros(count) if fixed is None else np.nan_to_num(fixed[:count])
    is_pf = np.array(inverters.modes[:count], dtype=str) == "pf"
    full_kw = np.minimum(panels.most_kw, most_kw_as_set(setpoints, ~is_pf, ratings))

    # More sun changes nothing for a PV system that is curtailed.
    most_kw = most_cost * bound_kw * (p_kw >= panels.p_max_kw * (1 - 1e-9))
    more_kw = running * np.clip(full_kw - p_kw, 0.0, most_kw)
    less_kw = running * np.clip(np.minimum(p_kw, -edge_kw - hair_kw), 0.0, bound_kw)
    switches = np.abs(edge_kw) + hair_kw < most_cost * bound_kw
    switch_kw = switches * (edge_kw + np.where(running, -hair_kw, hair_kw))
    goes_on = np.where(running, (more_kw < most_kw) & (setpoints != 0), switches)
    error_kw = np.array([more_kw, -less_kw, switch_kw, goes_on * most_kw])

    linear = Extremes.linear(error_kw, bound_kw)
    linear.is_step[2:] = switches, switches & ~running
    for k in (2, 3):
        if error_kw[k].any():
            asked_kw = panels.move(0 * p_kw, own_settings=False, error_kw=error_kw[k])
            panels.set_kvar(setpoints * np.where(is_pf, asked_kw, 1.0))
            kva = panels.delivered_kva()
            beyond_kvar = kva.imag - setpoints * np.where(is_pf, kva.real, 1.0)
            linear.effect_kva[k] = (kva.real - p_kw + 1j * beyond_kvar) * (error_kw[k] != 0)
            panels.move(0 * p_kw, own_settings=True)
            panels.set_kvar(None)
    return linear
