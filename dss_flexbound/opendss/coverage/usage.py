"""What a circuit uses that the table holds, refuses or lacks.

It is read from the engine and not from the script, so it does not matter how a value got there.
"""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from dss_flexbound.core.errors import EngineError, InputError
from dss_flexbound.opendss.coverage import table
from dss_flexbound.opendss.coverage.rows import Row
from dss_flexbound.opendss.engines.choice import new_engine
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.notes import listed, note
from dss_flexbound.opendss.syntax import quoted

_CONTROLS_OFF = -1
_UNKNOWN = "is not known to dss-flexbound, so the promise may not cover it"


@dataclass(frozen=True)
class Usage:
    notes: list[str]
    """Terms of the kinds `held` and `unknown`."""
    lawless: list[str]
    """The elements that may inject current by a law that the solvers do not have."""


def read_usage(engine: Engine) -> Usage:
    """Raises an `InputError` that names all that is refused."""
    unknown, lawless, uses = list[str](), list[str](), list(_used_options(engine))
    acting = engine.setting("ControlMode") != _CONTROLS_OFF
    for kind, properties in engine.classes().items():
        if not properties or (kind in table.CONTROLS and not acting):
            continue
        if (rows := table.CLASSES.get(kind)) is None:
            names = _in_service(engine, kind, properties)
            unknown += note(f"The class {kind} {_UNKNOWN}", names, "unknown")
            lawless += names if "enabled" in properties else []
            continue
        uses += _used_rows(engine, kind, rows)
        lawless += engine.elements(kind) if kind in table.OTHER_DEVICES else ()
        for name in without_row(properties, rows):
            names = _setting(engine, kind, properties, name)
            unknown += note(f"The property {name} {_UNKNOWN}", names, "unknown")
    unknown += note(f"This option of `Set` {_UNKNOWN}", _unknown_options(engine), "unknown")
    if refusals := [_refusal(*use) for use in uses if use[0].treatment == "refused"]:
        raise InputError(" ".join(refusals))
    held = (note(f"{what} is held as it is ({row.reason})", on, "held") for row, what, on in uses)
    return Usage([each for found in held for each in found] + unknown, lawless)


def refuse_option(word: str) -> None:
    """For a script's `Set`, since the engine cannot be asked later. `word` may be shortened."""
    for row in table.OPTIONS:
        for name in row.names if row.treatment == "refused" and not row.unless else ():
            if word and name.lower().startswith(word.lower()):
                raise InputError(f"`Set {name}` is refused ({row.reason}). Remove it.")


def without_row(names: Sequence[str], rows: tuple[Row, ...]) -> list[str]:
    """Of an engine's names, in lower case. One of EPRI's has its help behind a colon."""
    known = _names_in(rows)
    return [name for name in names if name.partition(":")[0] not in known]


@cache
def _names_in(rows: tuple[Row, ...]) -> frozenset[str]:
    return frozenset(name.lower() for row in rows for name in row.names)


_Use = tuple[Row, str, list[str]]
"""A held or refused row, what of it is used, and the elements or options concerned."""


def _used_rows(engine: Engine, kind: str, rows: Sequence[Row]) -> Iterator[_Use]:
    sought = [row for row in rows if row.whole or row.unless]
    elements = list(engine.elements(kind)) if sought else []
    for row in sought if elements else ():
        if row.whole:
            yield row, kind, elements
        for name in row.names if row.unless else ():
            if found := [n for n in elements if not row.covers(*engine.properties(n, name))]:
                yield row, f"{kind}'s {name}", found


def _used_options(engine: Engine) -> Iterator[_Use]:
    known = engine.options()
    for row in table.OPTIONS:
        for name in row.names if row.unless else ():
            if name.lower() in known and not row.covers(engine.command(f"get {name}")):
                yield row, "This option of `Set`", [name]


def _refusal(row: Row, what: str, names: list[str]) -> str:
    return f"{what} is refused ({row.reason}). Take {listed(names)} out of the model."


def _in_service(engine: Engine, kind: str, properties: Sequence[str]) -> list[str]:
    return list(engine.elements(kind)) if "enabled" in properties else engine.objects(kind)


def _setting(engine: Engine, kind: str, properties: Sequence[str], name: str) -> list[str]:
    """The objects with a value for it. Where the engine cannot tell a default, that counts too."""
    names = _in_service(engine, kind, properties)
    if "enabled" in properties:
        names = [each for each in names if name in engine.given(each)]
    return [each for each in names if engine.command(f"? {quoted(f'{each}.{name}')}")]


def _unknown_options(engine: Engine) -> list[str]:
    """Those without a row whose value is not that of a new circuit."""
    changed: list[str] = []
    if names := without_row(engine.options(), table.OPTIONS):
        with tempfile.TemporaryDirectory(prefix="dss-flexbound-") as folder:
            fresh = new_engine(engine.name, Path(folder))
            fresh.command("new circuit.defaults")
            for name in names:
                with suppress(EngineError):  # An option that cannot be read keeps no value.
                    if engine.command(f"get {name}") != fresh.command(f"get {name}"):
                        changed.append(name)
    return changed
