"""Secure flexibility ranges for OpenDSS feeders. Only the names listed here are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dss_flexbound.core.errors import FlexboundError, InputError

if TYPE_CHECKING:
    from dss_flexbound.api import Solver, solve, tradeoff
    from dss_flexbound.core.options import Options
    from dss_flexbound.core.result import Result
    from dss_flexbound.glm import import_glm
    from dss_flexbound.inspection import inspect
    from dss_flexbound.methods import duality_model
    from dss_flexbound.report.tradeoff import plot_tradeoff
    from dss_flexbound.verifier import verify

__all__ = [
    "FlexboundError",
    "InputError",
    "Options",
    "Result",
    "Solver",
    "duality_model",
    "import_glm",
    "inspect",
    "plot_tradeoff",
    "solve",
    "tradeoff",
    "verify",
]

# Imported on first use, so that the command line's help does not wait for them.
_HOMES = {
    "Options": "core.options",
    "Result": "core.result",
    "Solver": "api",
    "duality_model": "methods",
    "import_glm": "glm",
    "inspect": "inspection",
    "plot_tradeoff": "report.tradeoff",
    "solve": "api",
    "tradeoff": "api",
    "verify": "verifier",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # A type checker would take it to allow any name.

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
