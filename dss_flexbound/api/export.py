"""A result's setpoints as a file: a script for plain OpenDSS, or a table."""

import csv
import io
from collections.abc import Sequence
from importlib.metadata import version
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.output import writing
from dss_flexbound.core.io.sheet import text_cell
from dss_flexbound.core.model.controls import ControlPosition, steps_of
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.modes import MODES
from dss_flexbound.core.results import matching
from dss_flexbound.core.results.result import ResourceRange, Result
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.export.edits import Edits
from dss_flexbound.opendss.export.setpoint_script import setpoint_commands

_FORMAT_VERSION = 1
_COLUMNS = (
    *("name", "mode", "setpoint", "unit", "power_factor", "q_kvar"),
    *("v1_pu", "q1_kvar", "v2_pu", "q2_kvar", "v_base_v"),
    *("p_kw", "p_min_kw", "p_max_kw", "format_version"),
)
"""The columns of every table. Any other that a mode or a control gives follows them."""
_STARTS = {".dss": "! Setpoints from dss-flexbound", ".csv": ",".join(_COLUMNS)}
"""By file ending. They tell an earlier export from a file that must be kept."""


def export_setpoints(
    feeder: str | PathLike[str] | Any,
    result: Result | str | PathLike[str],
    path: str | PathLike[str],
) -> None:
    """Write the setpoints and any control positions to `path`, which ends in `.dss` or `.csv`.

    The script is to be redirected after the model. `feeder` and `result` are as in `verify`.
    Raises `InputError` if the result is another feeder's or did not pass its check, or if `path`
    exists and is no earlier export.
    """

    path = Path(path)
    with writing(path):
        _check_target(path)
    result = matching.read_result(result)
    if not result.passed:
        raise InputError(
            f"The result is {result.status}, so its setpoints promise nothing. "
            "Export one that is secure or degraded."
        )
    options = matching.options_of(result)
    opened = Feeder.reopen(feeder, options)
    if path.exists() and any(map(path.samefile, opened.scripts)):
        raise InputError(f"{path} is part of the model. Export to a file of another name.")
    additions, edits = opened.prepare(options), Edits(opened.engine)
    with opened.hold(options) as plant:
        stated = matching.matched(result, plant.point)
        if remoded := matching.in_other_modes(stated, plant.point):
            raise InputError(
                f"The result has another mode for {matching.some(remoded)} than its options give, "
                "so the setpoints are ambiguous. Solve again in the mode that you want."
            )
        setpoints = matching.setpoints_of(stated, plant.point)
        positions = result.control_positions or ()
        if path.suffix.lower() == ".csv":
            steps_of(plant.point.controls, positions)  # It refuses what the feeder cannot do.
            text = _table(plant.point, stated, setpoints.tolist(), positions)
        else:
            commands = setpoint_commands(
                opened.engine, edits, plant, additions, setpoints, positions
            )
            text = "\n".join([*_heading(result, plant.point), *commands, ""])
    with writing(path):
        path.write_text(text, encoding="utf-8")


def _check_target(path: Path) -> None:
    if (start := _STARTS.get(path.suffix.lower())) is None:
        raise InputError(f"{path} ends in neither .dss nor .csv. The ending chooses the format.")
    if not path.parent.is_dir():
        raise InputError(f"There is no folder {path.parent}. Make it first.")
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(start)) == start.encode():
                return
    if path.exists():
        raise InputError(f"{path} exists, and is no earlier export. Give the name of a new file.")


def _heading(result: Result, point: OperatingPoint) -> list[str]:
    return [
        f"{_STARTS['.dss']} {version('dss-flexbound')}, format version {_FORMAT_VERSION}.",
        f"! They go with the {result.status} range of circuit {point.circuit}, from "
        f"{result.dp_minus_kw:+z.1f} to {result.dp_plus_kw:+z.1f} kW.",
        "! Redirect this script once, after the model.",
    ]


def _table(
    point: OperatingPoint,
    stated: list[ResourceRange],
    setpoints: list[float],
    positions: Sequence[ControlPosition],
) -> str:
    options, branches = point.options, point.network.branches
    rated_volts = dict(zip(branches.device.tolist(), branches.rated_volts.tolist(), strict=True))
    rows = []
    inverters = zip(point.inverters.index.tolist(), point.inverters.modes, setpoints, strict=True)
    for index, name, setpoint in inverters:
        mode = MODES[name]
        numbers = {"setpoint": setpoint, "format_version": _FORMAT_VERSION}
        numbers |= stated[index].model_dump(include={"p_kw", "p_min_kw", "p_max_kw"})
        numbers |= mode.export_columns(setpoint, options)
        if mode.curve(options):
            numbers["v_base_v"] = rated_volts[index]
        rows.append(
            {"name": text_cell(point.resources.names[index]), "mode": name, "unit": mode.unit}
            | {column: f"{number:z.12g}" for column, number in numbers.items()}
        )
    for each in positions:
        cells = {"name": text_cell(each.name), "format_version": str(_FORMAT_VERSION)}
        if each.states is None:
            rows.append(cells | {"winding": str(each.winding), "tap": f"{each.tap:.12g}"})
        else:
            rows.append(cells | {"states": " ".join(map(str, each.states))})
    text = io.StringIO()
    writer = csv.DictWriter(text, dict.fromkeys(chain(_COLUMNS, *rows)), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()
