"""The model's own inverter settings, as fixed setpoints."""

from dataclasses import replace

import numpy as np

from dss_flexbound.core.arrays import Bools, Floats
from dss_flexbound.core.model.resources import Inverters, Resources
from dss_flexbound.opendss.devices.pv import Panels
from dss_flexbound.opendss.devices.ratings import Ratings
from dss_flexbound.opendss.notes import note_where

_GOVERNED = "Held at the kvar that the model's inverter control asks for now"
_CUT_BACK = "Held at the kvar or power factor that the element's limits leave of its setting now"
_NARROWED = "Kept to the active power at which the element can hold its own setting"


def with_own_settings(
    resources: Resources,
    inverters: Inverters,
    panels: Panels,
    ratings: Ratings,
    governed: Bools,
    chosen: Bools,
) -> tuple[Resources, Inverters, list[str]]:
    """Each `chosen` inverter in its own mode, over the active range that it keeps to; and notes.

    `governed` marks those that follow an inverter control of the model.
    """
    p_kw, q_kvar, asked = panels.p_kw, panels.q_kvar, panels.asked_setpoints
    is_q = panels.holds_kvar | governed
    gamma = np.divide(q_kvar, p_kw, out=asked.copy(), where=p_kw > 0)
    delivered = np.where(is_q, q_kvar, gamma)
    as_asked = np.isclose(delivered, asked, rtol=1e-9, atol=1e-12) & ~governed
    setpoints = np.where(as_asked, asked, delivered)

    at = inverters.index[chosen]
    p_min_kw, p_max_kw = resources.p_min_kw.copy(), resources.p_max_kw.copy()
    least_kw, most_kw = (
        ratings.full_vars_kw * (setpoints != 0),
        most_kw_as_set(setpoints, is_q, ratings),
    )
    p_max_kw[at] = np.clip(most_kw[chosen], p_kw[chosen], p_max_kw[at])
    p_min_kw[at] = np.clip(least_kw[chosen], p_min_kw[at], p_kw[chosen])
    modes = np.where(chosen, np.where(is_q, "q", "pf"), inverters.modes)
    others = np.nan if inverters.fixed_setpoints is None else inverters.fixed_setpoints
    narrowed = (p_max_kw < resources.p_max_kw) | (p_min_kw > resources.p_min_kw)
    return (
        replace(resources, p_min_kw=p_min_kw, p_max_kw=p_max_kw),
        replace(
            inverters,
            modes=tuple(modes.tolist()),
            fixed_setpoints=np.where(chosen, setpoints, others),
        ),
        [
            *note_where(_GOVERNED, resources.names, chosen & governed),
            *note_where(_CUT_BACK, resources.names, chosen & ~as_asked & ~governed),
            *note_where(_NARROWED, resources.names, narrowed),
        ],
    )


def most_kw_as_set(setpoints: Floats, is_q: Bools, ratings: Ratings) -> Floats:
    """The output at which the setting reaches the kVA or, for a power factor, a kvar limit."""
    limit_kvar = np.where(setpoints > 0, ratings.inject_max_kvar, ratings.absorb_max_kvar)
    at_limit_kw = np.divide(
        limit_kvar, np.abs(setpoints), out=np.full_like(setpoints, np.inf), where=setpoints != 0
    )
    return np.where(
        is_q,
        np.sqrt(np.maximum(ratings.kva**2 - setpoints**2, 0.0)),
        np.minimum(ratings.kva / np.hypot(1, setpoints), at_limit_kw),
    )
