"""What is feeder flexibility worth to the PJM five-bus system, and what does its security cost?"""

import argparse
from importlib.resources import files
from tempfile import TemporaryDirectory

import dss_flexbound

STUDY = files("dss_flexbound.feeders") / "pjm5" / "study.toml"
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
clock = {"intervals": count, "interval_s": 86400 // count, "start_s": 43200 // count}

print(f"{'market':16}{'cost, $':>10}{'revenue, $':>12}{'violations':>12}{'highest pu':>12}")
for name, rules in MARKETS.items():
    with TemporaryDirectory() as scratch:
        run = dss_flexbound.run(STUDY, scratch, figures=False, iso=rules, **clock)
        cost, revenue, rows = run.market.system_cost.sum(), run.awards.revenue.sum(), run.intervals
    print(
        f"{name:16}{cost:10.0f}{revenue:12.0f}"
        f"{rows.violations.sum():12.0f}{rows.v_max_pu.max():12.4f}"
    )
