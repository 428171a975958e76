"""Choosing the engine, by its name or by the object that a user hands over."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.settings.options import EngineName
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.engines.epri import EpriEngine
from dss_flexbound.opendss.syntax import quoted

_MODULES = {"opendssdirect": "opendssdirect", "py-dss-interface": "py_dss_interface"}


def new_engine(name: str, scratch_folder: Path | None = None) -> Engine:
    """An engine of its own, with no circuit, that writes its reports to `scratch_folder`."""
    from dss_flexbound.opendss.engines.direct import DirectEngine  # It is slow to import.

    if name not in _MODULES:
        raise InputError(f"There is no engine {name!r}. Choose {' or '.join(_MODULES)}.")
    engine = DirectEngine() if name == DirectEngine.name else EpriEngine()
    if scratch_folder is not None:
        engine.command(f"set datapath={quoted(scratch_folder)}")
    return engine


def live_engine(dss: Any) -> Engine:
    """The engine behind a user's `opendssdirect`, one of its contexts, or a `DSS()`."""
    from dss_flexbound.opendss.engines.direct import DirectEngine

    if hasattr(dss, "YMatrix") and hasattr(dss, "Basic"):
        return DirectEngine(dss)
    if hasattr(dss, "_dss_obj"):
        return EpriEngine(dss)
    raise InputError(
        f"A feeder cannot be read from a {type(dss).__name__}. Give the path of an OpenDSS "
        "script, an opendssdirect.py engine, or the DSS() of py-dss-interface."
    )


def is_installed(name: EngineName) -> bool:
    return find_spec(_MODULES[name]) is not None
