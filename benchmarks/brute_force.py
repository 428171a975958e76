"""Solve seeded tiny feeders, and try every corner of each range in plain OpenDSS.

    python benchmarks/brute_force.py --wide --seeds 0:1000 --jobs 2
    python benchmarks/brute_force.py --wide --padded --seeds 0:200 --jobs 2

It prints a line for each failure, and exits with 1 if there is any.
"""

import os
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import fmean

import click

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from brute_force import seed_range, try_seed
from tiny_feeders import draw, draw_with_boundary, draw_with_curves, padded
from wide_feeders import draw_wide

_SEEDS_PER_PROCESS = 60
"""OpenDSS never gives back the memory of an engine."""


@click.command(help=__doc__.replace("\n\n    ", "\n\n\b\n    "))
@click.option("--seeds", type=seed_range, default="0:100", metavar="FIRST:STOP", show_default=True)
@click.option("--jobs", type=click.IntRange(1), default=1, show_default=True)
@click.option("--verify/--no-verify", default=True, help="Whether to judge `verify` too.")
@click.option("--boundary", is_flag=True, help="Also limit the boundary's kvar in every case.")
@click.option("--curves", is_flag=True, help="Put the inverters under a standard's curves.")
@click.option("--wide", is_flag=True, help="Draw from all of OpenDSS's properties and options.")
@click.option("--padded", "pad", is_flag=True, help="Add 500 loads of 0.1 W, for a large feeder.")
@click.option("--show", type=int, metavar="SEED", help="Write tiny_SEED.dss; print its options.")
def main(
    *,
    seeds: range,
    jobs: int,
    verify: bool,
    boundary: bool,
    curves: bool,
    wide: bool,
    pad: bool,
    show: int | None,
) -> None:
    drawn = draw_with_curves if curves else draw_with_boundary if boundary else draw
    drawn = draw_wide if wide else drawn
    drawn = padded(drawn) if pad else drawn
    if show is not None:
        feeder, options = drawn(show)
        path = Path(f"tiny_{show}.dss")
        path.write_text(feeder.script())
        keywords = ", ".join(f"{name}={value!r}" for name, value in options.items())
        click.echo(f"dss_flexbound.solve({str(path)!r}, {keywords})")
        return
    start, trials = time.perf_counter(), []
    with tempfile.TemporaryDirectory() as folder:
        one = partial(try_seed, folder=Path(folder), with_verify=verify, draw=drawn)
        # A pool that replaces its own workers hangs on Python 3.11.
        for first in range(0, len(seeds), size := jobs * _SEEDS_PER_PROCESS):
            with ProcessPoolExecutor(jobs) as pool:
                for trial in pool.map(one, seeds[first : first + size]):
                    trials.append(trial)
                    for line in trial.lines():
                        click.echo(line)
            click.echo(f"{len(trials)} of {len(seeds)} seeds are done.", err=True)
    failures = Counter(kind for trial in trials for kind, _ in trial.failures)
    click.echo(f"Statuses: {dict(Counter(trial.status for trial in trials))}")
    click.echo(f"Failures: {dict(failures) or 'none'}")
    if verify:
        click.echo(f"Ranges made clearly too wide: {sum(trial.widened for trial in trials)}")
    if shares := [trial.share for trial in trials if trial.share is not None]:
        click.echo(f"Mean share of the available range, where one passed: {fmean(shares):.1%}")
    click.echo(f"{len(trials)} seeds in {time.perf_counter() - start:.1f} s")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
