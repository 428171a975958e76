"""What is feeder flexibility worth to the PJM five-bus system, and what does its security cost?"""

import argparse
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from dss_flexbound.cosim.folder import recording
from dss_flexbound.cosim.launcher import launch
from dss_flexbound.cosim.study import load_study

MARKETS = {
    "no flexibility": {"ignore_bids": True},
    "secure range": {},
    "--ignore-range": {"ignore_range": True},
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--intervals", type=int, default=24, help="into how many the day is cut")
count = parser.parse_args().intervals
if not 1 <= count <= 1440:
    parser.error("--intervals must be from 1 to 1440")

day = load_study(Path(str(files("dss_flexbound.feeders") / "pjm5" / "study.toml")))
step_s = 86400 // count
day = day.model_copy(update={"intervals": count, "interval_s": step_s, "start_s": step_s // 2})

print(f"{'market':16}{'cost, $':>10}{'revenue, $':>12}{'violations':>12}{'highest pu':>12}")
for name, rules in MARKETS.items():
    study = day.model_copy(update={"iso": day.iso.model_copy(update=rules)})
    with TemporaryDirectory() as scratch:
        with recording(study, Path(scratch)) as folder:
            launch(study, folder)
        cost = pd.read_csv(folder.path / "market.csv").system_cost.sum()
        revenue = pd.read_csv(folder.path / "awards.csv").revenue.sum()
        rows = pd.read_csv(folder.path / "intervals.csv")
    print(
        f"{name:16}{cost:10.0f}{revenue:12.0f}{rows.violations.sum():12}{rows.v_max_pu.max():12.4f}"
    )
