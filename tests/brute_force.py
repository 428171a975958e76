"""One seed of the property tests: draw a feeder and its options, solve, and judge."""

import math
import os
import re
from dataclasses import dataclass, field

from delivered import DeliveredJudge, has_steady_state
from judge import CLEARLY, TAKEN_SHARE, TOLERANCE, Judge
from plain_circuit import NoSteadyState
from standard_curves import STANDARDS
from tiny_feeders import draw

import dss_flexbound


@dataclass
class Trial:
    """What came of one seed."""

    seed: int
    options: dict
    status: str = "error"
    share: float | None = None
    """The width over what the devices could give."""
    widened: bool = False
    """Whether `verify` was shown a range that is clearly too wide."""
    failures: list[tuple[str, str]] = field(default_factory=list)
    """The kind of each, and the details."""

    def lines(self):
        return [
            f"seed {self.seed} {kind}: {self.status}, {details}; {self.options}"
            for kind, details in self.failures
        ]


def widened(result, *, fully):
    """The result with everything available, or with half as much again and a tenth of the rest."""

    def end_kw(direction):
        dp_kw, available_kw = result.range_kw(direction)
        further_kw = 1.5 * dp_kw + 0.1 * (available_kw - dp_kw)
        return available_kw if fully else min(further_kw, available_kw, key=abs)

    return result.model_copy(update={"dp_plus_kw": end_kw("up"), "dp_minus_kw": end_kw("down")})


def try_seed(seed, folder, *, with_verify=True, draw=draw):
    """Draw a feeder and its options, solve, and judge both the result and `verify`."""
    feeder, options = draw(seed)
    path, trial = folder / f"tiny_{seed}.dss", Trial(seed, options)
    path.write_text(feeder.script())
    try:
        _try(trial, feeder, path, with_verify)
    except Exception as error:
        trial.failures.append((type(error).__name__, " ".join(str(error).split())))
    return trial


def _try(trial, feeder, path, with_verify):
    try:
        result = dss_flexbound.solve(path, **trial.options)
    except dss_flexbound.FlexboundError as error:
        is_named = any(
            name.lower() in str(error).lower() for name in feeder.refused or feeder.refusable
        )
        if is_named and isinstance(error, dss_flexbound.InputError):
            trial.status = "refused"
        elif has_steady_state(feeder, dss_flexbound.Options(**trial.options)):
            raise
        else:
            trial.status = "no steady state"
        return
    trial.status, options = result.status, result.options
    if feeder.refused:
        trial.failures.append(("not refused", ", ".join(feeder.refused)))
    if not result.passed:
        # Else the model's own settings keep the limits, which give way for them.
        # Errors alone meet an inverter control that reacts, and a range one that is held.
        is_held = options.is_uncertain and re.search("InvControl|ExpControl", str(feeder.resting))
        if result.status == "unverified" or not (
            options.strict or options.standard_modes or is_held
        ):
            trial.failures.append(("no range", " ".join(result.notes)))
        return
    if available_kw := result.available_plus_kw - result.available_minus_kw:
        trial.share = result.width_kw / available_kw
    named = {name.lower() for term in result.terms for name in term.names}
    if unnamed := [name for name in feeder.held if name.lower() not in named]:
        trial.failures.append(("held, and in no term", ", ".join(unnamed)))
    left = {each.name.lower(): each.p_kw for each in result.resources if each.mode in STANDARDS}
    rest_kw = [left.get(pv.name.lower(), math.inf) for pv in feeder.pvs if left]
    script = path.with_name(f"{path.stem}_setpoints.dss")
    dss_flexbound.export_setpoints(path, result, script)
    judge = DeliveredJudge(feeder, result.options, rest_kw)
    judge.load(script.read_text(encoding="utf-8"))
    trial.failures += [
        (f"{kind}, as exported", details) for kind, details in _faults(judge, result)
    ]
    # The judges start each reaction from the present positions, and the result must say so.
    is_stated = any(term.kind == "live_controls" for term in result.terms)
    if options.controls == "live" and judge.circuit.can_react and not is_stated:
        trial.failures.append(("live controls in no term", ""))
    if feeder.is_plain:
        judge = Judge(feeder, result.options, rest_kw)
        trial.failures += [*_faults(judge, result), *_miscounted(judge, result)]
    if with_verify:
        _try_verify(trial, judge, path, result)


def _faults(judge, result):
    if misread := judge.misread(result):
        yield "operating point", ", ".join(misread)
        return
    if result.options.max_boundary_kvar is not None:
        if (amount := judge.misstated_boundary(result)) > TOLERANCE:
            yield "boundary_kvar too wide", f"{result.boundary_kvar} by {amount:.5f}"
        judge = judge.held_to(result)
    promised, true = judge.excesses(result)
    taken = judge.taken_share
    if promised.amount > TOLERANCE:
        yield "broken", str(promised)
    elif result.status == "secure" and true.amount > TOLERANCE:
        yield "secure past a true limit", str(true)
    elif result.holds_after_controls and result.options.controls != "live":
        reacted, _ = judge.excesses(result, react=True)
        if reacted.amount > TOLERANCE:
            yield "does not hold after controls", str(reacted)
    if taken > TAKEN_SHARE and result.dp_plus_kw:
        yield "not delivered", f"{taken:.2%} of an inverter's kVA"
    worst = max(judge.overstated(result), key=lambda each: each.amount, default=None)
    if worst and worst.amount > TOLERANCE:
        yield "at_risk too far", str(worst)


def _miscounted(judge, result):
    steps, most = judge.steps(result), result.options.max_tap_steps
    if steps != {each.name.lower(): each.steps for each in result.control_positions or ()}:
        yield "steps miscounted", f"{steps}, not {result.control_positions}"
    if most is not None and any(abs(steps[k]) > most for k in steps if "transformer" in k):
        yield "too many steps", str(steps)


def _try_verify(trial, judge, path, result):
    verdict = dss_flexbound.verify(path, result)
    # A machine's slip and an inverter's filter remember the solves before, and so may differ.
    held = " ".join(term.text for term in result.terms if term.kind == "held")
    if not (verdict.engines_agree or re.search("IndMach012|RateOfChangeMode", held)):
        trial.failures.append(("verify finds the export to differ", " ".join(verdict.notes)))
    elif not verdict.passed:
        worst = min(verdict.findings + verdict.after_controls, key=lambda f: f.margin, default=None)
        trial.failures.append(("verify fails the result", repr(worst)))
    for fully in (False, True):
        wide = widened(result, fully=fully)
        if wide.width_kw < result.width_kw + 1e-6:
            return
        try:
            excess = judge.excesses(wide)[0]
        except NoSteadyState:
            # Nothing was promised out there, and the judge has no figure to hold `verify` to.
            return
        if excess.amount > CLEARLY or (wide.dp_plus_kw and judge.taken_share > 10 * TAKEN_SHARE):
            trial.widened = True
            if dss_flexbound.verify(path, wide).passed:
                span = f"{wide.dp_minus_kw:.3f} to {wide.dp_plus_kw:.3f} kW"
                trial.failures.append(("verify passes too wide a range", f"{span}, {excess}"))
            return


def seed_range(text):
    """The seeds of "0:1000", which leaves out 1000, or the one of "17"."""
    first, _, stop = text.partition(":")
    return range(int(first), int(stop or int(first) + 1))


def seeds(*usual):
    """Those, unless FLEXBOUND_SEEDS chooses others."""
    chosen = os.environ.get("FLEXBOUND_SEEDS")
    return list(seed_range(chosen) if chosen else usual)
