"""A sweep from its file to its table and plot."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from rich import progress
from rich.console import Console

from dss_flexbound.core.errors import InputError
from dss_flexbound.sweep.case import Case, solve_case
from dss_flexbound.sweep.cluster import Cluster, open_cluster, require_dask
from dss_flexbound.sweep.folder import (
    IMPORTS,
    SET_ASIDE,
    TABLE,
    Resumed,
    SweepFolder,
    claim_folder,
)
from dss_flexbound.sweep.model import PreparedFeeder, prepare
from dss_flexbound.sweep.plan import Plan, load_plan
from dss_flexbound.sweep.table import as_frame
from dss_flexbound.sweep.worker import Failure

if TYPE_CHECKING:
    from pandas import DataFrame


def run_sweep(
    path: str | PathLike[str],
    out: str | PathLike[str] | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
) -> "DataFrame":
    """Solve the cases of a sweep file that the folder `out` lacks, and return the whole table.

    They run on the Dask cluster at the address `scheduler`, or else in `workers` local
    processes. A case that fails is a row with its cause. Progress goes to standard error.
    """
    if workers is not None and scheduler is not None:
        raise InputError("A cluster has its own workers. Leave out --workers or --scheduler.")
    if workers is not None and not (isinstance(workers, int) and workers > 0):
        raise InputError(f"The number of workers is {workers!r}. Give a whole number from 1.")
    plan = load_plan(Path(path))
    require_dask()
    console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)
    count = len(plan.feeders) * len(plan.variants)
    with claim_folder(folder_of(path, out), plan) as folder:
        with open_cluster(scheduler, workers, count, console.print) as cluster:
            _fill(folder, plan, cluster, console)
        table = as_frame(folder.put_in_order())
        folder.put_plot(_picture(table))
    return table


def folder_of(path: str | PathLike[str], out: str | PathLike[str] | None) -> Path:
    """The default depends on the sweep file's name alone, so that the same command resumes."""
    return Path(f"flexbound-{Path(path).stem}" if out is None else out)


def _fill(folder: SweepFolder, plan: Plan, cluster: Cluster, console: Console) -> None:
    models, unread = _read_feeders(plan, folder.path.absolute() / IMPORTS, cluster, console)
    cases = [
        Case(name, models[name], variant, variant.applied_to(plan.options), plan.options_text)
        for name in plan.feeders
        for variant in plan.variants
    ]
    resumed = folder.resume(cases)
    for line in _tell(resumed, len(cases), folder.path):
        console.print(line)
    if resumed.set_aside or resumed.kept < len(cases):
        folder.drop_plot()  # It shows other rows.
    for case in cases:
        if case.feeder in unread:
            folder.add(case.failed(unread[case.feeder]))
    # The largest first, so that no worker is left alone with one at the end.
    waiting = sorted((c for c in cases if not folder.has(c)), key=lambda c: -c.model.commands)
    try:
        with _bar("Cases", len(cases) - len(waiting), len(cases), console) as advance:
            for number, answer in cluster.run(solve_case, [(case,) for case in waiting]):
                folder.add(
                    waiting[number].failed(answer) if isinstance(answer, Failure) else answer
                )
                advance()
    except BaseException:
        console.print(f"Finished rows are kept in {folder.path / TABLE}. Start again to go on.")
        raise


def _read_feeders(
    plan: Plan, imports: Path, cluster: Cluster, console: Console
) -> tuple[dict[str, PreparedFeeder], dict[str, Failure]]:
    """A model for every feeder, and why some of them are empty."""
    feeders = sorted(plan.feeders.items(), key=lambda feeder: -feeder[1].stat().st_size)
    models, unread = {}, {}
    with _bar("Feeders", 0, len(feeders), console) as advance:
        for number, answer in cluster.run(prepare, [(*feeder, imports) for feeder in feeders]):
            name, path = feeders[number]
            if isinstance(answer, Failure):
                unread[name], answer = answer, PreparedFeeder(path, digest=name, commands=0)
            models[name] = answer
            advance()
    return models, unread


def _tell(resumed: Resumed, cases: int, folder: Path) -> Iterator[str]:
    if resumed.set_aside:
        yield (
            f"Rows moved to {folder / SET_ASIDE}: {resumed.set_aside:,}. Their options or feeder "
            "files have changed, the sweep file no longer lists them, or they cannot be read. "
            "They come back if that is undone."
        )
    if resumed.kept:
        yield f"Cases already done: {resumed.kept:,} of {cases:,}."
    if resumed.retried:
        yield f"Failed cases to try again: {resumed.retried:,}."


@contextmanager
def _bar(title: str, done: int, total: int, console: Console) -> Iterator[Callable[[], None]]:
    """With no estimate of the time left, which the order from large to small would inflate."""
    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn())
    with progress.Progress(
        f"{title:<7}", *columns, console=console, refresh_per_second=2, redirect_stdout=False
    ) as bar:
        task = bar.add_task("", completed=done, total=total)
        yield lambda: bar.advance(task)


def _picture(table: "DataFrame") -> bytes:
    from dss_flexbound.report.comparison import sweep_figure

    picture = io.BytesIO()
    sweep_figure(table).savefig(picture, format="png", dpi=150)
    return picture.getvalue()
