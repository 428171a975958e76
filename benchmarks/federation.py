"""A federation of 10 feeders and 3 aggregators: its day, HELICS's overhead, and its memory.

    python benchmarks/federation.py
    python benchmarks/federation.py --beside path/to/another/checkout

The overhead is the time of an interval in which all 14 federates keep their phases and exchange
messages of real size, but decide nothing. Memory is that of all processes of a real run.

With `--beside`, it times only the bundled day, as the whole command `dss-flexbound run`. The two
checkouts take turns, after one untimed run each, in which kernels are compiled.
"""

import csv
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.resources import files
from multiprocessing import get_context
from pathlib import Path

import click
import psutil

import dss_flexbound
from dss_flexbound.cosim.joining import join
from dss_flexbound.cosim.keys import ROLES, load_config
from dss_flexbound.cosim.link import Federate, Phase
from dss_flexbound.cosim.messages import Award, Dispatch, Range
from dss_flexbound.cosim.roles import aggregator
from dss_flexbound.cosim.runtime.broker import private_broker
from dss_flexbound.cosim.study import Study
from dss_flexbound.cosim.study_file import load_study

DAY = 96
OWNERS = {"solar": "PVSystem.*", "shops": "Load.shop", "homes": "Load.home"}
MODEL = """
new circuit.rural basekv=12.47 pu=1.02
new line.feed bus1=sourcebus bus2=end r1={ohms} x1=3 r0=9 x0=9 length=1
new loadshape.day npts=4 interval=6 mult=[0.6 0.8 1 0.7]
new load.shop bus1=end kv=12.47 kw=300 kvar=90 daily=day
new load.home bus1=end.1 phases=1 kv=7.2 kw=150 kvar=40 daily=day
new pvsystem.field bus1=end kv=12.47 kva=3050 pmpp=3000 %pmpp=15
set voltagebases=[12.47]
calcvoltagebases
"""


def write_study(folder: Path, feeders: int) -> Path:
    lines = []
    for k in range(feeders):
        (folder / f"f{k}.dss").write_text(MODEL.format(ohms=3 + 0.2 * k))
        lines += ["[[feeders]]", f'name = "f{k}"', f'model = "f{k}.dss"', 'solver.mode = "q"']
    for name, pattern in OWNERS.items():
        lines += ["[[aggregators]]", f'name = "{name}"', f'resources = ["{pattern}"]']
    need_kw = [share * 2500 * feeders for share in (0.1, 1, -0.05, -0.5) * 6]
    path = folder / f"study{feeders}.toml"
    path.write_text("\n".join([*lines, "[iso]", f"need_kw = {need_kw}"]))
    return path


def run(study: Path, intervals: int) -> tuple[list[dict[str, str]], dict[int, float]]:
    """The rows, and the memory in MB by the number of rows written until then."""
    table, memory_mb = study.with_suffix("") / "intervals.csv", {}
    command = [sys.executable, "-m", "dss_flexbound", "run", study, "--out", table.parent]
    launcher = psutil.Popen([*command, "--intervals", str(intervals)], stdout=subprocess.DEVNULL)
    while launcher.poll() is None:
        time.sleep(0.5)
        try:
            processes = [launcher, *launcher.children()]
            rows = table.read_text().count("\n") - 1
            memory_mb[rows] = sum(each.memory_info().rss for each in processes) / 1e6
        except (OSError, psutil.Error):
            continue
    if launcher.returncode:
        raise click.ClickException("The run failed.")
    return list(csv.DictReader(table.read_text().splitlines())), memory_mb


def echo(study: Study, federate: Federate, published: Range) -> float:
    """Play a role without its decisions, and return the seconds per interval."""
    feeders = [federate.name] if federate.role == "grid" else study.names("grid")
    bid = aggregator.make_bid(study, study.aggregators[0], feeders[0], published)
    award = Award(interval=0, total_kw=0, dp_kw=dict.fromkeys(OWNERS, 0.0))
    dispatch = Dispatch(interval=0, dp_kw={each.name: 1 / 3 for each in published.resources})
    own = {"bid": [federate.name], "dispatch": [federate.name]}
    script = {
        "grid": [(Phase.LIMITS, None, "range", published), (Phase.RESULT, "dispatch", "load", 1j)],
        "aggregator": [
            (Phase.BIDS, "range", "bid", bid),
            (Phase.DISPATCH, "award", "dispatch", dispatch),
        ],
        "iso": [(Phase.AWARDS, "bid", "award", award)],
    }
    with join(study, federate, load_config(federate.role)) as link:
        started = time.perf_counter()
        for interval in range(DAY):
            for phase, heard, said, message in script[federate.role]:
                link.advance(interval, phase)
                for feeder in feeders:
                    for sender in OWNERS if heard in own else [""] * bool(heard):
                        assert link.text(heard, feeder, sender)
                    link.send(said, message, feeder, *own.get(said, []))
        return (time.perf_counter() - started) / DAY


def overhead_s(study: Study) -> float:
    result = dss_flexbound.solve(files("dss_flexbound.feeders") / "ieee13" / "Master.dss")
    published = Range(interval=0, **dict(result))
    roles = [(role, name) for role in ROLES for name in study.names(role)]
    with (
        private_broker(len(roles), global_time=True) as broker,
        ProcessPoolExecutor(len(roles), get_context("spawn")) as pool,
    ):
        federates = [Federate(role, name, broker.address, broker.key) for role, name in roles]
        return max(
            job.result()
            for job in [pool.submit(echo, study, federate, published) for federate in federates]
        )


def bundled_day_s(checkout: Path, intervals: int) -> float:
    command = [sys.executable, "-m", "dss_flexbound", "run", "--intervals", str(intervals)]
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        done = subprocess.run(
            command,
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(checkout)},
            capture_output=True,
            text=True,
            check=False,
        )
        seconds = time.perf_counter() - started
    if done.returncode:
        raise click.ClickException(f"The run of {checkout} failed: {done.stderr}")
    return seconds


def compare(other: Path, repeats: int, intervals: int) -> None:
    if not (other / "dss_flexbound" / "__init__.py").is_file():
        raise click.BadParameter(f"{other} holds no dss_flexbound.", param_hint="--beside")
    checkouts = Path(__file__).resolve().parents[1], other
    turns = [[bundled_day_s(each, intervals) for each in checkouts] for _ in range(repeats + 1)][1:]
    own_s, other_s = (statistics.median(each) for each in zip(*turns, strict=True))
    ratio = statistics.median(own / theirs for own, theirs in turns)
    click.echo(
        f"The bundled day, {intervals} intervals: {own_s:.1f} s here, {other_s:.1f} s in {other}, "
        f"a ratio of {ratio:.2f}"
    )


@click.command(help=__doc__.replace("\n\n    ", "\n\n\b\n    "))
@click.option(
    "--beside",
    type=click.Path(exists=True, file_okay=False, path_type=Path, resolve_path=True),
    help="Another checkout, which must run with the packages that are installed.",
)
@click.option("--repeats", type=click.IntRange(1), help="With --beside.  [default: 3]")
@click.option("--intervals", type=click.IntRange(1), help=f"With --beside.  [default: {DAY}]")
def main(beside: Path | None, repeats: int | None, intervals: int | None) -> None:
    if beside:
        compare(beside, repeats or 3, intervals or DAY)
        return
    if repeats or intervals:
        raise click.UsageError("--repeats and --intervals need --beside.")
    with tempfile.TemporaryDirectory() as folder:
        study = write_study(Path(folder), 10)
        click.echo(f"HELICS overhead: {1e3 * overhead_s(load_study(study)):.1f} ms an interval")
        rows, _ = run(study, DAY)
        awarded = [row for row in rows if float(row["award_kw"])]
        at_end = [
            row
            for row in awarded
            if any(
                abs(float(row["award_kw"]) - float(row[end])) < 0.01
                for end in ("dp_plus_kw", "dp_minus_kw")
            )
        ]
        feeders = len({row["feeder"] for row in awarded})
        violations = sum(int(row["violations"]) for row in rows)
        click.echo(
            f"A day: {len(rows)} rows, awards on {feeders} feeders, "
            f"{len(at_end)} at a range's end, {violations} violations"
        )
        _, memory_mb = run(write_study(Path(folder), 1), 10 * DAY)
        early, late = (
            memory_mb[min(memory_mb, key=lambda rows: abs(rows - at))] for at in (DAY, 9.7 * DAY)
        )
        click.echo(
            f"One feeder's run: {early:.0f} MB after a day, {late / early:.3f} times that after ten"
        )


if __name__ == "__main__":
    main()
