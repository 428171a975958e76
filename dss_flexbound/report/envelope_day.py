"""Every site's limits: through time, in one interval, and under each fairness rule."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.ticker import MaxNLocator, PercentFormatter

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.results.envelopes import FLOWS, Envelopes
from dss_flexbound.report import style
from dss_flexbound.report.site_limits import Comparison, Flow, SiteLimits, share_of
from dss_flexbound.report.source import steps
from dss_flexbound.report.style import BLUE, INK, MANY_MARKS, ORANGE, PALE, RED

SHARES = colormaps["viridis"].with_extremes(bad=PALE)
"""Of capacity; grey where there is none."""
_SIGN_AND_COLOUR = {"export": (1, ORANGE), "import": (-1, BLUE)}
_MOST_NAMES = 18
_LONGEST_NAME = 16


def plot_envelopes(
    envelopes: Envelopes, ax: Axes, flow: Flow | None = None, *, share: bool = False
) -> None:
    """The limits beside the capacity: their sum through time, or each site's in a lone interval.

    With `flow`, which is "export" or "import", each site's limit through time is drawn as a
    colour: in kW, or as a `share` of its capacity.
    """
    if flow is not None:
        _draw_day(limits_in(envelopes, flow), ax, share)
    elif share:
        raise InputError('Shares are drawn for one flow. Add flow="export" or flow="import".')
    else:
        both = [limits_in(envelopes, each) for each in FLOWS]
        (_draw_sums if len(envelopes.intervals) > 1 else _draw_bars)(both, ax)


def limits_in(envelopes: Envelopes, flow: Flow) -> SiteLimits:
    if not isinstance(envelopes, Envelopes):
        raise InputError(
            f"This figure cannot be drawn from a {type(envelopes).__name__}. "
            "Give it what `envelopes` or `read_envelopes` returns."
        )
    if flow not in FLOWS:
        raise InputError(f'The flow is "export" or "import", not {flow!r}.')
    return SiteLimits.of(envelopes, flow)


def draw_rules(comparison: Comparison, ax: Axes) -> None:
    columns = np.arange(len(comparison.rules))
    shares = share_of(comparison.limit_kw, comparison.capacity_kw)
    _draw_cells(comparison.source, ax, np.arange(len(columns) + 1) - 0.5, shares, None)
    for edge in columns[1:] - 0.5:
        ax.axvline(edge, color="white", linewidth=4)
    totals = zip(comparison.rules, comparison.limit_kw.sum(axis=0), strict=True)
    labels = [f"{rule}\n{kw:,.{0 if kw >= 100 else 1}f} kW" for rule, kw in totals]
    ax.set_xticks(columns, labels, fontsize="small")


def _draw_sums(both: list[SiteLimits], ax: Axes) -> None:
    envelopes = both[0].envelopes
    times = np.array([each.time_s for each in envelopes.intervals])
    many = len(times) > MANY_MARKS
    for limits in both:
        sign, colour = _SIGN_AND_COLOUR[limits.flow]
        for kw, fill, label in (
            (limits.capacity_kw, PALE, "capacity"),
            (limits.limit_kw, colour, limits.flow),
        ):
            corners = steps(times, sign * kw.sum(axis=0), envelopes.step_s)
            ax.fill_between(*corners, fc=fill, label=label, rasterized=many)
    for each in envelopes.intervals:
        if not each.passed:
            span = each.time_s / 3600, (each.time_s + envelopes.step_s) / 3600
            ax.axvspan(*span, fc=RED, alpha=0.3, label="not passed", rasterized=many)
    ax.axhline(0, color=INK, linewidth=0.8)
    style.finish_hours(ax, "Net export of all sites (kW)", columns=4)


def _draw_bars(both: list[SiteLimits], ax: Axes) -> None:
    count = len(both[0].sites)
    half = 0.38 if count <= 4 * _MOST_NAMES else 0.5
    # One outline for all bars, because a thousand rectangles are slow and blur.
    y = (np.arange(1, count + 1)[:, None] + [-half, -half, half, half]).ravel()
    for limits in both:
        sign, colour = _SIGN_AND_COLOUR[limits.flow]
        for kw, fill, label in (
            (limits.capacity_kw, PALE, "capacity"),
            (limits.limit_kw, colour, limits.flow),
        ):
            x = (sign * kw * [0, 1, 1, 0]).ravel()
            ax.fill_betweenx(y, x, fc=fill, label=label, rasterized=count > MANY_MARKS / 4)
    ax.axvline(0, color=INK, linewidth=0.8)
    style.finish(ax, "Net export (kW)", "")
    ax.grid(False, axis="y")
    _label_sites(both[0], ax)


def _draw_day(limits: SiteLimits, ax: Axes, share: bool) -> None:
    envelopes = limits.envelopes
    times = np.array([each.time_s for each in envelopes.intervals])
    edges = np.union1d(times, times + envelopes.step_s)
    # A gap between intervals stays blank.
    values = np.full((len(limits.sites), len(edges) - 1), np.nan)
    shown = share_of(limits.limit_kw, limits.capacity_kw) if share else limits.limit_kw
    values[:, np.searchsorted(edges, times)] = shown
    colours = None if share else colormaps["Oranges" if limits.flow == "export" else "Blues"]
    _draw_cells(limits, ax, edges / 3600, values, colours)
    style.finish_hours(ax, ax.get_ylabel())
    ax.grid(False)


def _draw_cells(
    limits: SiteLimits, ax: Axes, edges: Floats, values: Floats, kw_colours: Colormap | None
) -> None:
    """A row for each site. The values are shares, unless there are colours for kW."""
    rows = np.arange(len(limits.sites) + 1) + 0.5
    reach, largest = 1.0, float(np.nan_to_num(values).max())
    if kw_colours and largest:
        # A few large sites would leave all others white.
        peaks = np.nan_to_num(values).max(axis=1)
        reach = float(np.quantile(peaks[peaks > 0], 0.95, method="higher"))
    cells = ax.pcolormesh(
        edges, rows, values, cmap=kw_colours or SHARES, vmin=0, vmax=reach, rasterized=True
    )
    ax.figure.colorbar(
        cells,
        ax=ax,
        label=f"{limits.flow.title()} limit{' (kW)' if kw_colours else ', of capacity'}",
        format=None if kw_colours else PercentFormatter(1),
        extend="max" if largest > 1.01 * reach else "neither",
    )
    _label_sites(limits, ax)


def _label_sites(limits: SiteLimits, ax: Axes) -> None:
    count = len(limits.sites)
    ax.set_ylim(count + 0.5, 0.5)
    if count <= _MOST_NAMES:
        names = [style.plain(site.name, _LONGEST_NAME) for site in limits.sites]
        ax.set_yticks(range(1, count + 1), names, fontsize="small")
    else:
        ax.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        ax.set_ylabel("Sites, from the source outwards" if limits.envelopes.geography else "Sites")
