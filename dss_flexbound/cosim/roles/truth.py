"""The true feeder, where the solver has only a noisy or delayed view of it."""

from dataclasses import dataclass, replace
from random import Random

import numpy as np

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.core.model.plant import Flow, OperatingPoint, Plant
from dss_flexbound.core.model.resources import Resources
from dss_flexbound.cosim.study import ViewSpec


@dataclass(frozen=True)
class TruePlant:
    """The plant that the solver saw, with what the solver missed added to every flow."""

    seen: Plant
    now: Resources
    """The devices at the true time, without noise."""
    noise_kw: Floats
    source_noise: float

    @staticmethod
    def behind(seen: Plant, view: ViewSpec, rng: Random, now: Resources | None = None) -> Plant:
        """Noise is uniform within the bounds that the solver's option of the same size covers."""
        if now is None and not (view.load_noise or view.sun_noise or view.source_noise):
            return seen
        now = now or seen.point.resources
        drivers, shares = np.array(now.drivers), np.zeros(len(now.names))
        if view.load_noise or view.sun_noise or view.source_noise:
            shares = np.array([rng.uniform(-1, 1) for _ in now.names])
        # More sun changes nothing for a PV system that is curtailed.
        felt = (shares < 0) | (now.p_kw >= now.p_max_kw * (1 - 1e-9))
        bounds_kw = [view.load_noise * np.abs(now.p_kw), view.sun_noise * now.p_max_kw * felt]
        noise_kw = shares * np.select([drivers == "load", drivers == "sun"], bounds_kw, 0.0)
        return TruePlant(seen, now, noise_kw, view.source_noise * rng.uniform(-1, 1))

    @property
    def point(self) -> OperatingPoint:
        return self.seen.point

    def flow(
        self,
        dp_kw: Floats,
        setpoints: Floats | None,
        *,
        controls: bool = False,
        stepwise: bool = False,
        guess_kvar: Floats | None = None,
        error_kw: Floats | None = None,
        source_error: float = 0.0,
    ) -> Flow:
        seen, now = self.point.resources, self.now
        drift_kw = _drift_kw(seen, now, dp_kw)
        lacking_kw = (seen.p_kw + dp_kw + drift_kw - _most_kw(seen, now, dp_kw)).clip(0)
        missed_kw = drift_kw - lacking_kw + self.noise_kw
        return self.seen.flow(
            dp_kw,
            setpoints,
            controls=controls,
            stepwise=stepwise,
            guess_kvar=guess_kvar,
            error_kw=missed_kw if error_kw is None else missed_kw + error_kw,
            source_error=self.source_noise + source_error,
        )

    def start_from(self, volts: Complexes) -> None:
        self.seen.start_from(volts)

    def with_own_settings(self) -> Plant:
        return replace(self, seen=self.seen.with_own_settings())

    def with_steps(self, steps: Ints) -> Plant:
        return replace(self, seen=self.seen.with_steps(steps))

    def step_effect(self, control: int) -> Floats:
        return self.seen.step_effect(control)


def dispatch_later(then: Resources, now: Resources, dp_kw: Floats) -> Floats:
    """A dispatch that was made `then`, as moves from the devices' powers `now`.

    Loads and generation keep their change as far as they can, and storage keeps its power.
    """
    moves_kw = dp_kw + (_drift_kw(then, now, dp_kw) - (now.p_kw - then.p_kw))
    return np.minimum(moves_kw, _most_kw(then, now, dp_kw) - now.p_kw)


def _most_kw(then: Resources, now: Resources, dp_kw: Floats) -> Floats:
    """A load that has fallen cannot shed more than it draws."""
    return np.max([then.p_kw + dp_kw, now.p_max_kw, now.p_kw.clip(0)], axis=0)


def _drift_kw(then: Resources, now: Resources, dp_kw: Floats) -> Floats:
    """How each device has moved since the view was taken. One without a driver has not."""
    drivers, drift_kw = np.array(now.drivers), now.p_kw - then.p_kw
    # Generation cannot give what an earlier sun or schedule promised.
    left_kw = now.p_max_kw - np.minimum(then.p_kw + dp_kw, then.p_max_kw)
    return np.where(drivers == "load", drift_kw, np.minimum(drift_kw, left_kw) * (drivers != ""))
