"""How time and memory grow with a town's size, in `q` mode, as a Markdown table.

    python benchmarks/town.py --feeders 1 --feeders 3

The corpus's cases/make_town.py writes each town, with 2,250 nodes and 1,440 resources to a feeder.
Each is solved in a process of its own, after untimed small solves have loaded the kernels. Time is
the median `solve_seconds` of the repeats, and peak memory is that of the first. Targets are in
brackets. An exponent is the slope of a line through the logarithms, so 1 is linear growth.
"""

import math
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path

import click
from solve import (
    against,
    compile_kernels,
    corpus_option,
    load_kernels,
    peak_mb,
    print_row,
    repeats_option,
)

import dss_flexbound

SIZES = (1, 3, 10, 30)
TARGETS = {10: (20, 2000)}
"""By feeders: the time over that of one feeder, and the peak in MB."""
COLUMNS = ("feeders", "status", "resources", "width kW", "time s", "of the first", "peak MB")


@dataclass(frozen=True)
class Measurement:
    status: str
    resources: int
    width_kw: float
    seconds: float
    peak_mb: float


def measure(script: Path, repeats: int) -> Measurement:
    load_kernels("q", large=True)
    first = dss_flexbound.solve(script, mode="q")
    peak = peak_mb()
    again = [dss_flexbound.solve(script, mode="q").solve_seconds for _ in range(repeats - 1)]
    seconds = statistics.median([first.solve_seconds, *again])
    return Measurement(first.status, len(first.resources), first.width_kw, seconds, peak)


def measure_apart(maker: Path, feeders: int, repeats: int) -> Measurement:
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
    ):
        script = Path(folder) / "town.dss"
        subprocess.run([sys.executable, maker, str(feeders), script], check=True)
        return pool.submit(measure, script, repeats).result()


def exponent(by_size: dict[int, float]) -> float:
    sizes, figures = ([math.log(x) for x in each] for each in (by_size, by_size.values()))
    return statistics.linear_regression(sizes, figures).slope


@click.command(help=__doc__.replace("\n\n    ", "\n\n\b\n    "))
@click.option(
    "--feeders", "sizes", type=click.IntRange(1), multiple=True, default=SIZES, show_default=True
)
@repeats_option
@corpus_option
def main(sizes: tuple[int, ...], repeats: int, corpus: Path) -> None:
    maker = corpus / "cases" / "make_town.py"
    if not maker.is_file():
        click.echo(f"Skipped: there is no {maker}. Set FLEXBOUND_CORPUS.", err=True)
        return
    compile_kernels("q")
    print_row(*COLUMNS)
    print_row("--:", "---", *["--:"] * (len(COLUMNS) - 2))
    towns: dict[int, Measurement] = {}
    for size in sorted(set(sizes)):
        try:
            towns[size] = town = measure_apart(maker, size, repeats)
        except (dss_flexbound.FlexboundError, MemoryError, BrokenProcessPool) as error:
            print_row(str(size), f"failed: {error}", *["-"] * (len(COLUMNS) - 2))
            continue
        ratio, peak = TARGETS.get(size, (None, None))
        print_row(
            str(size),
            town.status,
            f"{town.resources:,}",
            f"{town.width_kw:,.1f}",
            f"{town.seconds:.2f}",
            against(town.seconds / towns[min(towns)].seconds, ratio if 1 in towns else None, 1),
            against(town.peak_mb, peak),
        )
    if len(towns) > 1:
        time = exponent({size: town.seconds for size, town in towns.items()})
        memory = exponent({size: town.peak_mb for size, town in towns.items()})
        click.echo(f"\nFitted exponents: {time:.2f} for time, {memory:.2f} for memory.")
    sys.exit(len(towns) < len(set(sizes)))


if __name__ == "__main__":
    main()
