"""What splits do once OpenDSS's regulators and capacitors have reacted."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.monitored import TOLERANCE_PU
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.verifier.trials import Bound, Trials
from dss_flexbound.verifier.tuning import REACTION_FLOWS
from dss_flexbound.verifier.walk import Trial, flow_of


@dataclass(frozen=True)
class Reaction:
    """One split before the controls react, and how they change each monitored value."""

    before: Trial
    shift: Floats
    """(static or stepwise, row)."""
    moves: tuple[int, ...]
    """The steps that they take in each of those two ways."""


class Reactions:
    """Lets the controls act on splits, and keeps the worst outcome for each promised bound."""

    def __init__(self, plant: Plant, setpoints: Floats, bounds: list[Bound]) -> None:
        self._plant, self._setpoints = plant, setpoints
        self.bounds = [bound for bound in bounds if bound.quantity.is_promised]
        self.known: dict[bytes, Reaction] = {}
        self._tried: set[bytes] = set()
        self.worst: dict[Bound, Trial] = {}
        self.unsettled: Trial | None = None
        """The first split after which the controls did not come to rest."""
        self.cause = ""
        self.replayed: set[Trial] = set()
        """Those of them that come from the fresh engine."""

    @property
    def peak(self) -> float:
        """The largest excess over any bound so far."""
        return max((bound.peak(trial) for bound, trial in self.worst.items()), default=-np.inf)

    def run(self, trial: Trial) -> Reaction | None:
        """In OpenDSS's static mode, and one tap at a time. None if the controls do not settle."""
        if trial.key in self._tried:
            return self.known.get(trial.key)
        self._tried.add(trial.key)
        static = self._settle(trial)
        moved = static and static.flow.control_moves
        stepwise = self._settle(replace(trial, stepwise=True)) if moved else static
        if static is None or stepwise is None:
            return None
        shift = np.array([static.flow.values, stepwise.flow.values]) - trial.flow.values
        moves = static.flow.control_moves, stepwise.flow.control_moves
        return self.known.setdefault(trial.key, Reaction(trial, shift, moves))

    def run_worst(self, trials: Trials, *, is_promised: bool) -> None:
        """Run every worst split, and a bounded number of those that leave a deadband.

        Where the result promises nothing of the reaction, one that breaks a limit is enough.
        """
        for trial in trials.worst.values():
            self.run(trial)
        for trial in _movers(trials)[:REACTION_FLOWS]:
            if is_promised or self.peak <= TOLERANCE_PU:
                self.run(trial)

    def _settle(self, trial: Trial) -> Trial | None:
        solve = partial(flow_of, self._plant, self._setpoints, trial, trial.flow.q_kvar)
        try:
            self._plant.start_from(trial.flow.volts)
            solve()  # The controls start from this split's own voltages, and not from the last's.
            flow = solve(True, trial.stepwise)
        except ConvergenceError as error:
            if self.unsettled is None:
                self.unsettled, self.cause = trial, str(error)
            return None
        return self.record(replace(trial, flow=flow))

    def record(self, settled: Trial) -> Trial:
        for bound in self.bounds:
            self.worst[bound] = max(self.worst.get(bound, settled), settled, key=bound.peak)
        return settled


def _movers(trials: Trials) -> list[Trial]:
    """Splits that leave a band: by turns the furthest for a control, and a worst for a voltage."""
    straining = sorted(trials.straining.items(), key=lambda item: -item[0][1].peak(item[1]))
    turns = zip_longest(trials.furthest.values(), (trial for _, trial in straining))
    return list({each.key: each for turn in turns for each in turn if each}.values())
