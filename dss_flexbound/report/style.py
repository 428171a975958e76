"""What all figures share: colours, legends, the clock, and names that stay text."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dss_flexbound.core.model.direction import Direction

ORANGE, BLUE, RED = "#e08214", "#2166ac", "#b2182b"
INK, GREY, PALE = "#222222", "#666666", "#dddddd"
COLOUR: dict[Direction, str] = {"up": ORANGE, "down": BLUE}
ARROW: dict[Direction, str] = {"up": "^", "down": "v"}
LIMIT: dict[str, Any] = {"color": RED, "linestyle": "--", "linewidth": 1}
TEMPORARY: dict[str, Any] = LIMIT | {"linestyle": ":", "label": "temporary limits"}
HALO = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
"""Behind a name, so that it can be read on top of marks."""

MANY_MARKS = 1000
"""More are drawn as pixels, even in a vector file, which they would swell."""
_LONGEST_NAME = 28


def plain(name: str, longest: int = _LONGEST_NAME) -> str:
    """A user's name, fit to draw: no formula, no control character, and short."""
    return shortened(name, longest).replace("$", r"\$")


def shortened(name: object, longest: int = _LONGEST_NAME) -> str:
    text = "".join(letter if letter.isprintable() else "?" for letter in str(name))
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"


def finish(ax: Axes, x_label: str, y_label: str, columns: int = 3) -> None:
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.grid(True, alpha=0.3)
    ax.set_axisbelow(True)
    legend_above(ax, columns)


def legend_above(ax: Axes, columns: int) -> None:
    """There it hides nothing, whatever the data. A title of the user's can go above it."""
    handles, labels = ax.get_legend_handles_labels()
    if by_label := dict(zip(labels, handles, strict=True)):
        ax.legend(
            by_label.values(),
            by_label.keys(),
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            frameon=False,
            borderaxespad=0.2,
            borderpad=0,
            columnspacing=1,
            handlelength=1.4,
            handletextpad=0.5,
        )


def finish_hours(ax: Axes, y_label: str, columns: int = 3) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 1.2, 2, 2.4, 3, 5, 6, 10]))
    ax.margins(x=0)
    finish(ax, "Time (h)", y_label, columns)
