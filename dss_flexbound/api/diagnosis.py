"""Why a solve yields little range, in one sentence."""

from contextlib import suppress
from os import PathLike
from typing import Any, Unpack

import numpy as np

from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.direction import DIRECTIONS
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.core.results.advice import LITTLE_SHARE
from dss_flexbound.core.results.entries import Binding
from dss_flexbound.core.results.lever import worth_kw
from dss_flexbound.core.results.result import Result
from dss_flexbound.core.settings.keywords import OptionKeywords
from dss_flexbound.core.settings.options import Options
from dss_flexbound.methods.choice import solver_for
from dss_flexbound.methods.snapshots import with_snapshot
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.monitored import quantity_of
from dss_flexbound.opendss.monitored.boundary import BOUNDARY_KVAR
from dss_flexbound.opendss.monitored.voltage import VOLTAGE
from dss_flexbound.report.wording import counted, meaning_of, proved_percent

_CLOSE_PU = 0.005
_REGULATED_PU = 0.003
"""About half of a usual tap step: a node that a step moves further lies behind the regulator."""
_END_OF_BAND = 0.7
_ALONE_SHARE = 0.8
_NO_ROOM_SHARE = 0.05
"""Of an inverter's kVA."""


def solve_and_diagnose(
    feeder: str | PathLike[str] | Any, **options: Unpack[OptionKeywords]
) -> tuple[Result, str]:
    """The result of `solve`, and why it yields little. That is empty if it does not."""
    rules = Options.parse(options, "Bad options")
    opened, solver = Feeder.open(feeder, rules.engine), solver_for(rules)
    with opened.hold(rules) as plant:
        result = with_snapshot(solver.solve(plant), plant, opened)
        return result, _why_little(result, plant)


def _why_little(result: Result, plant: Plant) -> str:
    if result.advice or result.status == "infeasible":
        return next(iter(result.advice), meaning_of(result))
    if not result.passed or worth_kw(result) >= LITTLE_SHARE * worth_kw(result, of_all=True):
        return ""
    if result.proved and (proof := result.proof):
        # Would the searched range have been enough?
        enough_kw = LITTLE_SHARE * proof.share * worth_kw(result, of_all=True)
        if worth_kw(result) >= enough_kw:
            return f"Only {proved_percent(proof)} of the range that the search found is proved."
    lost_kw = {each: abs(np.subtract(*result.range_kw(each))) for each in DIRECTIONS}
    entry = max(result.binding, key=lambda each: lost_kw[each.direction], default=None)
    if entry is None:
        return "The range is less than half of what the devices could give."
    quantity = quantity_of(entry.limit)
    if not quantity.is_promised:
        return f"A wider range would make {entry.name} take a step that breaks a limit."
    if quantity.is_delivery:
        return f"In a wider range, the curves of {entry.name} would take back some of its power."
    if any((each.name, each.limit) == (entry.name, entry.limit) for each in result.at_risk):
        return f"Uncertainty alone can take {entry.name} past its limit, before any dispatch."
    if quantity is BOUNDARY_KVAR:
        kvar = result.options.max_boundary_kvar
        return f"A wider range would move the boundary's reactive power by more than {kvar:g} kvar."
    if quantity is not VOLTAGE:
        return f"{_movers(result, entry)} takes {entry.name} to its {quantity.label(entry.limit)}."
    return f"{_voltage_cause(result, entry, plant)}{_no_reactive_room(result, plant)}."


def _voltage_cause(result: Result, entry: Binding, plant: Plant) -> str:
    snapshot, high = result.require_snapshot(), entry.limit == "v_max"
    row = snapshot.nodes.index(entry.name)
    v_pu, limit_pu = snapshot.v_pu[row], (snapshot.v_max_pu if high else snapshot.v_min_pu)[row]
    limit = f"its {'upper' if high else 'lower'} limit of {limit_pu:g} pu"
    headroom_pu = limit_pu - v_pu if high else v_pu - limit_pu
    if headroom_pu >= _CLOSE_PU:
        return f"{_movers(result, entry)} takes {entry.name} from {v_pu:.4f} pu to {limit}"
    where = "past" if headroom_pu < 0 else "with almost no room to"
    state = f"at {v_pu:.4f} pu before any dispatch, {where} {limit}"
    if regulator := _regulator(plant, row, high=high):
        return f"{regulator} leaves {entry.name} {state}"
    return f"{entry.name} is {state}"


def _regulator(plant: Plant, node: int, *, high: bool) -> str:
    """Of the regulators that the node lies behind, the one furthest that way in its band."""
    monitored, found = plant.point.monitored, []
    for row, band in monitored.bands():
        lower, upper = monitored.true_lower[row], monitored.true_upper[row]
        if band.is_step and band.sensed is not None and upper > lower:
            with suppress(ConvergenceError):
                if abs(plant.step_effect(band.control)[node]) > _REGULATED_PU:
                    place = (monitored.present[row] - lower) / (upper - lower)
                    found.append((place if high else 1 - place, monitored.names[row]))
    if not found:
        return ""
    place, name = max(found)
    end = f", near the {'top' if high else 'bottom'} of its band," * bool(place > _END_OF_BAND)
    return f"{name}{end}"


def _movers(result: Result, entry: Binding) -> str:
    """Who moves in a binding split, as the subject of a sentence."""
    moves_kw = {name: abs(kw) for name, kw in entry.dp_kw.items()}
    total_kw = sum(moves_kw.values())
    if not moves_kw:
        return "The least dispatch"
    move = f"{total_kw:,.1f} kW {entry.direction}"
    largest = max(moves_kw, key=lambda name: moves_kw[name])
    if len(result.resources) > 1 and moves_kw[largest] >= _ALONE_SHARE * total_kw:
        return f"One weak customer limits all: {move}, all or most of it at {largest},"
    resources = counted(len(result.resources), "resource")
    return f"A split of {move}, among {len(moves_kw):,} of {resources},"


def _no_reactive_room(result: Result, plant: Plant) -> str:
    inverters = plant.point.inverters
    peak_kw = plant.point.resources.p_max_kw[inverters.index]
    room_kvar = np.sqrt((inverters.kva**2 - peak_kw**2).clip(0))
    room_kvar = room_kvar.clip(max=np.maximum(inverters.inject_max_kvar, inverters.absorb_max_kvar))
    full = int((room_kvar < _NO_ROOM_SHARE * inverters.kva).sum())
    if result.options.setpoints != "optimal" or 2 * full <= len(room_kvar):
        return ""
    return f", and there is no reactive room in {full:,} of {counted(len(room_kvar), 'inverter')}"
