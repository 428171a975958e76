"""How time and memory grow with a town's size, in `q` mode, as a Markdown table.

    python benchmarks/town.py --feeders 1 --feeders 3

A town is equal feeders on one substation, each of 2,250 nodes and 720 houses with PV.
Each is solved in a process of its own, after untimed small solves have loaded the kernels. Time is
the median `solve_seconds` of the repeats, and peak memory is that of the first. Targets are in
brackets. An exponent is the slope of a line through the logarithms, so 1 is linear growth.
"""

import math
import statistics
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from random import Random

import click
from solve import (
    against,
    compile_kernels,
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


def town_commands(feeders: int) -> Iterator[str]:
    """A feeder is a trunk of 30 spans, each with a lateral of 12 transformers for two houses."""
    rng, mva = Random(0), 150 * feeders

    def span(start: str, end: str, km: float, r_ohm: float, x_ohm: float) -> str:
        ohms = f"R1={r_ohm} R0={r_ohm} X1={x_ohm} X0={x_ohm}"
        return f"New Line.{end[:-2]} phases=1 bus1={start} bus2={end} {ohms} length={km:.3f}"

    yield f"New Circuit.town basekV=12.47 pu=1.02 bus1=station MVAsc3={mva} MVAsc1={mva}"
    for feeder, k in product(range(feeders), range(30)):
        tee, phase = f"f{feeder}_{k}", 1 + k % 3
        start = f"f{feeder}_{k - 1}" if k else "station"
        yield f"New Line.{tee} bus1={start} bus2={tee} R1=0.35 X1=0.4 R0=0.7 X0=1.2 length=0.25"
        node = f"{tee}.{phase}"
        for pole in (f"{tee}_{number}" for number in range(12)):
            yield span(node, node := f"{pole}.{phase}", 0.1, 1.0, 0.6)
            yield (
                f"New Transformer.{pole} phases=1 buses=[{node} {pole}_lv.1] kVs=[7.2 0.24] "
                "kVAs=[25 25] XHL=2 %LoadLoss=1.2"
            )
            for house in (f"{pole}_left", f"{pole}_right"):
                yield span(f"{pole}_lv.1", f"{house}_gate.1", rng.uniform(0.005, 0.02), 1.1, 0.15)
                yield span(f"{house}_gate.1", f"{house}.1", 0.01, 1.1, 0.15)
                at, pv_kw = f"{house} phases=1 bus1={house}.1 kV=0.24", rng.uniform(4, 9)
                yield f"New Load.{at} kW={rng.uniform(2, 5):.2f} pf=0.95 Vminpu=0.8"
                yield (
                    f"New PVSystem.{at} Pmpp={pv_kw:.2f} kVA={1.1 * pv_kw:.2f} %Pmpp=50 "
                    "%CutIn=0 %CutOut=0"
                )
    yield from ("Set VoltageBases=[12.47 0.4157]", "CalcVoltageBases", "Solve")


def measure(script: Path, repeats: int) -> Measurement:
    load_kernels("q", large=True)
    first = dss_flexbound.solve(script, mode="q")
    peak = peak_mb()
    again = [dss_flexbound.solve(script, mode="q").solve_seconds for _ in range(repeats - 1)]
    seconds = statistics.median([first.solve_seconds, *again])
    return Measurement(first.status, len(first.resources), first.width_kw, seconds, peak)


def measure_apart(feeders: int, repeats: int) -> Measurement:
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
    ):
        script = Path(folder) / "town.dss"
        script.write_text("\n".join(town_commands(feeders)))
        return pool.submit(measure, script, repeats).result()


def exponent(by_size: dict[int, float]) -> float:
    sizes, figures = ([math.log(x) for x in each] for each in (by_size, by_size.values()))
    return statistics.linear_regression(sizes, figures).slope


@click.command(help=__doc__.replace("\n\n    ", "\n\n\b\n    "))
@click.option(
    "--feeders", "sizes", type=click.IntRange(1), multiple=True, default=SIZES, show_default=True
)
@repeats_option
def main(sizes: tuple[int, ...], repeats: int) -> None:
    compile_kernels("q")
    print_row(*COLUMNS)
    print_row("--:", "---", *["--:"] * (len(COLUMNS) - 2))
    towns: dict[int, Measurement] = {}
    for size in sorted(set(sizes)):
        try:
            towns[size] = town = measure_apart(size, repeats)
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
