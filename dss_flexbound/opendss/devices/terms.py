"""The resource table, matched to a feeder's devices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches

import numpy as np

from dss_flexbound.core.arrays import Bools, Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.resources import Resources
from dss_flexbound.core.modes import Mode
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.settings.resource_rows import VEHICLE_COLUMNS, ResourceRow, table_error
from dss_flexbound.opendss.notes import note_where

_OUTSIDE = "Outside the bounds in the resource table, and so only moved towards them"
_MOST_HINTS = 10
"""Looking for a similar name is slow on a large feeder."""


@dataclass(frozen=True)
class Terms:
    """What the table says of each resource, PV first. NaN stands for an empty cell."""

    takes_part: Bools
    p_min_kw: Floats
    p_max_kw: Floats
    flex: Floats
    modes: tuple[Mode, ...]

    @classmethod
    def of(
        cls, options: Options, names: Sequence[str], cut_off: Sequence[str], injecting: set[str]
    ) -> "Terms":
        """`cut_off` may be listed, but are no resources now. `injecting` are loads below 0 kW."""
        if options.resources is None:
            blank = np.full(len(names), np.nan)
            return cls(np.ones(len(names), bool), blank, blank, blank, (options.mode,) * len(names))
        listed = _matched(options.resources, [*names, *cut_off], injecting)
        absent = ResourceRow(name="", takes_part=False)
        rows = [listed.get(name, absent) for name in names]
        if not any(row.takes_part for row in rows):
            raise InputError(
                "No energised device in the resource table takes part. Set `takes_part` to yes."
            )
        cells = np.array([(row.p_min_kw, row.p_max_kw, row.flex) for row in rows], dtype=float)
        return cls(
            takes_part=np.array([row.takes_part for row in rows]),
            p_min_kw=cells[:, 0],
            p_max_kw=cells[:, 1],
            flex=cells[:, 2],
            modes=tuple(row.mode or options.mode for row in rows),
        )

    def bound(self, resources: Resources, physical: Bools) -> tuple[Resources, list[str]]:
        """Narrow the bounds that are `physical` and replace those of plain loads; and notes.

        Bounds always hold the present power, since no dispatch must be an allowed dispatch.
        """
        p_kw, own = resources.p_kw, np.array([resources.p_min_kw, resources.p_max_kw])
        given = np.array([self.p_min_kw, self.p_max_kw])
        by_flex = p_kw + np.outer([-1, 1], self.flex * np.abs(p_kw))
        bounds = np.where(np.isnan(by_flex), own, by_flex)
        bounds = np.where(np.isnan(given), bounds, given)
        low, high = np.where(physical, np.clip(bounds, *own), bounds)
        # A load that draws nothing has no power factor to move along.
        moves = self.takes_part & (physical | (p_kw != 0))
        outside = moves & ((self.p_min_kw > p_kw + 1e-6) | (self.p_max_kw < p_kw - 1e-6))
        bounded = replace(
            resources,
            p_min_kw=np.where(moves, np.minimum(low, p_kw), p_kw),
            p_max_kw=np.where(moves, np.maximum(high, p_kw), p_kw),
        )
        return bounded, note_where(_OUTSIDE, resources.names, outside)


def _matched(
    rows: Sequence[ResourceRow], names: list[str], injecting: set[str]
) -> dict[str, ResourceRow]:
    """The row of each listed device, or an error with every fault of the table."""
    known: dict[str, list[str]] = {}
    for name in names:
        for key in (name, name.partition(".")[2]):
            known.setdefault(key.casefold(), []).append(name)
    listed: dict[str, ResourceRow] = {}
    faults: list[tuple[ResourceRow, str]] = []
    for row in rows:
        found = list(row.faults)
        match known.get(row.name.casefold(), []):
            case [] if not row.takes_part:
                pass  # Such as a device that the model has disabled since.
            case []:
                found.append(_unknown(row.name, known, hint=len(faults) < _MOST_HINTS))
            case [name] if name in listed:
                first = listed[name].row
                found.append(f"listed before{f', in row {first}' if first else ''}; keep one row")
            case [name]:
                listed[name] = row
                found += _misfits(row, name.partition(".")[0], name in injecting)
            case several:
                found.append(f"could be {' or '.join(several)}; write the class too")
        faults += [(row, fault) for fault in found]
    if faults:
        raise table_error(faults)
    return listed


def _unknown(name: str, known: dict[str, list[str]], hint: bool) -> str:
    if not name:
        return "the name is missing"
    if name.casefold().startswith("generator."):
        return "only a Load, a PVSystem or a Storage can be a resource; delete the row"
    close = get_close_matches(name[:80].casefold(), known, n=1, cutoff=0.8) if hint else []
    remedy = f"did you mean {known[close[0]][0]}?" if close else "`inspect` lists them"
    return f"the feeder has no such enabled Load, PVSystem or Storage; {remedy}"


def _misfits(row: ResourceRow, kind: str, injects: bool) -> Iterator[str]:
    bounds_kw = [kw for kw in (row.p_min_kw, row.p_max_kw) if kw is not None]
    if any(getattr(row, column) is not None for column in VEHICLE_COLUMNS):
        if kind != "Load":
            yield f"only a Load can be a vehicle; leave {', '.join(VEHICLE_COLUMNS)} empty"
        elif not row.is_vehicle and not row.faults:
            yield "a vehicle needs all of arrival, departure and energy_kwh"
    if kind == "Storage":
        return
    if kind == "PVSystem":
        if any(kw < 0 for kw in bounds_kw):
            yield "power is counted as injection, so the bounds of PV cannot be negative"
        return
    if row.mode:
        yield "a load has no mode; leave the cell empty"
    # Bounds that cross zero are those of a site that can export. Without a negative one, they
    # are more likely the power that it draws.
    if not (injects or row.discharge_kw) and bounds_kw and min(bounds_kw) >= 0 < max(bounds_kw):
        yield (
            "power is counted as injection, so the bounds of a load are negative: "
            "one that draws 80 to 120 kW has p_min_kw -120 and p_max_kw -80; "
            "for one that can export, give a p_min_kw below 0 too"
        )
