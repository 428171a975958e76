"""The sweep file: which feeders are solved, and under which options."""

import glob
import json
import os
from collections import Counter
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, StrictInt, StringConstraints, field_validator

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.toml_file import beside, read_toml, typed_path
from dss_flexbound.core.modes import MODES, Mode, StandardMode
from dss_flexbound.core.settings.keywords import NO_CURVES
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.validation import Settings, refuse_newer_format

_LISTS = {"mode": "modes", "add_pv": "penetrations", "pv_seed": "seeds"}
_MODEL_SUFFIXES = (".dss", ".glm")
_MOST_CASES = 100_000


class _File(Settings):
    format_version: Literal[1] = 1
    feeders: tuple[Annotated[str, StringConstraints(min_length=1)], ...]
    modes: tuple[Mode, ...] = ("pf",)
    penetrations: tuple[Annotated[float, Field(ge=0, le=100, strict=True)], ...] = (0.0,)
    seeds: tuple[Annotated[StrictInt, Field(ge=0, lt=10**9)], ...] = (0,)
    solver: Options = Options()

    @field_validator("feeders", *_LISTS.values(), mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        if value == []:
            raise ValueError("the list is empty; give at least one")
        return value if isinstance(value, list) else [value]


@dataclass(frozen=True)
class Variant:
    """What a sweep varies on each feeder."""

    mode: Mode
    penetration: float
    seed: int | None
    """None where no PV is added, as every seed would then give the same row."""

    def applied_to(self, options: Options) -> Options:
        own = {"mode": self.mode, "add_pv": self.penetration or None, "pv_seed": self.seed or 0}
        chosen = options.model_copy(update=own)
        return chosen if chosen.standard_modes else chosen.model_copy(update=NO_CURVES)


@dataclass(frozen=True)
class Plan:
    feeders: dict[str, Path]
    """By name."""
    variants: tuple[Variant, ...]
    options: Options
    options_text: str
    """The `[solver]` table as it was written, on one line."""


def load_plan(path: Path) -> Plan:
    """Read a sweep file, or raise an `InputError` with all its faults."""
    data = read_toml(path, "sweep file")
    refuse_newer_format(data, path)
    solver = given if isinstance(given := data.get("solver"), dict) else {}
    text = " ".join(f"{key}={json.dumps(solver[key], default=str)}" for key in sorted(solver))
    if isinstance(table := solver.get("resources"), str):
        solver["resources"] = beside(path, table)
    models, faults = _find_models(data.get("feeders"), path)
    faults += [
        f"solver.{key}: the sweep sets this; list it above [solver], as {plural} = [...]"
        for key, plural in _LISTS.items()
        if key in solver
    ]
    # The options must fit a standard's mode if one is listed, and its curves' options need one.
    listed = modes if isinstance(modes := data.get("modes"), list) else [modes]
    for name, mode in MODES.items():
        if name in listed and isinstance(mode, StandardMode):
            solver["mode"] = name
    source = f"Bad sweep {path}"
    try:
        file = _File.parse(data, source)
    except InputError as error:
        faults.insert(0, str(error).removeprefix(f"{source}:").strip())
    if faults:
        raise InputError("\n  ".join([f"{source}:", *faults]))

    lists = (file.modes, file.penetrations, file.seeds)
    if (count := len(models) * len(lists[0]) * len(lists[1]) * len(lists[2])) > _MOST_CASES:
        raise InputError(f"{source}: {count:,} cases are over {_MOST_CASES:,}. Split the file.")
    variants = (
        Variant(mode, share, seed if share else None) for mode, share, seed in product(*lists)
    )
    return Plan(_named(models), tuple(dict.fromkeys(variants)), file.solver, text)


def _find_models(entries: Any, sweep: Path) -> tuple[list[Path], list[str]]:
    """The files, each once, and a fault for every entry that names none."""
    models: dict[str, Path] = {}
    faults = []
    for entry in entries if isinstance(entries, list) else [entries]:
        if not (isinstance(entry, str) and entry):
            continue  # The file's validation reports it.
        try:
            for model in _matches(entry.strip(), sweep):
                models.setdefault(os.path.realpath(model), model)
        except (InputError, OSError, ValueError) as error:
            faults.append(f"feeders: {error}")
    return list(models.values()), faults


def _matches(entry: str, sweep: Path) -> list[Path]:
    from dss_flexbound.opendss.script.model_files import find

    pattern = str(typed_path(entry))
    if literal := find(sweep.parent.absolute(), pattern):
        if not literal.is_file():
            raise InputError(f"{literal} is a folder; name its master script, or add /*.glm")
        return [literal]
    if not any(sign in pattern for sign in "*?["):
        raise InputError(f"{beside(sweep, entry)} does not exist; check the path")
    names = glob.glob(pattern, root_dir=sweep.parent, recursive=True)  # noqa: PTH207
    paths = (sweep.parent.absolute() / name for name in sorted(names))
    found = [path for path in paths if path.suffix.lower() in _MODEL_SUFFIXES and path.is_file()]
    if not found:
        raise InputError(f"no .dss or .glm file matches {beside(sweep, entry)}; check the pattern")
    return found


def _named(models: list[Path]) -> dict[str, Path]:
    """Each by the shortest of its names that no other one has."""
    choices = [_names_of(model) for model in models]
    while True:
        taken = Counter(names[0].casefold() for names in choices)
        clashing = [names for names in choices if taken[names[0].casefold()] > 1 and names[1:]]
        if not clashing:
            return {names[0]: model for names, model in zip(choices, models, strict=True)}
        for names in clashing:
            del names[0]


def _names_of(model: Path) -> list[str]:
    """From short to long. A Master.dss goes by its folder."""
    _, *folders, file = Path(os.path.normpath(model)).parts
    names = [model.stem]
    if model.stem.casefold() == "master" and folders:
        names = ["/".join(folders[-depth:]) for depth in range(1, len(folders) + 1)]
    names += ["/".join([*folders[start:], file]) for start in range(len(folders), -1, -1)]
    # A name must fit on one line of the table, whatever bytes the file system allows.
    return [
        "".join(letter if letter.isprintable() else "?" for letter in name)
        for name in [*names, str(model)]
    ]
