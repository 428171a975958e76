"""Setpoints and envelopes as files: a script for plain OpenDSS, a table, or IEEE 2030.5."""

from datetime import date
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any, get_args

from dss_flexbound.api.export_ieee2030 import export_ieee2030
from dss_flexbound.api.export_source import read_source, stated_for
from dss_flexbound.api.export_table import COLUMNS, FORMAT_VERSION, setpoint_table
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.output import replace_file, writing
from dss_flexbound.core.model.controls import steps_of
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.results import matching
from dss_flexbound.core.results.envelopes import Envelopes
from dss_flexbound.core.results.result import Result
from dss_flexbound.core.settings.export_formats import CsipAus, ExportFormat
from dss_flexbound.ieee2030.terms import Terms
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.export.edits import Edits
from dss_flexbound.opendss.export.setpoint_script import setpoint_commands

_STARTS = {"dss": "! Setpoints from dss-flexbound", "csv": ",".join(COLUMNS)}
"""By format. They tell an earlier export from a file that must be kept."""


def export_setpoints(
    feeder: str | PathLike[str] | Any,
    result: Result | Envelopes | str | PathLike[str],
    path: str | PathLike[str],
    format: ExportFormat | None = None,
    *,
    start: date | str | None = None,
    duration_s: int | None = None,
    pen: int | None = None,
    csip_aus: CsipAus | None = None,
) -> tuple[str, ...]:
    """Write the setpoints and any control positions to `path`, and return what the user must know.

    Without `format`, the ending chooses `.dss` or `.csv`. The script is to be redirected after the
    model. "ieee2030.5" writes a folder, also of envelopes, and only it takes the other keywords.
    `feeder` and `result` are as in `verify`. Raises `InputError` if the result is another feeder's
    or did not pass its check, or if `path` exists and is no earlier export.
    """

    path, source = Path(path), read_source(result)
    keywords = {"start": start, "duration_s": duration_s, "pen": pen, "csip_aus": csip_aus}
    given = {key: value for key, value in keywords.items() if value is not None}
    if format not in (None, *get_args(ExportFormat)):
        raise InputError(f"There is no format {format!r}. Choose dss, csv or ieee2030.5.")
    if format == "ieee2030.5":
        return export_ieee2030(feeder, source, path, Terms.parse(given, "Bad options"))
    if isinstance(source, Envelopes):
        raise InputError(
            f"Envelopes cannot be exported as {format or 'dss or csv'}. Give --format ieee2030.5. "
            "Their folder has the limits as a table already."
        )
    if given:
        flags = (f"--{key.removesuffix('_s').replace('_', '-')}" for key in given)
        raise InputError(f"Only --format ieee2030.5 takes {' and '.join(flags)}.")
    with writing(path):
        chosen = _checked_format(path, format)
    text = _text(feeder, source, path, chosen)
    replace_file(path, text.encode(errors="backslashreplace"))
    return ()


def _checked_format(path: Path, format: str | None) -> str:
    ending = path.suffix.lower()[1:]
    if (chosen := format or ending) not in _STARTS:
        raise InputError(
            f"{path} ends in neither .dss nor .csv. The ending chooses the format, "
            "unless you give --format."
        )
    if ending in _STARTS and ending != chosen:
        raise InputError(f"{path} ends in .{ending}, but the format is {chosen}. Change one.")
    if not path.parent.is_dir():
        raise InputError(f"There is no folder {path.parent}. Make it first.")
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(_STARTS[chosen])) == _STARTS[chosen].encode():
                return chosen
    if path.exists():
        raise InputError(f"{path} exists, and is no earlier export. Give the name of a new file.")
    return chosen


def _text(feeder: str | PathLike[str] | Any, result: Result, path: Path, format: str) -> str:
    options = matching.options_of(result)
    opened = Feeder.reopen(feeder, options)
    if path.exists() and any(map(path.samefile, opened.scripts)):
        raise InputError(f"{path} is part of the model. Export to a file of another name.")
    additions, edits = opened.prepare(options), Edits(opened.engine)
    with opened.hold(options) as plant:
        stated = stated_for(plant.point, result)
        setpoints = matching.setpoints_of(stated, plant.point)
        positions = result.control_positions or ()
        if format == "csv":
            steps_of(plant.point.controls, positions)  # It refuses what the feeder cannot do.
            return setpoint_table(plant.point, stated, setpoints.tolist(), positions, result.terms)
        commands = setpoint_commands(opened.engine, edits, plant, additions, setpoints, positions)
        return "\n".join([*_heading(result, plant.point), *commands, ""])


def _heading(result: Result, point: OperatingPoint) -> list[str]:
    narrowed = [
        f"  {each.name}: {each.p_min_kw:z.6g} to {each.p_max_kw:z.6g} kW"
        for each in result.resources
        if each.is_narrowed
    ]
    lines = [
        f"They go with the {result.status} range of circuit {point.circuit}, from "
        f"{result.dp_minus_kw:+z.1f} to {result.dp_plus_kw:+z.1f} kW.",
        "Redirect this script once, after the model.",
        "The range holds on these terms:",
        *(f"- {each.text}" for each in result.terms),
        *(["This script does not enforce the narrowed bounds:", *narrowed] if narrowed else []),
    ]
    return [
        f"{_STARTS['dss']} {version('dss-flexbound')}, format version {FORMAT_VERSION}.",
        # After a line break in a name, the rest would be a command.
        *("! " + "".join(c if c.isprintable() else " " for c in line) for line in lines),
    ]
