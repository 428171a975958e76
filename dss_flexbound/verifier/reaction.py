"""What the worst splits do once regulators and capacitors have reacted."""

from dataclasses import replace
from itertools import product, zip_longest

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.verifier.trials import Bound, Trial, Trials, flow_of
from dss_flexbound.verifier.tuning import BLENDS, MOST_BLENDED, REACTION_FLOWS, flow_count


def blend(trials: Trials, voltage_bounds: list[Bound]) -> None:
    """Try splits between those that move controls and those that are worst for the voltages.

    A tap step is worst where a split only just sets it off, and spends the rest elsewhere.
    """
    for mover, bound, share in product(_movers(trials)[:MOST_BLENDED], voltage_bounds, BLENDS):
        worst = trials.worst[bound]
        move_kw = mover.move_kw + share * (worst.move_kw - mover.move_kw)
        trials.run(move_kw, mover, mover.errors.toward(worst.errors, share))


def react(
    plant: Plant, setpoints: Floats, directions: list[Trials]
) -> tuple[list[Trial], list[Trial]]:
    """Let the controls act on every worst split, and on a bounded number that leave a deadband.

    Returns the trials that settle, with their new flows, and those that do not.
    """
    most = flow_count(REACTION_FLOWS, len(plant.point.network.volts))
    chosen: dict[bytes, Trial] = {}
    for trials in directions:
        for trial in (*trials.worst.values(), *_movers(trials)[:most]):
            chosen.setdefault(trial.key, trial)
    settled, unsettled = [], []
    for each in chosen.values():
        try:
            flow = flow_of(plant, setpoints, each.dp_kw, each.errors, each.flow.q_kvar, True)
            settled.append(replace(each, flow=flow))
        except ConvergenceError:
            unsettled.append(each)
    return settled, unsettled


def _movers(trials: Trials) -> list[Trial]:
    """Splits that leave a band: by turns the furthest for a control, and a worst for a voltage."""
    straining = sorted(trials.straining.items(), key=lambda item: -item[0][1].peak(item[1]))
    turns = zip_longest(trials.furthest.values(), (trial for _, trial in straining))
    return list({each.key: each for turn in turns for each in turn if each}.values())
