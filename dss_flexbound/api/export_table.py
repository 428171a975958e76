"""Setpoints and control positions as CSV."""

import csv
import io
from collections.abc import Mapping, Sequence
from itertools import chain

from dss_flexbound.core.io.sheet import text_cell
from dss_flexbound.core.model.controls import ControlPosition
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.modes import MODES
from dss_flexbound.core.results.result import ResourceRange
from dss_flexbound.core.terms import Term

FORMAT_VERSION = 1
COLUMNS = (
    *("name", "mode", "setpoint", "unit", "power_factor", "q_kvar"),
    *("v1_pu", "q1_kvar", "v2_pu", "q2_kvar", "v_base_v"),
    *("p_kw", "p_min_kw", "p_max_kw", "format_version"),
)
"""The columns of every table. Any other that a mode or a control gives follows them."""
_POWERS = ("p_kw", "p_min_kw", "p_max_kw")


def setpoint_table(
    point: OperatingPoint,
    stated: list[ResourceRange],
    setpoints: list[float],
    positions: Sequence[ControlPosition],
    terms: Sequence[Term],
) -> str:
    """A row for each inverter, narrowed device and chosen control; the terms in the first."""
    options, branches = point.options, point.network.branches
    rated_volts = dict(zip(branches.device.tolist(), branches.rated_volts.tolist(), strict=True))
    rows = []
    inverters = zip(point.inverters.index.tolist(), point.inverters.modes, setpoints, strict=True)
    for (index, name, setpoint), kva in zip(inverters, point.inverters.kva.tolist(), strict=True):
        mode = MODES[name]
        numbers = {"setpoint": setpoint, "format_version": FORMAT_VERSION}
        numbers |= stated[index].model_dump(include={*_POWERS})
        numbers |= mode.export_columns(setpoint, options, kva, point.inverters.rated_kw[index])
        if mode.curve(options):
            numbers["v_base_v"] = mode.nominal_volts(rated_volts[index])
        rows.append(
            {"name": text_cell(point.resources.names[index]), "mode": name, "unit": mode.unit}
            | {column: f"{number:z.12g}" for column, number in numbers.items()}
        )
    rows += [
        {"name": text_cell(each.name), "format_version": str(FORMAT_VERSION)}
        | {key: f"{getattr(each, key):z.12g}" for key in _POWERS}
        for each in stated
        if each.is_narrowed and each.setpoint is None
    ]
    rows += map(_position_cells, positions)
    rows = rows or [{"format_version": str(FORMAT_VERSION)}]
    columns = [*dict.fromkeys(chain(COLUMNS, *rows)), "terms"]
    rows[0]["terms"] = text_cell(" ".join(each.text for each in terms))
    return _csv(columns, rows)


def position_table(positions: Mapping[str, Sequence[ControlPosition]]) -> str:
    """From the positions at each start. It is empty if there are none."""
    rows = [
        {"start": start} | _position_cells(each)
        for start, held in positions.items()
        for each in held
    ]
    return _csv(("start", "name", "winding", "tap", "states"), rows) if rows else ""


def _position_cells(position: ControlPosition) -> dict[str, str]:
    cells = {"name": text_cell(position.name), "format_version": str(FORMAT_VERSION)}
    if position.states is None:
        return cells | {"winding": str(position.winding), "tap": f"{position.tap:.12g}"}
    return cells | {"states": " ".join(map(str, position.states))}


def _csv(columns: Sequence[str], rows: list[dict[str, str]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, dict.fromkeys(chain(columns, *rows)), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()
