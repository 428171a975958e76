"""Secure flexibility ranges for OpenDSS feeders. Only the names listed here are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dss_flexbound.core.errors import FlexboundError, InputError

if TYPE_CHECKING:
    from dss_flexbound.api.export import export_setpoints
    from dss_flexbound.api.inspect import inspect
    from dss_flexbound.api.run import run
    from dss_flexbound.api.solve import Solver, solve, tradeoff
    from dss_flexbound.core.results.result import Result
    from dss_flexbound.core.settings.options import Options
    from dss_flexbound.cosim.results.run import Run
    from dss_flexbound.glm import import_glm
    from dss_flexbound.methods.choice import duality_model
    from dss_flexbound.report.comparison import plot_sweep
    from dss_flexbound.report.feeder_map import plot_map
    from dss_flexbound.report.market import plot_prices, plot_revenues
    from dss_flexbound.report.page import write_report
    from dss_flexbound.report.profile import plot_linearity, plot_profile
    from dss_flexbound.report.ranges import plot_range
    from dss_flexbound.report.tradeoff import plot_tradeoff
    from dss_flexbound.report.voltages import plot_voltages
    from dss_flexbound.sweep.runner import run_sweep
    from dss_flexbound.verifier import verify

__all__ = [
    "FlexboundError",
    "InputError",
    "Options",
    "Result",
    "Run",
    "Solver",
    "duality_model",
    "export_setpoints",
    "import_glm",
    "inspect",
    "plot_linearity",
    "plot_map",
    "plot_prices",
    "plot_profile",
    "plot_range",
    "plot_revenues",
    "plot_sweep",
    "plot_tradeoff",
    "plot_voltages",
    "run",
    "run_sweep",
    "solve",
    "tradeoff",
    "verify",
    "write_report",
]

# Imported on first use, so that the command line's help does not wait for them.
_HOMES = {
    "Options": "core.settings.options",
    "Result": "core.results.result",
    "Run": "cosim.results.run",
    "Solver": "api.solve",
    "duality_model": "methods.choice",
    "export_setpoints": "api.export",
    "import_glm": "glm",
    "inspect": "api.inspect",
    "plot_linearity": "report.profile",
    "plot_map": "report.feeder_map",
    "plot_prices": "report.market",
    "plot_profile": "report.profile",
    "plot_range": "report.ranges",
    "plot_revenues": "report.market",
    "plot_sweep": "report.comparison",
    "plot_tradeoff": "report.tradeoff",
    "plot_voltages": "report.voltages",
    "run": "api.run",
    "run_sweep": "sweep.runner",
    "solve": "api.solve",
    "tradeoff": "api.solve",
    "verify": "verifier",
    "write_report": "report.page",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # A type checker would take it to allow any name.

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
