"""The groups of one hold, joined into the resources, inverters and errors that a solver sees."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import TypeVar

import numpy as np

from dss_flexbound.core.model.resources import Inverters, Resources
from dss_flexbound.core.model.uncertainty import Extremes, Uncertainty
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.devices.group import DeviceGroup
from dss_flexbound.opendss.devices.terms import Terms
from dss_flexbound.opendss.notes import note_where

_OUTSIDE = "Outside the bounds in the resource table, and so only moved towards them"
_Table = TypeVar("_Table", Resources, Inverters)


def flexibility(
    groups: Sequence[DeviceGroup], terms: Terms, options: Options
) -> tuple[Resources, Inverters, Uncertainty | None, list[str]]:
    """What each device can do within the terms of the resource table; and notes."""
    bounded, outside = zip(*map(terms.bound, groups), strict=True)
    parts = [
        group.flexibility(resources, terms.takes_part[group.span], options)
        for group, resources in zip(groups, bounded, strict=True)
    ]
    resources = _joined([part.resources for part in parts])
    inverters = _joined([part.inverters for part in parts if part.inverters] or [Inverters.none()])
    if inverters.fixed_setpoints is not None and np.isnan(inverters.fixed_setpoints).all():
        inverters = replace(inverters, fixed_setpoints=None)
    notes = note_where(_OUTSIDE, resources.names, np.concatenate(outside))
    notes += [note for part in parts for note in part.notes]
    if not options.is_uncertain:
        return resources, inverters, None, notes
    pairs = [(part, np.zeros((2, len(part.resources.names)))) for part in parts]
    uncertainty = Uncertainty(
        Extremes.side_by_side([part.extremes or Extremes.linear(z, z) for part, z in pairs]),
        np.inf if options.uncertainty_budget is None else options.uncertainty_budget,
        options.source_uncertainty,
        np.hstack([part.reach_kw + z for part, z in pairs]),
    )
    return resources, inverters, uncertainty, notes


def _joined(parts: list[_Table]) -> _Table:
    """The entries of all parts, end to end."""
    columns = ([getattr(part, each.name) for part in parts] for each in fields(parts[0]))
    joined = [sum(c, ()) if isinstance(c[0], tuple) else np.concatenate(c) for c in columns]
    return type(parts[0])(*joined)  # type: ignore[arg-type]
