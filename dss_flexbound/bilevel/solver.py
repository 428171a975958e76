"""The fast method: search from several starts, then check the best decision in OpenDSS."""

import math
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from dss_flexbound.bilevel.attempt import Attempt, Setting
from dss_flexbound.bilevel.check.risk import risk_of
from dss_flexbound.bilevel.chosen_controls import with_chosen_controls
from dss_flexbound.bilevel.lower.control_logic import ControlLogic
from dss_flexbound.bilevel.lower.working_set import Unsolvable
from dss_flexbound.bilevel.objective import Deadline, Objective, OutOfTime
from dss_flexbound.bilevel.upper.warm_start import WarmStart
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import UnstableError
from dss_flexbound.core.memory import require_memory
from dss_flexbound.core.model.curves import Priority
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.core.results.promise import at_risk_of, promising
from dss_flexbound.core.results.result import Result
from dss_flexbound.powerflow.reduction import ReducedNetwork

_OWN_SETTINGS = (
    "No setpoints in the chosen mode were found that keep the limits. The model's own inverter "
    "settings do, so this is their range, as with `--setpoints model`."
)
_NO_RISE = (
    "No rise can be promised: even with no dispatch, an inverter's curves may take back some of "
    "its present power. --reactive-reserve may make room."
)
_NOTHING_TO_CHOOSE = "The model has no regulator or capacitor control at work, so none was chosen."


class FastSolver:
    """Solves one feeder again and again, each time starting from what it learnt the last."""

    def __init__(self) -> None:
        self._last: WarmStart | None = None
        self._step_effects: Floats | None = None
        self._blas = ThreadpoolController()

    def solve(self, plant: Plant, up_share: float | None = None) -> Result:
        """With `up_share`, Δp+ is that share of the width."""
        try:
            with self._blas.limit(limits=1):
                return self._solve(plant, up_share)
        except (Unsolvable, np.linalg.LinAlgError) as error:
            raise UnstableError from error

    def _solve(self, plant: Plant, up_share: float | None) -> Result:
        point, options = plant.point, plant.point.options
        require_memory(len(point.network.volts), len(point.resources.names))
        last = self._last if self._last and self._last.fits(point) else None
        reduced = (last and last.network_for(point)) or ReducedNetwork(
            point.network, point.monitored
        )
        deadline = Deadline(point.solved_at + (options.time_limit_s or math.inf))
        objective = Objective.of(options, up_share)
        earlier = self._step_effects if last and last.serves(point, objective) else None
        logic, risk, promised = ControlLogic(plant, earlier), None, point.monitored
        if point.uncertainty:
            with suppress(OutOfTime):  # The attempt then ends at once, and is `unverified`.
                risk = risk_of(plant.with_own_settings(), reduced, logic, deadline)
        if risk and not options.strict:
            promised = promising(promised, at_risk_of(promised, risk.highest, risk.lowest))
        setting = Setting(
            objective, deadline, promised.undispatched, logic, risk.changes if risk else None
        )

        steps, notes = np.zeros(len(point.controls), dtype=int), []
        if options.controls == "optimal" and point.controls:
            attempt, steps = with_chosen_controls(plant, setting, reduced, last)
        else:
            attempt = Attempt(plant, setting, reduced, last).run()
            notes += [_NOTHING_TO_CHOOSE] * (options.controls == "optimal")
        self._last = attempt.multistart.warm_start()
        self._step_effects = earlier if logic.measured is None else logic.measured
        if attempt.best.status == "infeasible" and options.setpoints == "unity":
            if falling := _only_falling(attempt, setting):
                attempt, notes = falling, [*notes, _NO_RISE]
        elif attempt.best.status == "infeasible":
            own = attempt
            if options.setpoints != "model" and _may_fall_back(attempt.plant):
                own = Attempt(
                    attempt.plant.with_own_settings(), setting, attempt.working.model.reduced
                ).run()
            if own.best.status == "infeasible":
                if falling := _only_falling(attempt, setting):
                    attempt = own = falling
                    notes.append(_NO_RISE)
                else:
                    own.rest(risk)
            if own.best.passed:
                attempt, notes = own, notes + [_OWN_SETTINGS] * (own is not attempt)
        proof = None
        if options.prove:
            from dss_flexbound.bilevel.proving import prove

            proof = prove(attempt, setting)
        result = attempt.result()
        chosen = tuple(
            each.position(k) for each, k in zip(point.controls, steps.tolist(), strict=True)
        )
        positions = chosen if options.controls == "optimal" else None
        return result.model_copy(
            update={"notes": (*notes, *result.notes), "control_positions": positions}
            | {"proof": proof, "proved": None if proof is None else not proof.obstacles}
        )


def _may_fall_back(plant: Plant) -> bool:
    """Not off a standard's curves, nor onto the model's where they need other rows of delivery."""
    laws = plant.point.law, plant.with_own_settings().point.law
    now, own = (law.priority == Priority.REACTIVE for law in laws)
    return bool((now == own).all()) and not plant.point.options.standard_modes


def _only_falling(attempt: Attempt, setting: Setting) -> Attempt | None:
    """A range without a rise, if it is delivery that leaves no other, and one passes the check."""
    point = attempt.plant.point
    if not point.monitored.deliveries:
        return None
    plant: Any = copy(attempt.plant)
    plant.point = replace(point, monitored=point.monitored.without_rise())
    ray, reduced = setting.objective.ray, attempt.working.model.reduced
    if ray is not None and ray[0]:  # Its fall is tied to its rise.
        return None
    down = replace(setting.objective, ray=np.array([0.0, 1.0]))
    falling = Attempt(plant, replace(setting, objective=down), reduced).run()
    return falling if falling.best.passed else None
