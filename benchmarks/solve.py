"""Speed, width and memory of the solver on the public cases, as a Markdown table.

    python benchmarks/solve.py --case ieee123_pv --mode pf --mode q

Time is `solve_seconds` in flows, so that figures from different computers can be compared. A flow
is the time to set every load and PV with opendssdirect.py's setters and solve once to 1e-8 with
controls off. A warm solve follows a cold one, with 3% more load and 3% less sun. Each row runs in
a process of its own, which also measures its flow.
"""

import csv
import json
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import click
import opendssdirect

import dss_flexbound

CASES = ("ieee123_pv", "epri_j1_pv", "ieee8500_pv")
MODES = ("pf", "q", "voltvar")
CHANGE = 0.03
FLOW_REPEATS = 21
COLUMNS = (
    *("case", "mode", "status", "width kW", "of floor", "flow ms", "cold s", "cold flows"),
    *("warm flows", "warm width of cold", "peak MB"),
)


@dataclass(frozen=True)
class Measurement:
    status: str
    width_kw: float
    flow_s: float
    cold_s: float
    warm_s: float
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


def measure(script: Path, options: dict[str, Any]) -> Measurement:
    flows = time_flows(script)
    dss = load(script)
    solver = dss_flexbound.Solver(dss, **options)
    cold = solver.solve()
    dss.Solution.LoadMult(dss.Solution.LoadMult() * (1 + CHANGE))
    for panel in dss.PVsystems:
        panel.Irradiance(panel.Irradiance() * (1 - CHANGE))
    warm = solver.solve()
    del solver
    # Before and after, because the computer's speed drifts.
    flows += time_flows(script)
    changed = dss_flexbound.solve(dss, **options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Measurement(
        status=", ".join(dict.fromkeys(each.status for each in (cold, warm, changed))),
        width_kw=cold.width_kw,
        flow_s=statistics.median(flows),
        cold_s=cold.solve_seconds,
        warm_s=warm.solve_seconds,
        warm_width_kw=warm.width_kw,
        changed_width_kw=changed.width_kw,
        peak_mb=peak * (1 if sys.platform == "darwin" else 1024) / 1e6,
    )


def cells(found: Measurement, floor_kw: float | None) -> list[str]:
    def share(part: float, whole: float | None) -> str:
        return f"{part / whole:.1%}" if whole else "-"

    return [
        found.status,
        f"{found.width_kw:,.1f}",
        share(found.width_kw, floor_kw),
        f"{1e3 * found.flow_s:.2f}",
        f"{found.cold_s:.2f}",
        f"{found.cold_s / found.flow_s:,.0f}",
        f"{found.warm_s / found.flow_s:,.0f}",
        share(found.warm_width_kw, found.changed_width_kw),
        f"{found.peak_mb:,.0f}",
    ]


def print_row(*texts: str) -> None:
    click.echo(f"| {' | '.join(texts)} |")


@click.command(help=__doc__.replace("\n\n    ", "\n\n\b\n    "))
@click.option("--case", "cases", multiple=True, default=CASES, show_default=True)
@click.option("--mode", "modes", multiple=True, default=MODES, type=click.Choice(MODES))
@click.option("--options", default="{}", metavar="JSON", help="More keywords for every solve.")
@click.option(
    "--corpus",
    envvar="FLEXBOUND_CORPUS",
    default=Path(__file__).resolve().parents[2] / "shared",
    type=click.Path(path_type=Path, resolve_path=True),
    help="The folder that holds cases/.  [default: $FLEXBOUND_CORPUS, or ../shared]",
)
def main(cases: tuple[str, ...], modes: tuple[str, ...], options: str, corpus: Path) -> None:
    folder = corpus / "cases"
    if not folder.is_dir():
        click.echo(f"Skipped: no public feeders in {corpus}. Set FLEXBOUND_CORPUS.", err=True)
        return
    try:
        extra = dict(json.loads(options))
        dss_flexbound.Options.parse(extra, "Bad options")
    except (ValueError, TypeError, dss_flexbound.InputError) as error:
        raise click.BadParameter(str(error), param_hint="--options") from None
    with (folder / "floors.csv").open(encoding="utf-8") as file:
        floors = list(csv.DictReader(file))
    limits = {
        row["case"]: {key: float(row[key]) for key in ("v_min_pu", "v_max_pu")} for row in floors
    }
    floor_kw = {
        (row["case"], row["mode"]): float(row["dp_plus_kw"]) - float(row["dp_minus_kw"])
        for row in floors
    }
    if not set(cases) <= set(limits):
        raise click.BadParameter(f"choose from {', '.join(limits)}.", param_hint="--case")

    print_row(*COLUMNS)
    print_row(*["---"] * 3, *["--:"] * (len(COLUMNS) - 3))
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for case in cases:
            for mode in modes:
                keywords = limits[case] | extra | {"mode": mode}
                found = pool.submit(measure, folder / f"{case}.dss", keywords).result()
                print_row(f"`{case}`", f"`{mode}`", *cells(found, floor_kw.get((case, mode))))


if __name__ == "__main__":
    main()
