"""Count what a feeder's flows break, of the limits that its published range promised."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.monitored import TOLERANCE_PU
from dss_flexbound.core.model.plant import Flow, OperatingPoint
from dss_flexbound.core.results.promise import promising
from dss_flexbound.core.results.result import AtRisk


def count_violations(
    point: OperatingPoint, at_risk: Sequence[AtRisk], flow: Flow, reacted: Flow | None = None
) -> dict[str, Any]:
    """By column of `intervals.csv`, the highest values and the places past a limit.

    With the flow in which live controls have `reacted`, the other has the temporary limits.
    """
    monitored = promising(point.monitored, at_risk)
    judged = (
        [(monitored, flow)]
        if reacted is None
        else [(monitored.temporary, flow), (monitored, reacted)]
    )
    highest = np.max([each.values for _, each in judged], axis=0)
    excess = np.max([limits.excess(each.values) for limits, each in judged], axis=0)
    true_excess = np.max([limits.true_excess(each.values) for limits, each in judged], axis=0)

    def places(past: Floats, rows: Iterable[int]) -> int:
        return len({monitored.names[row] for row in rows if past[row] > TOLERANCE_PU})

    rows_of: dict[tuple[str, str], list[int]] = defaultdict(list)
    for group, span in list(monitored.spans())[1:]:
        if group.quantity.is_promised:
            rows_of[group.quantity.run_columns] += range(span.start, span.stop)
    voltages = range(monitored.voltage_count)
    cells: dict[str, Any] = {
        "violations": places(excess, voltages),
        "out_of_limits": places(true_excess, voltages),
    }
    for (worst, violations), rows in rows_of.items():
        row = rows[highest[rows].argmax()]
        cells[worst] = round(monitored.show(row, 0, highest[row])[1], 6)
        if monitored.is_delivery[row]:  # Each row has a limit of its own.
            cells[worst] = round(float(excess[rows].max(initial=0)), 6)
        cells[violations] = places(excess, rows)
    return cells
