"""The sites on the feeder's map, or on a diagram where the model has no coordinates."""

from collections import Counter

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import PercentFormatter
from matplotlib.transforms import ScaledTranslation

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.results.envelopes import Envelopes
from dss_flexbound.core.results.snapshot import NO_PARENT, Geography, bus_of
from dss_flexbound.report.envelope_day import SHARES, limits_in
from dss_flexbound.report.feeder_map import draw_network, name_place
from dss_flexbound.report.site_limits import Flow, SiteLimits, share_of
from dss_flexbound.report.source import positions
from dss_flexbound.report.style import GREY, HALO, MANY_MARKS, RED, legend_above, plain

_MOST_NAMES = 8
_LONGEST_NAME = 14


def plot_sites(
    envelopes: Envelopes, ax: Axes, flow: Flow = "export", time_s: int | None = None
) -> None:
    """Each site's capacity as an area, and the share of it that its limit allows as a colour.

    `time_s` is where the interval starts; by default it is the one that holds back most.
    """
    limits = limits_in(envelopes, flow)
    if (geography := envelopes.geography) is None:
        raise InputError("These envelopes hold no buses to draw. Those from `envelopes` do.")
    times = [each.time_s for each in envelopes.intervals]
    if time_s is not None and time_s not in times:
        raise InputError(
            f"No interval starts at {time_s} s. They start from {times[0]} to {times[-1]} s, "
            f"every {envelopes.step_s} s."
        )
    at = limits.tightest if time_s is None else times.index(time_s)
    xy = positions(geography)
    to_scale, xy = xy is not None, _diagram(geography) if xy is None else xy
    draw_network(geography, xy, ax, to_scale=to_scale)
    place = dict(zip(geography.buses, xy, strict=True))
    _draw_sites(limits, at, place, ax)
    nodes = [each.name for each in envelopes.intervals[at].binding if bus_of(each.name) in place]
    if nodes and limits.held_back_kw[at]:
        marks = np.array([place[bus_of(node)] for node in nodes])
        ax.plot(
            *marks.T, "o", color=RED, mfc="none", mew=1.8, ms=13, label="reaches a limit", zorder=5
        )
        name_place(ax, nodes[0], marks[0], xy, -15, RED)
    _name_sites(limits, place, ax)
    legend_above(ax, columns=3)


def _name_sites(limits: SiteLimits, place: dict[str, Floats], ax: Axes) -> None:
    """If they are few. Sites that share a bus go by its name."""
    names: dict[str, str] = {}
    for site in limits.sites:
        if site.bus in place:
            names[site.bus] = site.bus if site.bus in names else site.name
    for bus, name in names.items() if len(names) <= _MOST_NAMES else ():
        ax.annotate(
            plain(name, _LONGEST_NAME),
            tuple(place[bus]),
            xytext=(0, 11),
            textcoords="offset points",
            ha="center",
            fontsize="x-small",
            bbox=HALO,
        ).set_in_layout(False)


def _draw_sites(limits: SiteLimits, at: int, place: dict[str, Floats], ax: Axes) -> None:
    """Sites that share a bus are drawn side by side."""
    capacity_kw = limits.capacity_kw[:, at]
    shares = share_of(limits.limit_kw[:, at], capacity_kw)
    full = np.clip(4000 / len(shares), 12, 220)
    usual_kw = np.quantile(capacity_kw, 0.95, method="higher") or capacity_kw.max() or 1
    areas = full * np.clip(capacity_kw / usual_kw, 0.12, 2)
    count, seen = Counter(site.bus for site in limits.sites), Counter[str]()
    by_shift: dict[float, list[int]] = {}
    for k, site in enumerate(limits.sites):
        if site.bus in place:
            shift = (seen[site.bus] - (count[site.bus] - 1) / 2) * min(1, 3 / count[site.bus])
            by_shift.setdefault(shift, []).append(k)
            seen[site.bus] += 1
    for shift, sites in by_shift.items():
        x, y = np.array([place[limits.sites[k].bus] for k in sites]).T
        aside = ScaledTranslation(0.7 * shift * full**0.5 / 72, 0, ax.figure.dpi_scale_trans)
        ax.scatter(
            x,
            y,
            s=areas[sites],
            c=SHARES(shares[sites]),
            edgecolors=GREY,
            linewidths=0.3,
            zorder=3,
            transform=ax.transData + aside,
            rasterized=len(shares) > MANY_MARKS / 4,
        )
    ax.figure.colorbar(
        ScalarMappable(cmap=SHARES),
        ax=ax,
        label=f"{limits.flow.title()} limit, of capacity",
        format=PercentFormatter(1),
        shrink=0.9,
    )


def _diagram(geography: Geography) -> Floats:
    """The tree from left to right, a step for each bus. Each of its ends has a row of its own."""
    parents = geography.parent
    ends = np.zeros(len(parents) + 1)  # The last entry is that of NO_PARENT.
    for bus in reversed(range(len(parents))):
        ends[bus] = ends[bus] or 1
        ends[parents[bus]] += ends[bus]
    xy, next_row = np.zeros((len(ends), 2)), np.zeros(len(ends))
    for bus, parent in enumerate(parents):
        next_row[bus] = next_row[parent]
        next_row[parent] += ends[bus]
        xy[bus] = xy[parent, 0] + 1, -(next_row[bus] + ends[bus] / 2)
    return xy[:NO_PARENT]
