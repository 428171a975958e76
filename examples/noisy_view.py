"""What does a margin buy, when the true loads differ by up to 5% from what the solver sees?"""

import argparse
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from dss_flexbound.cosim.folder import recording
from dss_flexbound.cosim.launcher import launch
from dss_flexbound.cosim.study import ViewSpec, load_study

NOISE = 0.05

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--intervals", type=int, default=24, help="into how many the day is cut")
count = parser.parse_args().intervals
if not 1 <= count <= 1440:
    parser.error("--intervals must be from 1 to 1440")

# A stress test takes the whole range, in the worst split, so the margin alone meets the noise.
day = load_study(Path(str(files("dss_flexbound.feeders") / "ieee13" / "stress.toml")))
step_s = 86400 // count
day = day.model_copy(update={"intervals": count, "interval_s": step_s, "start_s": step_s // 2})
(feeder,) = day.feeders

print(f"{'margin':8}{'mean width, kW':>16}{'violations':>12}{'lowest pu':>11}{'highest pu':>12}")
for margin in (0.0, NOISE):
    solver = feeder.solver.model_copy(update={"load_uncertainty": margin})
    noisy = feeder.model_copy(update={"solver": solver, "view": ViewSpec(load_noise=NOISE)})
    study = day.model_copy(update={"feeders": (noisy,)})
    with TemporaryDirectory() as scratch:
        with recording(study, Path(scratch)) as folder:
            launch(study, folder)
        rows = pd.read_csv(folder.path / "intervals.csv")
    print(
        f"{margin:<8.0%}{(rows.dp_plus_kw - rows.dp_minus_kw).mean():16.0f}"
        f"{rows.violations.sum():12}{rows.v_min_pu.min():11.4f}{rows.v_max_pu.max():12.4f}"
    )
