"""HELICS configs and the keys in them.

The files in `federates/` are HELICS configs whose keys hold `{feeder}` and `{aggregator}`.
Each publication and subscription carries a label in `info`, by which the code finds it.
"""

import json
import re
from collections.abc import Iterator
from importlib.resources import files
from itertools import product
from pathlib import Path
from typing import Any, Literal, get_args

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.text import read_text
from dss_flexbound.cosim.units import LOAD_BY_PHASE, SIZES, SOURCE_BY_PHASE, total_of, unit_named

Role = Literal["grid", "aggregator", "iso", "transmission"]
Config = dict[str, Any]

ROLES: tuple[Role, ...] = get_args(Role)
SIDES = ("publications", "subscriptions")
COUPLING_LABELS = ("boundary_load", "bus_voltage", "source_impedance", "generation")
OEDISI_LABELS = ("voltages_real", "voltages_imag", "voltages_magnitude", "topology")
ENDPOINT_LABELS = ("bid", "award", "dispatch")
_FLAG_LABELS = ("iso_flags", "aggregator_flags")
_LATER_LABELS = (*COUPLING_LABELS, *OEDISI_LABELS, *LOAD_BY_PHASE, *SOURCE_BY_PHASE, *_FLAG_LABELS)
"""A config that was copied from an earlier release lacks these, and gets the bundled entries."""
_FIELD = re.compile(r"\{[^}]*\}")


def load_config(role: Role, path: Path | None = None) -> Config:
    """The bundled config of a role, or a user's edited copy of it."""
    bundled = json.loads((files("dss_flexbound.federates") / f"{role}.json").read_bytes())
    if path is None:
        return bundled
    remedy = f"Start from a copy of federates/{role}.json."
    try:
        config = json.loads(read_text(path, "HELICS config"))
        for side in SIDES:
            keys = {entry["info"]: entry["key"] for entry in config[side]}
            for entry in bundled[side]:
                if entry["info"] in _LATER_LABELS and entry["info"] not in keys:
                    config[side].append(entry)
                else:
                    _check_fields(entry["info"], keys[entry["info"]], entry["key"])
        units_of(config, {})
    except KeyError as error:
        raise InputError(f"The HELICS config {path} lacks {error}. {remedy}") from None
    except (ValueError, TypeError) as error:
        raise InputError(f"Cannot use the HELICS config {path}: {error}. {remedy}") from None
    return config


def units_of(config: Config, asked: dict[str, str]) -> dict[str, str]:
    """By label: the unit that the study asks for, or else the config's, or else the default."""
    given = {
        entry["info"]: unit_named(entry["info"], unit)
        for side in SIDES
        for entry in config[side]
        if entry["info"] in SIZES and (unit := entry.get("unit") or entry.get("units"))
    } | asked
    return {
        label: given.get(label) or given.get(total_of(label)) or next(iter(sizes))
        for label, sizes in SIZES.items()
    }


def check_renames(renames: dict[str, str], pairs: list[tuple[str, str]]) -> None:
    """Validate a study's `[keys]`: over its (feeder, aggregator) pairs, no two may coincide."""
    known = {entry["info"]: entry["key"] for entry in _bundled_entries()}
    for label, key in renames.items():
        if label not in known:
            raise ValueError(f"[keys] has no {label!r}; its keys are {', '.join(known)}")
        _check_fields(label, key, known[label])
    meanings: dict[str, str] = {}
    for (label, default), pair in product(known.items(), pairs):
        key, meaning = fill(renames.get(label, default), *pair), fill(default, *pair)
        if meanings.setdefault(key, meaning) != meaning:
            raise ValueError(
                f"the key {key!r} would stand for both {meanings[key]} and {meaning}; "
                "use {feeder} and {aggregator} to tell them apart"
            )


def fill(template: str, feeder: str, aggregator: str) -> str:
    return template.replace("{feeder}", feeder).replace("{aggregator}", aggregator)


def address(key: str, receiver: str) -> str:
    """The endpoint at which a federate gets what is sent from the one named `key`."""
    return f"{key}/{receiver}"


def _check_fields(label: str, key: object, default: str) -> None:
    if not isinstance(key, str) or not key.strip():
        raise ValueError(f"the key for '{label}' must be a name in quotes")
    fields = _FIELD.findall(default)
    if not set(_FIELD.findall(key)) <= set(fields):
        but = f" but {' and '.join(fields)}" if fields else ""
        raise ValueError(f"the key for '{label}' may hold no field{but}")


def _bundled_entries() -> Iterator[Config]:
    for role in ROLES:
        config = load_config(role)
        for side in SIDES:
            yield from config[side]
