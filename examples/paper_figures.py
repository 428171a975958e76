"""The kinds of figure in Girigoudar and Roald's case studies, each on a Matplotlib axis."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.results.result import DualityRecord, Result, Span
from dss_flexbound.report.style import BLUE, GREY, LIMIT, ORANGE

_MOST_NAMED_NODES = 45
_KW_PER_MW = 1e3


def plot_worst_case(result: Result, ax: Axes) -> None:
    """The range that each node allows under the worst setpoints: step 1 of the method."""
    by_node = _record(result).worst_case_by_node
    if not by_node:
        raise InputError("The time ran out before the worst case was known. Allow more time.")
    _draw_spans(ax, range(len(by_node)), list(by_node.values()), "", _marker_size(len(by_node)))
    _draw_available(ax, result)
    _label_nodes(ax, list(by_node))


def plot_iterations(result: Result, ax: Axes) -> None:
    """The worst-case range, then the leader's range as followers are added."""
    record = _record(result)
    spans = [record.worst_case, *(each.range for each in record.iterations)]
    _draw_spans(ax, range(len(spans)), spans, "-", 7)
    _draw_available(ax, result)
    followers = np.cumsum([len(each.added) for each in record.iterations])
    labels = [f"{number} ({count})" for number, count in enumerate(followers, 1)]
    ax.set_xticks(range(len(spans)), ["worst case", *labels], rotation=90 * (len(spans) > 7))
    ax.set_xlim(-0.4, len(spans) - 0.6)
    ax.set_xlabel("Iteration (followers so far)")


def plot_node_extremes(
    names: Sequence[str], linear_pu: Floats, nonlinear_pu: Floats, limit_pu: float, ax: Axes
) -> None:
    """Each node's worst voltage towards one limit, in the linear model and in OpenDSS."""
    size = _marker_size(len(names))
    ax.plot(nonlinear_pu, "o", color=BLUE, fillstyle="none", markersize=size + 1, label="OpenDSS")
    ax.plot(linear_pu, "x", color=ORANGE, markersize=size, label="linear")
    ax.axhline(limit_pu, label="limit", **LIMIT)
    ax.set_ylabel("Worst voltage (pu)")
    _label_nodes(ax, names)


def _record(result: Result) -> DualityRecord:
    if result.duality is None:
        raise InputError('This figure shows the published method. Solve with method="duality".')
    return result.duality


def _draw_spans(
    ax: Axes, places: Sequence[int], spans: Sequence[Span | None], line: str, size: float
) -> None:
    """A missing span leaves a gap."""
    kw = [(each.dp_plus_kw, each.dp_minus_kw) if each else (np.nan, np.nan) for each in spans]
    up_mw, down_mw = np.transpose(kw) / _KW_PER_MW
    ax.plot(places, up_mw, f"^{line}", color=ORANGE, markersize=size, label="Δp+")
    ax.plot(places, down_mw, f"v{line}", color=BLUE, markersize=size, label="Δp−")
    ax.set_ylabel("Range (MW)")
    ax.grid(True, alpha=0.3)


def _draw_available(ax: Axes, result: Result) -> None:
    for kw, label in ((result.available_plus_kw, "available"), (result.available_minus_kw, None)):
        ax.axhline(kw / _KW_PER_MW, color=GREY, linestyle="--", linewidth=1, label=label)


def _label_nodes(ax: Axes, names: Sequence[str]) -> None:
    if len(names) <= _MOST_NAMED_NODES:
        ax.set_xticks(range(len(names)), names, rotation=90, fontsize=7, parse_math=False)
        ax.set_xlabel("Node")
    else:
        ax.set_xlabel(f"Node (of {len(names):,} drawn)")
    ax.grid(True, alpha=0.3)


def _marker_size(count: int) -> float:
    return 5 if count <= _MOST_NAMED_NODES else 2
