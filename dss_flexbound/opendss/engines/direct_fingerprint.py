"""`Engine.fingerprint` for opendssdirect.py."""

from collections.abc import Collection, Iterator, Sequence
from itertools import repeat
from typing import Any

import numpy as np

from dss_flexbound.opendss.engines.direct_library import Library

_ARRAYS = {"kvs": float, "kvas": float, "zipv": float, "conns": int}
_TEXTS = ("cvrcurve",)
_RATING = ("phases", "kv", "conn")


def of_kind(
    library: Library, kind: str, properties: Sequence[str], tapped: Collection[str] | None
) -> Iterator[object]:
    """`tapped` is None for devices, whose admittance follows their power and is left out."""
    lib, enabled = library.lib, np.flatnonzero(library.column(kind, "enabled"))
    handles = library.handles(kind, enabled + 1)
    yield enabled.tobytes(), library.raw_names(handles)
    if not handles:
        return
    yield library.joined(int, lib.Alt_CE_Get_NodeRef, handles).tobytes()
    for name in ("phases", *properties):
        yield _values(library, kind, name, handles)
    if tapped is None:
        yield list(map(lib.Alt_CE_IsOpen, handles, repeat(1), repeat(0)))
        # A device's rated voltage changes once any of these is written, even as it was.
        numbers = library.property_numbers(kind)
        given = library.written(kind)[:, [numbers[name] for name in _RATING if name in numbers]]
        yield given.any(axis=1).tobytes()
        return
    moving = {library.handle(name) for name in tapped if name.startswith(f"{kind.lower()}.")}
    fixed = [each for each in handles if each not in moving] if moving else handles
    yield library.joined(float, lib.Alt_CE_Get_YPrim, fixed).tobytes()
    if moving:  # The zeros tell which conductors are open.
        rest = [each for each in handles if each in moving]
        matrices = library.joined(float, lib.Alt_CE_Get_YPrim, rest).view(complex)
        yield library.raw_names(rest), (matrices != 0).tobytes()


def _values(library: Library, kind: str, name: str, handles: list[Any]) -> object:
    if name in _TEXTS:
        return library.text_column(kind, name)
    if name not in _ARRAYS:
        return library.column(kind, name).tobytes()
    form, lib, number = _ARRAYS[name], library.lib, library.property_numbers(kind)[name]
    function = lib.Obj_GetFloat64Array if form is float else lib.Obj_GetInt32Array

    def read(start: Any, count: Any, handle: Any) -> None:
        count[0] = 0  # An array that was never given may leave it as it is.
        function(start, count, handle, number)

    return library.joined(form, read, handles).tobytes()
