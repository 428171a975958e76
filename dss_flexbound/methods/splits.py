"""A result's worst splits, and the ratings that they pass although those are not watched."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.direction import Direction
from dss_flexbound.core.model.plant import OperatingPoint, Plant, plant_for
from dss_flexbound.core.results.result import Binding, Result
from dss_flexbound.opendss.monitored.current import Overload, overload_note, overloads


class Splits(NamedTuple):
    entries: list[Binding]
    dp_kw: Floats
    """(split, resource)."""
    error_kw: Floats
    setpoints: Floats
    """By inverter."""


def worst_splits(result: Result, point: OperatingPoint) -> Splits:
    """For each direction the binding splits, or else its end, shared in proportion to room."""
    entries, names = [*_worst(result, "up"), *_worst(result, "down")], point.resources.names
    return Splits(
        entries,
        np.array([[each.dp_kw.get(name, 0.0) for name in names] for each in entries]),
        np.array([[each.error_kw.get(name, 0.0) for name in names] for each in entries]),
        np.array([each.setpoint for each in result.resources if each.setpoint is not None]),
    )


def overload_notes(result: Result, plant: Plant) -> list[str]:
    """Where the operating point or a worst split passes a rating that is not watched.

    It takes one power flow for each distinct split.
    """
    point, in_use = plant.point, list[Overload]()
    if result.status != "infeasible" and point.monitored.unwatched:
        plant = plant_for(plant, result.options, result.control_positions or ())
        entries, dp_kw, error_kw, setpoints = worst_splits(result, point)
        distinct = {(*dp_kw[k], *error_kw[k], e.source_error): k for k, e in enumerate(entries)}
        for k in distinct.values():
            source = entries[k].source_error
            with suppress(ConvergenceError):
                flow = plant.flow(dp_kw[k], setpoints, error_kw=error_kw[k], source_error=source)
                in_use += overloads(plant.point.monitored.unwatched, flow.volts)
    at_rest = overloads(point.monitored.unwatched, point.network.volts)
    return unwatched_notes(at_rest, in_use, "by a split in the range")


def unwatched_notes(at_rest: list[Overload], in_use: list[Overload], use: str) -> list[str]:
    """An element that is overloaded `at_rest` is named only for that."""
    named = {each.name for each in at_rest}
    others = [each for each in in_use if each.name not in named]
    return [
        *overload_note("Ratings that are not watched are passed at the operating point", at_rest),
        *overload_note(f"Ratings that are not watched are passed {use}", others),
    ]


def _worst(result: Result, direction: Direction) -> list[Binding]:
    if binding := [each for each in result.binding if each.direction == direction]:
        return binding
    up = direction == "up"
    room_kw = {r.name: (r.p_max_kw if up else r.p_min_kw) - r.p_kw for r in result.resources}
    total_kw = sum(room_kw.values())
    share = min((result.dp_plus_kw if up else result.dp_minus_kw) / total_kw, 1) if total_kw else 0
    dp_kw = {name: share * kw for name, kw in room_kw.items()}
    return [Binding(name="", direction=direction, limit="", worst=0.0, dp_kw=dp_kw)]
