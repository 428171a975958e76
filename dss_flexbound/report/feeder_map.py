"""The feeder from above, with its inverters' setpoints and the nodes that bind."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.modes import MODES
from dss_flexbound.core.results.result import Result
from dss_flexbound.core.results.snapshot import NO_PARENT, Geography, Split, bus_of
from dss_flexbound.report.source import Source, positions, result_in
from dss_flexbound.report.style import ARROW, GREY, HALO, INK, MANY_MARKS, RED, legend_above, plain

_MIXED = "Most kvar; absorbing below 0"


def plot_map(source: Source, ax: Axes, feeder: str | None = None) -> None:
    """The feeder on a map, with its setpoints and the nodes that bind.

    A bus without coordinates is drawn at the last one on its way from the source.
    """
    result = result_in(source, feeder)
    snapshot = result.require_snapshot()
    geography = snapshot.geography
    xy = positions(geography)
    if xy is None:
        raise InputError("The model has no bus coordinates. Add them with `BusCoords FILE`.")
    draw_network(geography, xy, ax)
    _draw_setpoints(result, geography, xy, ax)
    named = set()
    for each in snapshot.splits:
        if each.name in snapshot.nodes:
            at = xy[geography.buses.index(bus_of(each.name))]
            _mark_binding(ax, at, xy, each, with_name=each.name not in named)
            named.add(each.name)
    legend_above(ax, columns=3)


def draw_network(geography: Geography, xy: Floats, ax: Axes, *, to_scale: bool = True) -> None:
    links = [(bus, up) for bus, up in enumerate(geography.parent) if up != NO_PARENT]
    lines = list(xy[np.array([*links, *geography.loops], dtype=int)])
    many = len(lines) > MANY_MARKS
    width = 0.5 if many else 1.2
    ax.add_collection(LineCollection(lines, colors=GREY, linewidths=width, rasterized=many))
    roots = xy[np.equal(geography.parent, NO_PARENT)]
    ax.plot(*roots.T, "s", color=INK, markersize=7, label="source", zorder=4)
    if to_scale:
        ax.set_aspect(_aspect(xy), adjustable="datalim")
    ax.margins(0.07)
    ax.set_axis_off()


def name_place(ax: Axes, name: str, at: Floats, xy: Floats, height: float, colour: str) -> None:
    """So many points above the place, on the side towards the middle of the map."""
    side = -1 if at[0] > (xy[:, 0].min() + xy[:, 0].max()) / 2 else 1
    ax.annotate(
        plain(name),
        (at[0], at[1]),
        xytext=(9 * side, height),
        textcoords="offset points",
        ha="left" if side > 0 else "right",
        va="center",
        color=colour,
        fontsize="small",
        bbox=HALO,
        zorder=6,
    ).set_in_layout(False)


def _mark_binding(ax: Axes, at: Floats, xy: Floats, split: Split, *, with_name: bool) -> None:
    """Each direction and limit has its own height for the name, as such nodes are often close."""
    marker, label = ARROW[split.direction], f"binds {split.direction}"
    ax.plot(*at, marker, color=RED, mfc="none", mew=1.8, ms=12, label=label, zorder=5)
    up = split.direction == "up"
    height = (1 if up else -1) * (7 if (split.limit == "v_max") == up else 20)
    if with_name:
        name_place(ax, split.name or "", at, xy, height, RED)


def _draw_setpoints(result: Result, geography: Geography, xy: Floats, ax: Axes) -> None:
    """Inverters that share a bus are drawn as rings, one inside the other."""
    inverters = [
        (each, each.mode or result.mode, each.setpoint)
        for each in result.resources
        if each.setpoint is not None and each.name in geography.inverter_bus
    ]
    if not inverters:
        return
    modes = {mode for _, mode, _ in inverters}
    values = np.array(
        [
            (setpoint - MODES[mode].neutral)
            * (each.p_max_kw if MODES[mode].per_kw and len(modes) > 1 else 1)
            for each, mode, setpoint in inverters
        ]
    )
    buses = [geography.inverter_bus[each.name] for each, _, _ in inverters]
    depth, seen = [], dict.fromkeys(buses, 0)
    for bus in buses:
        depth.append(seen[bus])
        seen[bus] += 1
    # A few large inverters would leave all others white.
    reach = float(np.quantile(np.abs(values), 0.95, method="higher") or np.abs(values).max() or 1)
    one_sided = not any(MODES[mode].is_signed or MODES[mode].neutral for mode in modes)
    centre = min(MODES[mode].neutral for mode in modes)
    marks = ax.scatter(
        xy[buses, 0],
        xy[buses, 1],
        c=centre + values,
        s=np.clip(2500 / len(values), 10, 130) * 0.4 ** np.array(depth),
        cmap="Greens" if one_sided else "PRGn",
        vmin=0 if one_sided else centre - reach,
        vmax=centre + reach,
        edgecolors=GREY,
        linewidths=0.3,
        zorder=3,
        rasterized=len(values) > MANY_MARKS / 4,
    )
    beyond = np.abs(values).max() > 1.01 * reach
    ax.figure.colorbar(
        marks,
        ax=ax,
        label=MODES[modes.pop()].label if len(modes) == 1 else _MIXED,
        extend=("max" if one_sided else "both") if beyond else "neither",
        shrink=0.9,
    )


def _aspect(xy: Floats) -> float:
    """Coordinates that look like longitude and latitude are drawn to the scale of the ground."""
    in_degrees = (np.abs(xy) <= (180, 85)).all() and np.ptp(xy, axis=0).max() < 2
    return 1 / math.cos(math.radians(xy[:, 1].mean())) if in_degrees else 1.0
