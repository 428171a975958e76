"""Run the search on a claim, and turn the worst splits that it finds into a verdict."""

from contextlib import suppress
from functools import partial

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.monitored import TOLERANCE_PU, Monitored
from dss_flexbound.core.model.plant import OperatingPoint, Plant
from dss_flexbound.opendss.export.replay_script import Replay
from dss_flexbound.verifier.claim import Claim
from dss_flexbound.verifier.positions import at_positions
from dss_flexbound.verifier.promise import Relaxation, until_reaction, within_stated
from dss_flexbound.verifier.reaction import Reactions
from dss_flexbound.verifier.search import search
from dss_flexbound.verifier.slopes import Circuit
from dss_flexbound.verifier.trials import Bound, NoSolution, Trial, Trials, bounds_of, flow_of
from dss_flexbound.verifier.trips import search_trips
from dss_flexbound.verifier.tuning import MOST_SEARCHES
from dss_flexbound.verifier.uncertainty_set import Errors, UncertaintySet
from dss_flexbound.verifier.verdict import Finding, Verdict

_Case = tuple[Bound, Trial]
_UNSETTLED = "Regulators or capacitors do not settle after a split within the range."
_FALSE_CLAIM = (
    "The result's holds_after_controls is wrong: the range holds only while regulators and "
    "capacitors stay frozen. Solve with --controls live if they act."
)


def conclude(plant: Plant, claim: Claim, replays: list[Replay]) -> tuple[Verdict, Monitored]:
    """Search again while the errors behind a violation justify more of the result's `at_risk`.

    `replays` write the scripts in which regulators move as the model says, and one tap at a time.
    The verdict comes with the limits that it was judged by.
    """
    held = at_positions(plant, claim.result)
    relaxation, uncertainty = Relaxation(plant, claim.result.at_risk), UncertaintySet(plant.point)
    for _ in range(MOST_SEARCHES):
        promise, notes = relaxation.promise()
        promise = within_stated(promise, claim.result.boundary_kvar)
        promise = promise if claim.result.dp_plus_kw else promise.without_rise()
        verdict, worst_errors = _search_once(held, claim, replays, promise, notes)
        if verdict.passed or not relaxation.consider(map(uncertainty.clip, worst_errors)):
            break
    return verdict, promise


def _search_once(
    plant: Plant, claim: Claim, replays: list[Replay], promise: Monitored, notes: list[str]
) -> tuple[Verdict, list[Errors]]:
    point, result = plant.point, claim.result
    live, at_first = point.options.controls == "live", until_reaction(promise, point.options)
    lasting = bounds_of(promise)
    first = lasting if at_first is promise else [*bounds_of(at_first)[:2], *lasting[2:]]
    bounds = list(dict.fromkeys([*lasting[:2], *first]))
    directions = [Trials(plant, claim.setpoints, splits, bounds) for splits in claim.splits]
    reactions = Reactions(plant, claim.setpoints, lasting)
    unsolved = _explore(point, claim, directions, bounds, reactions)
    unsettled, known = reactions.unsettled, reactions.known.values()
    cases = _worst_first([(b, each.worst[b]) for each in directions if each.worst for b in first])
    before = [case for case in cases if case[0].quantity.is_promised]
    after = _worst_first(list(reactions.worst.items()))

    reached = [end for each in directions if each.worst for end in (each.lowest, each.highest)]
    values = np.reshape(reached, (-1, len(promise.names)))
    if at_first is not promise:
        permitted = at_first.excess(values) <= TOLERANCE_PU
        values = np.where(permitted, values.clip(promise.lower, promise.upper), values)
    if live:
        settled = (each.before.flow.values + each.shift for each in known)
        values = np.vstack([values, *settled, *(trial.flow.values for _, trial in after)])

    broken_before, broken_after = (bool(c) and _peak(c[0]) > TOLERANCE_PU for c in (before, after))
    # Chosen positions are held, so nothing reacts and the first values last.
    holds = not (unsolved or unsettled or (broken_after if after else broken_before))
    counts, script = live or result.holds_after_controls, None
    if broken_before:
        script = _violation(plant, claim, replays, *before[0], reacted=False)
    elif broken_after and (live or (counts and not unsolved)):
        script = _violation(plant, claim, replays, *after[0], reacted=True)
    elif unsolved:
        _dispatch(plant, claim, unsolved.dp_kw, unsolved.errors)
        title = f"A split of {unsolved.dp_kw.sum():+z.1f} kW has no steady state."
        script = replays[0].script(title)
    elif unsettled and counts:
        _dispatch(plant, claim, unsettled.dp_kw, unsettled.errors, unsettled.flow.q_kvar)
        title = f"The controls do not settle after a split of {unsettled.dp_kw.sum():+z.1f} kW."
        script = replays[unsettled.stepwise].script(title, unsettled.flow.q_kvar, reacting=True)

    passed = not (broken_before or unsolved) and (holds or not live)
    verdict = Verdict(
        passed=passed,
        circuit=point.circuit,
        controls=point.options.controls,
        dp_plus_kw=result.dp_plus_kw,
        dp_minus_kw=result.dp_minus_kw,
        violations=promise.violations(values),
        out_of_limits=promise.out_of_limits(values),
        findings=tuple(_finding(point, *case) for case in before),
        unsolved_dp_kw=None if unsolved is None else _by_name(point, unsolved.dp_kw),
        unsettled_dp_kw=None if unsettled is None else _by_name(point, unsettled.dp_kw),
        holds_after_controls=holds,
        after_controls=tuple(_finding(point, *case) for case in after),
        deadbands=tuple(
            _finding(point, *case) for case in cases if live and not case[0].quantity.is_promised
        ),
        control_moves=max((max(each.moves) for each in known), default=0),
        splits_tried=sum(each.count for each in directions),
        notes=(
            *claim.notes,
            *notes,
            *[f"{_UNSETTLED} {reactions.cause}"] * bool(unsettled),
            *[_FALSE_CLAIM] * (passed and result.holds_after_controls and not holds),
        ),
        script=script,
    )
    return verdict, [trial.errors for _, trial in (*before, *after)]


def _explore(
    point: OperatingPoint,
    claim: Claim,
    directions: list[Trials],
    bounds: list[Bound],
    reactions: Reactions,
) -> NoSolution | None:
    """Search with the controls frozen, and then with them acting, unless they are to be held."""
    circuit, controls = Circuit(point, claim.setpoints), point.options.controls
    try:
        try:
            search(circuit, claim, directions, bounds)
        finally:
            for trials in directions if controls != "optimal" else ():
                reactions.run_worst(trials)
        stands = all(t.peak(b) <= TOLERANCE_PU for t in directions for b in reactions.bounds)
        is_promised = controls == "live" or (claim.result.holds_after_controls and stands)
        search_trips(circuit, directions, reactions, is_promised)
    except NoSolution as failure:
        return failure
    return None


def _violation(
    plant: Plant, claim: Claim, replays: list[Replay], bound: Bound, trial: Trial, *, reacted: bool
) -> str:
    """The script that reproduces a violation in plain OpenDSS."""
    worst, row = _finding(plant.point, bound, trial), int(bound.excess(trial).argmax())
    _dispatch(plant, claim, trial.dp_kw, trial.errors, trial.flow.q_kvar)
    spell = partial(bound.quantity.format, more_digits=1, with_unit=True)
    errors = ", with the worst errors," if worst.error_kw or worst.source_error else ""
    when = " once the controls have reacted" * reacted + ", one tap at a time" * trial.stepwise
    title = (
        f"A split of {worst.total_kw:+z.1f} kW{errors} takes {worst.name} to {spell(worst.worst)}"
        f"{when}. The promised {worst.limit} is {spell(worst.promised)}."
    )
    return replays[trial.stepwise].script(title, trial.flow.q_kvar, reacting=reacted, row=row)


def _dispatch(
    plant: Plant, claim: Claim, dp_kw: Floats, errors: Errors, guess_kvar: Floats | None = None
) -> None:
    """Leave a split in the engine, for the script. Near a step in a load it may not solve again."""
    with suppress(ConvergenceError):
        flow_of(plant, claim.setpoints, dp_kw, errors, guess_kvar)


def _peak(case: _Case) -> float:
    return case[0].peak(case[1])


def _worst_first(cases: list[_Case]) -> list[_Case]:
    cases = [(bound, trial) for bound, trial in cases if trial.direction in bound.directions]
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
