"""The fast method's speed against the published one's on R2-12.47-2, as a Markdown table.

The fast method is timed whole, with its AC check. The published one is timed on a sample of
followers, scaled to all of them: the worst case (step 1) and one feasibility check (step 3).
That leaves out its global solves, its further iterations and the AC check, which --whole adds.
Times are processor seconds, without loading the feeder.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import click
import numpy as np

from dss_flexbound import Options, Result
from dss_flexbound.duality import steps
from dss_flexbound.duality.problem import Follower, Problem, UpperDecision, problem_of
from dss_flexbound.methods.choice import solver_for
from dss_flexbound.opendss.circuit.feeder import Feeder

CHECKOUT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(CHECKOUT / "examples"))

from paper_r2 import RULES, build  # noqa: E402
from paper_study import MODES, plain_errors  # noqa: E402

RUNS = 4
COLUMNS = ("mode", "fast s", "followers timed", "step 1 s", "step 3 s", "ratio")
WHOLE_COLUMNS = ("whole s", "ending", "whole ratio")


def sample_rows(count: int, wanted: int) -> list[int]:
    """Evenly spread runs of neighbours, because each follower starts from the one before."""
    runs = (part[: -(-wanted // RUNS)] for part in np.array_split(np.arange(count), RUNS))
    return np.concatenate(list(runs)).tolist()


def scaled_seconds(
    step: Callable[[list[Follower]], object], problem: Problem, rows: list[int]
) -> float:
    """A step's time for all nodes. Its set-up, timed with the first node, counts only once."""

    def seconds(chosen: set[int]) -> float:
        followers = [each for each in problem.followers() if each.row in chosen]
        start = time.process_time()
        step(followers)
        return time.process_time() - start

    seconds({rows[0]})  # Fills the caches.
    first_s = seconds({rows[0]})
    each_s = (seconds(set(rows)) - first_s) / (len(rows) - 1)
    return first_s + each_s * (len(problem.point.monitored.names) - 1)


def timed_solve(feeder: Feeder, options: Options) -> tuple[Result, float]:
    solver = solver_for(options)
    with feeder.hold(options) as plant:
        start = time.process_time()
        return solver.solve(plant), time.process_time() - start


def measure(script: Path, mode: str, nodes: int, whole: bool) -> list[str]:
    feeder = Feeder.open(script)
    fast, fast_s = timed_solve(feeder, Options(mode=mode, **RULES))
    if not fast.passed:
        raise click.ClickException(f"The fast method's range in {mode} mode is {fast.status}.")
    options = Options(mode=mode, method="duality", **RULES)
    with feeder.hold(options) as plant:
        problem = problem_of(plant.point)
    setpoints = [each.setpoint for each in fast.resources if each.setpoint is not None]
    budgets_kw = np.array([fast.dp_plus_kw, -fast.dp_minus_kw])
    offer = UpperDecision(np.clip(setpoints, problem.lower, problem.upper), budgets_kw)
    rows = sample_rows(len(problem.point.monitored.names), nodes)
    worst_s = scaled_seconds(lambda some: steps.worst_case(problem, some), problem, rows)
    check_s = scaled_seconds(
        lambda some: steps.feasibility_check(problem, offer, some), problem, rows
    )
    cells = [f"`{mode}`", f"{fast_s:.2f}", f"{4 * len(rows):,} of {len(problem.followers()):,}"]
    cells += [f"{worst_s:,.1f}", f"{check_s:,.1f}", f"{(worst_s + check_s) / fast_s:,.0f}"]
    if whole:
        published, whole_s = timed_solve(feeder, options)
        cells += [f"{whole_s:,.1f}", published.duality.ending, f"{whole_s / fast_s:,.0f}"]
    return cells


@click.command(help=__doc__)
@click.argument("glm", metavar="R2-12.47-2.glm", type=click.Path(exists=True, path_type=Path))
@click.option("--mode", "modes", multiple=True, default=MODES, type=click.Choice(MODES))
@click.option(
    "--nodes",
    default=60,
    show_default=True,
    type=click.IntRange(min=RUNS),
    help="How many nodes to sample, with four followers each.",
)
@click.option("--whole", is_flag=True, help="Also run the published method to its end.")
def main(glm: Path, modes: tuple[str, ...], nodes: int, whole: bool) -> None:
    columns = COLUMNS + WHOLE_COLUMNS * whole
    with plain_errors(), tempfile.TemporaryDirectory() as folder:
        script = build(glm, Path(folder))
        click.echo(f"| {' | '.join(columns)} |\n|---{'|--:' * (len(columns) - 1)}|")
        for mode in modes:
            click.echo(f"| {' | '.join(measure(script, mode, nodes, whole))} |")


if __name__ == "__main__":
    main()
