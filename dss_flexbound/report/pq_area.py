"""The secure P–Q area at the boundary as a picture."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.results.result import Result
from dss_flexbound.opendss.monitored.boundary import BOUNDARY_KVAR

_CAPTION = (
    "Under its own setpoints, every split of a range stays within its box.\n"
    "A point in a box cannot be ordered: only Δp is dispatched."
)
_MOST_LABELS = 9


def plot_pq_area(curve: Sequence[Result], ax: Axes) -> None:
    """Draw a box for each result that has a `boundary_kvar`: its range by that interval."""
    boxes = [(each, each.boundary_kvar) for each in curve if each.boundary_kvar]
    if not boxes:
        raise InputError("There is nothing to draw, because no checked range has a boundary_kvar.")
    boxes.sort(key=lambda box: -(box[0].options.max_boundary_kvar or 0))
    colours = colormaps["viridis"](np.linspace(0.85, 0, len(boxes)))
    every = -(-len(boxes) // _MOST_LABELS)
    for k, ((result, (low, high)), colour) in enumerate(zip(boxes, colours, strict=True)):
        corner, size = (result.dp_minus_kw, low), (result.width_kw, high - low)
        label = None if k % every else f"{result.options.max_boundary_kvar:,.6g} kvar"
        ax.add_patch(Rectangle(corner, *size, fc=(*colour[:3], 0.12), ec=colour, label=label))
    # Errors can move one end of an interval further than the other.
    for result, interval in boxes:
        if not any(each.limit in BOUNDARY_KVAR.limits for each in result.at_risk):
            ax.plot(0, np.mean(interval), "k+", markersize=10, label="operating point")
            break
    ax.autoscale_view()
    ax.set_xlabel("Dispatch Δp, positive for more injection (kW)")
    ax.set_ylabel("Reactive power drawn from the source (kvar)")
    ax.set_title(f"Secure P–Q area of {boxes[0][0].circuit}", parse_math=False)
    ax.annotate(
        _CAPTION,
        (0.5, 0),
        xycoords=ax.xaxis.label,
        xytext=(0, -6),
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize="small",
    )
    ax.grid(True, alpha=0.3)
    ax.legend(title="allowed change", loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
