"""The envelopes on disk: the limits in a CSV file, and their terms in a JSON file beside it."""

import hashlib
import json
import tempfile
from collections.abc import Sequence
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.output import replace_files, writing
from dss_flexbound.core.io.text import plain_name, read_text
from dss_flexbound.core.results.envelope_table import (
    WORKBOOKS,
    Stated,
    read_rows,
    refuse,
    site_finder,
    table_bytes,
)
from dss_flexbound.core.results.envelopes import Envelopes
from dss_flexbound.core.results.matching import some
from dss_flexbound.core.validation import refuse_newer_format

TABLE, TERMS = "envelopes.csv", "envelopes.json"
_DIGEST = "csv_sha256"
"""Tells the table that we wrote from one that somebody has edited since."""
_LONE_STEP_S = 900


def is_envelope_path(path: str | PathLike[str]) -> bool:
    """Whether it is meant as envelopes, and not as a result or a run."""
    path = Path(path)
    if path.is_dir():
        return (path / TABLE).exists() or (path / TERMS).exists()
    if path.name == TERMS:
        return True
    if path.suffix.lower() not in (".csv", ".tsv", ".txt", *WORKBOOKS):
        return False
    try:  # A result may have been saved under any name.
        return not read_text(path).lstrip().startswith("{")
    except InputError:
        return True


def check_folder(folder: str | PathLike[str]) -> None:
    """Raises `InputError` if envelopes cannot be written there, or only over somebody's work."""
    folder = Path(folder)
    table, terms = folder / TABLE, folder / TERMS
    with writing(folder):
        nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
        if not nearest.is_dir():
            raise InputError(f"{nearest} is a file. Give a folder for the envelopes.")
        tempfile.TemporaryFile(dir=nearest).close()
        try:
            digest = _read_terms(terms).get(_DIGEST)
        except InputError:
            digest = None
        for path in (terms, table):
            if path.exists() and not (digest and path.is_file()):
                raise InputError(
                    f"{path} was not written by this release of `dss-flexbound envelopes`, and "
                    "would be lost. Move it, or choose another folder."
                )
        if table.exists() and _digest(table.read_bytes()) != digest:
            raise InputError(
                f"{table} has been edited, and the edits would be lost. Move it, or choose "
                "another folder."
            )


def write_envelopes(envelopes: Envelopes, folder: str | PathLike[str]) -> None:
    """Write them to a folder. Envelopes that are there are replaced, unless they were edited."""
    check_folder(folder)
    table = table_bytes(envelopes)
    terms = envelopes.model_dump(
        mode="json", exclude={"intervals": {"__all__": {"limits", "status"}}}
    )
    lines = (
        f"{json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}"
        for key, value in (terms | {_DIGEST: _digest(table)}).items()
    )
    text = "{\n  " + ",\n  ".join(lines) + "\n}\n"
    # The table first: a spreadsheet that has it open stops both.
    replace_files({Path(folder, TABLE): table, Path(folder, TERMS): text.encode()})


def read_envelopes(path: Envelopes | str | PathLike[str]) -> Envelopes:
    """Read envelopes from their folder or either file. The table may be renamed or stand alone."""
    if isinstance(path, Envelopes):  # Again, because `model_copy` edits without validating.
        fields = path.model_dump(exclude={"terms"}, warnings=False) | {"notes": path.notes}
        return Envelopes.parse(fields, "The envelopes")
    path = Path(path)
    if path.is_dir():
        table, terms = path / TABLE, path / TERMS
    elif path.suffix.lower() == ".json":
        table, terms = path.with_suffix(".csv"), path
    else:
        table, terms = path, path.with_name(TERMS)
    data = _read_terms(terms) if terms == path or terms.exists() else None
    rows = read_rows(table)
    data = data or _implied_terms(rows)
    source = f"The envelope file {terms}"
    try:
        names = [str(site["name"]) for site in data["sites"]]
        times_s = [int(each["time_s"]) for each in data["intervals"]]
    except (KeyError, TypeError, ValueError, OverflowError):
        raise InputError(f"{source} lacks the name of a site or the time of an interval.") from None
    stated = _by_interval(rows, names, times_s, f"The envelope file {table}")
    # Another tool's limits come without capacities, and are the only word on them.
    intervals = [
        {"capacity": promise["limits"]} | each | promise
        for each, promise in zip(data["intervals"], stated, strict=True)
    ]
    return Envelopes.parse(data | {"intervals": intervals}, source)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _read_terms(path: Path) -> dict[str, Any]:
    source, remedy = f"The envelope file {path}", "`dss-flexbound envelopes` writes one."
    try:
        data = json.loads(read_text(path, "envelope file"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not JSON: {error}. {remedy}") from None
    refuse_newer_format(data, source)
    if not isinstance(data, dict) or not {"sites", "intervals"} <= data.keys():
        raise InputError(f"{source} holds no envelopes. {remedy}")
    return data


def _implied_terms(rows: list[Stated]) -> dict[str, Any]:
    """For a table that stands alone."""
    times_s = sorted({row.time_s for row in rows})
    sites = {plain_name(row.site).casefold(): row for row in rows}.values()
    return {
        "circuit": "",
        "fairness": "total",
        "step_s": min((b - a for a, b in pairwise(times_s)), default=_LONE_STEP_S),
        "follows_shapes": times_s != [0],
        "sites": [{"name": row.site, "bus": row.bus, "devices": ()} for row in sites],
        "intervals": [{"time_s": time_s, "setpoints": {}} for time_s in times_s],
        "options": {"setpoints": "model"},
        "notes": [
            f"No {TERMS} stands beside the limits, so they are taken with the default options "
            "and the model's own inverter settings."
        ],
    }


def _by_interval(
    rows: list[Stated], names: Sequence[str], times_s: Sequence[int], source: str
) -> list[dict[str, Any]]:
    """The status and the limits at each of these times."""
    find, faults = site_finder(names), []
    found: dict[int, dict[str, Stated]] = {time_s: {} for time_s in times_s}
    for row in rows:
        meant = find(row.site)
        if row.time_s not in found:
            fault = f"{TERMS} has no interval at {row.time_s} s"
        elif not meant:
            fault = f"{TERMS} has no site {row.site!r:.60}; keep names as text in a spreadsheet"
        elif len(meant) > 1:
            fault = f"{row.site!r} may mean {' or '.join(meant)}; keep names as text"
        elif (first := found[row.time_s].setdefault(meant[0], row)) is not row:
            fault = f"site {meant[0]} at {row.time_s} s is in row {first.row} too; keep one"
        else:
            continue
        faults.append(f"row {row.row}: {fault}")
    promises = []
    for time_s, sites in found.items():
        if missing := [name for name in names if name not in sites]:
            faults.append(f"at {time_s} s there is no row for site {some(missing)}")
        # Without a status, the limits are promised, and nothing is said of the rest.
        statuses = sorted({row.status or "degraded" for row in sites.values()})
        if len(statuses) > 1:
            faults.append(f"at {time_s} s the rows say {' and '.join(statuses)}; give one status")
        limits = {
            key: {name: getattr(sites[name], key) for name in names if name in sites}
            for key in ("export_kw", "import_kw")
        }
        promises.append({"status": min(statuses, default=""), "limits": limits})
    refuse(source, faults)
    return [promises[list(found).index(time_s)] for time_s in times_s]
