"""Bringing inverters that follow curves to their steady state with no dispatch."""

from collections.abc import Callable

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.opendss.circuit.plant import HeldCircuit
from dss_flexbound.opendss.devices.group import InverterGroup
from dss_flexbound.opendss.notes import note_where

_ROUNDS = 4
"""Taps answer the curtailment, and may call for more."""
_LEAST_SHARE, _MARGIN_SHARE = 1e-6, 1e-3
"""Of the kVA. The margin lets the solver keep its own distance from the curve."""
_TAKEN = "With no dispatch, the default curves take back {:,.1f} kW. The range starts from the rest"


def at_rest(
    plant: HeldCircuit,
    as_it_stands: Callable[[list[str]], HeldCircuit],
    solve: Callable[[], object],
) -> HeldCircuit:
    """The plant of an operating point at which no curve takes back any more power.

    `as_it_stands` reads the engine's present state as a new operating point, with more notes.
    """
    first, notes = plant.point, []
    groups = [group for group in plant.groups if isinstance(group, InverterGroup)]
    index, kva, still_kw = first.inverters.index, first.inverters.kva, 0 * first.resources.p_kw
    for _ in range(_ROUNDS):
        point = plant.point
        promised = np.zeros(len(index), dtype=bool)
        for delivery, _ in point.monitored.deliveries:
            promised[delivery.inverter] = True
        promised &= np.isin(point.inverters.modes, point.options.standard_modes)
        if not (
            promised & (point.law.most_taken_kw(np.abs(point.resources.p_kw[index])) > 0)
        ).any():
            break
        taken_kw = promised * plant.flow(still_kw, point.law.present()).taken_kw
        cut = np.abs(taken_kw) > _LEAST_SHARE * kva
        if not cut.any():
            break
        p_kw = point.resources.p_kw[index]
        left_kw = (np.abs(p_kw - taken_kw) - _MARGIN_SHARE * kva).clip(0)
        for group in groups:
            group.move(still_kw[group.span], still_kw[group.span], own_settings=True)
            group.set_reactive()
        _rest(groups, np.where(cut, np.sign(p_kw) * left_kw, np.nan), solve)
        lost_kw = np.abs(first.resources.p_kw[index] - np.concatenate([g.p_kw for g in groups]))
        is_cut = lost_kw > _LEAST_SHARE * kva
        notes = note_where(_TAKEN.format(lost_kw.sum()), first.resources.names, is_cut, "setpoints")
        plant = as_it_stands(notes)

    # OpenDSS stops its own controls short of their curves, by default by 2.5% of their kvar.
    if first.inverters.own_curves:
        own = plant.with_own_settings()
        taken_kw = np.asarray(own.flow(still_kw, own.point.law.present()).taken_kw)
        left_kw = own.point.resources.p_kw[index] - taken_kw
        _rest(groups, np.where(own.point.law.watt.given & (taken_kw > 0), left_kw, np.nan), None)
        plant = as_it_stands(notes)
    return plant


def _rest(groups: list[InverterGroup], p_kw: Floats, solve: Callable[[], object] | None) -> None:
    for group in groups:
        if not np.isnan(p_kw[group.span]).all():
            group.rest_at(p_kw[group.span])
    if solve:
        solve()
    for group in groups:
        group.read_powers()
