"""What the worst splits do once regulators and capacitors have reacted."""

from dataclasses import dataclass, field, replace
from itertools import product, zip_longest

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.direction import Direction
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.verifier.trials import SIDES, Trial, Trials, flow_of

_BLENDS = (0.25, 0.5, 0.75)
_MOST_BLENDED = 4


@dataclass(frozen=True)
class Reactions:
    settled: list[tuple[Direction, Trial]] = field(default_factory=list)
    """With the flows after the reaction."""
    unsettled: list[Trial] = field(default_factory=list)


def blend(trials: Trials) -> None:
    """Look between the splits that move controls and those that strain the voltages.

    A tap step does most harm where a split only just sets it off, and spends the rest elsewhere.
    """
    for mover in _movers(trials)[:_MOST_BLENDED]:
        for side, share in product(SIDES, _BLENDS):
            worst = trials.worst_by_aim[trials.aims[0]][side]
            move_kw = mover.move_kw + share * (worst.move_kw - mover.move_kw)
            trials.run(move_kw, mover, mover.errors.toward(worst.errors, share))


def react(plant: Plant, setpoints: Floats, directions: list[Trials]) -> Reactions:
    """Let the controls act on every worst split, and on a bounded number that leave a band."""
    most = int(np.clip(60_000 / len(plant.point.network.volts), 6, 64))
    chosen: dict[bytes, tuple[Direction, Trial]] = {}
    for trials in directions:
        worst = [trial for by_side in trials.worst_by_aim.values() for trial in by_side.values()]
        for trial in (*worst, *_movers(trials)[:most]):
            chosen.setdefault(trial.key, (trials.splits.direction, trial))
    reactions = Reactions()
    for direction, trial in chosen.values():
        try:
            flow = flow_of(
                plant, setpoints, trial.dp_kw, trial.errors, trial.flow.q_kvar, controls=True
            )
        except ConvergenceError:
            reactions.unsettled.append(trial)
        else:
            reactions.settled.append((direction, replace(trial, flow=flow)))
    return reactions


def _movers(trials: Trials) -> list[Trial]:
    """Splits that leave a band: by turns the furthest for a control, and a worst for a voltage."""
    straining = sorted(trials.straining.items(), key=lambda item: -item[1].peak(item[0][1]))
    turns = zip_longest(trials.furthest.values(), (trial for _, trial in straining))
    return list({each.key: each for turn in turns for each in turn if each}.values())
