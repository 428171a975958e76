"""The folder of an export: a file for each list, and an index of names, files and mRIDs."""

import json
import re
from pathlib import Path
from typing import Any

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.output import replace_file, writing
from dss_flexbound.core.validation import refuse_newer_format
from dss_flexbound.ieee2030.programs import PROGRAMS, Issue, Program, documents

INDEX, POSITIONS = "index.json", "control_positions.csv"
FORMAT_VERSION = 1
_FORMAT = "dss-flexbound ieee2030.5"
_OWN_NAME = re.compile(rf"derp(_\d+_(derc|dc))?\.xml|{re.escape(POSITIONS)}")


def earlier_files(folder: Path) -> set[str]:
    """Those of the export that is there. Raises `InputError` if the place is taken otherwise."""
    with writing(folder):
        if not folder.parent.is_dir():
            raise InputError(f"There is no folder {folder.parent}. Make it first.")
        if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
            return set()
    try:
        index = json.loads((folder / INDEX).read_bytes())
        if index["format"] == _FORMAT:
            refuse_newer_format(index, folder / INDEX)
            return set(filter(_OWN_NAME.fullmatch, index["files"]))
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, RecursionError):
        pass
    raise InputError(f"{folder} exists, and is no earlier export. Give a new or empty folder.")


def write_folder(
    folder: Path, programs: list[Program], issue: Issue, facts: dict[str, Any], positions: str
) -> None:
    """`facts` go into the index. Files that the earlier index does not list are left alone."""
    files = {_file_name(href): xml for href, xml in documents(programs, issue)}
    if positions:
        files[POSITIONS] = positions.encode(errors="backslashreplace")
    entries = []
    for number, program in enumerate(programs, 1):
        href = f"{PROGRAMS}/{number}"
        lists = {"controls": _file_name(f"{href}/derc"), "curves": _file_name(f"{href}/dc")}
        entries.append(
            {"name": program.name, "kind": program.kind, "mRID": issue.mrid(program), "href": href}
            | {key: name for key, name in lists.items() if name in files}
            | program.facts
        )
    earlier = earlier_files(folder)
    with writing(folder):
        present = {path.name for path in folder.iterdir()} if folder.exists() else set()
        if taken := sorted(present.intersection(files) - earlier):
            raise InputError(f"{folder / taken[0]} is not from the earlier export. Move it first.")
        # If this is cut short, the next export still knows which files are its own.
        _write_index(folder, {"complete": False, "files": sorted({*earlier, *files})})
        for name in earlier:
            (folder / name).unlink(missing_ok=True)
        for name, data in files.items():
            (folder / name).write_bytes(data)
    _write_index(folder, {"complete": True, **facts, "programs": entries, "files": [*files]})


def _file_name(href: str) -> str:
    return f"{href[1:].replace('/', '_')}.xml"


def _write_index(folder: Path, facts: dict[str, Any]) -> None:
    index = {"format": _FORMAT, "format_version": FORMAT_VERSION, **facts}
    text = json.dumps(index, indent=2, ensure_ascii=False) + "\n"
    replace_file(folder / INDEX, text.encode(errors="backslashreplace"))
