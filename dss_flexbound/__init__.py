"""Secure flexibility ranges for OpenDSS feeders. Only the names in `__init__.pyi` are public.

Each is imported on first use, so that the command line's help does not wait for them.
"""

import re
from importlib import import_module
from pkgutil import get_data

_STUB = get_data(__name__, "__init__.pyi").decode()
_HOMES = {name: module for module, name in re.findall(r"^from (\S+) import (\w+)", _STUB, re.M)}
__all__ = sorted(_HOMES)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
