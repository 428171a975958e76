"""Every picture of the README and the manual, drawn again from the bundled feeders."""

import argparse
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
import opendssdirect
from matplotlib.figure import Figure

import dss_flexbound

CHECKOUT = Path(__file__).resolve().parent.parent
NETWORK = CHECKOUT / "feeders/ieee13/Network.dss"


def canvas(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def profile(scratch: Path) -> Figure:
    figure = canvas(7, 3.6)
    dss_flexbound.plot_profile(dss_flexbound.solve(NETWORK), figure.subplots())
    return figure


def levers(scratch: Path) -> Figure:
    figure = canvas(7.5, 3.6)
    dss_flexbound.plot_levers(dss_flexbound.levers(NETWORK), figure.subplots())
    return figure


def day(scratch: Path) -> Figure:
    run = dss_flexbound.run(out=scratch / "bundled", figures=False)
    figure = canvas(10.5, 3.4)
    left, right = figure.subplots(1, 2)
    dss_flexbound.plot_range(run, left)
    dss_flexbound.plot_voltages(run, right)
    return figure


def market(scratch: Path) -> Figure:
    """The study is read from the tutorial, so that the picture shows what its reader runs."""
    tutorial = (CHECKOUT / "docs/tutorial.md").read_text(encoding="utf-8")
    study = scratch / "day.toml"
    study.write_text(re.findall(r"```toml\n(.*?)```", tutorial, re.DOTALL)[0], encoding="utf-8")
    shutil.copytree(CHECKOUT / "feeders", scratch / "feeders")
    figure = canvas(10.5, 6.4)
    for row, name in zip(figure.subfigures(2), ("within", "ignoring"), strict=True):
        iso = {"ignore_range": name == "ignoring"}
        run = dss_flexbound.run(study, scratch / name, figures=False, iso=iso)
        left, right = row.subplots(1, 2)
        dss_flexbound.plot_range(run, left)
        dss_flexbound.plot_voltages(run, right)
        row.suptitle(f"{name.capitalize()} the range", fontweight="bold")
    return figure


def split(scratch: Path) -> Figure:
    """The voltage at the far end, from plain OpenDSS, while two loads share a rise."""
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Commands(f'Redirect "{NETWORK}"\nSet ControlMode=off Tolerance=1e-8')

    def voltage(a_kw: float, c_kw: float) -> float:
        for name, kw, kvar, more in (("675a", 485, 190, a_kw), ("675c", 290, 212, c_kw)):
            dss.Text.Command(f"Edit Load.{name} kW={kw + more} kvar={kvar * (1 + more / kw)}")
        dss.Solution.Solve()
        dss.Circuit.SetActiveBus("611")
        return dss.Bus.puVmagAngle()[0]

    total_kw = 58
    steps = np.linspace(0, 1.15 * total_kw, 12)
    figure = canvas(5.6, 4.2)
    ax = figure.subplots()
    ax.fill([0, total_kw, 0], [0, 0, total_kw], color="#d6e4f2")
    ax.text(2, 8, f"every split of up to {total_kw} kW", color="#2166ac")
    grid = [[voltage(a, c) for a in steps] for c in steps]
    levels = (0.951, 0.954, 0.957)
    lines = ax.contour(steps, steps, grid, levels, colors="0.55", linewidths=0.8)
    ax.clabel(lines, fmt="%.3f pu", manual=[(55, 52), (55, 35), (55, 19)])
    for name, a, c in (("even", total_kw / 2, total_kw / 2), ("worst", 0, total_kw)):
        ax.plot(a, c, "o", color="#b2182b", clip_on=False, zorder=3)
        label = f"{name} split: {voltage(a, c):.3f} pu"
        ax.annotate(label, (a, c), (8, 0), textcoords="offset points")
    ax.set(
        title="Voltage at node 611.3",
        xlabel="More load at 675, phase 1 (kW)",
        ylabel="More load at 675, phase 3 (kW)",
    )
    return figure


PICTURES = {draw.__name__: draw for draw in (profile, levers, market, split, day)}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--only", action="append", choices=PICTURES, help="draw just this picture")
parser.add_argument("--out", type=Path, default=CHECKOUT / "docs", help="a folder that exists")
given = parser.parse_args()
with tempfile.TemporaryDirectory() as folder:
    for picture in given.only or PICTURES:
        PICTURES[picture](Path(folder)).savefig(given.out / f"{picture}.png", dpi=110)
