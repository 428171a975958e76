"""A sweep's wall-clock time with one worker and with two, as a Markdown table.

    python benchmarks/sweep.py path/to/taxonomy
    python benchmarks/sweep.py path/to/taxonomy --all --out taxonomy-sweep

The folder holds the .glm files of the taxonomy feeders. Each time is that of the whole command
in a new folder, with its start, the imports and the plot. Use an idle computer.
"""

import glob
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import pandas as pd
from solve import print_row

FEEDERS = ("R1-12.47-1", "R1-12.47-4", "R2-12.47-3", "R4-12.47-1", "R5-12.47-5")
TARGET = 1.5
LISTS = 'modes = ["pf", "q", "voltvar"]\npenetrations = [0.25, 0.5, 1.0]\n'


def timed_sweep(feeders: list[str], workers: int, out: Path) -> tuple[float, pd.DataFrame]:
    out.mkdir(parents=True, exist_ok=True)
    file = out / "sweep.toml"
    file.write_text(f"feeders = {json.dumps(feeders, ensure_ascii=False)}\n{LISTS}", "utf-8")
    command = ["dss_flexbound", "sweep", file, "--workers", str(workers), "--out", out]
    started = time.perf_counter()
    if status := subprocess.run([sys.executable, "-m", *command], stdout=sys.stderr).returncode:
        raise click.ClickException(f"The sweep ended with status {status}.")
    return time.perf_counter() - started, pd.read_csv(out / "sweep.csv")


def compare_workers(feeders: list[str], out: Path) -> None:
    runs = {workers: timed_sweep(feeders, workers, out / str(workers)) for workers in (1, 2)}
    print_row("workers", "cases", "wall s", "solves s", "speed")
    print_row(*["--:"] * 5)
    for workers, (wall_s, rows) in runs.items():
        figures = f"{wall_s:.1f}", f"{rows['solve_seconds'].sum():.1f}"
        print_row(str(workers), str(len(rows)), *figures, f"{runs[1][0] / wall_s:.2f}×")
    if not runs[1][1]["width_kw"].equals(runs[2][1]["width_kw"]):
        raise click.ClickException("The ranges depend on the number of workers.")
    if runs[1][0] < TARGET * runs[2][0]:
        raise click.ClickException(f"Two workers are not {TARGET} times as fast as one.")


def sweep_all(pattern: str, out: Path) -> None:
    wall_s, rows = timed_sweep([pattern], 2, out)
    available_kw = rows["available_plus_kw"] - rows["available_minus_kw"]
    rows["share"] = rows["width_kw"] / available_kw
    print_row(
        *("mode", "secure", "degraded", "all that is available", "median width of available"),
        *("median solve s", "longest solve s"),
    )
    print_row("---", *["--:"] * 6)
    for mode, group in rows.groupby("mode"):
        print_row(
            f"`{mode}`",
            *(str((group["status"] == status).sum()) for status in ("secure", "degraded")),
            str((group["share"] > 1 - 1e-6).sum()),
            f"{group['share'].median():.0%}",
            *(f"{seconds:.1f}" for seconds in group["solve_seconds"].agg(["median", "max"])),
        )
    print(f"\n{len(rows)} cases in {wall_s:.0f} s.")


@click.command(help=__doc__.replace("\n\n    ", "\n\n\b\n    "))
@click.argument("taxonomy", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--feeder", "names", multiple=True, default=FEEDERS, help="Time these feeders.")
@click.option("--all", "whole", is_flag=True, help="Instead, sweep all feeders with two workers.")
@click.option("--out", type=click.Path(path_type=Path), help="Keep the results of --all here.")
def main(taxonomy: Path, names: tuple[str, ...], whole: bool, out: Path | None) -> None:
    taxonomy = taxonomy.resolve()
    with tempfile.TemporaryDirectory() as scratch:
        if whole:
            sweep_all(f"{glob.escape(taxonomy.as_posix())}/*.glm", out or Path(scratch))
        else:
            compare_workers([str(taxonomy / f"{name}.glm") for name in names], Path(scratch))


if __name__ == "__main__":
    main()
