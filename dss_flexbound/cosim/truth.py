"""The true feeder, where the solver has only a noisy or delayed view of it."""

from dataclasses import dataclass
from random import Random

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.options import Options
from dss_flexbound.core.plant import Flow, OperatingPoint, Plant
from dss_flexbound.core.resources import Resources
from dss_flexbound.core.uncertainty import Uncertainty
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
        margin = Options(
            load_uncertainty=view.load_noise,
            sun_uncertainty=view.sun_noise,
            source_uncertainty=view.source_noise,
        )
        if now is None and not margin.is_uncertain:
            return seen
        now = now or seen.point.resources
        noise_kw = np.zeros(len(now.names))
        if bounds := Uncertainty.of(now, margin):
            shares = np.array([rng.uniform(-1, 1) for _ in now.names])
            noise_kw = shares * np.where(shares > 0, bounds.above_kw, bounds.below_kw)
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
        guess_kvar: Floats | None = None,
        error_kw: Floats | None = None,
        source_error: float = 0.0,
    ) -> Flow:
        missed_kw = self._drift_kw(dp_kw) + self.noise_kw
        return self.seen.flow(
            dp_kw,
            setpoints,
            controls=controls,
            guess_kvar=guess_kvar,
            error_kw=missed_kw if error_kw is None else missed_kw + error_kw,
            source_error=self.source_noise + source_error,
        )

    def _drift_kw(self, dp_kw: Floats) -> Floats:
        """How loads and PV have moved since the view was taken. Storage is known exactly."""
        then, now = self.point.resources, self.now
        kinds = np.array([name.split(".")[0] for name in then.names])
        drift_kw = now.p_kw - then.p_kw
        # A PV system cannot give what an earlier sun promised.
        sun_left_kw = now.p_max_kw - np.minimum(then.p_kw + dp_kw, then.p_max_kw)
        pv_kw = np.minimum(drift_kw, sun_left_kw)
        return np.select([kinds == "Load", kinds == "PVSystem"], [drift_kw, pv_kw], 0.0)
