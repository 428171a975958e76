"""DSS C-API, the library under opendssdirect.py, called without that package's wrappers.

The wrappers take ten times as long as most calls, and build lists. No pointer is kept here,
because a user's `clear` frees them all.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from functools import cache, partial
from itertools import repeat
from typing import Any

import numpy as np

from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.errors import EngineError

_INTERFACES = {
    "Load": "Loads",
    "PVSystem": "PVSystems",
    "Generator": "Generators",
    "Storage": "Storages",
    "RegControl": "RegControls",
}
_WHOLE = {"enabled", "phases", "conn", "model", "limitcurrent", "balanced", "varfollowinverter"}
"""The library holds these as integers, and gives nothing for them as floats."""
_TYPES = {float: ("double", np.float64, "PDouble"), int: ("int32_t", np.int32, "PInteger")}


class Library:
    """One context. Elements are the library's handles, in a NumPy array or one at a time."""

    def __init__(self, dss: Any) -> None:
        self._util = util = dss._api_util
        self.lib, self._ffi, self._context = util.lib_unpatched, util.ffi, util.ctx
        self._classes = {name.lower(): k for k, name in enumerate(dss.Basic.Classes(), start=1)}
        self._properties: dict[str, dict[str, int]] = {}
        self._results = {number: self._result(*_TYPES[number][::2]) for number in _TYPES}

    def handle(self, element: str) -> Any:
        kind, _, name = element.partition(".")
        number, encoded = self._classes.get(kind.lower()), name.encode(self._util.codec)
        if number and (found := self.lib.Obj_GetHandleByName(self._context, number, encoded)):
            return found
        raise EngineError(f"The model has no {element}. Check the name.")

    def handles(self, kind: str, positions: Iterable[int] | None = None) -> list[Any]:
        """Of all elements of a kind, or of those at these 1-based positions."""
        start, count = self._list(kind)
        every = self._ffi.unpack(start, count) if count else []
        return every if positions is None else [every[k - 1] for k in _listed(positions)]

    def text(self, handle: Any, number: int) -> str:
        """A property, as the text interface reports it."""
        if not (start := self.lib.Obj_GetAsString(handle, number)):
            return ""
        text = self._ffi.string(start)
        self.lib.DSS_Dispose_String(start)
        return text.decode(self._util.codec)

    def property_numbers(self, kind: str) -> dict[str, int]:
        """By their names in lower case. The kind must have an element."""
        if kind not in self._properties:
            self.lib.Obj_Activate(self._list(kind)[0][0], False)
            known = self._strings(
                partial(self.lib.ctx_DSSElement_Get_AllPropertyNames, self._context)
            )
            self._properties[kind] = {name.lower(): k for k, name in enumerate(known, start=1)}
        return self._properties[kind]

    def column(self, kind: str, name: str) -> Any:
        """A numeric property of all elements of a kind, in one call."""
        start, count = self._list(kind)
        number = int if name.lower() in _WHOLE else float
        if not count:
            return np.zeros(0, dtype=number)
        call = self.lib.Batch_GetFloat64S if number is float else self.lib.Batch_GetInt32S
        return self._array(number, call, start, count, name.encode())

    def text_column(self, kind: str, name: str) -> list[str]:
        start, count = self._list(kind)
        return (
            self._strings(self.lib.Batch_GetAsStringS, start, count, name.encode()) if count else []
        )

    def written(self, kind: str) -> Ints:
        """(element, 1 + property): above zero for the properties that were given a value."""
        start, count = self._list(kind)
        return self._array(int, self.lib.Batch_GetPropSeq, start, count).reshape(count, -1)

    def raw_names(self, handles: list[Any]) -> list[bytes]:
        return list(map(self._ffi.string, map(self.lib.Obj_GetName, handles)))

    def names(self, kind: str) -> list[str]:
        return list(map(bytes.decode, self.raw_names(self.handles(kind)), repeat(self._util.codec)))

    def first_bus(self) -> Any:
        """The library makes new buses, before it frees the old, whenever it numbers its nodes."""
        lib, context = self.lib, self._context
        return lib.Alt_Bus_GetListPtr(context)[0] if lib.ctx_Circuit_Get_NumBuses(context) else None

    def circuit_names(self, member: str) -> list[str]:
        return self._strings(partial(getattr(self.lib, f"ctx_Circuit_Get_{member}"), self._context))

    def bus_kv(self) -> Floats:
        lib, context = self.lib, self._context
        count = lib.ctx_Circuit_Get_NumBuses(context)
        buses = self._ffi.unpack(lib.Alt_Bus_GetListPtr(context), count) if count else []
        return np.array(list(map(lib.Alt_Bus_Get_kVBase, repeat(context), buses)))

    def joined(self, number: type, function: Any, handles: list[Any]) -> Any:
        """What a function gives for each element, end to end."""
        start, count = self._results[number]
        dtype, buffer = np.dtype(_TYPES[number][1]), self._ffi.buffer
        size, parts = dtype.itemsize, bytearray()
        for each in handles:
            function(start, count, each)
            parts += buffer(start[0], size * count[0])
        self._util._check_for_error()
        return np.frombuffer(parts, dtype)

    def read(self, kind: str, positions: Iterable[int], member: str) -> list[Any]:
        values = map(self._member(kind, f"Get_{member}"), repeat(self._context))
        found = [value for _, value in zip(self._visit(kind, positions), values, strict=False)]
        self._util._check_for_error()
        return found

    def write(self, kind: str, positions: Ints, columns: dict[str, Any]) -> None:
        """The classic setters, unlike most batch ones, leave Y and its factors as they are."""
        setters = [
            map(self._member(kind, f"Set_{member}"), repeat(self._context), _listed(values))
            for member, values in columns.items()
        ]
        deque(zip(self._visit(kind, positions), *setters, strict=True), maxlen=0)
        self._util._check_for_error()

    def _visit(self, kind: str, positions: Iterable[int]) -> Iterator[None]:
        return map(self._member(kind, "Set_idx"), repeat(self._context), _listed(positions))

    def _member(self, kind: str, member: str) -> Any:
        return getattr(self.lib, _spellings(self.lib)[f"ctx_{_INTERFACES[kind]}_{member}".lower()])

    def _list(self, kind: str) -> tuple[Any, int]:
        lib, context, number = self.lib, self._context, self._classes[kind.lower()]
        return lib.Obj_GetListPointer(context, number), lib.Obj_GetCount(context, number)

    def _result(self, c_type: str, disposer: str) -> tuple[Any, Any]:
        """A buffer that the library grows as needed, and its size."""
        dispose = getattr(self.lib, f"DSS_Dispose_{disposer}")
        return self._ffi.gc(self._ffi.new(f"{c_type}**"), dispose), self._ffi.new("int32_t[4]")

    def _array(self, number: type, function: Any, *arguments: Any) -> Any:
        start, count = self._results[number]
        dtype = np.dtype(_TYPES[number][1])
        function(start, count, *arguments)
        self._util._check_for_error()
        return np.frombuffer(self._ffi.buffer(start[0], dtype.itemsize * count[0]), dtype).copy()

    def _strings(self, function: Any, *arguments: Any) -> list[str]:
        ffi, codec = self._ffi, self._util.codec
        start, count = ffi.new("char***"), ffi.new("int32_t[4]")
        function(start, count, *arguments)
        try:
            self._util._check_for_error()
            texts = ffi.unpack(start[0], count[0]) if count[0] else []
            return [ffi.string(each).decode(codec) if each else "" for each in texts]
        finally:
            self.lib.DSS_Dispose_PPAnsiChar(start, count[1])


@cache
def _spellings(lib: Any) -> dict[str, str]:
    return {name.lower(): name for name in dir(lib)}


def _listed(values: Iterable[Any]) -> list[Any]:
    return values.tolist() if isinstance(values, np.ndarray) else list(values)
