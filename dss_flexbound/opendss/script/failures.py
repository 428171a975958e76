"""What becomes of a command that the engine refuses: a note, or an error with a remedy."""

import re
from collections.abc import Sequence
from contextlib import suppress

from dss_flexbound.core.errors import EngineError, InputError
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.notes import note
from dss_flexbound.opendss.script import vocabulary
from dss_flexbound.opendss.script.reader import Command, located
from dss_flexbound.opendss.syntax import fields, quoted

_HARMLESS_COMMANDS = ("buscoords", "latlongcoords", "setbusxy", "interpolate", "sample", "capacity")
_HARMLESS_OPTIONS = re.compile(r"mark.*|.*marker(code|size)|nodewidth|daisysize|bus|terminal")
_USES_METERS = re.compile(r"allocateloads|reduce|remove|capacity|.* action=\W?[ar]", re.IGNORECASE)
_UNKNOWN = re.compile(r'Object Type "([^"]*)" not found|Unknown parameter "([^"]*)"')


class Failures:
    """Of one script in one engine."""

    def __init__(self, engine: Engine, commands: Sequence[Command]) -> None:
        self._engine, self._commands = engine, commands
        self._skipped: list[str] = []
        self.dropped: set[str] = set()
        """The meters that were disabled, in lower case. No later command may reach them."""

    def notes(self) -> list[str]:
        remark = "OpenDSS refuses these lines, which cannot change the power flow and were skipped"
        return note(remark, self._skipped)

    def excuse(self, command: Command, error: EngineError) -> None:
        """Raise an `InputError`, unless the model is the same without the command."""
        verb = command.text.partition(" ")[0]
        if not self._is_harmless(command, verb):
            problem = f"{error}{_other_engine(self._engine, command, str(error))}"
            raise InputError(located(command.path, command.line, problem)) from error
        self._skipped.append(
            f"{command.element or verb} ({command.path.name}, line {command.line})"
        )
        if command.kind in vocabulary.METER_CLASSES and verb != "batchedit":
            self.dropped.add(command.element.lower())
            with suppress(EngineError):  # Half made, it would fail every solve.
                self._engine.command(f"disable {quoted(command.element)}")

    def _is_harmless(self, command: Command, verb: str) -> bool:
        if command.kind in ("energymeter", "sensor"):  # Loads can be allocated by them.
            texts = (each.text for each in self._commands if each.kind in ("", "energymeter"))
            return not any(map(_USES_METERS.match, texts))
        if verb == "set":
            return all(_HARMLESS_OPTIONS.fullmatch(each.name) for each in fields(command.text)[1:])
        return command.kind in ("monitor", "spectrum") or verb in _HARMLESS_COMMANDS


def _other_engine(engine: Engine, command: Command, message: str) -> str:
    """A sentence, if the other engine knows the word that this one does not."""
    if not (unknown := _UNKNOWN.search(message)):
        return ""
    kind, name = (unknown[1] or command.kind or "set").lower(), (unknown[2] or "").lower()
    if engine.name == "opendssdirect":
        other, words = "py-dss-interface", vocabulary.EPRI_WORDS.get(kind)
        is_known = bool(words and vocabulary.spelt_out(name, words)) if name else words == ()
    else:
        other, is_known = "opendssdirect", vocabulary.is_known(kind, name)
    if not is_known:
        return ""
    word = unknown[1] or unknown[2]
    return f" The other engine knows {word}: use `--engine {other}`."
