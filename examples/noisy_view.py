"""What does a margin buy, when the true loads differ by up to 5% from what the solver sees?"""

import argparse
from importlib.resources import files
from tempfile import TemporaryDirectory

import dss_flexbound

# A stress test takes the whole range, in the worst split, so the margin alone meets the noise.
STUDY = files("dss_flexbound.feeders") / "ieee13" / "stress.toml"
NOISE = 0.05

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--intervals", type=int, default=24, help="into how many the day is cut")
count = parser.parse_args().intervals
if not 1 <= count <= 1440:
    parser.error("--intervals must be from 1 to 1440")
clock = {"intervals": count, "interval_s": 86400 // count, "start_s": 43200 // count}

print(f"{'margin':8}{'mean width, kW':>16}{'violations':>12}{'lowest pu':>11}{'highest pu':>12}")
for margin in (0.0, NOISE):
    feeder = {"view": {"load_noise": NOISE}, "solver": {"load_uncertainty": margin}}
    with TemporaryDirectory() as scratch:
        rows = dss_flexbound.run(STUDY, scratch, figures=False, feeders=feeder, **clock).intervals
    print(
        f"{margin:<8.0%}{(rows.dp_plus_kw - rows.dp_minus_kw).mean():16.0f}"
        f"{rows.violations.sum():12.0f}{rows.v_min_pu.min():11.4f}{rows.v_max_pu.max():12.4f}"
    )
