"""The limits that a result promises. The solver aims at these, and `run` judges by them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.monitored import Monitored
from dss_flexbound.core.results.result import AtRisk

_LEAST_PU = 1e-6
"""A limit that errors pass by less is not worth a mention."""


def at_risk_of(monitored: Monitored, highest: Floats, lowest: Floats) -> tuple[AtRisk, ...]:
    """An entry for each limit that these values pass, the one furthest out first."""
    excess = np.stack([highest - monitored.upper, monitored.lower - lowest], axis=1)
    excess[~monitored.is_promised | monitored.is_delivery] = 0.0
    conductors, found = _conductors(monitored), []
    for place in np.argsort(-excess, axis=None)[: np.count_nonzero(excess > _LEAST_PU)].tolist():
        row, bound = divmod(place, 2)
        limit, promised = monitored.show(row, bound, (highest, lowest)[bound][row])
        name, conductor = monitored.names[row], conductors[row]
        found.append(AtRisk(name=name, limit=limit, promised=promised, conductor=conductor))
    return tuple(found)


def promising(monitored: Monitored, at_risk: Sequence[AtRisk]) -> Monitored:
    """The same rows, with their limits relaxed as these entries say."""
    if not at_risk:
        return monitored
    stated = {(each.name.lower(), each.conductor, each.limit): each.promised for each in at_risk}
    worst = np.array([monitored.baseline] * 2)
    conductors = _conductors(monitored)
    for row in np.flatnonzero(monitored.is_promised).tolist():
        name, conductor = monitored.names[row].lower(), conductors[row]
        for bound, further in enumerate((max, min)):
            limit, zero = monitored.show(row, bound, 0.0)
            promised = stated.get((name, conductor, limit), stated.get((name, None, limit)))
            if promised is not None:
                value = (promised - zero) / (monitored.show(row, bound, 1.0)[1] - zero)
                worst[bound, row] = further(worst[bound, row], value)
    return replace(monitored, undispatched=worst)


def boundary_kvar_of(monitored: Monitored) -> tuple[float, float] | None:
    """The promised interval of the reactive power at the boundary, if that is monitored."""
    for row in np.flatnonzero(monitored.is_boundary).tolist():
        low, high = (
            monitored.show(row, 0, at[row])[1] for at in (monitored.lower, monitored.upper)
        )
        return low, high
    return None


def _conductors(monitored: Monitored) -> list[int | None]:
    """Rows that share an element's name are numbered from 1."""
    seen: Counter[str] = Counter()
    numbers: list[int | None] = [None] * monitored.voltage_count
    for name in monitored.names[monitored.voltage_count :]:
        seen[name] += 1
        numbers.append(seen[name])
    return numbers
