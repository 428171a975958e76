"""Reading a study file, with the paths in it and the changes that a caller asks for."""

from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

from dss_flexbound.core.io.toml_file import beside, read_toml
from dss_flexbound.cosim.study import Study


def load_study(path: Path | None = None, changes: Mapping[str, Any] | None = None) -> Study:
    """Read a study file, or the bundled one. Its models and tables are found relative to it."""
    path = path or Path(str(files("dss_flexbound.feeders") / "ieee13" / "study.toml"))
    data = _changed(read_toml(path, "study file"), changes or {})
    _locate_tables(data, path)
    study = Study.parse(data, f"Bad study {path}")
    feeders = tuple(
        feeder.model_copy(update={"model": beside(path, feeder.model)}) for feeder in study.feeders
    )
    aggregators = tuple(
        each.model_copy(update={"function": _function_beside(path, each.function)})
        for each in study.aggregators
    )
    iso = study.iso.model_copy(update={"case": study.iso.case and beside(path, study.iso.case)})
    study = study.model_copy(update={"feeders": feeders, "aggregators": aggregators, "iso": iso})
    if study.transmission and not study.transmission.external:
        from dss_flexbound.cosim.transmission.ac import require_ac

        require_ac()
    if study.transmission or not iso.external:
        study.read_case()  # A bad case is bad input, and is told before any process starts.
    return study


def _changed(value: Any, change: Any) -> Any:
    """A mapping changes the keys that it names, in one table or in each of a list."""
    if not isinstance(change, Mapping):
        return change
    if isinstance(value, list):
        return [_changed(each, change) for each in value]
    table = value if isinstance(value, dict) else {}
    return table | {key: _changed(table.get(key), each) for key, each in change.items()}


def _function_beside(study: Path, function: str | None) -> str | None:
    file, _, name = (function or "").rpartition(":")
    return f"{beside(study, Path(file))}:{name}" if file.endswith(".py") else function


def _locate_tables(data: dict[str, Any], study: Path) -> None:
    """Tables are read as the study is validated, so their paths are completed before that."""
    feeders = data.get("feeders")
    for feeder in feeders if isinstance(feeders, list) else []:
        match feeder:
            case {"solver": {"resources": str(table)}}:
                feeder["solver"]["resources"] = beside(study, Path(table))
