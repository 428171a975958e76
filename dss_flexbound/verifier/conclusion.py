"""Run the search on a claim, and turn the worst splits that it finds into a verdict."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.monitored import TOLERANCE_PU, Monitored
from dss_flexbound.core.model.plant import OperatingPoint, Plant
from dss_flexbound.opendss.export.handover import Handover
from dss_flexbound.opendss.export.replay_script import Replay
from dss_flexbound.opendss.notes import note
from dss_flexbound.verifier.claim import Claim
from dss_flexbound.verifier.last_word import LastWord
from dss_flexbound.verifier.positions import at_positions
from dss_flexbound.verifier.promise import Relaxation, until_reaction, within_stated
from dss_flexbound.verifier.reaction import Reactions
from dss_flexbound.verifier.search import search
from dss_flexbound.verifier.second_solutions import search_sequences, tightest
from dss_flexbound.verifier.slopes import Circuit
from dss_flexbound.verifier.trials import OUTWARD, Bound, Trials, bounds_of, notes_on
from dss_flexbound.verifier.trips import search_trips
from dss_flexbound.verifier.tuning import MOST_SEARCHES
from dss_flexbound.verifier.uncertainty_set import Errors, UncertaintySet
from dss_flexbound.verifier.verdict import Finding, Verdict
from dss_flexbound.verifier.walk import NoSolution, Step, Trial, Walk, direction_of, flow_of

_Case = tuple[Bound, Trial]
_UNSETTLED = "Regulators or capacitors do not settle after a split within the range."
_FALSE_CLAIM = (
    "The result's holds_after_controls is wrong: the range holds only while regulators and "
    "capacitors stay frozen. Solve with --controls live if they act."
)
_HELD = "The result's holds_after_controls is wrong: the range takes these controls to rest"


def conclude(
    plant: Plant, claim: Claim, replays: list[Replay], handover: Handover
) -> tuple[Verdict, Monitored]:
    """Search again while the errors behind a violation justify more of the result's `at_risk`.

    `replays` write the scripts in which regulators move as the model says, and one tap at a time.
    The verdict comes with the limits that it was judged by.
    """
    held = at_positions(plant, claim.result)
    last_word = LastWord(handover, held, claim.setpoints, claim.result.control_positions or ())
    relaxation, uncertainty = Relaxation(plant, claim.result.at_risk), UncertaintySet(plant.point)
    for _ in range(MOST_SEARCHES):
        promise, notes = relaxation.promise()
        promise = within_stated(promise, claim.result.boundary_kvar)
        promise = promise if claim.result.dp_plus_kw else promise.without_rise()
        verdict, worst_errors = _search_once(held, claim, replays, last_word, promise, notes)
        if verdict.passed or not relaxation.consider(uncertainty.around(worst_errors)):
            break
    return verdict, promise


def _search_once(
    plant: Plant,
    claim: Claim,
    replays: list[Replay],
    last_word: LastWord,
    promise: Monitored,
    notes: list[str],
) -> tuple[Verdict, list[Errors]]:
    point, result = plant.point, claim.result
    live, at_first = point.options.controls == "live", until_reaction(promise, point.options)
    lasting = bounds_of(promise)
    first = lasting if at_first is promise else [*bounds_of(at_first)[:2], *lasting[2:]]
    bounds = list(dict.fromkeys([*lasting[:2], *first]))
    walk = Walk(plant, claim.setpoints)
    directions = [Trials(walk, splits, bounds) for splits in claim.splits]
    reactions = Reactions(plant, claim.setpoints, lasting)
    unsolved = _explore(point, claim, directions, first, bounds, reactions, last_word)
    carried = None
    if live and point.controls and not (unsolved or reactions.unsettled):
        carried = _replay_live(point, directions, reactions, last_word)
    unsettled, known = reactions.unsettled, reactions.known.values()
    cases = _worst_first([(b, each.worst[b]) for each in directions if each.worst for b in first])
    before = [case for case in cases if case[0].quantity.is_promised]
    after = _worst_first(list(reactions.worst.items()))

    reached = [OUTWARD * each.reached for each in directions if each.worst]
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
        title, row = _violation(point, *before[0])
        script = last_word.script(title, before[0][1], replays[0], row)
    elif broken_after and (live or (counts and not unsolved)):
        trial = after[0][1]
        when = " once the controls have reacted" + ", one tap at a time" * trial.stepwise
        script = _reaction(
            plant, claim, replays, last_word, reactions, trial, *_violation(point, *after[0], when)
        )
    elif unsolved:
        title = f"A split of {unsolved.step.dp_kw.sum():+z.1f} kW has no steady state."
        script = last_word.script(title, unsolved.step, replays[0])
    elif unsettled and counts:
        title = f"The controls do not settle after a split of {unsettled.dp_kw.sum():+z.1f} kW."
        script = _reaction(plant, claim, replays, last_word, reactions, unsettled, title, None)
    elif carried:
        script = carried.script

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
        unsolved_dp_kw=None if unsolved is None else _by_name(point, unsolved.step.dp_kw),
        unsettled_dp_kw=None if unsettled is None else _by_name(point, unsettled.dp_kw),
        holds_after_controls=holds and not point.held_controls,
        after_controls=tuple(_finding(point, *case) for case in after),
        deadbands=tuple(
            _finding(point, *case) for case in cases if live and not case[0].quantity.is_promised
        ),
        control_moves=max((max(each.moves) for each in known), default=0),
        splits_tried=sum(each.count for each in directions),
        splits_replayed=last_word.count,
        engines_agree=last_word.agrees,
        finished=not any(each.unfinished for each in directions),
        notes=(
            *claim.notes,
            *notes,
            *notes_on(directions),
            *last_word.notes,
            *([carried.note] if carried else []),
            *[f"{_UNSETTLED} {reactions.cause}"] * bool(unsettled),
            *[_FALSE_CLAIM] * (passed and result.holds_after_controls and not holds),
            *note(_HELD, point.held_controls if result.holds_after_controls else ()),
        ),
        script=script,
    )
    return verdict, [trial.errors for _, trial in (*before, *after)]


def _explore(
    point: OperatingPoint,
    claim: Claim,
    directions: list[Trials],
    first: list[Bound],
    bounds: list[Bound],
    reactions: Reactions,
    last_word: LastWord,
) -> NoSolution | None:
    """Search with the controls frozen, and then acting, unless they are to be held. Then replay.

    `first` are those of the `bounds` that hold before the controls react.
    """
    circuit, controls = Circuit(point, claim.setpoints), point.options.controls

    def search_on(walk: Walk) -> list[Trials]:
        again = [Trials(walk, splits, bounds) for splits in claim.splits]
        search(circuit, claim, again, bounds)
        return again

    try:
        try:
            search(circuit, claim, directions, bounds)
            search_sequences(circuit, directions, first)
        finally:
            for trials in directions if controls != "optimal" else ():
                reactions.run_worst(trials, is_promised=controls == "live")
        stands = all(t.peak(b) <= TOLERANCE_PU for t in directions for b in reactions.bounds)
        is_promised = controls == "live" or (claim.result.holds_after_controls and stands)
        search_trips(circuit, directions, reactions, is_promised)
        last_word.replay(directions, first, search_on)
    except NoSolution as failure:
        return failure
    return None


class _Carried(NamedTuple):
    """A warning of what splits do from the taps that an earlier one has left, with its script."""

    note: str
    script: str


def _replay_live(
    point: OperatingPoint, directions: list[Trials], reactions: Reactions, last_word: LastWord
) -> _Carried | None:
    """Replay the splits that are worst once the controls have reacted, and those worst before.

    The promise is for the result's positions. What happens from those goes into `reactions`.
    """
    settled, groups = [trial for _, trial in _worst_first(list(reactions.worst.items()))], []
    for trials in directions:
        own = [each for each in settled if each.direction in trials.directions]
        groups.append([*{t.key: t for t in (*own, *tightest(trials, reactions.bounds))}.values()])
    if reactions.peak > TOLERANCE_PU:
        return None
    later: list[_Case] = []
    hunting: NoSolution | None = None
    for found in last_word.replay_live(groups):
        if isinstance(found, Trial):
            cases = [(b, found) for b in reactions.bounds if b.peak(found) > TOLERANCE_PU]
            if found.carried:
                later += _worst_first(cases)
            elif cases:
                reactions.replayed.add(reactions.record(found))
        elif found.carried:
            hunting = hunting or found
        else:
            step, reactions.cause = found.step, found.cause
            trial = Trial(step.dp_kw, step.errors, direction_of(step), settled[0].flow, found.way)
            reactions.unsettled = trial
            reactions.replayed.add(trial)

    def warning(way: tuple[Step, ...], outcome: str, row: int | None) -> _Carried:
        totals = ", ".join(f"{each.dp_kw.sum():+z.1f}" for each in way)
        text = (
            f"With taps and capacitors left where each split takes them, after {totals} kW in "
            f"turn {outcome}. The range does not cover that: solve again once a control has acted."
        )
        return _Carried(text, last_word.sequence(text, way, row, live=True))

    if later:
        bound, trial = max(later, key=_peak)
        worst = _finding(point, bound, trial)
        reached = bound.quantity.format(worst.worst, 1, with_unit=True)
        return warning(
            trial.way, f"{worst.name} is at {reached}", int(bound.excess(trial).argmax())
        )
    return warning(hunting.way, "the controls do not settle", None) if hunting else None


def _violation(
    point: OperatingPoint, bound: Bound, trial: Trial, when: str = ""
) -> tuple[str, int]:
    """The title of the script that reproduces a violation, and the row that it is to show."""
    worst = _finding(point, bound, trial)
    spell = partial(bound.quantity.format, more_digits=1, with_unit=True)
    errors = ", with the worst errors," if worst.error_kw or worst.source_error else ""
    title = (
        f"A split of {worst.total_kw:+z.1f} kW{errors} takes {worst.name} to {spell(worst.worst)}"
        f"{when}. The promised {worst.limit} is {spell(worst.promised)}."
    )
    return title, int(bound.excess(trial).argmax())


def _reaction(
    plant: Plant,
    claim: Claim,
    replays: list[Replay],
    last_word: LastWord,
    reactions: Reactions,
    trial: Trial,
    title: str,
    row: int | None,
) -> str:
    """The script in which the controls react to a split."""
    if trial in reactions.replayed:
        return last_word.sequence(title, trial.way, row, live=True)
    with suppress(ConvergenceError):  # It leaves the split in the engine either way.
        flow_of(plant, claim.setpoints, trial, trial.flow.q_kvar)
    return replays[trial.stepwise].script(
        title, trial.flow.q_kvar, setpoints=claim.setpoints, reacting=True, row=row
    )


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
