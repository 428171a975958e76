"""Count what a feeder's flows break, of the limits that its published range promised."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from dss_flexbound.core.model.monitored import TOLERANCE_PU
from dss_flexbound.core.model.plant import Flow, OperatingPoint
from dss_flexbound.core.results.promise import promising
from dss_flexbound.core.results.result import AtRisk


def count_violations(
    point: OperatingPoint, at_risk: Sequence[AtRisk], flows: Sequence[Flow]
) -> dict[str, Any]:
    """By column of `intervals.csv`, the highest values and the places past a limit in any flow."""
    monitored = promising(point.monitored, at_risk)
    values = np.array([flow.values for flow in flows])
    excess = monitored.excess(values).max(axis=0)
    rows_of: dict[tuple[str, str], list[int]] = defaultdict(list)
    for group, span in list(monitored.spans())[1:]:
        if group.quantity.is_promised:
            rows_of[group.quantity.run_columns] += range(span.start, span.stop)
    voltages, highest = values[:, : monitored.voltage_count], values.max(axis=0)
    cells: dict[str, Any] = {
        "violations": monitored.voltages.violations(voltages),
        "out_of_limits": monitored.voltages.out_of_limits(voltages),
    }
    for (worst, violations), rows in rows_of.items():
        row = rows[highest[rows].argmax()]
        cells[worst] = round(monitored.show(row, 0, highest[row])[1], 6)
        cells[violations] = len({monitored.names[k] for k in rows if excess[k] > TOLERANCE_PU})
    return cells
