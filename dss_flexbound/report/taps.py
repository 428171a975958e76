"""Where each regulator and switched capacitor stood through a run."""

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dss_flexbound.core.errors import InputError
from dss_flexbound.cosim.results.run import Run
from dss_flexbound.report import style
from dss_flexbound.report.source import Day, steps

MOST_CONTROLS = 9
"""More could not be told apart."""
_SPREAD = 0.3
"""Of one step. Lines at the same position are drawn this far apart in all, so each is seen."""


def plot_taps(run: Run, ax: Axes, feeder: str | None = None) -> None:
    """The position of each control at the end of each interval. Of many, the busiest are drawn."""
    day = Day.of(run, feeder)
    if day.controls.empty:
        raise InputError(f"{run.folder} records no regulator or capacitor control of this feeder.")
    controls = [rows for _, rows in day.controls.groupby(["control", "winding"], dropna=False)]
    shown = sorted(controls, key=lambda rows: -rows.operations.sum())[:MOST_CONTROLS]
    for k, rows in enumerate(sorted(shown, key=lambda rows: rows.control.iloc[0])):
        hours, position = steps(rows.time_s, rows.position, day.interval_s)
        ax.plot(
            hours,
            position + _SPREAD * (k - (len(shown) - 1) / 2) / len(shown),
            color=colormaps["tab10"](k),
            linestyle="-" if rows.tap.notna().any() else "--",
            label=style.plain(style.shortened(rows.control.iloc[0].partition(".")[2], 14)),
            rasterized=len(rows) > style.MANY_MARKS,
        )
    ax.update_datalim([(hours[0], -1), (hours[0], 1)])
    ax.autoscale_view()
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    style.finish_hours(ax, "Position (steps)")
