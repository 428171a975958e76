"""What the proof does not cover, by name."""

from collections.abc import Iterator

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.memory import free_bytes
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.results.matching import some


def obstacles(point: OperatingPoint, setpoints: Floats, headroom_kw: Floats) -> Iterator[str]:
    """`headroom_kw` is by (direction, resource)."""
    resources, law, monitored = point.resources, point.law, point.monitored
    if point.options.controls == "live" and point.controls:
        yield "The proof does not cover controls=live, under which taps and capacitors move."
    if point.inexact:
        yield f"The proof has no exact model of {some(list(point.inexact))}."
    for group in monitored.groups:
        if group.quantity.is_promised and group.exact and not group.delivery:
            names = list(group.names)
            yield f"The proof does not cover the {group.quantity.name} of {some(names)}."
    if monitored.is_boundary.any():
        yield "The proof does not cover max_boundary_kvar."
    if names := [resources.names[k] for k in point.inverters.index[law.couples_powers()]]:
        yield (
            "The proof does not cover volt-watt, or a curve that can reach its inverter's kVA or "
            f"is scaled by what is left of it, at {some(names)}."
        )
    bounds = law.bounds_within(resources.narrowed_to(headroom_kw))
    beyond = np.abs(setpoints - np.clip(setpoints, *bounds)) > 1e-6 + 1e-6 * np.abs(setpoints)
    if names := [resources.names[k] for k in point.inverters.index[beyond]]:
        yield f"The proof does not cover setpoints that an inverter may not hold, at {some(names)}."
    if point.uncertainty:
        extremes = point.uncertainty.extremes
        jumps = extremes.is_step | (np.abs(extremes.effect_kva.imag) > 1e-9)
        if names := [resources.names[k] for k in np.flatnonzero(jumps.any(axis=0))]:
            yield (
                "The proof does not cover a sun_uncertainty that starts or stops an inverter, or "
                f"takes its reactive power, at {some(names)}."
            )
    pairs = len(np.unique(point.network.branches.nodes, axis=0))
    needed = 16 * pairs * (pairs + len(monitored.names))
    if needed > 1e9 and 2 * needed > free_bytes():
        yield f"The proof of a model this large needs about {2 * needed / 1e9:.0f} GB of memory."
