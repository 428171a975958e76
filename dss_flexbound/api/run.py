"""From a study to a run folder with its report."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

from dss_flexbound.core.errors import FlexboundError
from dss_flexbound.cosim.results.folder import RunFolder, recording
from dss_flexbound.cosim.runtime.launcher import launch
from dss_flexbound.cosim.study import Study
from dss_flexbound.cosim.study_file import load_study

if TYPE_CHECKING:
    from dss_flexbound.cosim.results.run import Run

_FOR_FIGURES = ("matplotlib.figure", "matplotlib.style", "matplotlib.backends.backend_svg")


class StudyKeywords(TypedDict, total=False):
    """The keys of a study file. A test keeps them in step with `Study`."""

    format_version: Literal[1]
    intervals: int
    interval_s: int
    flow_step_s: int | None
    start_s: int
    seed: int
    interval_limit_s: float | None
    join_limit_s: float
    feeders: Mapping[str, Any] | Sequence[Mapping[str, Any]]
    aggregators: Mapping[str, Any] | Sequence[Mapping[str, Any]]
    iso: Mapping[str, Any]
    transmission: Mapping[str, Any] | None
    keys: Mapping[str, str]
    units: Mapping[str, str]
    endpoints: bool
    oedisi: bool


def run(
    study: str | PathLike[str] | None = None,
    out: str | PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    figures: bool = True,
    **changes: Unpack[StudyKeywords],
) -> "Run":
    """Run a study file, or the bundled one, as `dss-flexbound run` does.

    `changes` are keys of the study file, and paths in them are relative to it. A dictionary changes
    the keys that it names in that table, or in each table of that name:
    `feeders={"solver": {"mode": "q"}}`. Without `figures`, the report is only text, which saves
    seconds.
    """
    from dss_flexbound.cosim.results.run import Run

    loaded = load_study(None if study is None else Path(study), changes)
    with reporting(loaded, None if out is None else Path(out), overwrite, figures) as folder:
        launch(loaded, folder)
    return Run(folder.path)


@contextmanager
def reporting(
    study: Study, out: Path | None, overwrite: bool, figures: bool = True
) -> Iterator[RunFolder]:
    """Open a run folder, and write its report however the run ends."""
    folder = None
    with ExitStack() as lock:
        try:
            with (
                recording(study, out, overwrite, until=lock) as folder,
                _importing_report(folder, figures),
            ):
                yield folder
        except BaseException:
            # Whoever waits for the cause should neither wait for figures, nor get another error.
            if folder:
                with suppress(FlexboundError):
                    _report(folder, figures=False)
            raise
        _report(folder, figures)


@contextmanager
def _importing_report(folder: RunFolder, figures: bool) -> Iterator[None]:
    """Load the report's libraries while the launcher waits, once the federates have theirs."""
    ended = threading.Event()

    def load() -> None:
        while not folder.rows:
            if ended.wait(0.1):
                return
        with suppress(ImportError):  # The report meets it again.
            for name in ["dss_flexbound.report.page", *_FOR_FIGURES * figures]:
                if not ended.is_set():
                    import_module(name)

    thread = threading.Thread(target=load)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def _report(folder: RunFolder, figures: bool) -> None:
    from dss_flexbound.report.page import write_report

    write_report(folder.path, figures=figures)
