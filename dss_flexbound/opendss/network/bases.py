"""Voltage bases for a model that gives none, or gives some that disagree with its windings."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import chain

import numpy as np

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.network import Network
from dss_flexbound.core.terms import Condition
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.network.supplies import SAME_LEVEL, Supplies, Supply, agree
from dss_flexbound.opendss.notes import listed, note
from dss_flexbound.opendss.syntax import fields, items, numbers

_SAME_RATING, _DEVICE_RATING = 1.01, 1.05
_NO_LOAD_SWING = 1.35
"""Taps and capacitors keep a bus within this ratio of its level."""
_MOST_ABOVE_RATING = 1.06
"""Windings are often rated well above their nominal level, and seldom below it."""
_DEFAULT_LEVELS_KV = (0.208, 0.48, 12.47, 24.9, 34.5, 115.0, 230.0)
"""What `CalcVoltageBases` chooses from until `Set VoltageBases` has run."""
_FEEDING = "the feeding winding or source"
_REMEDY = "add `Set VoltageBases=[...]` and then `CalcVoltageBases`"


def checked_bases(
    engine: Engine,
    network: Network,
    supplies: Supplies,
    skipped: set[int],
    assumed: Collection[str],
) -> tuple[list[float], list[str]]:
    """The base of each bus, line to neutral, and notes on those that are not the model's own.

    The `skipped` buses are not watched, and the user never gave the bases of the `assumed` ones.
    The engine keeps the bases that it has.
    """
    own, names, conductors = engine.base_volts(), network.bus_names, supplies.conductors
    bases = [own[name] for name in names]
    ratings: dict[int, set[float]] = defaultdict(set)
    at = network.bus[network.branches.nodes.max(axis=1)].tolist()
    for bus, volts in zip(at, network.branches.rated_volts.tolist(), strict=True):
        ratings[supplies.zone[bus]].add(volts)
    remarks: dict[str, list[str]] = defaultdict(list)
    near = _NearMisses(supplies, ratings)
    for bus, name in enumerate(names):
        bases[bus], remark = near.judge(bus, bases[bus], is_assumed=name in assumed)
        if remark and bus not in skipped:
            remarks[remark].append(name)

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
    notes = (note(remark, buses, "assumed") for remark, buses in remarks.items())
    return bases, list(chain(*notes))


class _NearMisses:
    """Bases within 11% of the feeding winding's rating, which may be its level or another one."""

    def __init__(self, supplies: Supplies, device_volts: dict[int, set[float]]) -> None:
        self._supplies, self._device_volts = supplies, device_volts
        self._winding_volts: dict[int, set[float]] = defaultdict(set)
        for windings in supplies.conductors.transformers:
            # A regulator serves on any level up to its rating.
            if not all(agree(each.volts, windings[0].volts, _SAME_RATING) for each in windings):
                for each in windings:
                    self._winding_volts[supplies.zone[each.bus]].add(each.volts)
        feeding = map(supplies.of, range(len(supplies.zone)))
        self._levels = {each.base_volts for each in feeding if each}

    def judge(self, bus: int, base: float, *, is_assumed: bool) -> tuple[float, str]:
        """The base to use, and a remark if the user should check it."""
        if not (supply := self._supplies.of(bus)):
            return base, ""
        rated = min(supply.base_volts, supply.ratio_volts or math.inf, key=lambda v: abs(v - base))
        if agree(base, rated, _SAME_RATING) or not agree(base, rated):
            return base, ""
        zone = self._supplies.zone[bus]
        is_wound = _any_rated(self._winding_volts[zone], base, supply)
        if is_assumed:
            used, whose = (base, "other windings there") if is_wound else (rated, _FEEDING)
            return used, (
                f"The model gives no voltage base, so {_kv(used)} line to line, the rating of "
                f"{whose}, is used. If that is not the nominal level, {_REMEDY}. It concerns"
            )
        if is_wound or base < _MOST_ABOVE_RATING * rated:
            return base, ""
        remark = f"The voltage base of {_kv(base)} is well above the {_kv(rated)} of {_FEEDING}"
        is_for_others = any(agree(base, level, _SAME_RATING) for level in self._levels)
        if is_for_others and not _any_rated(self._device_volts[zone], base, supply):
            return rated, f"{remark}, and is that of another level, so {_kv(rated)} is used at"
        return base, f"{remark}. The limits are in pu of that base at"


def _any_rated(ratings: set[float], base: float, supply: Supply) -> bool:
    """Whether one of these ratings is that base, to neutral or between phases."""
    return any(agree(v, r * base, _SAME_RATING) for v in ratings for r in (1, supply.line_ratio))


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


def default_bases(engine: Engine) -> set[str]:
    """The buses of a live circuit whose base is from OpenDSS's own list, and not the user's."""
    given = numbers(engine.command("get voltagebases"))
    if len(given) == len(_DEFAULT_LEVELS_KV) and np.allclose(given, _DEFAULT_LEVELS_KV):
        given = []
    others = [1e3 * kv / math.sqrt(3) for kv in _DEFAULT_LEVELS_KV if not _is_among(kv, given)]
    own = engine.base_volts()
    defaults = {base for base in set(own.values()) if _is_among(base, others)}
    return {bus for bus, base in own.items() if base in defaults}


def settle_bases(engine: Engine, commands: Sequence[str]) -> tuple[set[str], list[str]]:
    """After a script with these commands, replace bases that are missing or only OpenDSS's default.

    Returns the buses whose base the script does not give, and notes.
    """
    if not any(engine.base_volts().values()):
        notes = work_out_bases(engine)
        return set(engine.base_volts()), notes
    is_listed, by_default, stated, notes = False, False, list[str](), []
    for text in commands:
        if text.startswith("clear"):
            is_listed = by_default = False
        elif text.startswith(("set ", "solve ")):
            is_listed |= any(field.name == "voltagebases" for field in fields(text))
        elif text.startswith("calcvoltagebases"):
            by_default, stated = not is_listed, []
        elif text.startswith("setkvbase"):
            stated.append(text)
    if not by_default:
        return set(), []
    if is_listed:
        engine.command("calcvoltagebases")
        notes = ["`CalcVoltageBases` comes before `Set VoltageBases`, so it was run again."]
    elif not all(_is_among(kv, _DEFAULT_LEVELS_KV, _SAME_RATING) for kv in _levels_kv(engine)):
        notes = work_out_bases(engine)
    engine.commands(stated)
    given = {field.value.lower() for text in stated for field in fields(text)[1:2]}
    return set() if is_listed else set(engine.base_volts()) - given, notes


def _is_among(value: float, others: Sequence[float], within: float = 1 + 1e-6) -> bool:
    return any(agree(value, other, within) for other in others)


def work_out_bases(engine: Engine) -> list[str]:
    """Give each bus the rated level nearest to its voltage at no load; returns a note on that."""
    if not (levels_kv := _levels_kv(engine)):
        return []
    levels = " ".join(f"{kv:.5g}" for kv in sorted(levels_kv, reverse=True))
    engine.command(f"set voltagebases=[{levels}]")
    engine.command("calcvoltagebases")
    text = (
        f"The model has no voltage bases, so its sources and transformers gave them: {levels} kV. "
        f"If these are not its nominal levels, {_REMEDY}."
    )
    return [Condition(text, "assumed")]


def _levels_kv(engine: Engine) -> list[float]:
    """Of ratings close together the commonest is nominal; a substation's is often 5% above it."""
    ratings = Counter(each for each in _ratings(engine) if 0 < each[1] < math.inf)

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
