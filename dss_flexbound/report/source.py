"""Find what a figure draws, in a run or in a single result."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.results.result import Result
from dss_flexbound.core.results.snapshot import NO_PARENT, Geography
from dss_flexbound.core.settings.options import Options
from dss_flexbound.cosim.messages import SLACK_KW
from dss_flexbound.cosim.results.run import Run

Source = Run | Result


@dataclass(frozen=True)
class Day:
    """One feeder's rows of a run."""

    rows: pd.DataFrame
    interval_s: int
    options: Options
    controls: pd.DataFrame
    terms: pd.DataFrame

    @staticmethod
    def of(run: Run, feeder: str | None) -> "Day":
        name = feeder_in(run, feeder)
        options = {each.name: each.solver for each in run.study.feeders}.get(name, Options())
        rows = run.intervals[run.intervals.feeder == name].sort_values("time_s")
        controls = run.controls[run.controls.feeder == name].sort_values("time_s")
        return Day(
            rows, run.study.interval_s, options, controls, run.terms[run.terms.feeder == name]
        )

    @property
    def is_short(self) -> pd.Series:
        """By row, whether the devices gave another power than was dispatched."""
        asked_kw = self.rows.dispatched_kw
        return (self.rows.delivered_kw - asked_kw).abs() > SLACK_KW + 1e-3 * asked_kw.abs()

    def steps(self, column: str) -> tuple[Floats, Floats]:
        return steps(self.rows.time_s, self.rows[column], self.interval_s)


def steps(
    time_s: pd.Series | Floats, values: pd.Series | Floats, interval_s: int
) -> tuple[Floats, Floats]:
    """The corners, in hours, of a line that holds each value through its interval."""
    hours = np.c_[time_s, time_s + interval_s].ravel() / 3600
    return hours, np.repeat(np.asarray(values, float), 2)


def feeder_in(run: Run, feeder: str | None) -> str:
    names = require_run(run).feeders
    if not names:
        raise InputError(f"{run.folder} has no rows of a feeder, so there is nothing to draw.")
    if feeder is None and len(names) == 1:
        return names[0]
    if feeder is None or feeder not in names:
        raise InputError(f"Say which feeder to draw: feeder={' or '.join(map(repr, names))}.")
    return feeder


def result_in(source: Source, feeder: str | None) -> Result:
    """Of a run, the result of its tightest interval."""
    if isinstance(source, Result):
        return source
    name = feeder_in(source, feeder)
    if name not in source.tightest:
        raise InputError(f"{source.folder} keeps no result of feeder {name}. Run the study again.")
    return source.tightest[name]


def positions(geography: Geography) -> Floats | None:
    """Of every bus; None unless the model places at least two of them apart."""
    xy = np.array([each or (np.nan, np.nan) for each in geography.xy])
    # Exported models park the buses that they cannot place at the origin, far from the rest.
    at_origin = (xy == 0).all(axis=1)
    if len(rest := xy[~at_origin & np.isfinite(xy).all(axis=1)]) > 1:
        nearest, extent = np.hypot(*rest.T).min(), np.hypot(*np.ptp(rest, axis=0))
        xy[at_origin & (nearest > 2 * extent)] = np.nan
    placed = np.isfinite(xy).all(axis=1)
    if len(np.unique(xy[placed], axis=0)) < 2:
        return None
    for bus in np.flatnonzero(~placed):
        parent = geography.parent[bus]
        xy[bus] = xy[placed.argmax() if parent == NO_PARENT else parent]
    return xy


def has_market(run: Run) -> bool:
    return not run.prices.empty or bool(run.intervals.price_per_mwh.notna().any())


def require_run(source: object) -> Run:
    if not isinstance(source, Run):
        raise InputError(
            f"This figure cannot be drawn from a {type(source).__name__}. "
            "Read a run's folder with `Run(folder)`, or a result with `Result.read(path)`."
        )
    return source
