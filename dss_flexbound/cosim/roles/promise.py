"""Count what a feeder's flows break, of the limits that its published range promised."""

from collections.abc import Sequence

import numpy as np

from dss_flexbound.core.model.monitored import TOLERANCE_PU
from dss_flexbound.core.model.plant import Flow, OperatingPoint
from dss_flexbound.core.results.promise import promising
from dss_flexbound.core.results.result import AtRisk


def count_voltages(
    point: OperatingPoint, at_risk: Sequence[AtRisk], flows: Sequence[Flow]
) -> tuple[int, int]:
    """The voltages past their promised, and their true, limits in any of these flows."""
    monitored = promising(point.monitored, at_risk).voltages
    values = np.array([flow.values[: monitored.voltage_count] for flow in flows])
    return monitored.violations(values), monitored.out_of_limits(values)


def count_overloads(
    point: OperatingPoint, at_risk: Sequence[AtRisk], flows: Sequence[Flow]
) -> tuple[float | None, int | None]:
    """The highest share of a rating, and the elements past their promised limit."""
    monitored = promising(point.monitored, at_risk)
    if not len(rows := np.flatnonzero(monitored.can_reverse)):
        return None, None
    values = np.max([flow.values for flow in flows], axis=0)
    past = rows[(values - monitored.upper)[rows] > TOLERANCE_PU]
    highest = int(rows[values[rows].argmax()])
    return monitored.show(highest, 0, values[highest])[1], len({monitored.names[k] for k in past})
