"""Run the search on a claim, and turn the worst splits that it finds into a verdict."""

from contextlib import suppress
from functools import partial

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.monitored import TOLERANCE_PU
from dss_flexbound.core.model.plant import OperatingPoint, Plant
from dss_flexbound.opendss.export.replay_script import Replay
from dss_flexbound.verifier.claim import Claim
from dss_flexbound.verifier.positions import at_positions
from dss_flexbound.verifier.promise import Relaxation, until_reaction
from dss_flexbound.verifier.reaction import blend, react
from dss_flexbound.verifier.search import search
from dss_flexbound.verifier.slopes import Circuit
from dss_flexbound.verifier.trials import Bound, NoSolution, Trial, Trials, bounds_of, flow_of
from dss_flexbound.verifier.tuning import MOST_SEARCHES
from dss_flexbound.verifier.uncertainty_set import Errors, UncertaintySet
from dss_flexbound.verifier.verdict import Finding, Verdict

_Case = tuple[Bound, Trial]


def conclude(plant: Plant, claim: Claim, replay: Replay) -> Verdict:
    """Search again while the errors behind a violation justify more of the result's `at_risk`."""
    held = at_positions(plant, claim.result)
    relaxation, uncertainty = Relaxation(plant, claim.result.at_risk), UncertaintySet(plant.point)
    for _ in range(MOST_SEARCHES):
        verdict, worst_errors = _search_once(held, claim, replay, relaxation)
        if verdict.passed or not relaxation.consider(map(uncertainty.clip, worst_errors)):
            break
    return verdict


def _search_once(
    plant: Plant, claim: Claim, replay: Replay, relaxation: Relaxation
) -> tuple[Verdict, list[Errors]]:
    point, (promise, notes) = plant.point, relaxation.promise()
    live, at_first = point.options.controls == "live", until_reaction(promise, point.options)
    lasting = bounds_of(promise)
    first = lasting if at_first is promise else [*bounds_of(at_first)[:2], *lasting[2:]]
    bounds = list(dict.fromkeys([*lasting[:2], *first]))
    directions = [Trials(plant, claim.setpoints, splits, bounds) for splits in claim.splits]
    unsolved = None
    try:
        search(Circuit(point, claim.setpoints), claim, directions, bounds)
        for trials in directions:
            blend(trials, bounds[:2])
    except NoSolution as failure:
        unsolved = failure
    cases = _worst_first([(b, t.worst[b]) for t in directions if t.worst for b in first])
    before = [case for case in cases if case[0].quantity.is_promised]
    is_held = point.options.controls == "optimal"
    settled, unsettled = ([], []) if is_held else react(plant, claim.setpoints, directions)
    promised = (bound for bound in lasting if bound.quantity.is_promised and settled)
    after = _worst_first([(bound, max(settled, key=bound.peak)) for bound in promised])
    reached = [end for each in directions if each.worst for end in (each.lowest, each.highest)]
    values = np.reshape(reached, (-1, len(promise.names)))
    # A value that only the temporary limits permit counts as being on the lasting limit.
    if at_first is not promise:
        permitted = at_first.excess(values) <= TOLERANCE_PU
        values = np.where(permitted, values.clip(promise.lower, promise.upper), values)
    values = np.vstack([values, *(trial.flow.values for trial in settled if live)])

    script = None
    if before and _peak(before[0]) > TOLERANCE_PU:
        script = _violation(plant, claim, replay, *before[0], reacted=False)
    elif live and after and _peak(after[0]) > TOLERANCE_PU:
        script = _violation(plant, claim, replay, *after[0], reacted=True)
    elif unsolved is not None:
        _dispatch(plant, claim, unsolved.dp_kw, unsolved.errors)
        script = replay.script(f"A split of {unsolved.dp_kw.sum():+z.1f} kW has no steady state.")
    elif live and unsettled:
        trial = unsettled[0]
        _dispatch(plant, claim, trial.dp_kw, trial.errors, trial.flow.q_kvar)
        title = f"The controls do not settle after a split of {trial.dp_kw.sum():+z.1f} kW."
        script = replay.script(title, trial.flow.q_kvar, reacting=True)

    steady = unsolved is None and not unsettled
    if unsettled:
        notes.append("Regulators or capacitors do not settle after a worst split.")
    verdict = Verdict(
        passed=script is None,
        circuit=point.circuit,
        controls=point.options.controls,
        dp_plus_kw=claim.result.dp_plus_kw,
        dp_minus_kw=claim.result.dp_minus_kw,
        violations=promise.violations(values),
        out_of_limits=promise.out_of_limits(values),
        findings=tuple(_finding(point, *case) for case in before),
        unsolved_dp_kw=None if unsolved is None else _by_name(point, unsolved.dp_kw),
        holds_after_controls=steady and all(_peak(c) <= TOLERANCE_PU for c in after or before),
        after_controls=tuple(_finding(point, *case) for case in after),
        deadbands=tuple(
            _finding(point, b, t) for b, t in cases if live and not b.quantity.is_promised
        ),
        control_moves=max((trial.flow.control_moves for trial in settled), default=0),
        splits_tried=sum(each.count for each in directions),
        notes=(*claim.notes, *notes),
        script=script,
    )
    return verdict, [trial.errors for _, trial in (*before, *after)]


def _violation(
    plant: Plant, claim: Claim, replay: Replay, bound: Bound, trial: Trial, *, reacted: bool
) -> str:
    """The script that reproduces a violation in plain OpenDSS."""
    worst, row = _finding(plant.point, bound, trial), int(bound.excess(trial).argmax())
    _dispatch(plant, claim, trial.dp_kw, trial.errors, trial.flow.q_kvar)
    spell = partial(bound.quantity.format, more_digits=1, with_unit=True)
    errors = ", with the worst errors," if worst.error_kw or worst.source_error else ""
    title = (
        f"A split of {worst.total_kw:+z.1f} kW{errors} takes {worst.name} to {spell(worst.worst)}"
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
    return case[0].peak(case[1])


def _worst_first(cases: list[_Case]) -> list[_Case]:
    return sorted(cases, key=lambda case: -_peak(case))


def _finding(point: OperatingPoint, bound: Bound, trial: Trial) -> Finding:
    row = int(bound.excess(trial).argmax())
    show = partial(point.monitored.show, row, int(bound.sign < 0))
    (limit, worst), (_, promised) = show(trial.flow.values[row]), show(bound.limit[row])
    return Finding(
        name=point.monitored.names[row],
        direction=trial.direction,
        limit=limit,
        worst=worst,
        promised=promised,
        margin=bound.sign * (promised - worst),
        total_kw=trial.dp_kw.sum(),
        dp_kw=_by_name(point, trial.dp_kw),
        error_kw=_by_name(point, trial.errors.kw),
        source_error=trial.errors.source,
    )


def _by_name(point: OperatingPoint, dp_kw: Floats) -> dict[str, float]:
    return {name: kw for name, kw in zip(point.resources.names, dp_kw.tolist(), strict=True) if kw}
