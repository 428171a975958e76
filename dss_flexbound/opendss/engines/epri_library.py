"""EPRI's shared library, which py-dss-interface ships, called through its C interface.

The package's own wrappers are ASCII only, build lists, and leave out the sparse Y. A function of
the C interface takes a number that says what to do; its last letter says on what type.
"""

import ctypes
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir, contextmanager, suppress
from ctypes import byref, c_char_p, c_double, c_int32, c_uint32, c_void_p
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from dss_flexbound.core.arrays import Complexes
from dss_flexbound.core.errors import EngineError, InputError

_FILES = {"linux": "linux/cpp/libOpenDSSC.so", "win32": "windows/delphi/x64/OpenDSSDirect.dll"}
_START, _ALLOW_FORMS = 3, 8
_released: list["Library"] = []


class Library:
    """One loaded copy, which holds one circuit."""

    def __init__(self, handle: ctypes.CDLL) -> None:
        self._handle = handle
        self._functions: dict[str, Any] = {}
        self._dispose = getattr(handle, "DSSDisposeString", None) and handle["DSSDisposeString"]

    def function(self, name: str, result: Any = None, *arguments: Any) -> Any:
        """Indexing makes a new pointer, so the user's own keep their declared types."""
        if name not in self._functions:
            self._functions[name] = function = self._handle[name]
            function.restype = result
            if arguments:
                function.argtypes = arguments
        return self._functions[name]

    def integer(self, name: str, action: int, value: int = 0) -> int:
        return self.function(name, c_int32, c_int32, c_int32)(action, value)

    def real(self, name: str, action: int, value: float = 0.0) -> float:
        return self.function(name, c_double, c_int32, c_double)(action, value)

    def number(self, name: str, action: int, value: Any = 0) -> Any:
        return (self.real if name.endswith("F") else self.integer)(name, action, value)

    def text(self, name: str, action: int, value: str = "") -> str:
        call = self.function(name, c_void_p, c_int32, c_char_p)
        return self._string(call(action, value.encode()))

    def array(self, name: str, action: int, *values: int) -> bytes:
        given = (c_int32 * len(values))(*values)
        start, kind, size = ctypes.cast(given, c_void_p), c_int32(1), c_int32(len(values))
        self.function(name)(action, byref(start), byref(kind), byref(size))
        return ctypes.string_at(start, size.value) if start else b""

    def names(self, name: str, action: int) -> list[str]:
        return [part for part in self.array(name, action).decode().split("\0") if part]

    def command(self, text: str) -> str:
        return self._string(self.function("DSSPut_Command", c_void_p, c_char_p)(text.encode()))

    def error(self) -> tuple[int, str]:
        """The last error's number, 0 for none, and its message. Reading clears them."""
        number = self.function("ErrorCode", c_int32)()
        return number, self._string(self.function("ErrorDesc", c_void_p)()) if number else ""

    def lift_abort(self) -> None:
        """After some errors the C++ build refuses to solve, or crashes, until this flag is down."""
        with suppress(ValueError):
            ctypes.c_bool.in_dll(self._handle, "_ZN10DSSGlobals13SolutionAbortE").value = False

    def voltages(self, count: int) -> Complexes:
        """The engine's own memory, from ground on."""
        start = c_void_p()
        self.function("getVpointer")(byref(start))
        return _view(start, count, complex) if start else np.zeros(count, dtype=complex)

    def admittance(self) -> csc_array:
        handle, size, entries = c_void_p(), c_uint32(), c_uint32()
        self.function("InitAndGetYparams")(byref(handle), byref(size), byref(entries))
        if not handle:
            raise EngineError("OpenDSS has built no admittance matrix. Solve the circuit first.")
        starts, rows, data = c_void_p(), c_void_p(), c_void_p()
        self.function("GetCompressedYMatrix")(
            handle, size, entries, byref(starts), byref(rows), byref(data)
        )
        parts = (
            _view(data, entries.value, complex),
            _view(rows, entries.value, np.int32),
            _view(starts, size.value + 1, np.int32),
        )
        return csc_array(parts, shape=(size.value,) * 2, copy=True)

    def _string(self, start: int | None) -> str:
        if not start:
            return ""
        text = ctypes.string_at(start).decode(errors="replace")
        if self._dispose:
            self._dispose(c_void_p(start))
        return text


_RESET = (
    "clear",
    "new circuit.reset",
    "set DefaultBaseFrequency=60 EarthModel=Deri SeasonRating=no",
    "clear",
)
"""These options outlast a `clear`, and some can be set only in a circuit."""


def private_library() -> Library:
    """Every `DSS()` of a process shares one circuit, but a copy of the file has its own."""
    original = _shipped_file()
    if _released:
        library = _released.pop()
        with undisturbed():
            for text in _RESET:
                library.command(text)
        return library
    with (
        tempfile.TemporaryDirectory(prefix="dss-flexbound-", ignore_cleanup_errors=True) as folder,
        undisturbed(),
    ):
        try:
            library = Library(ctypes.CDLL(shutil.copy(original, folder)))
        except OSError as error:
            raise EngineError(
                f"EPRI's engine cannot be loaded from a copy in {folder}: {error}. "
                "Set TMPDIR to a folder in which programs may run."
            ) from error
        library.integer("DSSI", _START)
        library.integer("DSSI", _ALLOW_FORMS, 0)
    return library


def release(library: Library) -> None:
    """A copy cannot be unloaded, so it serves the next engine."""
    _released.append(library)


@contextmanager
def undisturbed() -> Iterator[None]:
    """The library prints its messages and changes directory, and has no switch for either."""
    with suppress(AttributeError, OSError, ValueError):
        sys.stdout.flush()
    output, nowhere = os.dup(1), os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(nowhere, 1)
        with chdir("."):
            yield
    finally:
        _c_runtime().fflush(None)
        os.dup2(output, 1)
        os.close(output)
        os.close(nowhere)


@cache
def _shipped_file() -> Path:
    spec = find_spec("py_dss_interface")
    if spec is None or spec.origin is None:
        raise InputError(
            "The engine py-dss-interface is not installed. "
            "Run `pip install 'dss-flexbound[epri]'`, or use the engine opendssdirect."
        )
    if sys.platform not in _FILES:
        raise InputError("py-dss-interface runs on Linux and Windows only. Use opendssdirect.")
    path = Path(spec.origin).parent / "opendss_official" / _FILES[sys.platform]
    try:
        with undisturbed():
            ctypes.CDLL(str(path))  # Brings in the libraries that a copy elsewhere cannot find.
    except OSError as error:
        raise EngineError(
            f"EPRI's engine cannot be loaded: {error}. Install py-dss-interface again."
        ) from error
    return path


@cache
def _c_runtime() -> ctypes.CDLL:
    return ctypes.CDLL("msvcrt" if sys.platform == "win32" else None)


def _view(start: c_void_p, count: int, dtype: Any) -> Any:
    memory = ctypes.c_char * (count * np.dtype(dtype).itemsize)
    return np.frombuffer(memory.from_address(start.value or 0), dtype=dtype)
