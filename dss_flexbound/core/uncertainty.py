"""How far the true feeder may differ from the one that is assumed."""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.options import Options
from dss_flexbound.core.resources import Resources


@dataclass(frozen=True)
class Uncertainty:
    """Errors add to whatever a resource is dispatched to, and its reactive power follows."""

    above_kw: Floats
    """By resource: how much more it may inject."""
    below_kw: Floats
    budget: float
    """The resources' errors, each as a share of its bound, add up to no more than this."""
    source: float
    """The share by which the voltage of all sources together may be higher or lower."""

    @staticmethod
    def of(resources: Resources, options: Options) -> "Uncertainty | None":
        if not options.is_uncertain:
            return None
        kinds = np.array([name.split(".")[0] for name in resources.names])
        load_kw = options.load_uncertainty * np.abs(resources.p_kw) * (kinds == "Load")
        sun_kw = options.sun_uncertainty * resources.p_max_kw * (kinds == "PVSystem")
        # More sun changes nothing for a PV system that is curtailed.
        follows_sun = resources.p_kw >= resources.p_max_kw * (1 - 1e-9)
        budget = np.inf if options.uncertainty_budget is None else options.uncertainty_budget
        return Uncertainty(
            load_kw + sun_kw * follows_sun, load_kw + sun_kw, budget, options.source_uncertainty
        )
