"""The power flows by which one interval is judged."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from random import Random

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.controls import ControlPosition
from dss_flexbound.core.model.plant import Flow, Plant, plant_for
from dss_flexbound.core.model.resources import Resources
from dss_flexbound.core.settings.options import Options
from dss_flexbound.cosim.messages import Range
from dss_flexbound.cosim.roles import grid
from dss_flexbound.cosim.roles.boundary import Boundary
from dss_flexbound.cosim.roles.delivery import delivered_kw, possible_moves_kw
from dss_flexbound.cosim.roles.truth import TruePlant, dispatch_later
from dss_flexbound.cosim.study import FeederSpec
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.circuit.plant import HeldCircuit


@dataclass(frozen=True)
class Setting:
    """What all flows of an interval share."""

    feeder: Feeder
    spec: FeederSpec
    boundary: Boundary | None
    options: Options
    published: Range
    noise_seed: str
    interval_s: float


class Flows:
    """Make it within the hold for which the range is, and `solve_first` there too."""

    def __init__(
        self, setting: Setting, held: HeldCircuit, source_pu: float | None, now: Resources | None
    ) -> None:
        self._setting, published = setting, setting.published
        self.nodes, self.controls = held.node_names, held.point.controls
        self.plant = plant_for(held, published.options, published.control_positions or ())
        self.truth = self._truth(self.plant, now)
        self._source_pu, self._now = source_pu, now or self.plant.point.resources
        self._possible_kw = possible_moves_kw(held, setting.interval_s)
        own = tuple(each.present for each in self.controls)
        self.positions: list[tuple[ControlPosition, ...]] = [published.control_positions or own]
        """Of the controls at the start, and after each reaction that they keep."""

    def given_kw(self, dp_kw: Floats) -> Floats:
        """As much of a dispatch as the devices can hold through the interval."""
        return np.clip(dp_kw, *self._possible_kw)

    def solve_first(self, dp_kw: Floats) -> grid.Outcome:
        outcome = self._solve(self.truth, self.given_kw(dp_kw), self._source_pu)
        return self._answering(dp_kw, outcome, self._now)

    def solve_later(self, time_s: int, dp_kw: Floats) -> grid.Outcome:
        """In a hold of its own, at the loads, the sun and the source of that time."""
        setting, feeder = self._setting, self._setting.feeder
        with ExitStack() as stack:
            try:
                held = stack.enter_context(feeder.hold_at(setting.options, time_s))
                source_pu = feeder.source.voltage_pu()
                plant = held.standing_in(self.plant.point, self.nodes, self.positions[-1])
            except ConvergenceError as error:
                self._follow(partial(_fail, error))  # The transmission federate waits for it.
                return grid.Outcome(dp_kw, None, ("no_power_flow", *self._boundary_flags))
            now = plant.point.resources
            moves_kw = dispatch_later(self.plant.point.resources, now, self.given_kw(dp_kw))
            outcome = self._solve(self._truth(plant), moves_kw, source_pu)
        if outcome.flow:
            flow = replace(outcome.flow, volts=outcome.flow.volts[held.places_of(self.nodes)])
            outcome = replace(outcome, flow=flow)
        return self._answering(dp_kw, outcome, now)

    def keep_reaction(self, outcome: grid.Outcome) -> None:
        """After the hold of that outcome. Live controls stay where they went."""
        if self._setting.options.controls == "live" and outcome.after_controls:
            self.positions.append(self._setting.feeder.keep_reaction())

    def _answering(self, dp_kw: Floats, outcome: grid.Outcome, now: Resources) -> grid.Outcome:
        """The outcome with what was asked for, and what came."""
        if outcome.flow is None:
            return replace(outcome, dp_kw=dp_kw)
        came_kw = delivered_kw(self.plant.point, now, self.given_kw(dp_kw), outcome.flow)
        return replace(outcome, dp_kw=dp_kw, delivered_kw=float(came_kw.sum()))

    def _truth(self, plant: Plant, now: Resources | None = None) -> Plant:
        setting = self._setting
        return TruePlant.behind(plant, setting.spec.view, Random(setting.noise_seed), now)

    def _solve(self, truth: Plant, dp_kw: Floats, source_pu: float | None) -> grid.Outcome:
        setting = self._setting
        by_phase = setting.feeder.source.load_by_phase_va
        outcome = grid.apply_dispatch(truth, setting.published, dp_kw, self._follow, by_phase)
        if setting.boundary:
            source_pu = setting.boundary.bus_pu * setting.spec.tap_ratio
        elif source_pu and isinstance(truth, TruePlant):
            source_pu *= 1 + truth.source_noise
        return replace(outcome, source_pu=source_pu, flags=(*outcome.flags, *self._boundary_flags))

    def _follow(self, flow: Callable[[float], Flow]) -> float:
        return self._setting.boundary.follow(flow) if self._setting.boundary else 0.0

    @property
    def _boundary_flags(self) -> list[str]:
        return self._setting.boundary.flags if self._setting.boundary else []


def _fail(error: ConvergenceError, source_error: float) -> Flow:
    raise error
