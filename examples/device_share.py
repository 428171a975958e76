"""How much wider does the range get when each device's own range may be narrowed?"""

import argparse
from importlib.resources import files
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

import dss_flexbound

SHARES = (1.0, 0.75, 0.5, 0.25, 0.0)
BUNDLED = str(files("dss_flexbound.feeders") / "ieee13" / "Master.dss")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("feeder", nargs="?", default=BUNDLED, help="by default the bundled one")
parser.add_argument("--mode", choices=("pf", "q", "voltvar"), default="q")
parser.add_argument("--plot", type=Path, default="device_share.png", help="the picture to write")
given = parser.parse_args()

figure = Figure(figsize=(7, 4.5), layout="constrained")
ax = figure.subplots()
print(f"{'controls':10}{'share':>6}{'down kW':>10}{'up kW':>10}  status")
for controls, style in (("frozen", "o-"), ("live", "s--")):
    checked = {}
    for share in SHARES:
        try:
            result = dss_flexbound.solve(
                given.feeder, mode=given.mode, controls=controls, min_device_share=share
            )
        except dss_flexbound.FlexboundError as error:
            parser.error(str(error))
        ends = f"{result.dp_minus_kw:+z10.1f}{result.dp_plus_kw:+z10.1f}"
        print(f"{controls:10}{share:6.2f}{ends}  {result.status}")
        if result.passed:
            checked[share] = result.width_kw
    ax.plot(list(checked), list(checked.values()), style, label=f"{controls} controls")

available_kw = result.available_plus_kw - result.available_minus_kw
ax.axhline(available_kw, color="grey", linestyle=":", label="what the devices could give")
ax.set(xlim=(1.03, -0.03), ylim=(0, 1.08 * available_kw or 1), xticks=SHARES)
ax.xaxis.set_major_formatter(PercentFormatter(1))
ax.set_xlabel("Least share of its own range that each device keeps")
ax.set_ylabel("Width of the range (kW)")
ax.set_title(f"Checked ranges of {result.circuit}, {given.mode} mode", parse_math=False)
ax.grid(alpha=0.3)
ax.legend()
figure.savefig(given.plot, dpi=150)
print(f"Wrote {given.plot}")
