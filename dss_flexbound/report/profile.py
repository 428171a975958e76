"""Every node's voltage under the worst splits: along the feeder, and beside the linear model's."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.direction import Direction
from dss_flexbound.core.results.snapshot import Snapshot
from dss_flexbound.report import style
from dss_flexbound.report.source import Source, result_in
from dss_flexbound.report.style import ARROW, COLOUR, GREY, HALO, INK, LIMIT, MANY_MARKS

_OPERATING_POINT = "#aaaaaa"


def plot_profile(
    source: Source, ax: Axes, feeder: str | None = None, direction: Direction | None = None
) -> None:
    """Voltage against distance from the source, under the worst splits of one or both directions.

    Where a direction has several splits, each node shows the one that takes it nearest a limit.
    """
    if direction is not None and direction not in COLOUR:
        raise InputError(f"There is no direction {direction!r}. Give 'up' or 'down'.")
    snapshot = result_in(source, feeder).require_snapshot()
    distance = np.take(snapshot.geography.distance, snapshot.node_buses())
    links = _links(snapshot)

    def draw(v_pu: Floats, colour: str, label: str) -> None:
        ends = np.c_[distance, v_pu][links]
        ax.add_collection(LineCollection(list(ends), colors=colour, linewidths=0.7))
        _scatter(ax, distance, v_pu, colour, label)

    draw(np.array(snapshot.v_pu), _OPERATING_POINT, "operating point")
    lower, upper = np.array([snapshot.v_min_pu, snapshot.v_max_pu])
    ringed = set()
    for one in (direction,) if direction else COLOUR:
        if not (splits := [each for each in snapshot.splits if each.direction == one]):
            continue
        v_pu = np.array([each.v_pu for each in splits])
        nearest = np.maximum(v_pu - upper, lower - v_pu).argmax(axis=0)
        draw(np.take_along_axis(v_pu, nearest[None], 0)[0], COLOUR[one], one)
        for each in splits:
            if each.name in snapshot.nodes and (each.name, each.limit) not in ringed:
                ringed.add((each.name, each.limit))
                node = snapshot.nodes.index(each.name)
                _ring(ax, distance[node], each.v_pu[node], each.name, distance.max())
    _draw_limits(snapshot, distance, ax)
    ax.margins(0.04, 0.13)
    unit = snapshot.geography.distance_unit or "the model's units"
    style.finish(ax, f"Distance from the source ({unit})", "Voltage (pu)", columns=4)


def plot_linearity(source: Source, ax: Axes, feeder: str | None = None) -> None:
    """The linear model's voltages against OpenDSS's, for every node under every worst split."""
    splits = result_in(source, feeder).require_snapshot().splits
    if not (splits := tuple(each for each in splits if each.linear_v_pu)):
        raise InputError("This result has no split that both models solve, so none can be drawn.")
    for one, colour in COLOUR.items():
        if pairs := [(each.v_pu, each.linear_v_pu) for each in splits if each.direction == one]:
            true_pu, linear_pu = np.hstack(list(np.array(pairs)))
            label = f"{one}: off by up to {np.abs(linear_pu - true_pu).max():.4f} pu"
            _scatter(ax, true_pu, linear_pu, colour, label, ARROW[one])
    middle_pu = splits[0].v_pu[0]
    ax.axline((middle_pu, middle_pu), slope=1, color=GREY, linewidth=0.8, label="equal")
    ax.locator_params(nbins=6)
    style.finish(ax, "Voltage in OpenDSS (pu)", "Voltage in the linear model (pu)", columns=2)


def _links(snapshot: Snapshot) -> Ints:
    """Each node with the one of its phase on the bus before. Many nodes are clear without."""
    phases = [name.partition(".")[2] for name in snapshot.nodes]
    place = {key: at for at, key in enumerate(zip(snapshot.node_buses(), phases, strict=True))}
    parent = snapshot.geography.parent
    links = [
        (at, place[parent[bus], phase])
        for (bus, phase), at in place.items()
        if (parent[bus], phase) in place and len(phases) <= MANY_MARKS
    ]
    return np.array(links, dtype=int).reshape(-1, 2)


def _scatter(ax: Axes, x: Floats, y: Floats, colour: str, label: str, marker: str = "o") -> None:
    """The legend gets a mark of its own, since those of a large feeder are too small for it."""
    size = float(np.clip(45 / np.sqrt(len(x)), 1.2, 4.5))
    ax.plot(x, y, marker, color=colour, ms=size, mew=0, rasterized=len(x) > MANY_MARKS)
    ax.plot([], [], marker, color=colour, ms=6, mew=0, label=label)


def _ring(ax: Axes, distance: float, v_pu: float, name: str, furthest: float) -> None:
    """The name goes outside the limit, where few nodes are."""
    ax.plot(distance, v_pu, "o", color=INK, fillstyle="none", markersize=9)
    ax.annotate(
        style.plain(name),
        (distance, v_pu),
        xytext=(0, 7 if v_pu > 1 else -7),
        textcoords="offset points",
        ha="right" if distance > furthest / 2 else "left",
        va="bottom" if v_pu > 1 else "top",
        fontsize="small",
        bbox=HALO,
    )


def _draw_limits(snapshot: Snapshot, distance: Floats, ax: Axes) -> None:
    """The usual limit is a line, and a node with another has a dash of its own."""
    for limits in np.array([snapshot.v_min_pu, snapshot.v_max_pu]):
        values, counts = np.unique(limits, return_counts=True)
        usual = values[counts.argmax()]
        ax.axhline(usual, label="limits", **LIMIT)
        own = limits != usual
        many = own.sum() > MANY_MARKS
        ax.plot(distance[own], limits[own], "_", color=LIMIT["color"], rasterized=many)
