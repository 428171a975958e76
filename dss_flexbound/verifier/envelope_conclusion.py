"""Search one interval of the envelopes after another, and gather the worst uses in a verdict."""

from dataclasses import replace
from functools import partial

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.controls import steps_of
from dss_flexbound.core.model.monitored import TOLERANCE_PU, Monitored
from dss_flexbound.core.model.plant import OperatingPoint, Plant, plant_for
from dss_flexbound.core.results.envelope_promise import envelope_promise
from dss_flexbound.core.results.envelopes import Envelopes, Interval
from dss_flexbound.core.results.matching import some
from dss_flexbound.opendss.export.handover import Handover
from dss_flexbound.opendss.export.replay_script import Replay
from dss_flexbound.verifier.box_search import Uses, reach, search
from dss_flexbound.verifier.envelope_claim import EnvelopeClaim
from dss_flexbound.verifier.envelope_verdict import (
    EnvelopeFinding,
    EnvelopeVerdict,
    IntervalVerdict,
    Use,
)
from dss_flexbound.verifier.last_word import LastWord
from dss_flexbound.verifier.second_solutions import search_sequences
from dss_flexbound.verifier.trials import OUTWARD, Bound, bounds_of, notes_on
from dss_flexbound.verifier.tuning import AT_RISK_SLACK_PU
from dss_flexbound.verifier.walk import NoSolution, Step, Trial, Walk

_VOID = "`at_risk` was ignored, because the interval is called secure or the limits are strict"
_CUT_BACK = "`at_risk` goes further than present demand takes it, and was cut back"


class Conclusion:
    """Give it each interval that promises something, in turn."""

    def __init__(self, envelopes: Envelopes) -> None:
        self._envelopes, self._circuit, self._count = envelopes, "", 0
        self._intervals: list[IntervalVerdict] = []
        self._hints: list[Floats] = []
        self._worst: dict[str, tuple[float, EnvelopeFinding]] = {}
        """By limit, with the excess in the rows' common scale."""
        self._unsolved: Use | None = None
        self._script: tuple[float, str | None] = TOLERANCE_PU, None
        self._remarks: dict[str, dict[int, list[str]]] = {}
        """By remark and time, the names that it is about."""
        self._notes: dict[str, list[str]] = {}
        """On the search and the fresh engines, each with its times."""
        self._replayed, self._agree, self._finished = 0, True, True

    def check(self, plant: Plant, interval: Interval, replay: Replay, handover: Handover) -> None:
        point, self._circuit = plant.point, plant.point.circuit
        claim = EnvelopeClaim.of(self._envelopes, interval, point)
        held = _at_positions(plant, interval)
        last_word = LastWord(handover, held, claim.setpoints, interval.control_positions or ())
        promise, remarks = _promise(plant, interval, claim)
        for remark, names in (claim.remarks | remarks).items():
            if names:
                self._remarks.setdefault(remark, {})[interval.time_s] = names
        # An envelope is a permission, so no inverter owes the power that its curves take back.
        counts = promise.is_promised & ~promise.is_delivery
        bounds = [bound for bound in bounds_of(promise) if counts[bound.rows.start]]
        uses, unsolved = Uses(Walk(held, claim.setpoints), claim.box), None

        def search_on(walk: Walk) -> list[Uses]:
            search(again := Uses(walk, claim.box), bounds, self._hints)
            return [again]

        try:
            self._hints = search(uses, bounds, self._hints)
            search_sequences(uses.circuit, [uses], bounds)
            last_word.replay([uses], bounds, search_on)
        except NoSolution as failure:
            unsolved = failure
        self._tally(interval, uses, last_word)

        def write(excess: float, step: Step, outcome: str, row: int | None) -> None:
            if excess > self._script[0]:
                title = f"At {interval.time_s} s, a use of the envelopes {outcome}."
                self._script = excess, last_word.script(title, step, replay, row)

        margins, solved = {}, np.isfinite(uses.reached).all()
        for bound in bounds if solved else ():
            row, trial = uses.leader(bound)
            use, excess = _use(point, claim, interval, trial), bound.peak(trial)
            found = _finding(point, bound, row, trial, use)
            margins[found.limit] = found.margin
            if excess > self._worst.get(found.limit, (-np.inf,))[0]:
                self._worst[found.limit] = excess, found
            spell = partial(bound.quantity.format, more_digits=1, with_unit=True)
            outcome = f"takes {found.name} to {spell(found.worst)}"
            outcome += f". The promised {found.limit} is {spell(found.promised)}"
            write(excess, trial, outcome, row)
        if unsolved:
            self._unsolved = self._unsolved or _use(point, claim, interval, unsolved.step)
            write(2 * TOLERANCE_PU, unsolved.step, "has no steady state", None)
        values = np.where(counts & solved, OUTWARD * uses.reached, np.nan)
        self._intervals.append(
            IntervalVerdict(
                time_s=interval.time_s,
                passed=not (unsolved or promise.violations(values)),
                violations=promise.violations(values),
                out_of_limits=promise.out_of_limits(values),
                margins=margins,
            )
        )

    def _tally(self, interval: Interval, uses: Uses, last_word: LastWord) -> None:
        self._count, self._replayed = self._count + uses.count, self._replayed + last_word.count
        self._agree &= last_word.agrees
        self._finished &= not uses.unfinished
        for text in (*notes_on([uses]), *last_word.notes):
            self._notes.setdefault(text, []).append(f"{interval.time_s} s")

    def verdict(self) -> EnvelopeVerdict:
        envelopes = self._envelopes
        notes = [] if envelopes.circuit else list(envelopes.notes)
        if skipped := [f"{each.time_s} s" for each in envelopes.intervals if not each.passed]:
            notes.append(f"Neither secure nor degraded, and so not checked: {some(skipped)}.")
        for remark, by_time in self._remarks.items():
            names = list(dict.fromkeys(name for each in by_time.values() for name in each))
            notes.append(f"{remark}: {some(names)}, at {some([f'{t} s' for t in by_time])}.")
        notes += [f"At {some(times)}: {text}" for text, times in self._notes.items()]
        tightest_first = sorted(self._worst.values(), key=lambda each: -each[0])
        return EnvelopeVerdict(
            passed=all(each.passed for each in self._intervals),
            circuit=self._circuit,
            findings=tuple(found for _, found in tightest_first),
            unsolved=self._unsolved,
            intervals=tuple(self._intervals),
            uses_tried=self._count,
            uses_replayed=self._replayed,
            engines_agree=self._agree,
            finished=self._finished,
            notes=tuple(notes),
            script=self._script[1],
        )


def _promise(
    plant: Plant, interval: Interval, claim: EnvelopeClaim
) -> tuple[Monitored, dict[str, list[str]]]:
    """The limits give way as `at_risk` says, but only as far as the smallest box takes them."""
    monitored = envelope_promise(plant.point.monitored)
    if not interval.at_risk or interval.status == "secure" or monitored.strict:
        return monitored, {_VOID: [each.name for each in interval.at_risk]}
    stated = envelope_promise(plant.point.monitored, interval.at_risk)
    base, asked = (OUTWARD * [each.upper, each.lower] for each in (monitored, stated))
    uses = Uses(Walk(plant, plant.point.law.present()), claim.smallest)
    is_voltage = np.arange(len(monitored.names)) < monitored.voltage_count
    slack = AT_RISK_SLACK_PU + plant.point.options.allowance * is_voltage
    try:
        reached = reach(uses, bounds_of(monitored), np.where(asked > base, asked - slack, -np.inf))
    except NoSolution:
        reached = uses.reached
    limits = np.clip(reached + slack, base, asked)
    cut = np.flatnonzero((asked - limits > TOLERANCE_PU).any(axis=0))
    promise = replace(monitored, undispatched=OUTWARD * limits)
    return promise, {_CUT_BACK: [monitored.names[row] for row in cut]}


def _at_positions(plant: Plant, interval: Interval) -> Plant:
    options, positions = plant.point.options, interval.control_positions or ()
    if bool(positions) != (options.controls == "optimal" and bool(plant.point.controls)):
        raise InputError(
            f"The envelopes have controls={options.controls}, and {'' if positions else 'no '}"
            f"control_positions at {interval.time_s} s. Those belong to controls=optimal, on a "
            "feeder with regulators or switched capacitors."
        )
    controls, most = plant.point.controls, options.max_tap_steps
    for control, steps in zip(controls, steps_of(controls, positions).tolist(), strict=True):
        if control.tap_step and most is not None and abs(steps - control.held) > most:
            raise InputError(
                f"At {interval.time_s} s the envelopes move {control.present.name} by more than "
                f"their max_tap_steps, {most}. Give a nearer tap, or raise max_tap_steps."
            )
    return plant_for(plant, options, positions)


def _use(point: OperatingPoint, claim: EnvelopeClaim, interval: Interval, case: Step) -> Use:
    names, p_kw = point.resources.names, point.resources.p_kw + case.dp_kw
    return Use(
        time_s=interval.time_s,
        site_kw=dict(zip(claim.sites.names, claim.sites.net_kw(p_kw).tolist(), strict=True)),
        p_kw=dict(zip(names, p_kw.tolist(), strict=True)),
        error_kw={name: kw for name, kw in zip(names, case.errors.kw.tolist(), strict=True) if kw},
        source_error=case.errors.source,
    )


def _finding(
    point: OperatingPoint, bound: Bound, row: int, trial: Trial, use: Use
) -> EnvelopeFinding:
    show = partial(point.monitored.show, row, int(bound.sign < 0))
    (limit, worst), (_, promised) = show(trial.flow.values[row]), show(bound.limit[row])
    return EnvelopeFinding(
        **dict(use),
        name=point.monitored.names[row],
        limit=limit,
        worst=worst,
        promised=promised,
        margin=bound.sign * (promised - worst),
    )
