"""The rows of a sweep as a picture."""

from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from pandas import DataFrame

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.modes import MODES
from dss_flexbound.core.results.result import PASSED
from dss_flexbound.report.style import INK, shortened

_CASE = ["feeder", "mode", "penetration"]
_ENDS = {"dp_minus_kw": "available_minus_kw", "dp_plus_kw": "available_plus_kw"}
_PALE = "#e9e9e9"
_BAND = 0.84
"""The share of a feeder's height that its bars fill."""


def plot_sweep(table: DataFrame, ax: Axes) -> None:
    """Draw a bar from Δp− to Δp+ for each feeder, mode and penetration of a sweep's table.

    A bar ends at the median over the seeds, and a line spans them. One feeder is drawn in kW,
    and several as shares of what each has available. A cross marks a case without a checked range.
    """
    needed = (*_CASE, "status", *_ENDS, *_ENDS.values())
    if missing := [name for name in needed if name not in table]:
        raise InputError(f"The table has no column {', '.join(missing)}. Give that of a sweep.")
    if table.empty:
        raise InputError("There is nothing to draw, because the table has no rows.")
    feeders, modes = list(table["feeder"].unique()), list(table["mode"].unique())
    shares = sorted(table["penetration"].unique())
    lanes = [(mode, share) for mode in modes for share in shares]
    in_kw = len(feeders) == 1
    height = _BAND / len(lanes)
    places = {
        (feeder, *lane): row + (number + 0.5) * height - _BAND / 2
        for row, feeder in enumerate(feeders)
        for number, lane in enumerate(lanes)
    }
    passed = table["status"].isin(PASSED)
    _draw_bars(table[passed], places, 0.85 * height, shares, ax, in_kw=in_kw)
    if lacking := {places[case] for case in table.loc[~passed, _CASE].itertuples(index=False)}:
        marks = [0] * len(lacking), sorted(lacking)
        ax.plot(*marks, "x", color=INK, markersize=4, label="no checked range")
    ax.axvline(0, color=INK, linewidth=0.6)
    ax.set_ylim(len(feeders) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.grid(True, axis="x", alpha=0.3)
    ax.set_axisbelow(True)
    names = [shortened(name, 32) for name in feeders]
    if in_kw:
        labels = [f"{mode}, {_pv_label(share)}" for mode, share in lanes]
        ax.set_yticks(list(places.values()), labels)
        ax.use_sticky_edges = False
        ax.autoscale(axis="x")
        ax.set_xlabel(f"Range of {names[0]}, from Δp− to Δp+ (kW)", parse_math=False)
    else:
        ax.set_yticks(range(len(feeders)), names, parse_math=False)
        for row in range(1, len(feeders)):
            ax.axhline(row - 0.5, color=_PALE, linewidth=0.8)
        ax.set_xlim(-103, 103)
        ax.tick_params(axis="x", labeltop=len(feeders) > 8)
        ax.set_xlabel("Range, from Δp− to Δp+ (% of what is available each way)")
    _add_legend([] if in_kw else modes, [] if in_kw else shares, ax)


def sweep_figure(table: DataFrame) -> Figure:
    """`plot_sweep` on a figure that is as tall as the table needs."""
    feeders = table["feeder"].nunique()
    lanes = table["mode"].nunique() * table["penetration"].nunique()
    inches = feeders * max(0.25, lanes * max(0.055, 0.3 / feeders))
    figure = Figure(figsize=(8, min(1.6 + inches, 200)), layout="constrained")
    plot_sweep(table, figure.add_subplot())
    return figure


def _draw_bars(
    rows: DataFrame,
    places: dict[tuple[str, str, float], float],
    height: float,
    shares: list[float],
    ax: Axes,
    *,
    in_kw: bool,
) -> None:
    if rows.empty:
        return
    if not in_kw:
        percent = {end: 100 * rows[end] / rows[whole].abs() for end, whole in _ENDS.items()}
        rows = rows.assign(**{end: values.fillna(0) for end, values in percent.items()})
    cases = rows.groupby(_CASE, sort=False)[[*_ENDS, *_ENDS.values()]]
    middle = cases.median()
    y = [places[case] for case in middle.index]
    if in_kw:
        down, up = (middle[whole] for whole in _ENDS.values())
        ax.barh(y, up - down, height, down, color=_PALE, label="available")
    colours = [_shade(_colour(mode), share, shares) for _, mode, share in middle.index]
    down, up = (middle[end] for end in _ENDS)
    ax.barh(y, up - down, height, down, color=colours)
    if cases.size().max() > 1:
        for end, label in zip(_ENDS, ("least to most of the seeds", ""), strict=True):
            ax.hlines(y, cases.min()[end], cases.max()[end], INK, linewidth=0.8, label=label)


def _add_legend(modes: list[str], shares: list[float], ax: Axes) -> None:
    entries = [
        *(Patch(color=_colour(mode), label=f"{mode} mode") for mode in modes),
        *(Patch(color=_shade("#555555", each, shares), label=_pv_label(each)) for each in shares),
        *ax.get_legend_handles_labels()[0],
    ]
    if entries:
        ax.legend(
            handles=entries,
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            borderaxespad=2 if modes else 0.5,
            ncols=3,
            frameon=False,
            fontsize="small",
        )


def _colour(mode: str) -> str:
    return MODES[mode].colour if mode in MODES else INK


def _shade(colour: str, share: float, shares: list[float]) -> tuple[float, float, float]:
    """The more PV, the darker."""
    white = 0.62 * (1 - shares.index(share) / (len(shares) - 1)) if len(shares) > 1 else 0
    red, green, blue = (white + (1 - white) * part for part in to_rgb(colour))
    return red, green, blue


def _pv_label(share: float) -> str:
    return f"{100 * share:g}% PV added" if share else "no PV added"
