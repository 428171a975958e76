"""The trade-off curve as a picture."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.results.result import Result


def plot_tradeoff(curve: Sequence[Result], ax: Axes, label: str | None = None) -> None:
    """Draw the ranges that `tradeoff` returned, with a ring around the widest.

    Only the shaded steps lie within a checked range; the dotted line guides the eye. Draw
    several curves on one axis to compare them.
    """
    checked = sorted((each for each in curve if each.passed), key=lambda each: each.dp_plus_kw)
    if not checked:
        raise InputError("There is nothing to draw, because no range passed the check.")
    up_kw = [each.dp_plus_kw for each in checked]
    down_kw = [-each.dp_minus_kw for each in checked]
    widest = max(checked, key=lambda each: each.width_kw)

    (line,) = ax.plot(up_kw, down_kw, "o:", markersize=4, label=label or _label(widest))
    colour = line.get_color()
    steps = ax.stairs(down_kw, [0, *up_kw], fill=True, color=colour, alpha=0.15)
    steps.sticky_edges.x[:] = [0]
    corner = widest.dp_plus_kw, -widest.dp_minus_kw
    ax.plot(*corner, "o", markersize=10, fillstyle="none", color=colour)
    ax.annotate(
        f"widest\n{widest.width_kw:,.1f} kW",
        corner,
        xytext=(7, 7),
        textcoords="offset points",
        color=colour,
    )
    ax.margins(0.22, 0.14)
    ax.set_xlabel("Range up, Δp+ (kW)")
    ax.set_ylabel("Range down, −Δp− (kW)")
    limits = f"{widest.v_min_pu:g} to {widest.v_max_pu:g} pu"
    ax.set_title(f"Checked ranges of {widest.circuit}, {limits}", parse_math=False)
    ax.grid(True, alpha=0.3)
    ax.legend(loc="lower left")


def _label(result: Result) -> str:
    fixed = result.options.setpoints
    return f"{result.mode} mode" if fixed == "optimal" else f"{fixed} setpoints"
