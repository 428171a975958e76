"""From a claim to a verdict."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.direction import Direction
from dss_flexbound.core.model.monitored import TOLERANCE_PU
from dss_flexbound.core.model.plant import OperatingPoint, Plant
from dss_flexbound.opendss.export.replay_script import Replay
from dss_flexbound.verifier.aims import Aim, aims_of
from dss_flexbound.verifier.attack import attack
from dss_flexbound.verifier.claim import Claim
from dss_flexbound.verifier.doubt import Doubt, Errors
from dss_flexbound.verifier.promise import Promise, Relaxation
from dss_flexbound.verifier.reaction import blend, react
from dss_flexbound.verifier.slopes import Circuit
from dss_flexbound.verifier.trials import SIDES, NoSolution, Side, Trial, Trials, flow_of
from dss_flexbound.verifier.verdict import Finding, Verdict

_Case = tuple[Direction, Side, Trial]
_MOST_HEARINGS = 6


def judge(plant: Plant, claim: Claim, replay: Replay) -> Verdict:
    aims = aims_of(plant.point)
    relaxation, doubt = Relaxation(plant, claim.result.at_risk), Doubt(plant.point)
    for _ in range(_MOST_HEARINGS):
        verdict, worst_errors = _hear(plant, claim, replay, aims, relaxation.promise())
        # The errors behind a violation may take a limit that far alone, as the result said.
        if verdict.passed or not relaxation.consider(map(doubt.clip, worst_errors)):
            break
    return verdict


def _hear(
    plant: Plant, claim: Claim, replay: Replay, aims: list[Aim], promise: Promise
) -> tuple[Verdict, list[Errors]]:
    point, watch = plant.point, plant.point.monitored
    live = point.options.controls == "live"
    directions = [Trials(plant, claim.setpoints, splits, aims, promise) for splits in claim.splits]
    unsolved = None
    try:
        attack(Circuit(point, claim.setpoints), claim, directions)
        for trials in directions:
            blend(trials)
    except NoSolution as failure:
        unsolved = failure
    cases = _worst_first(
        [
            (trials.splits.direction, side, trial)
            for trials in directions
            for worst in trials.worst_by_aim.values()
            for side, trial in worst.items()
            if side > 0 or not trial.aim.are_currents
        ]
    )
    before = [case for case in cases if case[2].aim.counts]
    reactions = react(plant, claim.setpoints, directions)
    after = _worst_first(
        [
            max(
                ((way, side, replace(trial, aim=aim)) for way, trial in reactions.settled),
                key=_peak,
            )
            for aim in aims
            for side in SIDES
            if aim.counts and reactions.settled and (side > 0 or not aim.are_currents)
        ]
    )
    reached = [
        extreme for each in directions if each.worst for extreme in (each.lowest, each.highest)
    ]
    reached += [trial.flow.values for _, trial in reactions.settled if live]
    values = np.reshape(reached, (-1, len(watch.names)))
    rows = [row for aim in aims if aim.counts for row in aim.rows]

    def count_outside(lower: Floats, upper: Floats) -> int:
        outside = np.maximum(lower - values, values - upper) > TOLERANCE_PU
        return len({watch.names[row] for row in np.compress(outside[:, rows].any(axis=0), rows)})

    script = None
    if before and _peak(before[0]) > TOLERANCE_PU:
        script = _violation(plant, claim, replay, before[0], reacted=False)
    elif live and after and _peak(after[0]) > TOLERANCE_PU:
        script = _violation(plant, claim, replay, after[0], reacted=True)
    elif unsolved is not None:
        _dispatch(plant, claim, unsolved.dp_kw, unsolved.errors)
        script = replay.script(f"A split of {unsolved.dp_kw.sum():+z.1f} kW has no steady state.")
    elif live and reactions.unsettled:
        trial = reactions.unsettled[0]
        _dispatch(plant, claim, trial.dp_kw, trial.errors, trial.flow.q_kvar)
        title = f"The controls do not settle after a split of {trial.dp_kw.sum():+z.1f} kW."
        script = replay.script(title, trial.flow.q_kvar, reacting=True)

    steady = unsolved is None and not reactions.unsettled
    unsettled = ("Regulators or capacitors do not settle after a worst split.",)
    verdict = Verdict(
        passed=script is None,
        circuit=point.circuit,
        controls=point.options.controls,
        dp_plus_kw=claim.result.dp_plus_kw,
        dp_minus_kw=claim.result.dp_minus_kw,
        violations=count_outside(promise.lower, promise.upper),
        out_of_limits=count_outside(watch.true_lower, watch.true_upper),
        findings=tuple(_finding(point, *case) for case in before),
        unsolved_dp_kw=None if unsolved is None else _by_name(point, unsolved.dp_kw),
        holds_after_controls=steady and all(_peak(case) <= TOLERANCE_PU for case in after),
        after_controls=tuple(_finding(point, *case) for case in after),
        deadbands=tuple(_finding(point, *case) for case in cases if not case[2].aim.counts),
        control_moves=max((trial.flow.control_moves for _, trial in reactions.settled), default=0),
        splits_tried=sum(each.count for each in directions),
        notes=(*claim.notes, *promise.notes, *(unsettled if reactions.unsettled else ())),
        script=script,
    )
    return verdict, [trial.errors for _, _, trial in (*before, *after)]


def _violation(plant: Plant, claim: Claim, replay: Replay, case: _Case, *, reacted: bool) -> str:
    """The script that shows it."""
    worst, trial = _finding(plant.point, *case), case[2]
    _dispatch(plant, claim, trial.dp_kw, trial.errors, trial.flow.q_kvar)
    row = int(trial.harm(case[1]).argmax())
    spell = partial(worst.quantity.format, more_digits=1, with_unit=True)
    erring = ", with the worst errors," if worst.error_kw or worst.source_error else ""
    title = (
        f"A split of {worst.total_kw:+z.1f} kW{erring} takes {worst.name} "
        f"to {spell(worst.worst)}"
        f"{' once the controls have reacted' if reacted else ''}. "
        f"The promised {worst.limit} is {spell(worst.promised)}."
    )
    return replay.script(title, trial.flow.q_kvar, reacting=reacted, row=row)


def _dispatch(
    plant: Plant, claim: Claim, dp_kw: Floats, errors: Errors, guess_kvar: Floats | None = None
) -> None:
    """Leave a split in the engine, for the script. Near a step in a load it may not solve again."""
    with suppress(ConvergenceError):
        flow_of(plant, claim.setpoints, dp_kw, errors, guess_kvar)


def _peak(case: _Case) -> float:
    return case[2].peak(case[1])


def _worst_first(cases: list[_Case]) -> list[_Case]:
    return sorted(cases, key=lambda case: -_peak(case))


def _finding(point: OperatingPoint, direction: Direction, side: Side, trial: Trial) -> Finding:
    watch, row = point.monitored, int(trial.harm(side).argmax())
    limit, worst = watch.show(row, SIDES.index(side), trial.flow.values[row])
    _, promised = watch.show(
        row, SIDES.index(side), (trial.promise.upper if side > 0 else trial.promise.lower)[row]
    )
    return Finding(
        name=watch.names[row],
        direction=direction,
        limit=limit,
        worst=worst,
        promised=promised,
        margin=side * (promised - worst),
        total_kw=trial.dp_kw.sum(),
        dp_kw=_by_name(point, trial.dp_kw),
        error_kw=_by_name(point, trial.errors.kw),
        source_error=trial.errors.source,
    )


def _by_name(point: OperatingPoint, dp_kw: Floats) -> dict[str, float]:
    return {name: kw for name, kw in zip(point.resources.names, dp_kw.tolist(), strict=True) if kw}
