"""Running a user's script without side effects."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from dss_flexbound.core.errors import ConvergenceError, EngineError, InputError
from dss_flexbound.opendss.controls.positions import followers_of, refuse_regulated_autos
from dss_flexbound.opendss.engines.choice import new_engine
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.notes import note
from dss_flexbound.opendss.script.reader import Command, located, read_model
from dss_flexbound.opendss.syntax import edit_command, fields

LEAST_LIMITS = {"MaxIterations": 200, "MaxControlIterations": 200}
_USER_MODELS = {"Generator": "6", "PVSystem": "3", "Storage": "3"}
_NO_LIBRARY = "Studied without the library that UserModel, ShaftModel or DynaDLL names"


@dataclass(frozen=True)
class LoadedScript:
    engine: Engine
    commands: list[Command]
    notes: list[str]
    repairs: list[str]
    """Commands that were run after the script's own."""
    files: list[Path]


def load_script(path: Path, scratch: Path, engine_name: str = "opendssdirect") -> LoadedScript:
    """The script's model, in a new engine. Only `scratch` is written to."""
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"The feeder {path} {problem}. Give the path of its master .dss script.")
    reading = read_model(path, scratch)
    commands, notes = reading.commands, reading.notes
    lost = {each.lost_library: each for each in commands if each.lost_library}
    engine = new_engine(engine_name, scratch)
    for solves, batch in groupby(commands, lambda command: command.text.startswith("solve")):
        if solves and engine.circuit():
            _refuse_user_models(engine, lost.values())
            refuse_regulated_autos(engine)
        _run(engine, list(batch), solves=solves)
    _refuse_user_models(engine, lost.values())
    if _bases_left_unapplied(commands) and engine.circuit():
        with suppress(EngineError):  # The model then counts as one without bases.
            engine.command("calcvoltagebases")
    repairs = _watt_priorities(engine, commands) if engine.circuit() else []
    engine.commands(repairs)
    notes += note(_NO_LIBRARY, list(lost))
    return LoadedScript(engine, commands, notes, repairs, reading.files)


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


def _run(engine: Engine, batch: list[Command], *, solves: bool) -> None:
    current = batch[0]

    def texts() -> Iterator[str]:
        """The engine takes one at a time, so `current` is the one that fails."""
        nonlocal current
        for command in batch:
            current = command
            yield command.text

    try:
        if solves and engine.circuit():
            for text in texts():
                _solve(engine, text.removeprefix("solve"))
        else:
            engine.commands(texts())
    except EngineError as error:
        raise InputError(located(current.path, current.line, error)) from error
    except UnicodeError as error:  # The engine cut a character in two for its message.
        problem = "OpenDSS refuses this line. Check it, or write its names in ASCII."
        raise InputError(located(current.path, current.line, problem)) from error


def _solve(engine: Engine, options: str) -> None:
    """With room to converge. If it still does not, our own solve of the whole model says so."""
    if options:
        engine.command(f"set{options}")
    own = {name: engine.setting(name) for name in LEAST_LIMITS}
    engine.configure(**{name: max(own[name], least) for name, least in LEAST_LIMITS.items()})
    try:
        engine.command("solve")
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
