"""The range beside what the devices could give."""

from matplotlib.axes import Axes

from dss_flexbound.core.results.result import Result
from dss_flexbound.report import style
from dss_flexbound.report.source import Day, Source
from dss_flexbound.report.style import BLUE, COLOUR, INK, MANY_MARKS, ORANGE, PALE, RED


def plot_range(source: Source, ax: Axes, feeder: str | None = None) -> None:
    """Of a run, the range through time, with awards and dispatch. Of a result, its two ends."""
    if isinstance(source, Result):
        _draw_ends(source, ax)
    else:
        _draw_day(Day.of(source, feeder), ax)


def _draw_day(day: Day, ax: Axes) -> None:
    rasterized = len(day.rows) > MANY_MARKS
    for up, down, colour, alpha, label in (
        ("available_plus_kw", "available_minus_kw", PALE, 1.0, "available"),
        ("dp_plus_kw", "dp_minus_kw", BLUE, 0.35, "range"),
    ):
        hours, up_kw = day.steps(up)
        down_kw = day.steps(down)[1]
        ax.fill_between(
            hours, down_kw, up_kw, fc=colour, alpha=alpha, label=label, rasterized=rasterized
        )
    for column, colour, width, label in (
        ("award_kw", ORANGE, 2.6, "awarded"),
        ("dispatched_kw", INK, 0.9, "dispatched"),
    ):
        ax.plot(*day.steps(column), color=colour, lw=width, label=label, rasterized=rasterized)
    if day.is_short.any():
        steps = day.steps("delivered_kw")
        ax.plot(*steps, color=RED, lw=1.2, ls="--", label="delivered", rasterized=rasterized)
    style.finish_hours(ax, "Change of injection (kW)", columns=4)


def _draw_ends(result: Result, ax: Axes) -> None:
    for place, (direction, colour) in enumerate(COLOUR.items()):
        dp_kw, available_kw = result.range_kw(direction)
        ax.bar(place, available_kw, 0.6, color=PALE, label="available")
        bars = ax.bar(
            place,
            dp_kw,
            0.6,
            color=colour if result.passed else RED,
            label=f"range {direction}" if result.passed else result.status,
        )
        ax.bar_label(bars, [f"{dp_kw:+z,.1f} kW"], padding=3)
    ax.axhline(0, color=INK, linewidth=0.8)
    ax.set_xticks([0, 1], ["up, Δp+", "down, Δp−"])
    ax.use_sticky_edges = False
    ax.margins(0.2, 0.12)
    style.finish(ax, "", "Change of injection (kW)")
    ax.grid(False, axis="x")
