"""Count what a feeder's flows break, of the limits that its published range promised."""

from collections.abc import Sequence

import numpy as np

from dss_flexbound.core.guards import GuardedWatch
from dss_flexbound.core.plant import Flow, OperatingPoint
from dss_flexbound.core.promise import promising
from dss_flexbound.core.result import AtRisk
from dss_flexbound.core.watch import TOLERANCE_PU


def count_voltages(
    point: OperatingPoint, at_risk: Sequence[AtRisk], flows: Sequence[Flow]
) -> tuple[int, int]:
    """The voltages past their promised, and their true, limits in any of these flows."""
    values, watch = np.array([flow.values for flow in flows]), promising(point.watch, at_risk)
    return watch.violations(values), watch.out_of_limits(values)


def count_overloads(
    point: OperatingPoint, at_risk: Sequence[AtRisk], flows: Sequence[Flow]
) -> tuple[float | None, int | None]:
    """The highest share of a rating, and the elements past their promised limit."""
    currents = tuple(each for each in point.guards if each.are_currents and each.names)
    if not currents:
        return None, None
    watch = promising(GuardedWatch.of(point.watch, currents), at_risk)
    chosen = [k for k, each in enumerate(point.guards) if each.are_currents]
    values = np.max([np.r_[f.values, *(f.guarded[k] for k in chosen)] for f in flows], axis=0)
    rows = np.arange(watch.voltage_count, len(values))
    overloaded = {watch.names[row] for row in rows[(values - watch.upper)[rows] > TOLERANCE_PU]}
    highest = int(rows[values[rows].argmax()])
    return watch.show(highest, 0, values[highest])[1], len(overloaded)
