"""The devices of one hold, as the resources and inverters that a solver sees."""

from dataclasses import replace

import numpy as np

from dss_flexbound.core.model.resources import Inverters, Resources
from dss_flexbound.core.model.uncertainty import Uncertainty
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.survey import Survey
from dss_flexbound.opendss.devices.load import Loads
from dss_flexbound.opendss.devices.own_settings import with_own_settings
from dss_flexbound.opendss.devices.pv import Panels
from dss_flexbound.opendss.devices.ratings import Ratings
from dss_flexbound.opendss.devices.storage import Store, with_storage
from dss_flexbound.opendss.devices.terms import Terms
from dss_flexbound.opendss.devices.uncertainty import with_uncertainty
from dss_flexbound.opendss.devices.vehicle import Chargers
from dss_flexbound.opendss.notes import note, note_where

_NO_VARS = "No reactive setpoint, because of %PminNoVars, %PminkvarMax or VarFollowInverter"
_COMMANDED = "Held at the output that the model's InvControl allows now"


def flexibility(
    survey: Survey,
    terms: Terms,
    panels: Panels,
    stores: list[Store],
    loads: Loads,
    chargers: Chargers,
    options: Options,
) -> tuple[Resources, Inverters, Uncertainty | None, list[str]]:
    """What each device can do within the terms of the resource table; and notes."""
    names, controls, pv_count = survey.names, survey.controls, len(survey.layout.pv)
    resources = _resources(names, panels, stores, loads, options)
    physical = np.array([not name.startswith("Load.") for name in names])
    if chargers.names:
        resources = _with_vehicles(resources, chargers)
        physical |= np.isin(names, chargers.names)
    resources, notes = terms.bound(resources, physical)
    inverters = _inverters(survey.ratings, panels, terms, options)
    own = ~terms.takes_part[:pv_count] | (options.setpoints == "model")
    if own.any():
        governed = controls.governs(list(names[:pv_count]))
        resources, inverters, kept = with_own_settings(
            resources, inverters, panels, survey.ratings, governed, own
        )
        notes += kept
    if not own.all():
        notes += note("Overridden by the setpoints", controls.inverter)
        notes += note_where(_NO_VARS, names, panels.no_vars)
    notes += note_where(_COMMANDED, names, panels.commanded)
    modes = terms.modes[pv_count:][: len(stores)]
    inverters = with_storage(inverters, stores, modes, options)
    inverters, uncertainty = with_uncertainty(resources, inverters, panels, survey.ratings, options)
    return resources, inverters, uncertainty, notes


def _resources(
    names: tuple[str, ...], panels: Panels, stores: list[Store], loads: Loads, options: Options
) -> Resources:
    room_kw = options.load_flex * np.abs(loads.p_kw)
    low_kw, high_kw = np.reshape([store.bounds_kw(options) for store in stores], (-1, 2)).T
    return Resources(
        names=names,
        p_kw=np.concatenate([panels.p_kw, [s.p_kw for s in stores], loads.p_kw]),
        q_kvar=np.concatenate([panels.q_kvar, [s.q_kvar for s in stores], loads.q_kvar]),
        p_min_kw=np.concatenate([np.zeros_like(panels.p_kw), low_kw, loads.p_kw - room_kw]),
        p_max_kw=np.concatenate([panels.p_max_kw, high_kw, loads.p_kw + room_kw]),
    )


def _with_vehicles(resources: Resources, chargers: Chargers) -> Resources:
    _, at, which = np.intersect1d(resources.names, chargers.names, return_indices=True)
    p_kw, low, high = np.array([resources.p_kw, resources.p_min_kw, resources.p_max_kw])
    p_kw[at] = chargers.p_kw[which]
    low[at], high[at] = chargers.p_min_kw[which], chargers.p_max_kw[which]
    return replace(resources, p_kw=p_kw, p_min_kw=low, p_max_kw=high)


def _inverters(ratings: Ratings, panels: Panels, terms: Terms, options: Options) -> Inverters:
    return Inverters(
        index=np.arange(len(ratings.kva)),
        modes=terms.modes[: len(ratings.kva)],
        kva=ratings.kva,
        inject_max_kvar=np.where(panels.no_vars, 0.0, ratings.inject_max_kvar),
        absorb_max_kvar=np.where(panels.no_vars, 0.0, ratings.absorb_max_kvar),
        fixed_setpoints=np.zeros(len(ratings.kva)) if options.setpoints == "unity" else None,
    )
