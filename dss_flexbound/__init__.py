"""Secure flexibility ranges for OpenDSS feeders. Only the names listed here are public."""

from importlib import import_module
from typing import TYPE_CHECKING

from dss_flexbound.core.errors import FlexboundError as FlexboundError
from dss_flexbound.core.errors import InputError as InputError

if TYPE_CHECKING:
    from dss_flexbound.api.duality_model import duality_model as duality_model
    from dss_flexbound.api.export import export_setpoints as export_setpoints
    from dss_flexbound.api.inspect import inspect as inspect
    from dss_flexbound.api.run import run as run
    from dss_flexbound.api.solve import Solver as Solver
    from dss_flexbound.api.solve import solve as solve
    from dss_flexbound.api.tradeoff import tradeoff as tradeoff
    from dss_flexbound.api.verify import verify as verify
    from dss_flexbound.core.results.result import Result as Result
    from dss_flexbound.core.settings.options import Options as Options
    from dss_flexbound.cosim.results.run import Run as Run
    from dss_flexbound.glm import import_glm as import_glm
    from dss_flexbound.report.comparison import plot_sweep as plot_sweep
    from dss_flexbound.report.feeder_map import plot_map as plot_map
    from dss_flexbound.report.market import plot_prices as plot_prices
    from dss_flexbound.report.market import plot_revenues as plot_revenues
    from dss_flexbound.report.page import write_report as write_report
    from dss_flexbound.report.profile import plot_linearity as plot_linearity
    from dss_flexbound.report.profile import plot_profile as plot_profile
    from dss_flexbound.report.ranges import plot_range as plot_range
    from dss_flexbound.report.tradeoff import plot_tradeoff as plot_tradeoff
    from dss_flexbound.report.voltages import plot_voltages as plot_voltages
    from dss_flexbound.sweep.runner import run_sweep as run_sweep
else:
    # Each is imported on first use, so that the command line's help does not wait for them.
    _HOMES = {
        "Options": "core.settings.options",
        "Result": "core.results.result",
        "Run": "cosim.results.run",
        "Solver": "api.solve",
        "duality_model": "api.duality_model",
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
        "tradeoff": "api.tradeoff",
        "verify": "api.verify",
        "write_report": "report.page",
    }
    __all__ = ["FlexboundError", "InputError", *_HOMES]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
