"""Which figures a report shows, and how each becomes an image.

Each list imports its figures once it is read, so a report without them needs no Matplotlib.
"""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from dss_flexbound.core.results.result import Result
from dss_flexbound.cosim.results.run import Run
from dss_flexbound.report.source import positions
from dss_flexbound.report.wording import split_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIZE_INCHES = (4.9, 3.6)
"""Small, so that its text can still be read when a phone has scaled it down."""
_STYLE = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "dss-flexbound",
}


@dataclass(frozen=True)
class Plate:
    title: str
    caption: str
    draw: Callable[["Axes"], None]

    def data_url(self) -> str:
        """As an image of its own, an SVG runs no script and shares no id with another."""
        from matplotlib import style
        from matplotlib.figure import Figure

        svg = io.BytesIO()
        with style.context(["default", _STYLE]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # The browser's fonts draw the text.
            figure = Figure(figsize=SIZE_INCHES, layout="constrained")
            self.draw(figure.add_subplot())
            figure.savefig(svg, format="svg", dpi=220, metadata={"Date": None})
        return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"


def of_day(run: Run, feeder: str) -> Iterator[Plate]:
    from dss_flexbound.report.boundary import plot_boundary_power, plot_boundary_voltage
    from dss_flexbound.report.ranges import plot_range
    from dss_flexbound.report.taps import MOST_CONTROLS, plot_taps
    from dss_flexbound.report.voltages import plot_voltages

    yield Plate(
        "The range through time",
        "What the devices could give, what the feeder offered, and what the market took.",
        partial(plot_range, run, feeder=feeder),
    )
    yield Plate(
        "Lowest and highest voltage",
        "Of all watched nodes, in OpenDSS, after each dispatch.",
        partial(plot_voltages, run, feeder=feeder),
    )
    if run.boundary.feeder.eq(feeder).any():
        yield Plate(
            "Voltage at the boundary",
            "In the transmission system's AC power flow, once both sides agree.",
            partial(plot_boundary_voltage, run, feeder=feeder),
        )
        yield Plate(
            "P–Q at the boundary",
            "What all copies of the feeder draw, before and after each range's setpoints and "
            "dispatch.",
            partial(plot_boundary_power, run, feeder=feeder),
        )
    if len(controls := run.controls[run.controls.feeder == feeder]):
        caption = "Each tap, in steps from neutral."
        if controls.tap.isna().any():
            caption += " Dashed: each capacitor's steps in service."
        if (count := controls.control.nunique()) > MOST_CONTROLS:
            caption += f" The {MOST_CONTROLS} busiest of {count}."
        yield Plate("Taps through time", caption, partial(plot_taps, run, feeder=feeder))


def of_result(result: Result) -> Iterator[Plate]:
    from dss_flexbound.report.ranges import plot_range
    from dss_flexbound.report.voltages import plot_voltages

    yield Plate("The range", "Beside what the devices could give.", partial(plot_range, result))
    if result.snapshot:
        yield Plate(
            "Lowest and highest voltage",
            "Of all watched nodes, in OpenDSS, under each worst split.",
            partial(plot_voltages, result),
        )
    yield from of_snapshot(result)


def of_snapshot(result: Result) -> Iterator[Plate]:
    from dss_flexbound.report.feeder_map import plot_map
    from dss_flexbound.report.profile import plot_linearity, plot_profile

    if (snapshot := result.snapshot) is None:
        return
    if positions(snapshot.geography) is not None:
        caption = "The lines, the source, and any node that binds."
        drawn = snapshot.geography.inverter_bus
        if any(each.setpoint is not None and each.name in drawn for each in result.resources):
            caption = "Each dot is an inverter, coloured by its setpoint."
        yield Plate("Map", caption, partial(plot_map, result))
    if not snapshot.splits:
        yield Plate("Voltage profile", "Every node.", partial(plot_profile, result))
    for direction in dict.fromkeys(each.direction for each in snapshot.splits):
        splits = [each for each in snapshot.splits if each.direction == direction]
        named = " and ".join(f"{split_name(each)} ({each.total_kw:+z,.1f} kW)" for each in splits)
        which = "under the worst split for" if splits[0].name else "with all devices moving"
        yield Plate(
            f"Voltage profile, moving {direction}",
            f"Every node, {which} {named}.",
            partial(plot_profile, result, direction=direction),
        )
    if any(each.linear_v_pu for each in snapshot.splits):
        yield Plate(
            "Linear against nonlinear",
            "Every node under those splits, in the published linear model and in OpenDSS. "
            "The status rests on OpenDSS.",
            partial(plot_linearity, result),
        )


def of_market(run: Run) -> Iterator[Plate]:
    from dss_flexbound.report.market import plot_prices, plot_revenues

    iso = run.study.iso
    caption = "At the feeders' buses." if iso.case else "Of balancing energy."
    if run.intervals.price_per_mwh.abs().max() >= iso.price_cap_per_mwh:
        caption += f" At the cap of {iso.price_cap_per_mwh:,g}, some need was left unmet."
    yield Plate("Prices", caption, partial(plot_prices, run))
    yield Plate("Revenues", "The awards at those prices.", partial(plot_revenues, run))
