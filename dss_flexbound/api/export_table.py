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

FORMAT_VERSION = 1
COLUMNS = (
    *("name", "mode", "setpoint", "unit", "power_factor", "q_kvar"),
    *("v1_pu", "q1_kvar", "v2_pu", "q2_kvar", "v_base_v"),
    *("p_kw", "p_min_kw", "p_max_kw", "format_version"),
)
"""The columns of every table. Any other that a mode or a control gives follows them."""


def setpoint_table(
    point: OperatingPoint,
    stated: list[ResourceRange],
    setpoints: list[float],
    positions: Sequence[ControlPosition],
) -> str:
    options, branches = point.options, point.network.branches
    rated_volts = dict(zip(branches.device.tolist(), branches.rated_volts.tolist(), strict=True))
    rows = []
    inverters = zip(point.inverters.index.tolist(), point.inverters.modes, setpoints, strict=True)
    for (index, name, setpoint), kva in zip(inverters, point.inverters.kva.tolist(), strict=True):
        mode = MODES[name]
        numbers = {"setpoint": setpoint, "format_version": FORMAT_VERSION}
        numbers |= stated[index].model_dump(include={"p_kw", "p_min_kw", "p_max_kw"})
        numbers |= mode.export_columns(setpoint, options, kva)
        if mode.curve(options):
            numbers["v_base_v"] = mode.nominal_volts(rated_volts[index])
        rows.append(
            {"name": text_cell(point.resources.names[index]), "mode": name, "unit": mode.unit}
            | {column: f"{number:z.12g}" for column, number in numbers.items()}
        )
    return _csv(COLUMNS, [*rows, *map(_position_cells, positions)])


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
