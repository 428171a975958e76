"""The check of a decision: one list of guards, which are the same for every feeder.

A guard says whether the working set's decision passes it. If not, it has left a follower past its
target, by finding a worse split or by lowering the target. It raises `Unsolvable` or
`ConvergenceError` where a split has no power flow.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.check.collapse import has_solutions
from dss_flexbound.bilevel.check.jumps import bears_jumps, bears_peaks_at_jumps
from dss_flexbound.bilevel.check.live_controls import LiveControls
from dss_flexbound.bilevel.check.replay import replays_agree
from dss_flexbound.bilevel.lower.working_set import WorkingSet
from dss_flexbound.bilevel.problem import Decision
from dss_flexbound.core.model.plant import Plant


@dataclass(frozen=True)
class Case:
    """What a guard looks at."""

    working: WorkingSet
    plant: Plant
    live: LiveControls | None


def known_followers(case: Case) -> bool:
    reacts = not case.live or case.live.review(survey=False)
    return reacts and case.working.worst_excess <= tuning.ACCURACY_PU


def customers(case: Case) -> bool:
    """Most misses are at a customer, so they show here before the dearer guards run."""
    return case.working.clears(case.working.problem.surveyed_rows, thorough=False)


def every_row(case: Case) -> bool:
    """With other starts for the tightest followers."""
    return case.working.clears(np.arange(len(case.working.problem.aim)), thorough=True)


def second_solutions(case: Case) -> bool:
    return bears_jumps(case.working)


def peaks_at_jumps(case: Case) -> bool:
    return bears_peaks_at_jumps(case.working)


def collapse(case: Case) -> bool:
    return not case.working.model.is_exact or has_solutions(case.working, case.plant)


def replay(case: Case) -> bool:
    return not case.working.model.is_exact or replays_agree(case.working, case.plant)


def reacting_controls(case: Case) -> bool:
    live = case.live
    return not live or (live.review(survey=True, thorough=True) and live.replays_agree())


GUARDS: tuple[Callable[[Case], bool], ...] = (
    known_followers,
    customers,
    every_row,
    second_solutions,
    peaks_at_jumps,
    collapse,
    replay,
    reacting_controls,
)
"""Those that fail most often for their cost come first."""


def passes(
    working: WorkingSet, plant: Plant, decision: Decision, live: LiveControls | None = None
) -> bool:
    """Whether no guard finds a split that breaks `decision`, in the AC model or in OpenDSS."""
    working.update(decision, tuning.EXACT)
    return all(guard(Case(working, plant, live)) for guard in GUARDS)
