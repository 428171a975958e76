"""The resource table, matched to a feeder's devices."""

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np

from dss_flexbound.core.arrays import Bools, Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.resources import Resources
from dss_flexbound.core.modes import Mode
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.settings.resource_rows import ResourceRow, table_error
from dss_flexbound.opendss.devices.classes import CLASSES, class_of
from dss_flexbound.opendss.devices.group import DeviceGroup

_MOST_HINTS = 10
"""Looking for a similar name is slow on a large feeder."""


@dataclass(frozen=True)
class Terms:
    """What the table says of each resource. NaN stands for an empty cell."""

    takes_part: Bools
    cells: Floats
    """(3, resources): `p_min_kw`, `p_max_kw` and `flex`."""
    modes: tuple[Mode, ...]

    @classmethod
    def of(
        cls, options: Options, names: Sequence[str], cut_off: Sequence[str], injecting: set[str]
    ) -> "Terms":
        """`cut_off` may be listed, but are no resources now. `injecting` draw below 0 kW."""
        if options.resources is None:
            blank = np.full((3, len(names)), np.nan)
            return cls(np.ones(len(names), bool), blank, (options.mode,) * len(names))
        listed = _matched(options.resources, [*names, *cut_off], injecting)
        absent = ResourceRow(name="", takes_part=False)
        rows = [listed.get(name, absent) for name in names]
        if not any(row.takes_part for row in rows):
            raise InputError(
                "No energised device in the resource table takes part. Set `takes_part` to yes."
            )
        cells = np.array([(row.p_min_kw, row.p_max_kw, row.flex) for row in rows], dtype=float)
        modes = tuple(row.mode or options.mode for row in rows)
        return cls(np.array([row.takes_part for row in rows]), cells.T, modes)

    def bound(self, group: DeviceGroup) -> tuple[Resources, Bools]:
        """The group with the table's bounds, and which devices are outside them at present.

        Bounds always hold the present power, since no dispatch must be an allowed dispatch.
        """
        p_kw, limits_kw = group.p_kw, group.limits_kw()
        given, flex = self.cells[:2, group.span], self.cells[2, group.span]
        by_flex = p_kw + np.outer([-1, 1], flex * np.abs(p_kw))
        bounds = np.where(np.isnan(by_flex), [group.p_min_kw, group.p_max_kw], by_flex)
        low, high = np.clip(np.where(np.isnan(given), bounds, given), *limits_kw)
        moves = self.takes_part[group.span] & ~np.isnan(low)
        resources = Resources(
            names=tuple(group.names),
            drivers=(group.driver,) * len(p_kw),
            p_kw=p_kw,
            q_kvar=group.q_kvar,
            p_min_kw=np.where(moves, np.minimum(low, p_kw), p_kw),
            p_max_kw=np.where(moves, np.maximum(high, p_kw), p_kw),
        )
        return resources, moves & ((given[0] > p_kw + 1e-6) | (given[1] < p_kw - 1e-6))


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
                found += class_of(name).row_faults(row, name in injecting)
            case several:
                found.append(f"could be {' or '.join(several)}; write the class too")
        faults += [(row, fault) for fault in found]
    if faults:
        raise table_error(faults)
    return listed


def _unknown(name: str, known: dict[str, list[str]], hint: bool) -> str:
    if not name:
        return "the name is missing"
    close = get_close_matches(name[:80].casefold(), known, n=1, cutoff=0.8) if hint else []
    remedy = f"did you mean {known[close[0]][0]}?" if close else "`inspect` lists them"
    *most, last = sorted(CLASSES)
    return f"the feeder has no such enabled {', '.join(most)} or {last}; {remedy}"
