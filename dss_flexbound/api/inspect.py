"""What a feeder holds and what will limit its range, found without a search."""

from collections.abc import Iterator
from os import PathLike
from typing import Any, Literal, Unpack

import numpy as np
from pydantic import Field

from dss_flexbound.core.errors import ConvergenceError, InputError
from dss_flexbound.core.model.monitored import TOLERANCE_PU, Monitored
from dss_flexbound.core.model.plant import OperatingPoint, Plant
from dss_flexbound.core.settings.keywords import OptionKeywords
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.settings.resource_rows import ResourceRow, RowFinder
from dss_flexbound.core.settings.table import write_table
from dss_flexbound.core.validation import Record
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.controls.positions import Controls
from dss_flexbound.opendss.notes import listed

_PLURALS = {"Load": "loads", "Generator": "generators"}
_AT_LIMIT_PU = 5e-4
_SEEN_PU = 5e-6
"""Less would print as 0.00000 pu."""


class Level(Record):
    """The watched nodes of one voltage base, line to line."""

    kv: float
    nodes: int
    lowest: str
    lowest_pu: float
    highest: str
    highest_pu: float


class FoundResource(Record):
    name: str
    bus: str
    takes_part: bool
    p_kw: float
    p_min_kw: float
    p_max_kw: float


class Inspection(Record):
    """A feeder at its operating point, as `solve` would see it under the same options."""

    format_version: Literal[1] = 1
    circuit: str
    buses: int
    nodes: int
    """Like the buses, only those that are energised."""
    levels: tuple[Level, ...]
    resources: tuple[FoundResource, ...] = Field(repr=False)
    controls: tuple[str, ...]
    already_out_of_limits: dict[str, float] = Field(repr=False)
    limited_by: tuple[str, ...]
    notes: tuple[str, ...]
    options: Options = Field(repr=False)

    def write_table(self, path: str | PathLike[str]) -> None:
        """Write a resource table that changes nothing until it is edited, never over a file."""
        find, blank = RowFinder(self.options.resources or ()), ResourceRow(name="")
        rows = [
            dict(find(each.name) or blank)
            | {"name": each.name, "takes_part": each.takes_part}
            | {"bus": each.bus, "p_kw": round(each.p_kw, 2)}
            for each in self.resources
        ]
        write_table(path, rows)


def inspect(feeder: str | PathLike[str] | Any, **options: Unpack[OptionKeywords]) -> Inspection:
    """Describe a feeder without searching for its range. The arguments are those of `solve`."""
    rules = Options.parse(options, "Bad options")
    if rules.prove:
        raise InputError("inspect finds no range, so there is nothing to prove. Leave out prove.")
    opened = Feeder.open(feeder, rules.engine)
    engine = opened.engine
    controls = Controls(engine)
    with opened.hold(rules) as plant:
        point, watch = plant.point, plant.point.monitored
        resources, takes_part = point.resources, point.options.participation()
        outside = watch.already_out()
        return Inspection(
            circuit=point.circuit,
            buses=len(np.unique(point.network.bus)),
            nodes=len(point.network.volts),
            levels=tuple(_levels(point)),
            resources=tuple(
                FoundResource(
                    name=name,
                    bus=engine.properties(name, "bus1")[0],
                    takes_part=takes_part(name),
                    p_kw=resources.p_kw[k],
                    p_min_kw=resources.p_min_kw[k],
                    p_max_kw=resources.p_max_kw[k],
                )
                for k, name in enumerate(resources.names)
            ),
            controls=(*controls.mechanical, *controls.inverter),
            already_out_of_limits=outside,
            limited_by=(
                *_outside(list(outside), rules),
                *_at_limit(watch.voltages),
                *_full_dispatches(plant),
                *_inverters(point),
            ),
            notes=point.notes,
            options=rules,
        )


def _levels(point: OperatingPoint) -> Iterator[Level]:
    kv = np.array([each.level_kv for each in point.monitored.groups[0].details])
    names, v_pu = point.monitored.names, point.monitored.present
    for level in np.unique(kv)[::-1]:
        rows = np.flatnonzero(kv == level)
        low, high = rows[v_pu[rows].argmin()], rows[v_pu[rows].argmax()]
        yield Level(
            kv=level,
            nodes=len(rows),
            lowest=names[low],
            lowest_pu=v_pu[low],
            highest=names[high],
            highest_pu=v_pu[high],
        )


def _outside(nodes: list[str], rules: Options) -> Iterator[str]:
    if nodes:
        worse = f"only {rules.allowance:g} pu" if rules.allowance else "no"
        rule = "must be brought inside" if rules.strict else f"may get {worse} worse"
        yield (
            f"Already out of limits: {listed(nodes)}. Such a node {rule}, which can leave little "
            "or no range. If its voltage is acceptable, use --limit, --ignore or --watch."
        )


def _at_limit(watch: Monitored) -> Iterator[str]:
    excess, outside = watch.excess(watch.present), watch.already_out()
    close = [watch.names[row] for row in np.argsort(-excess) if excess[row] > -_AT_LIMIT_PU]
    if nodes := [name for name in close if name not in outside]:
        yield (
            f"Within {_AT_LIMIT_PU:g} pu of a limit before any dispatch: {listed(nodes)}. That "
            "can leave little range both up and down, because a split on another phase moves a "
            "voltage the other way."
        )


def _past_by_little(watch: Monitored, row: int, excess_pu: float) -> str:
    """Too little for a violation, but the solver keeps to the limit itself."""
    name = watch.names[row]
    why = f"A violation counts from {TOLERANCE_PU:g} pu, but solve allows none of it"
    if watch.strict or watch.allowance_pu or name not in watch.already_out():
        return f"{name} goes {excess_pu:.5f} pu past its limit. {why}."
    return (
        f"{name}, already out of limits, gets {excess_pu:.5f} pu worse. "
        f"{why} without --allowance {TOLERANCE_PU:g}."
    )


def _full_dispatches(plant: Plant) -> Iterator[str]:
    """One split each way. It shows where the feeder is weak, and is no worst case."""
    resources, watch = plant.point.resources, plant.point.monitored.voltages
    for direction, dp_kw in (("up", resources.room_up_kw), ("down", -resources.room_down_kw)):
        if not dp_kw.any():
            yield f"No device can move {direction}."
            continue
        start = (
            f"With every device fully {direction} ({dp_kw.sum():+,.1f} kW) and no new setpoints,"
        )
        try:
            flow = plant.flow(dp_kw, None)
        except ConvergenceError:
            yield f"{start} the power flow has no solution."
            continue
        values = flow.values[: watch.voltage_count]
        row = int(watch.excess(values).argmax())
        node = f"{watch.names[row]} at {values[row]:.4f} pu"
        if count := watch.violations(values):
            yield f"{start} limits break at {count:,} of the nodes, worst {node}."
        elif (excess_pu := watch.excess(values)[row]) > _SEEN_PU:
            yield f"{start} {_past_by_little(watch, row, excess_pu)}"
        else:
            yield f"{start} no limit breaks; closest is {node}. Another split may do worse."
        monitored = plant.point.monitored
        beyond = flow.values > monitored.upper, flow.values < monitored.lower
        for group, rows in list(monitored.spans())[1:]:
            if group.delivery:  # This flow has the model's own settings, and not the mode's curves.
                continue
            for limit, past in zip(group.quantity.limits, beyond, strict=True):
                if names := list(dict.fromkeys(np.array(group.names)[past[rows]].tolist())):
                    label = group.quantity.label(limit)
                    if group.quantity.is_promised:
                        yield f"That split breaks the limit ({label}) at {listed(names)}."
                    else:
                        yield f"That split leaves the deadband ({label}) of {listed(names)}."


def _inverters(point: OperatingPoint) -> Iterator[str]:
    index, resources = point.inverters.index, point.resources
    if not len(index):
        yield "There is no PV, so no inverter can support the voltage. --add-pv adds some."
        return
    kinds = np.array([name.partition(".")[0] for name in resources.names])
    rising = sorted(set(kinds[resources.room_up_kw > 0].tolist()))
    if "PVSystem" in kinds and rising and "PVSystem" not in rising:
        others = " and ".join(_PLURALS.get(kind, kind.lower()) for kind in rising)
        yield f"No PV that takes part is curtailed, so only {others} can move up."
    full = resources.p_max_kw[index] >= point.inverters.kva * (1 - 1e-9)
    if full.any():
        yield (
            f"No room for reactive power at {listed([resources.names[k] for k in index[full]])}. "
            "--reactive-reserve makes room."
        )
