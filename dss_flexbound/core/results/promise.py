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


def at_risk_of(watch: Monitored, highest: Floats, lowest: Floats) -> tuple[AtRisk, ...]:
    """An entry for each limit that these values pass, the one furthest out first."""
    excess = np.stack([highest - watch.upper, watch.lower - lowest], axis=1)
    excess[~watch.is_promised] = 0.0
    conductors, found = _conductors(watch), []
    for place in np.argsort(-excess, axis=None)[: np.count_nonzero(excess > _LEAST_PU)].tolist():
        row, side = divmod(place, 2)
        limit, promised = watch.show(row, side, (highest, lowest)[side][row])
        name, conductor = watch.names[row], conductors[row]
        found.append(AtRisk(name=name, limit=limit, promised=promised, conductor=conductor))
    return tuple(found)


def promising(watch: Monitored, at_risk: Sequence[AtRisk]) -> Monitored:
    """`watch`, with its limits relaxed as these entries say."""
    if not at_risk:
        return watch
    stated = {(each.name, each.conductor, each.limit): each.promised for each in at_risk}
    worst = np.array([watch.present, watch.present])
    for row, (name, conductor) in enumerate(zip(watch.names, _conductors(watch), strict=True)):
        for side, further in enumerate((max, min)):
            limit, zero = watch.show(row, side, 0.0)
            promised = stated.get((name, conductor, limit), stated.get((name, None, limit)))
            if promised is not None:
                value = (promised - zero) / (watch.show(row, side, 1.0)[1] - zero)
                worst[side, row] = further(worst[side, row], value)
    return replace(watch, undispatched=worst)


def _conductors(watch: Monitored) -> list[int | None]:
    """Rows that share an element's name are numbered from 1."""
    seen: Counter[str] = Counter()
    numbers: list[int | None] = [None] * watch.voltage_count
    for name in watch.names[watch.voltage_count :]:
        seen[name] += 1
        numbers.append(seen[name])
    return numbers
