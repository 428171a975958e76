"""From a user's scripts to commands that build the model and do nothing else."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from dss_flexbound.core.errors import InputError
from dss_flexbound.opendss.coverage.usage import refuse_option
from dss_flexbound.opendss.notes import note
from dss_flexbound.opendss.script import profiles, vocabulary
from dss_flexbound.opendss.script.duplicates import Duplicates
from dss_flexbound.opendss.script.model_files import ModelFiles, find, find_folder
from dss_flexbound.opendss.script.older import Translator, has_changed
from dss_flexbound.opendss.script.vocabulary import named, spelt_out
from dss_flexbound.opendss.syntax import Field, fields, is_yes, quoted

_LONGEST_EXPANSION = 1_000_000
_PLAIN_NEW = re.compile(r"new[ \t]+((\w+)\.[\w.-]+)(?:[ \t]+[a-z%]|$)", re.IGNORECASE)
_NEEDS_A_LOOK = re.compile(
    r"@|file|xs\w*=|debugtrace|usermodel|spec\w*=(?!default(load|gen|vsource)?\b)"
)
_VARIABLE = re.compile(r"(?<!\w)@\w+")
_EDITS = ("new", "edit", "batchedit", "more")
_ARRAY_FILES = ("file", "sngfile", "dblfile")


@dataclass(frozen=True, slots=True)
class Command:
    text: str
    """Starts with the command's full name, in lower case."""
    path: Path
    line: int
    lost_library: str = ""
    """The element whose library of its own the line named, and this command does not."""
    watt_priority: tuple[str, bool] | None = None
    """An InvControl, and whether the line asked in older words that its inverters put kW first."""
    element: str = ""
    """What it makes or edits."""

    @property
    def kind(self) -> str:
        """The class of `element`, in lower case."""
        return self.element.partition(".")[0].strip().lower()


@dataclass(frozen=True)
class _OpenScript:
    path: Path
    lines: Iterator[tuple[int, str]]
    return_to: Path | None
    """`Redirect` goes back to the folder that it came from, and `Compile` does not."""


@dataclass(frozen=True)
class Reading:
    commands: list[Command]
    notes: list[str]
    """They name the repairs."""
    files: list[Path]
    """The master, and then each script and data file as it was first read."""
    faults: dict[str, str]
    """Why a shape, named in full and in lower case, cannot be followed."""
    guards: list[str]
    """Commands that fail in an OpenDSS that has not read the model as we did."""


def read_commands(master: Path, scratch: Path) -> list[Command]:
    return read_model(master, scratch).commands


def read_model(master: Path, scratch: Path) -> Reading:
    """Follow every include, and copy the data files to `scratch`."""
    return _Reader(scratch).read(master.absolute())


def located(path: Path, line: int, problem: object) -> str:
    return f"{path}, line {line}: {problem}"


class _Reader:
    def __init__(self, scratch: Path) -> None:
        self._files = ModelFiles(scratch)
        self._older, self._profiles = Translator(), profiles.Profiles(self._files)
        self._duplicates, self._spectra = Duplicates(), set(vocabulary.SPECTRA)
        self._unfollowed: list[str] = []
        self._no_spectrum: dict[str, None] = {}
        self._line = Path(), 0
        self._open: dict[str, _OpenScript] = {}
        self._folder = Path()
        self._variables: dict[str, Field] = {}
        self._element = ""
        self._continuable = False
        """Whether the engine's active element is sure to be `_element`."""
        self._lost_library = ""

    def read(self, master: Path) -> Reading:
        commands = []
        self._enter(master, return_to=None)
        while self._open:
            script = self._innermost()
            if (numbered := next(script.lines, None)) is None:
                self._open.popitem()
                self._folder = script.return_to or script.path.parent
                continue
            number, line = numbered
            self._lost_library, self._older.watt_priority = "", None
            self._line = script.path, number
            try:
                if text := self._translate(line):
                    asked = self._older.watt_priority
                    priority = None if asked is None else (self._element, asked)
                    element = self._element if text.startswith(_EDITS) else ""
                    commands.append(
                        Command(text, script.path, number, self._lost_library, priority, element)
                    )
            except (InputError, OSError) as error:
                raise InputError(located(script.path, number, error)) from None
        unfollowed = "Not run, though they may change the model in plain OpenDSS"
        no_spectrum = "A missing spectrum, which only harmonics need, was skipped"
        notes = [
            *self._files.notes(),
            *self._older.notes(),
            *self._profiles.notes(),
            *self._duplicates.notes(),
            *note(unfollowed, self._unfollowed, "left_out"),
            *note(no_spectrum, list(self._no_spectrum)),
        ]
        files, guards = list(self._files.read), self._duplicates.guards()
        return Reading(commands, notes, files, self._profiles.faults, guards)

    def _innermost(self) -> _OpenScript:
        return next(reversed(self._open.values()))

    def _enter(self, path: Path, return_to: Path | None) -> None:
        if (real := os.path.realpath(path)) in self._open:
            raise InputError(f"The script {path.name} includes itself. Remove this line.")
        self._open[real] = _OpenScript(path, iter(self._files.script(path)), return_to)
        self._folder = path.parent

    def _translate(self, line: str) -> str | None:
        # Nearly all lines of a large model need no closer look.
        plain = _PLAIN_NEW.match(line)
        if plain and not _NEEDS_A_LOOK.search(line.lower()):
            kind = plain[2].lower()
            if not (
                kind in vocabulary.CLASSES_WITH_FILES or kind == "circuit" or has_changed(kind)
            ):
                self._element, self._continuable = self._duplicates.name_for(plain[1]), True
                return f"new {self._element}{line[plain.end(1) :]}"
        given = [self._expanded(field) for field in fields(re.sub("^~", "~ ", line))]
        if not given:
            return None
        first, *rest = given
        if first.name:  # `Load.a.kW=1` edits that load, and `kW=1` the active element.
            element, _, name = first.name.rpartition(".")
            settings = [Field(name, first.written), *rest]
            return self._edit("edit", element, settings) if element else self._more(settings)
        if verb := spelt_out(first.value.lower(), vocabulary.commands()):
            return self._command(verb, rest)
        raise InputError(f"OpenDSS has no command {first.value[:40]!r}. Start comments with `!`.")

    def _command(self, verb: str, given: list[Field]) -> str | None:
        subject = given[0].value if given else ""
        match verb:
            case "new" | "edit" | "batchedit":
                return self._edit(verb, subject, given[1:])
            case "more" | "m" | "~":
                return self._more(given)
            case "set" | "solve" | "solveall":
                return self._set(verb.removesuffix("all"), given)
            case "redirect" | "compile":
                self._include(subject, self._folder if verb == "redirect" else None)
            case "cd":
                self._change_folder(subject)
            case "var":
                self._variables |= {field.name: field for field in given if field.name}
            case "buscoords" | "latlongcoords" if subject and find(self._folder, subject):
                path = self._files.data_file(self._folder, subject)
                return f"{verb} {quoted(self._files.copy(path))}"
            case "?" if subject.count(".") > 1:  # A later `~` edits the element in question.
                self._element, self._continuable = subject.rpartition(".")[0], False
            case _ if verb in vocabulary.UNFOLLOWED_COMMANDS:
                self._unfollowed.append(f"{verb} ({self._line[0].name}, line {self._line[1]})")
            case "estimate":  # It allocates loads, and then exports.
                return self._command("allocateloads", [])
            case "clearall":
                return self._command("clear", [])
            case _ if verb in vocabulary.MODEL_COMMANDS:
                if verb in ("select", "open", "close", "enable", "disable") and "." in subject:
                    self._element = subject
                elif verb == "clear":
                    self._duplicates = Duplicates()
                elif verb == "capacity":
                    _refuse_endless_search(given)
                self._continuable = False
                return _joined(verb, given)
        return None

    def _include(self, name: str, return_to: Path | None) -> None:
        for candidate in (name, f"{name}.dss"):
            if (path := find(self._folder, candidate)) and path.is_file():
                return self._enter(path, return_to)
        raise InputError(
            f"The script {name!r} is not in {self._folder}. "
            "Check its name, and put it in quotes if it has spaces."
        )

    def _change_folder(self, name: str) -> None:
        self._folder = find_folder(self._folder, name, home=self._innermost().path.parent)

    def _set(self, verb: str, given: list[Field]) -> str | None:
        kept = []
        for option in named(given, vocabulary.options()):
            refuse_option(option.name)
            if option.name == "datapath":
                self._change_folder(option.value)
            elif option.name not in vocabulary.OUTWARD_OPTIONS:
                kept.append(self._with_array_file(option))
            if option.name in ("object", "element"):
                self._element = self._full_name(option.value)
            elif option.name in ("class", "type"):
                self._element = f"{option.value}."
            elif option.name == "allowduplicates":
                self._duplicates.allowed = is_yes(option.value)
        self._continuable = False
        return _joined(verb, kept) if kept or verb == "solve" else None

    def _more(self, given: list[Field]) -> str | None:
        if not self._element:
            raise InputError("This line continues nothing. Put a `New` or an `Edit` before it.")
        if not self._continuable:
            return self._edit("edit", self._element, given)
        settings = list(self._settings(given))
        return _joined("more", settings) if settings or self._lost_library else None

    def _edit(self, verb: str, name: str, given: list[Field]) -> str:
        if not name:
            raise InputError(f"`{verb}` names no element. Write `{verb} Class.name`.")
        name = self._older.names(self._full_name(name))
        name = self._duplicates.name_for(name) if verb == "new" else name
        if name.lower().startswith("spectrum."):
            self._spectra.add(name.partition(".")[2].lower())
        self._element = "Vsource.source" if name.lower().startswith("circuit.") else name
        self._continuable = verb == "new"  # An edit of a missing element leaves another active.
        return _joined(f"{verb} {quoted(name)}", list(self._settings(given)))

    def _full_name(self, name: str) -> str:
        return name if "." in name else f"{self._element.partition('.')[0]}.{name}"

    def _settings(self, given: list[Field]) -> Iterator[Field]:
        kind = self._element.partition(".")[0].strip().lower()
        if kind in vocabulary.CLASSES_WITH_FILES:
            given = list(named(given, vocabulary.properties(kind)))
        for field in self._older.settings(kind, given):
            if field.name in vocabulary.FILE_PROPERTIES:
                if kind == "spectrum" and not find(self._folder, field.value):
                    self._no_spectrum[field.value] = None
                else:
                    yield from self._copied(field.name, field, [], kind)
            elif (kind, field.name) == ("xycurve", "points"):
                yield from self._profiles.coordinates(self._element, field.value)
            elif len(field.name) > 3 and "spectrum".startswith(field.name):
                if field.value.lower() not in (*self._spectra, "", "none"):
                    self._no_spectrum[field.value] = None
                    field = Field(field.name, "default")
                yield field
            elif field.name == "action" and kind in vocabulary.INWARD_ACTIONS:
                if field.value.lower().startswith(vocabulary.INWARD_ACTIONS[kind]):
                    yield field
            elif field.name not in vocabulary.OUTWARD_PROPERTIES:
                yield self._with_array_file(field, kind)
            elif field.name in vocabulary.LIBRARY_PROPERTIES and field.value.lower() != "none":
                self._lost_library = self._element

    def _with_array_file(self, field: Field, kind: str = "") -> Field:
        """Any array may be given as `(file=name column=2 header=yes)`."""
        inner = fields(field.value) if "=" in field.written else []
        if not (inner and (form := spelt_out(inner[0].name, _ARRAY_FILES))):
            return self._profiles.follow(self._element, field) if kind in profiles.KINDS else field
        given = self._copied(field.name, Field(form, inner[0].written), inner[1:], kind)
        return Field(field.name, f"[{' '.join(map(str, given))}]")

    def _copied(self, name: str, source: Field, options: list[Field], kind: str) -> list[Field]:
        """The file for the property `name`, and the options for it."""
        if kind in profiles.KINDS:
            return self._profiles.copy(self._element, name, source, options, self._folder)
        path = self._files.data_file(self._folder, source.value)
        copy = self._files.copy(path, binary=source.name in ("sngfile", "dblfile"))
        return [Field(source.name, quoted(copy)), *options]

    def _expanded(self, field: Field) -> Field:
        if "@" not in field.written:
            return field
        if whole := self._variables.get(field.written.lower()):
            return Field(field.name, whole.written)
        room = _LONGEST_EXPANSION

        def value(match: re.Match[str]) -> str:
            nonlocal room
            variable = self._variables.get(match[0].lower())
            text = variable.value if variable else match[0]
            if (room := room - len(text)) < 0:
                raise InputError("The variables here grow without end. Write their values out.")
            return text

        text = _VARIABLE.sub(value, field.written)
        still_one_value = fields(text) == [Field("", text)]
        return Field(field.name, text if still_one_value else quoted(text))


def _refuse_endless_search(given: list[Field]) -> None:
    for field in named(given, ("start", "increment")):
        with suppress(ValueError):
            if field.name.startswith("i") and not float(field.value) > 0:
                raise InputError("`Capacity` would never end. Give it an increment above 0.")


def _joined(start: str, given: list[Field]) -> str:
    return " ".join([start, *map(str, given)])
