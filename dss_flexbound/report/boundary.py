"""The voltage and the load where a feeder meets the transmission system."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dss_flexbound.core.errors import InputError
from dss_flexbound.cosim.results.run import Run
from dss_flexbound.report.source import feeder_in, steps
from dss_flexbound.report.style import BLUE, GREY, INK, MANY_MARKS, PALE, finish, finish_hours


def plot_boundary_voltage(run: Run, ax: Axes, feeder: str | None = None) -> None:
    """The transmission bus's voltage when each range was found, and after each dispatch."""
    rows = _rows(run, feeder)
    step_s = run.study.flow_offsets_s().step
    many = len(rows) > MANY_MARKS
    after, before = (steps(rows.time_s, rows[name], step_s) for name in ("v_pu", "range_v_pu"))
    ax.plot(*after, color=BLUE, linewidth=1, label="after the dispatch", rasterized=many)
    ax.plot(*before, color=INK, label="operating point", rasterized=many)
    finish_hours(ax, f"Voltage of bus {rows.bus.iloc[0]} (pu)")


def plot_boundary_power(run: Run, ax: Axes, feeder: str | None = None) -> None:
    """What all copies of the feeder draw. Lines join each operating point to its dispatch."""
    rows = _rows(run, feeder)
    many, gap = len(rows) > MANY_MARKS, np.full(len(rows), np.nan)
    moves = (np.c_[rows[f"range_{x}"], rows[x], gap].ravel() for x in ("p_mw", "q_mvar"))
    ax.plot(*moves, color=PALE, linewidth=0.8, rasterized=many)
    dots: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 3, "rasterized": many}
    ax.plot(rows.p_mw, rows.q_mvar, color=BLUE, label="after the dispatch", **dots)
    ax.plot(rows.range_p_mw, rows.range_q_mvar, color=GREY, label="operating point", **dots)
    finish(ax, "Active load (MW)", "Reactive load (Mvar)")


def _rows(run: Run, feeder: str | None) -> pd.DataFrame:
    name = feeder_in(run, feeder)
    if (rows := run.boundary[run.boundary.feeder == name]).empty:
        raise InputError(
            f"{run.folder} has no boundary of feeder {name}. Give the study a [transmission] table."
        )
    return rows.sort_values("time_s")
