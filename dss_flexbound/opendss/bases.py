"""Voltage bases for a model that gives none."""

import math
from collections import Counter
from collections.abc import Iterator

from dss_flexbound.opendss.engine import Engine
from dss_flexbound.opendss.syntax import items, numbers

_SAME_RATING, _SAME_LEVEL = 1.01, 1.11


def work_out_bases(engine: Engine) -> list[str]:
    """Give each bus the rated level nearest to its voltage at no load; returns a note on that."""
    levels_kv = _levels_kv(Counter(each for each in _ratings(engine) if 0 < each[1] < math.inf))
    if not levels_kv:
        return []
    levels = " ".join(f"{kv:.5g}" for kv in sorted(levels_kv, reverse=True))
    engine.command(f"set voltagebases=[{levels}]")
    engine.command("calcvoltagebases")
    return [
        f"The model has no voltage bases, so its sources and transformers gave them: {levels} kV. "
        "If these are not its nominal levels, add `Set VoltageBases=[...]` and `CalcVoltageBases`."
    ]


def _levels_kv(ratings: Counter[tuple[int, float]]) -> list[float]:
    """Of ratings close together the commonest is nominal; a substation's is often 5% above it."""

    def rank(rating: tuple[int, float]) -> tuple[int, int]:
        phases, kv = rating
        alike = (n for (_, other), n in ratings.items() if _ratio(kv, other) < _SAME_RATING)
        return -sum(alike), -phases

    levels_kv: list[float] = []
    for _, kv in sorted(ratings, key=rank):
        if all(_ratio(kv, level) > _SAME_LEVEL for level in levels_kv):
            levels_kv.append(kv)
    return levels_kv


def _ratio(a: float, b: float) -> float:
    return max(a / b, b / a)


def _ratings(engine: Engine) -> Iterator[tuple[int, float]]:
    """The phases and the line-to-line kV of each source and winding."""
    for source in engine.elements("Vsource"):
        phases, base_kv = engine.properties(source, "phases", "basekv")
        yield int(phases), float(base_kv) * (math.sqrt(3) if int(phases) == 1 else 1)
    for transformer in (*engine.elements("Transformer"), *engine.elements("AutoTrans")):
        phases, kvs, buses = engine.properties(transformer, "phases", "kvs", "buses")
        for kv, bus in zip(numbers(kvs), items(buses), strict=False):
            live_nodes = {"1", "2", "3"}.intersection(bus.split(".")[1:3])
            to_neutral = int(phases) == 1 and len(live_nodes) < 2
            yield int(phases), kv * (math.sqrt(3) if to_neutral else 1)
