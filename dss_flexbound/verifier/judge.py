"""From a claim to a verdict."""

from contextlib import suppress

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.plant import OperatingPoint, Plant
from dss_flexbound.core.result import Direction
from dss_flexbound.core.watch import TOLERANCE_PU
from dss_flexbound.opendss.script import Replay
from dss_flexbound.verifier.attack import attack
from dss_flexbound.verifier.claim import Claim
from dss_flexbound.verifier.slopes import Circuit
from dss_flexbound.verifier.trials import SIDES, NoSolution, Side, Trial, Trials
from dss_flexbound.verifier.verdict import Finding, Verdict

_Case = tuple[Direction, Side, Trial]


def judge(plant: Plant, claim: Claim, replay: Replay) -> Verdict:
    point, watch = plant.point, plant.point.watch
    directions = [Trials(plant, claim.setpoints, splits) for splits in claim.splits]
    unsolved_kw = None
    try:
        attack(Circuit(point, claim.setpoints), claim, directions)
    except NoSolution as failure:
        unsolved_kw = failure.dp_kw
    cases = _worst_first(
        [(each.splits.direction, *item) for each in directions for item in each.worst.items()]
    )
    findings = tuple(_finding(point, *case) for case in cases)
    lowest = np.min([each.lowest for each in directions], axis=0)
    highest = np.max([each.highest for each in directions], axis=0)

    def count_outside(lower: Floats, upper: Floats) -> int:
        return int(np.count_nonzero(np.maximum(lower - lowest, highest - upper) > TOLERANCE_PU))

    violations, script = count_outside(watch.lower, watch.upper), None
    if violations:
        worst, trial = findings[0], cases[0][2]
        flow = plant.flow(trial.dp_kw, claim.setpoints, guess_kvar=trial.flow.q_kvar)
        title = (
            f"A split of {worst.total_kw:+z.1f} kW takes {worst.name} to {worst.worst:.5f} pu. "
            f"The promised {worst.limit} is {worst.promised:.5f} pu."
        )
        script = replay.script(title, flow.q_kvar, bus=worst.name.partition(".")[0])
    elif unsolved_kw is not None:
        with suppress(ConvergenceError):
            plant.flow(unsolved_kw, claim.setpoints)
        script = replay.script(f"A split of {unsolved_kw.sum():+z.1f} kW has no steady state.")

    after, settled = _after_controls(plant, claim, cases)
    unsettled = () if settled else ("Regulators or capacitors do not settle after a worst split.",)
    holds = settled and unsolved_kw is None and all(f.margin >= -TOLERANCE_PU for f in after)
    return Verdict(
        passed=not violations and unsolved_kw is None,
        circuit=point.circuit,
        dp_plus_kw=claim.result.dp_plus_kw,
        dp_minus_kw=claim.result.dp_minus_kw,
        violations=violations,
        out_of_limits=count_outside(watch.true_lower, watch.true_upper),
        findings=findings,
        unsolved_dp_kw=None if unsolved_kw is None else _by_name(point, unsolved_kw),
        holds_after_controls=holds,
        after_controls=after,
        splits_tried=sum(each.count for each in directions),
        notes=(*claim.notes, *unsettled),
        script=script,
    )


def _after_controls(
    plant: Plant, claim: Claim, cases: list[_Case]
) -> tuple[tuple[Finding, ...], bool]:
    """The worst on each side once the controls have reacted, and whether they always settled."""
    reacted: list[_Case] = []
    settled = True
    for direction, _, trial in {case[2].dp_kw.tobytes(): case for case in cases}.values():
        try:
            flow = plant.flow(
                trial.dp_kw, claim.setpoints, controls=True, guess_kvar=trial.flow.q_kvar
            )
        except ConvergenceError:
            settled = False
        else:
            reacted += [(direction, side, Trial(trial.dp_kw, flow, trial.watch)) for side in SIDES]
    worst: dict[Side, _Case] = {}
    for case in _worst_first(reacted):
        worst.setdefault(case[1], case)
    return tuple(_finding(plant.point, *case) for case in worst.values()), settled


def _worst_first(cases: list[_Case]) -> list[_Case]:
    return sorted(cases, key=lambda case: -case[2].harm(case[1]).max())


def _finding(point: OperatingPoint, direction: Direction, side: Side, trial: Trial) -> Finding:
    watch, harm = point.watch, trial.harm(side)
    index = int(harm.argmax())
    return Finding(
        name=watch.names[index],
        direction=direction,
        limit="v_max" if side > 0 else "v_min",
        worst=trial.flow.values[index],
        promised=(watch.upper if side > 0 else watch.lower)[index],
        margin=-harm[index],
        total_kw=trial.dp_kw.sum(),
        dp_kw=_by_name(point, trial.dp_kw),
    )


def _by_name(point: OperatingPoint, dp_kw: Floats) -> dict[str, float]:
    return {name: kw for name, kw in zip(point.resources.names, dp_kw.tolist(), strict=True) if kw}
