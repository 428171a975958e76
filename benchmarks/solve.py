"""Speed, width and memory of the solver on the public cases, as a Markdown table.

    python benchmarks/solve.py --case ieee123_pv --mode pf --mode q

Time is `solve_seconds` in flows, so that figures from different computers can be compared. A flow
is the time to set every load and PV with opendssdirect.py's setters and solve once to 1e-8 with
controls off. A warm solve follows a cold one, with 3% more load and 3% less sun. Each row runs in
a process of its own, after untimed small solves have loaded the kernels. Flows are timed before and
after each solve, and the table has the median of the repeats, with any target in brackets. Peak
memory is that of the first repeat.
"""

import json
import resource
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib.resources import files
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import click
import opendssdirect
from cases import CASES, corpus_option, script_of

import dss_flexbound

MODES = ("pf", "q", "voltvar")
CHANGE = 0.03
FLOW_REPEATS = 21
SMALL_CASES = ("ieee13_pv", "ieee123_pv")
LARGE_CASES = ("epri_j1_pv", "ieee8500_pv")
COLD_TARGET = {"pf": 300, "q": 300, "voltvar": 450}
WARM_TARGET, PEAK_TARGET_MB = 80, 600
"""With `COLD_TARGET`, for the large cases. Times are in flows."""
STREETS, HOUSES = 30, 18
"""Just enough for the solver to take a feeder as large."""
COLUMNS = (
    *("case", "mode", "status", "width kW", "flow ms", "cold s", "cold flows"),
    *("warm flows", "warm width of cold", "peak MB"),
)


@dataclass(frozen=True)
class Measurement:
    statuses: tuple[str, ...]
    width_kw: float
    flow_s: float
    cold_s: float
    cold_flows: float
    warm_flows: float
    warm_width_kw: float
    changed_width_kw: float
    """Of a cold solve at the warm solve's operating point."""
    peak_mb: float


def load(script: Path) -> Any:
    dss = opendssdirect.NewContext()
    dss.Text.Command(f'redirect "{script}"')
    return dss


def time_flows(script: Path) -> list[float]:
    """Powers alternate up and down, so that no solve starts from its own answer."""
    dss = load(script)
    dss.Text.Command("set controlmode=off tolerance=1e-8 maxiterations=200")
    loads, panels = dss.Loads, dss.PVsystems
    load_kw = [(each.Idx(), each.kW()) for each in loads]
    panel_kw = [(each.Idx(), each.Pmpp()) for each in panels]
    seconds = []
    for repeat in range(FLOW_REPEATS):
        change = CHANGE * (repeat % 2 == 0)
        start = time.perf_counter()
        for index, kw in load_kw:
            loads.Idx(index)
            loads.kW(kw * (1 + change))
        for index, kw in panel_kw:
            panels.Idx(index)
            panels.Pmpp(kw * (1 - change))
        dss.Solution.Solve()
        seconds.append(time.perf_counter() - start)
        if not dss.Solution.Converged():
            raise click.ClickException(f"The reference flow of {script.name} did not converge.")
    dss.Basic.ClearAll()
    return seconds


def village() -> str:
    lines = ["new circuit.village basekv=12.47 pu=1.03 bus1=sub"]
    for street, house in product(range(STREETS), range(HOUSES)):
        name, phase = f"s{street}h{house}", street % 3 + 1
        before, at = f"s{street}h{house - 1}" if house else "sub", f"{name}.{phase} phases=1"
        lines += [
            f"new line.{name} bus1={before}.{phase} bus2={at} r1=1 x1=1 r0=1 x0=1 length=1",
            f"new load.{name} bus1={at} kv=7.2 kw=5",
            f"new pvsystem.{name} bus1={at} kv=7.2 kva=21 pmpp=20 %pmpp=40",
        ]
    return "\n".join([*lines, "set voltagebases=[12.47]", "calcvoltagebases"])


def load_kernels(mode: str, *, large: bool) -> None:
    """A process pays for that once. Large feeders have their own, in single precision."""
    dss_flexbound.solve(files("dss_flexbound.feeders") / "ieee13" / "Master.dss", mode=mode)
    if large:
        with tempfile.TemporaryDirectory() as folder:
            (script := Path(folder) / "village.dss").write_text(village())
            dss_flexbound.solve(script, mode=mode)


def compile_kernels(mode: str) -> None:
    """In a process apart, so that the compiler's memory counts for no solve."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        pool.submit(load_kernels, mode, large=True).result()


def peak_mb() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def measure_once(script: Path, options: dict[str, Any]) -> Measurement:
    before = time_flows(script)
    dss = load(script)
    solver = dss_flexbound.Solver(dss, **options)
    cold = solver.solve()
    between = time_flows(script)
    dss.Solution.LoadMult(dss.Solution.LoadMult() * (1 + CHANGE))
    for panel in dss.PVsystems:
        panel.Irradiance(panel.Irradiance() * (1 - CHANGE))
    warm = solver.solve()
    del solver
    after = time_flows(script)
    changed = dss_flexbound.solve(dss, **options)
    dss.Basic.ClearAll()
    return Measurement(
        statuses=(cold.status, warm.status, changed.status),
        width_kw=cold.width_kw,
        flow_s=statistics.median(before + between + after),
        cold_s=cold.solve_seconds,
        cold_flows=cold.solve_seconds / statistics.median(before + between),
        warm_flows=warm.solve_seconds / statistics.median(between + after),
        warm_width_kw=warm.width_kw,
        changed_width_kw=changed.width_kw,
        peak_mb=peak_mb(),
    )


def measure(script: Path, options: dict[str, Any], repeats: int) -> list[Measurement]:
    load_kernels(options["mode"], large=script.stem not in SMALL_CASES)
    return [measure_once(script, options) for _ in range(repeats)]


def against(figure: float, target: float | None, digits: int = 0) -> str:
    return f"{figure:,.{digits}f}" + (f" ({target:,})" if target else "")


def cells(found: list[Measurement], targets: tuple[int | None, ...]) -> list[str]:
    def median(name: str) -> float:
        return statistics.median(getattr(each, name) for each in found)

    def share(part: float, whole: float | None) -> str:
        return f"{part / whole:.1%}" if whole else "-"

    cold, warm, peak = targets
    return [
        ", ".join(dict.fromkeys(status for each in found for status in each.statuses)),
        f"{median('width_kw'):,.1f}",
        f"{1e3 * median('flow_s'):.2f}",
        f"{median('cold_s'):.2f}",
        against(median("cold_flows"), cold),
        against(median("warm_flows"), warm),
        share(median("warm_width_kw"), median("changed_width_kw")),
        against(found[0].peak_mb, peak),
    ]


def print_row(*texts: str) -> None:
    click.echo(f"| {' | '.join(texts)} |")


repeats_option = click.option(
    "--repeats", type=click.IntRange(1), default=3, show_default=True, help="Take their median."
)


@click.command(help=__doc__.replace("\n\n    ", "\n\n\b\n    "))
@click.option("--case", "cases", multiple=True, default=list(CASES), type=click.Choice(CASES))
@click.option("--mode", "modes", multiple=True, default=MODES, type=click.Choice(MODES))
@click.option("--options", default="{}", metavar="JSON", help="More keywords for every solve.")
@repeats_option
@corpus_option
def main(
    cases: tuple[str, ...], modes: tuple[str, ...], options: str, repeats: int, corpus: Path
) -> None:
    scripts = {case: script_of(corpus, case) for case in cases}
    try:
        extra = dict(json.loads(options))
        dss_flexbound.Options.parse(extra, "Bad options")
    except (ValueError, TypeError, dss_flexbound.InputError) as error:
        raise click.BadParameter(str(error), param_hint="--options") from None

    for mode in modes:
        compile_kernels(mode)
    print_row(*COLUMNS)
    print_row(*["---"] * 3, *["--:"] * (len(COLUMNS) - 3))
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for case in cases:
            for mode in modes:
                keywords = CASES[case].limits | extra | {"mode": mode}
                found = pool.submit(measure, scripts[case], keywords, repeats).result()
                targets = COLD_TARGET[mode], WARM_TARGET, PEAK_TARGET_MB
                targets = targets if case in LARGE_CASES and not extra else (None,) * 3
                row = cells(found, targets)
                print_row(f"`{case}`", f"`{mode}`", *row)


if __name__ == "__main__":
    main()
