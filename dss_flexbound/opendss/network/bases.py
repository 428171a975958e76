"""Voltage bases for a model that gives none, or some that disagree with its windings."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.network import Network
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.network.conductors import Conductors
from dss_flexbound.opendss.network.supplies import SAME_LEVEL, Supplies, Supply, agree
from dss_flexbound.opendss.notes import listed, note
from dss_flexbound.opendss.syntax import items, numbers

_SAME_RATING, _DEVICE_RATING = 1.01, 1.05
_NO_LOAD_SWING = 1.35
"""Taps and capacitors keep a bus within this ratio of its level."""


def checked_bases(
    engine: Engine, network: Network, conductors: Conductors, supplies: Supplies, skipped: set[int]
) -> tuple[list[float], list[str]]:
    """The base of each bus, line to neutral, and notes on those that are not the model's own.

    The `skipped` buses are not watched. The engine keeps the bases that it has.
    """
    own, names = engine.base_volts(), network.bus_names
    bases = [own[name] for name in names]
    peak_volts = np.zeros(len(names))
    np.maximum.at(peak_volts, network.bus, np.abs(conductors.no_load_volts * supplies.phase)[:-1])
    usual: dict[int, Counter[float]] = defaultdict(Counter)
    suspects = []
    for bus, base in enumerate(bases):
        supply = supplies.of(bus)
        if supply and (agree(base, supply.base_volts) or agree(base, supply.ratio_volts or 0)):
            usual[supplies.zone[bus]][base] += 1
        elif supply and peak_volts[bus] and bus not in skipped:
            suspects.append((bus, supply))
    ratings: dict[int, set[float]] = defaultdict(set)
    at = network.bus[network.branches.nodes.max(axis=1)].tolist()
    for bus, volts in zip(at, network.branches.rated_volts.tolist(), strict=True):
        ratings[supplies.zone[bus]].add(volts)

    remarks: dict[str, list[str]] = defaultdict(list)
    for bus, supply in suspects:
        zone, base = supplies.zone[bus], bases[bus]
        right = max(usual[zone], key=usual[zone].__getitem__, default=supply.base_volts)
        doubt = _doubt(supply, base, ratings[zone]) if not usual[zone] else ""
        if not (supplies.floating[bus] or _reaches(supply, right, peak_volts[bus])):
            doubt = doubt or "the voltage at no load does not fit that winding either"
        if doubt:
            remark = (
                f"The voltage base of {_kv(base)} disagrees with the feeding winding's "
                f"{_kv(right)}, and is kept because {doubt}. Check the model at"
            )
        else:
            bases[bus] = right
            remark = (
                f"The voltage base of {_kv(base)} disagrees with the feeding winding or source, "
                if base
                else "There is no voltage base, "
            ) + f"so {_kv(right)} line to line is used at"
        remarks[remark].append(names[bus])
    occupied = set(at) | set(np.flatnonzero(peak_volts).tolist())
    if missing := [names[bus] for bus in sorted(occupied - skipped) if bases[bus] <= 0]:
        raise InputError(
            f"There is no voltage base at bus {listed(missing)}, and the windings do not settle "
            "one. After the last element, add `Set VoltageBases=[...]` with the line-to-line kV "
            "levels, and `CalcVoltageBases`."
        )
    return bases, [each for remark, buses in remarks.items() for each in note(remark, buses)]


def _doubt(supply: Supply, base: float, device_volts: set[float]) -> str:
    """Why the winding may be what is wrong, and not the base."""

    def fits(volts: float, level: float) -> bool:
        return any(agree(volts, ratio * level, _DEVICE_RATING) for ratio in (1, supply.line_ratio))

    if supply.ratio_volts:
        return "the transformer's primary is rated for another level than it is on"
    if device_volts and all(fits(v, base) and not fits(v, supply.base_volts) for v in device_volts):
        return "the devices there are rated for that base"
    return ""


def _reaches(supply: Supply, base: float, peak_volts: float) -> bool:
    """Whether a bus's highest voltage to earth suits this base. Behind a booster it may not."""
    ratios = (1, math.sqrt(3)) if supply.kind in ("high leg", "corner") else (1,)
    return any(agree(peak_volts, ratio * base, _NO_LOAD_SWING) for ratio in ratios)


def _kv(base_volts: float) -> str:
    return f"{base_volts * math.sqrt(3) / 1e3:.4g} kV"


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
        if all(_ratio(kv, level) > SAME_LEVEL for level in levels_kv):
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
