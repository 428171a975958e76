"""Two figures of a run, side by side, as in the README."""

import argparse

from matplotlib.figure import Figure

import dss_flexbound

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", help="written by `dss-flexbound run`, with one feeder")
parser.add_argument("--plot", default="day.png", help="the picture to write")
given = parser.parse_args()

figure = Figure(figsize=(10.5, 3.4), layout="constrained")
left, right = figure.subplots(1, 2)
try:
    run = dss_flexbound.Run(given.folder)
    dss_flexbound.plot_range(run, left)
    dss_flexbound.plot_voltages(run, right)
except dss_flexbound.FlexboundError as error:
    parser.error(str(error))
figure.savefig(given.plot, dpi=130)
