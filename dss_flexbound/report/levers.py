"""The range with each lever, as a picture."""

import textwrap
from collections.abc import Sequence

from matplotlib.axes import Axes

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.direction import DIRECTIONS
from dss_flexbound.core.results.lever import Lever
from dss_flexbound.report.style import COLOUR, GREY, PALE, legend_above, plain

_NAME_LETTERS = 30


def plot_levers(rows: Sequence[Lever], ax: Axes) -> None:
    """Draw a bar for each row of `levers` that was solved, over what the devices could give."""
    solved = [(row, row.result) for row in rows if row.result]
    if not solved:
        raise InputError("There is nothing to draw, because no row was solved.")
    base = solved[0][1]
    for place, (row, result) in enumerate(solved):
        for direction in DIRECTIONS:
            available_kw = base.range_kw(direction)[1]
            ax.barh(place, available_kw, 0.7, color=PALE, label="devices could give")
            if result.passed:
                dp_kw = result.range_kw(direction)[0]
                ax.barh(place, dp_kw, 0.7, color=COLOUR[direction], label=direction)
        ax.annotate(
            result.status if row.share is None else f"{result.width_kw:,.1f} kW, {row.share:.0%}",
            (1, place),
            xycoords=("axes fraction", "data"),
            xytext=(6, 0),
            textcoords="offset points",
            va="center",
            fontweight="bold" if row.is_best else "normal",
        )
    ax.set_yticks(range(len(solved)), [textwrap.fill(r.name, _NAME_LETTERS) for r, _ in solved])
    for label, (row, _) in zip(ax.get_yticklabels(), solved, strict=True):
        label.set(fontweight="bold" if row.is_best else "normal", fontsize="small")
    ax.set_ylim(len(solved) - 0.4, -0.6)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_xlabel("Range, Δp− to Δp+ (kW)")
    ax.set_title(f"Range of {plain(base.circuit)} with each lever", pad=24)
    legend_above(ax, 3)
