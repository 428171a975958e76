"""Finding the files that a script names as Windows would, and reading them within a budget."""

import re
import shutil
import unicodedata
from itertools import count
from pathlib import Path

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.text import CONTROL_BYTES, read_text
from dss_flexbound.opendss.notes import note
from dss_flexbound.opendss.syntax import command_lines, fields

MOST_SCRIPT_BYTES = 200_000_000
MOST_DATA_BYTES = 4_000_000_000
MOST_INCLUDES = 50_000
MOST_LINES = 2_000_000

_ON_A_DRIVE = re.compile(r"[A-Za-z]:/|//")
_BETWEEN_WORDS = frozenset(" \t\n,=\"'[]{}()") | {""}


def find(folder: Path, name: str) -> Path | None:
    """Ignores letter case. A path on another machine's drive is matched by its longest ending."""
    name = name.strip().replace("\\", "/")
    parts = Path(name).parts
    if (found := _descend(folder, parts)) or not _ON_A_DRIVE.match(name):
        return found
    endings = (_descend(folder, parts[start:]) for start in range(1, len(parts)))
    return next(filter(None, endings), None)


def find_folder(folder: Path, name: str, home: Path) -> Path:
    """A folder on another machine's drive is taken to be `home`, where the script now lies."""
    found = find(folder, name)
    if found and found.is_dir():
        return found
    return home if _ON_A_DRIVE.match(name.replace("\\", "/")) else folder


class ModelFiles:
    """The files of one model. Scripts count against the budget each time they are included."""

    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._scripts: dict[Path, tuple[int, list[tuple[int, str]]]] = {}
        self._copies: dict[tuple[Path, bool], Path] = {}
        self._numbers = count()
        self._script_bytes = self._data_bytes = self._includes = self._lines = 0
        self._cleaned: dict[Path, str] = {}
        self.read: dict[Path, None] = {}
        """The scripts and data files, in the order in which they were first read."""

    def notes(self) -> list[str]:
        return note("Stray control bytes were skipped", list(self._cleaned.values()))

    def script(self, path: Path) -> list[tuple[int, str]]:
        if path not in self._scripts:
            size, self.read[path] = path.stat().st_size, None
            _refuse_over(self._script_bytes + size, MOST_SCRIPT_BYTES, "bytes of scripts")
            self._scripts[path] = size, self._script_lines(path)
        size, lines = self._scripts[path]
        self._script_bytes += size
        self._includes += 1
        self._lines += len(lines)
        _refuse_over(self._script_bytes, MOST_SCRIPT_BYTES, "bytes of scripts")
        _refuse_over(self._includes, MOST_INCLUDES, "included scripts")
        _refuse_over(self._lines, MOST_LINES, "commands")
        return lines

    def data_file(self, folder: Path, name: str) -> Path:
        path = find(folder, name)
        if not (path and path.is_file()):
            raise InputError(f"The data file {name} is not in {folder}. Check its name.")
        return path

    def copy(self, path: Path, *, binary: bool = False) -> Path:
        """A copy of a data file that both engines can read: a plain name, and plain UTF-8."""
        if (path, binary) not in self._copies:
            self.read[path] = None
            self._spend(path.stat().st_size)
            copy = self._copies[path, binary] = self._new_file(path)
            if binary:
                shutil.copyfile(path, copy)
            else:
                copy.write_text(self._data(path), encoding="utf-8")
        return self._copies[path, binary]

    def write(self, path: Path, text: str) -> Path:
        """A file to read in place of a data file."""
        self._spend(len(text))
        (other := self._new_file(path)).write_text(text, encoding="utf-8")
        return other

    def reads_later_column(self, path: Path) -> bool:
        """Whether a script that was opened so far takes any but the first column of a file."""
        later = re.compile(rf"{re.escape(path.name)}[^])]*\bc\w*\s*=\s*(?!1\b)\d", re.IGNORECASE)
        return any(later.search(line) for _, lines in self._scripts.values() for _, line in lines)

    def _spend(self, data_bytes: int) -> None:
        self._data_bytes += data_bytes
        _refuse_over(self._data_bytes, MOST_DATA_BYTES, "bytes of data files")

    def _new_file(self, like: Path) -> Path:
        plain_name = re.sub(r"[^a-z0-9.]", "_", like.name.lower())[-60:]
        return self._scratch / f"{next(self._numbers)}_{plain_name}"

    def _script_lines(self, path: Path) -> list[tuple[int, str]]:
        lines = command_lines(self._text(path, "script"))
        if path not in self._cleaned:
            return lines
        for number, line in lines:
            if CONTROL_BYTES.search(line):  # It does no harm in a comment.
                _refuse_control_bytes(path, number, " ".join(map(str, fields(line))))
        return [(number, CONTROL_BYTES.sub("", line)) for number, line in lines]

    def _data(self, path: Path) -> str:
        text = self._text(path, "data file")
        if path in self._cleaned:
            rows = text.split("\n")
            for number, row in enumerate(rows, start=1):
                _refuse_control_bytes(path, number, row)
            text = "\n".join(filter(str.strip, rows))
        return text.rstrip() + "\n"

    def _text(self, path: Path, what: str) -> str:
        """Without the control bytes that stand between words."""
        text = read_text(path, what, stray_bytes=True)
        if first := CONTROL_BYTES.search(text):
            line = text.count("\n", 0, first.start()) + 1
            self._cleaned[path] = f"{path.name} (line {line})"

        def kept(run: re.Match[str]) -> str:
            beside = {text[run.start() - 1 : run.start()], text[run.end() : run.end() + 1]}
            return "" if beside & _BETWEEN_WORDS else run[0]

        return CONTROL_BYTES.sub(kept, text) if first else text


def _refuse_control_bytes(path: Path, line: int, text: str) -> None:
    if run := CONTROL_BYTES.search(text):
        raise InputError(
            f"{path}, line {line}: The control byte 0x{ord(run[0][0]):02X} stands inside a word or "
            "a number, which could be one or two. Type that part of the line again."
        )


def _refuse_over(amount: int, most: int, what: str) -> None:
    if amount > most:
        raise InputError(
            f"The model has more than {most:,} {what}, which is the most that is read. "
            "Give one feeder at a time, and include each file once."
        )


def _descend(path: Path, parts: tuple[str, ...]) -> Path | None:
    for part in parts:
        try:
            if (path / part).exists():
                path /= part
                continue
            alike = sorted(
                each.name for each in path.iterdir() if _folded(each.name) == _folded(part)
            )
        except OSError:
            return None
        if not alike:
            return None
        if len(alike) > 1:
            raise InputError(f"{part} could be {' or '.join(alike)}. Write its exact letter case.")
        path /= alike[0]
    return path


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
