"""Count what a feeder's flows break, of the limits that its published range promised."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.guards import Guards
from dss_flexbound.core.plant import Flow
from dss_flexbound.core.result import AtRisk
from dss_flexbound.core.watch import TOLERANCE_PU, Watch


def count_voltages(
    watch: Watch, at_risk: Sequence[AtRisk], flows: Sequence[Flow]
) -> tuple[int, int]:
    """The voltages past their promised, and their true, limits in any of these flows."""
    values = np.array([flow.values for flow in flows])
    promised = replace(
        watch,
        true_lower=np.fmin(watch.true_lower, _widened(watch.names, "v_min", at_risk)),
        true_upper=np.fmax(watch.true_upper, _widened(watch.names, "v_max", at_risk)),
    )
    return promised.violations(values), watch.out_of_limits(values)


def count_overloads(
    guards: Sequence[Guards], at_risk: Sequence[AtRisk], flows: Sequence[Flow]
) -> tuple[float | None, int | None]:
    """The highest share of a rating, and the elements past their promised limit."""
    currents = [each for each in guards if each.are_currents and each.names]
    if not currents:
        return None, None
    highest, overloaded = 0.0, set[str]()
    for each in currents:
        values = np.max([each.measure(flow.volts) for flow in flows], axis=0)
        widened = _widened(each.names, each.limits[0], at_risk) / each.unit + each.zero
        excess = values - np.fmax(each.upper, widened)
        overloaded.update(each.names[row] for row in np.flatnonzero(excess > TOLERANCE_PU))
        highest = max(highest, ((values - each.zero) * each.unit).max())
    return highest, len(overloaded)


def _widened(names: Sequence[str], limit: str, at_risk: Sequence[AtRisk]) -> Floats:
    """What is promised instead of `limit`; NaN where that limit stands."""
    promised = {each.name: each.promised for each in at_risk if each.limit == limit}
    return np.array([promised.get(name, np.nan) for name in names])
