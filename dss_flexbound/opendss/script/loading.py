"""Running a user's script without side effects."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

from dss_flexbound.core.errors import ConvergenceError, EngineError, InputError
from dss_flexbound.opendss.controls.positions import followers_of, refuse_regulated_autos
from dss_flexbound.opendss.engines.choice import new_engine
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.notes import note
from dss_flexbound.opendss.script.failures import Failures
from dss_flexbound.opendss.script.older import MOST_FUSE_PHASES, with_curve_multiplier
from dss_flexbound.opendss.script.reader import Command, located, read_model
from dss_flexbound.opendss.syntax import edit_command, fields

LEAST_LIMITS = {"MaxIterations": 200, "MaxControlIterations": 200}
_SOLVING = ("solve", "capacity")
_USER_MODELS = {"Generator": "6", "PVSystem": "3", "Storage": "3"}
_OLDER_FUSES = (
    "Each fuse's RatedCurrent was also given as its CurveMultiplier. Without that, EPRI's OpenDSS "
    "now takes the curve in amperes, and blows the fuse."
)
_NO_LIBRARY = "Studied without the library that UserModel, ShaftModel or DynaDLL names"


@dataclass(frozen=True)
class LoadedScript:
    engine: Engine
    commands: list[Command]
    notes: list[str]
    repairs: list[str]
    """Commands that were run after the script's own."""
    files: list[Path]
    faults: dict[str, str]
    """Why a shape, named in full and in lower case, cannot be followed."""


def load_script(path: Path, scratch: Path, engine_name: str = "opendssdirect") -> LoadedScript:
    """The script's model, in a new engine. Only `scratch` is written to."""
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"The feeder {path} {problem}. Give the path of its master .dss script.")
    reading = read_model(path, scratch)
    commands, notes = reading.commands, reading.notes
    lost = {each.lost_library: each for each in commands if each.lost_library}
    engine = new_engine(engine_name, scratch)
    if engine.name == "py-dss-interface" and _has_older_fuses(commands):
        commands = [
            replace(each, text=with_curve_multiplier(each.text)) if each.kind == "fuse" else each
            for each in commands
        ]
        notes.append(_OLDER_FUSES)
    failures = Failures(engine, commands)
    for solves, batch in groupby(commands, lambda command: command.text.startswith(_SOLVING)):
        if solves and engine.circuit():
            _refuse_user_models(engine, lost.values())
            refuse_regulated_autos(engine)
            _refuse_wide_fuses(engine)
        _run(engine, list(batch), failures, solves=solves)
    _refuse_user_models(engine, lost.values())
    if _bases_left_unapplied(commands) and engine.circuit():
        with suppress(EngineError):  # The model then counts as one without bases.
            engine.command("calcvoltagebases")
    repairs: list[str] = []
    if engine.circuit():
        _refuse_wide_fuses(engine)
        repairs += reading.guards + _watt_priorities(engine, commands)
        if any(each.text.startswith("capacity") for each in commands):
            load = float(engine.command("get loadmult"))
            notes.append(f"The script runs `Capacity`, which sets loadmult. It ends at {load:g}.")
    engine.commands(repairs)
    notes += note(_NO_LIBRARY, list(lost), "held") + failures.notes()
    return LoadedScript(engine, commands, notes, repairs, reading.files, reading.faults)


def _watt_priorities(engine: Engine, commands: list[Command]) -> list[str]:
    """What an InvControl once said for all its inverters, each of them must now say itself."""
    asking = [(each.text, *each.watt_priority) for each in commands if each.watt_priority]
    controls = {name.lower(): False for name in engine.elements("InvControl")} if asking else {}
    for text, element, asked in asking:
        named = [element.lower()]
        if text.startswith("batchedit"):
            pattern = re.compile(element.partition(".")[2], re.IGNORECASE)
            named = [name for name in controls if pattern.search(name.partition(".")[2])]
        controls |= {name: asked for name in named if name in controls}
    return [
        edit_command(inverter, {"WattPriority": "yes"})
        for control in filter(controls.get, controls)
        for inverter in followers_of(engine, control)
    ]


def _refuse_user_models(engine: Engine, stripped: Iterable[Command]) -> None:
    """A device whose very power comes from its library cannot do without it."""
    lines = {command.lost_library.lower(): command for command in stripped}
    for kind, model in _USER_MODELS.items() if lines and engine.circuit() else ():
        for name in engine.elements(kind):
            if (line := lines.get(name.lower())) and engine.properties(name, "model") == [model]:
                problem = f"{name} needs its UserModel, and no library is run. Give it `model=1`."
                raise InputError(located(line.path, line.line, problem))


def _has_older_fuses(commands: list[Command]) -> bool:
    """Whether fuses have a curve and a rating, and none has the multiplier of newer versions."""
    names = {field.name for each in commands if each.kind == "fuse" for field in fields(each.text)}
    return {"fusecurve", "ratedcurrent"} <= names and not any(n.startswith("cu") for n in names)


def _refuse_wide_fuses(engine: Engine) -> None:
    """Call this before a solve, in which such a fuse would write beyond its memory."""
    for name in engine.elements("Fuse") if engine.name == "opendssdirect" else ():
        watched = engine.properties(name, "MonitoredObj")[0]
        if watched and int(*engine.properties(watched, "phases")) > MOST_FUSE_PHASES:
            raise InputError(
                f"{name} watches more than {MOST_FUSE_PHASES} phases, which damages the memory of "
                "opendssdirect. Remove that fuse, or use `--engine py-dss-interface`."
            )


def _run(engine: Engine, batch: list[Command], failures: Failures, *, solves: bool) -> None:
    current, pending = batch[0], iter(batch)

    def texts() -> Iterator[str]:
        """The engine takes one at a time, so `current` is the one that fails."""
        nonlocal current
        for command in pending:
            current = command
            if not (failures.dropped and command.element.lower() in failures.dropped):
                yield command.text

    while True:
        try:
            if solves and engine.circuit():
                for text in texts():
                    _solve(engine, text)
            else:
                engine.commands(texts())
            return
        except EngineError as error:
            failures.excuse(current, error)
        except UnicodeError:  # The engine cut a character in two for its message.
            problem = "OpenDSS refuses this line. Check it, or write its names in ASCII."
            failures.excuse(current, EngineError(problem))


def _solve(engine: Engine, text: str) -> None:
    """With room to converge. If it still does not, our own solve of the whole model says so."""
    if text.startswith("solve "):
        engine.command(text.replace("solve", "set", 1))
        text = "solve"
    own = {name: engine.setting(name) for name in LEAST_LIMITS}
    engine.configure(**{name: max(own[name], least) for name, least in LEAST_LIMITS.items()})
    try:
        engine.command(text)
    except ConvergenceError:
        engine.command("")  # Any command lifts the engine's abort flag.
    engine.configure(**own)


def _bases_left_unapplied(commands: list[Command]) -> bool:
    """Whether the script lists its voltage levels, and never gives them to the buses."""
    texts = [command.text for command in commands]
    if any(text.startswith(("calcvoltagebases", "setkvbase")) for text in texts):
        return False
    settings = (fields(text) for text in texts if text.startswith(("set ", "solve ")))
    return any(field.name == "voltagebases" for given in settings for field in given)
