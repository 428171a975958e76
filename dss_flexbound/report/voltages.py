"""The lowest and the highest voltage, against their limits."""

from matplotlib.axes import Axes

from dss_flexbound.core.results.result import Result
from dss_flexbound.core.settings.options import Options
from dss_flexbound.report import style
from dss_flexbound.report.source import Day, Source
from dss_flexbound.report.style import BLUE, COLOUR, GREY, LIMIT, MANY_MARKS, ORANGE, RED, TEMPORARY
from dss_flexbound.report.wording import split_name


def plot_voltages(source: Source, ax: Axes, feeder: str | None = None) -> None:
    """Of a run, the extremes after each dispatch. Of a result, those under each worst split."""
    if isinstance(source, Result):
        _draw_splits(source, ax)
    else:
        _draw_day(Day.of(source, feeder), ax)


def _draw_day(day: Day, ax: Axes) -> None:
    rows, many = day.rows, len(day.rows) > MANY_MARKS
    for side, colour, label in (("max", ORANGE, "highest"), ("min", BLUE, "lowest")):
        ax.plot(*day.steps(f"v_{side}_pu"), color=colour, label=label, rasterized=many)
    if (rows.tap_operations.gt(0) & rows.v_min_after_controls_pu.notna()).any():
        for side in ("max", "min"):
            after = day.steps(f"v_{side}_after_controls_pu")
            ax.plot(*after, color=GREY, lw=0.7, label="after controls", zorder=1, rasterized=many)
    for limit_pu in (day.options.v_min_pu, day.options.v_max_pu):
        ax.axhline(limit_pu, label=_limits(day.options), **LIMIT)
    for limit_pu in day.options.temporary_limits or ():
        ax.axhline(limit_pu, **TEMPORARY)
    if (broken := rows.violations.ne(0)).any():
        starts_h, length_h = rows.time_s[broken] / 3600, day.interval_s / 3600
        ax.broken_barh(
            [(start_h, length_h) for start_h in starts_h],
            (0, 1),
            transform=ax.get_xaxis_transform(),
            facecolor=RED,
            alpha=0.15,
            label="violation",
            rasterized=many,
        )
    crowded = broken.any() or day.options.limits or day.options.temporary_limits
    style.finish_hours(ax, "Voltage (pu)", columns=3 if crowded else 4)


def _draw_splits(result: Result, ax: Axes) -> None:
    snapshot = result.require_snapshot()
    states = [("operating point", GREY, snapshot.v_pu)]
    states += [
        (f"{each.direction}:\n{split_name(each, style.plain)}", COLOUR[each.direction], each.v_pu)
        for each in snapshot.splits
    ]
    for place, (_, colour, v_pu) in enumerate(states):
        ax.plot([min(v_pu), max(v_pu)], [place] * 2, "o-", color=colour, linewidth=3)
    for limit_pu in (result.v_min_pu, result.v_max_pu):
        ax.axvline(limit_pu, label=_limits(result.options), **LIMIT)
    for limit_pu in result.options.temporary_limits or ():
        ax.axvline(limit_pu, **TEMPORARY)
    ax.set_yticks(range(len(states)), [label for label, _, _ in states], fontsize="small")
    ax.set_ylim(len(states) - 0.5, -0.5)
    ax.locator_params("x", nbins=5)
    style.finish(ax, "Lowest to highest voltage (pu)", "")


def _limits(options: Options) -> str:
    return "general limits" if options.limits else "limits"
