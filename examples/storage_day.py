"""A day with PV, batteries and vehicles, whose energy follows the dispatch."""

import argparse
from importlib.resources import files
from tempfile import TemporaryDirectory

import dss_flexbound

STUDY = files("dss_flexbound.feeders") / "village" / "study.toml"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--intervals", type=int, default=24, help="into how many the day is cut")
count = parser.parse_args().intervals
if not 1 <= count <= 1440:
    parser.error("--intervals must be from 1 to 1440")

with TemporaryDirectory() as scratch:
    run = dss_flexbound.run(
        STUDY, scratch, figures=False, intervals=count, interval_s=86400 // count
    )
    rows, energy = run.intervals.set_index("interval"), run.energy

table = rows[["dp_minus_kw", "dp_plus_kw", "dispatched_kw"]].join(
    energy.pivot(index="interval", columns="resource", values="energy_kwh")
)
table.insert(0, "hour", rows.time_s / 3600)
print("Devices show kWh at the interval's end: stored in a battery, or still needed by a vehicle.")
print(table.to_string(index=False, float_format="{:.1f}".format))
print(f"Violations: {rows.violations.sum():.0f}. Overloads: {rows.overloads.sum():.0f}.")
