"""A day with PV, batteries and vehicles, whose energy follows the dispatch."""

import argparse
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from dss_flexbound.cosim.folder import recording
from dss_flexbound.cosim.launcher import launch
from dss_flexbound.cosim.study import load_study

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--intervals", type=int, default=24, help="into how many the day is cut")
count = parser.parse_args().intervals
if not 1 <= count <= 1440:
    parser.error("--intervals must be from 1 to 1440")

day = load_study(Path(str(files("dss_flexbound.feeders") / "village" / "study.toml")))
day = day.model_copy(update={"intervals": count, "interval_s": 86400 // count})

with TemporaryDirectory() as scratch:
    with recording(day, Path(scratch)) as folder:
        launch(day, folder)
    rows = pd.read_csv(folder.path / "intervals.csv", index_col="interval")
    energy = pd.read_csv(folder.path / "energy.csv")

table = rows[["dp_minus_kw", "dp_plus_kw", "dispatched_kw"]].join(
    energy.pivot(index="interval", columns="resource", values="energy_kwh")
)
table.insert(0, "hour", rows.time_s / 3600)
print("Devices show kWh at the interval's end: stored in a battery, or still needed by a vehicle.")
print(table.to_string(index=False, float_format="{:.1f}".format))
print(f"Violations: {rows.violations.sum()}. Overloads: {rows.overloads.sum()}.")
