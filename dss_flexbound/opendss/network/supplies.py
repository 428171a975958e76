"""What supplies each bus: the windings that feed it, their voltage, and how they are earthed."""

import cmath
import math
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import chain, combinations
from typing import Literal, cast

import numpy as np

from dss_flexbound.core.arrays import Bools
from dss_flexbound.core.model.network import GROUND, Network
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.network.conductors import Conductors, Winding
from dss_flexbound.opendss.network.feeding import components
from dss_flexbound.opendss.network.layout import Layout, factorised

SAME_LEVEL = 1.11
"""Ratings within this ratio belong to one level, as 433 V does to 400 V. 240 and 208 V do not."""
_ROOT_3 = math.sqrt(3)
_LIVE_SHARE = 0.25
"""Of a winding's rating. A phase is at half of it or more, and a neutral near zero."""
_FLOATING_RATIO = 30.0
_WHOLE_DELTA = 0.7
"""The sides of a delta with all its phases are within this ratio of each other."""


@dataclass(frozen=True)
class Supply:
    """The buses that lines join between transformers have one of these."""

    element: str
    kind: Literal["wye", "split phase", "high leg", "corner"]
    """A delta without any earth counts as a wye."""
    base_volts: float
    """Line to neutral, by the winding's rating."""
    ratio_volts: float | None = None
    """What the turns ratio gives instead, if the primary is rated for another level."""

    @property
    def line_ratio(self) -> float:
        """The nominal voltage between phases, over the base."""
        return 2.0 if self.kind in ("split phase", "high leg") else _ROOT_3


class Supplies:
    """Follows the transformers outwards from the sources."""

    def __init__(self, conductors: Conductors, network: Network) -> None:
        self.conductors = conductors
        self.connected, self.phase = self._phases()
        """Of each node, and of ground: whether the wiring makes it a phase of a source, whatever
        its voltage; and whether it is that, or is live at no load and reaches a winding."""
        self._driven = set(conductors.driven)
        self.floating = _floating(network, self.phase[:-1], conductors)
        """Of each bus."""
        nodes = np.flatnonzero(self.phase)
        buses, labels = network.bus[nodes], conductors.label[nodes]
        bus_of = np.zeros(len(conductors.label), dtype=int)
        bus_of[labels] = buses
        links = np.c_[buses, bus_of[labels]]
        self.zone: list[int] = components(links, len(network.bus_names)).tolist()
        """Of each bus; the same for those that share a supply."""
        self._found: dict[int, Supply] = {}
        self._returns: list[int] = []
        self.earthed: set[int] = set()
        """The zones whose supply is led to earth, through however high an impedance."""
        self._follow()
        self.returns = conductors.along(self._returns) & ~self.phase
        """Of each node: whether it leads back to the earthed end or star point of a supply."""

    def of(self, bus: int) -> Supply | None:
        return self._found.get(self.zone[bus])

    def _phases(self) -> tuple[Bools, Bools]:
        conductors = self.conductors
        label, volts = conductors.label, np.abs(conductors.no_load_volts)
        windings = list(chain(conductors.sources, *conductors.transformers))
        ends = np.array([pair for each in windings for pair in each.ends], dtype=int).reshape(-1, 2)
        ratings = np.repeat([w.volts for w in windings], [2 * len(w.ends) for w in windings])
        rated = np.zeros(len(label))
        np.maximum.at(rated, label[ends.ravel()], ratings)
        stars = [GROUND, *(w.ends[0][1] for w in windings if len(w.ends) > 1 and not w.delta)]
        is_star = conductors.along(stars)
        live = (rated[label] > 0) & (volts > _LIVE_SHARE * rated[label]) & ~conductors.unfed
        driven = np.array(conductors.driven, dtype=int).reshape(-1, 2)
        spans = np.abs(np.diff(conductors.no_load_volts[driven]))
        connected = conductors.along(driven[volts[driven] > _LIVE_SHARE * spans].tolist())
        return connected & ~is_star, (connected | live) & ~is_star

    def _follow(self) -> None:
        on_zone = defaultdict(list)
        for windings in self.conductors.transformers:
            for winding in windings:
                on_zone[self.zone[winding.bus]].append((winding, windings))
        reached: list[tuple[Winding, Winding | None]]
        reached = [(source, None) for source in self.conductors.sources]
        while reached:
            feeds = defaultdict(list)
            for winding, primary in reached:
                if self.of(winding.bus) is None and self._is_live(winding):
                    feeds[self.zone[winding.bus]].append((winding, primary))
            for zone, found in feeds.items():
                winding, primary = min(found, key=lambda each: each[0].volts)
                supply = self._supply(winding, [each for each, _ in found])
                self._found[zone] = self._through(supply, winding, primary) if primary else supply
            reached = [
                (winding, primary)
                for zone in feeds
                for primary, windings in on_zone[zone]
                for winding in windings
                if winding is not primary
            ]

    def _is_live(self, winding: Winding) -> bool:
        return any(self.phase[a] or self.phase[b] for a, b in winding.ends)

    def _supply(self, smallest: Winding, windings: list[Winding]) -> Supply:
        """The phasors at no load tell the kinds apart, whatever the nodes' numbers are."""
        conductors, name, rated = self.conductors, smallest.element, smallest.volts
        live = [
            ends
            for each in windings
            for ends in each.ends
            if ends in self._driven or conductors.span(ends) > _LIVE_SHARE * each.volts
        ]
        nodes = sorted({node for ends in live for node in ends})
        returns = [node for node in nodes if not self.phase[node]]
        self._returns += returns
        if GROUND in returns or any(conductors.earthed[node] for node in returns):
            self.earthed.add(self.zone[smallest.bus])
        if len(smallest.ends) > 1 and not smallest.delta:
            return Supply(name, "split phase" if self._is_two_phase(smallest) else "wye", rated)
        spans = [conductors.span(ends) for ends in smallest.ends]
        lacks_phase = min(spans) < _WHOLE_DELTA * max(spans)  # Its phasors then tell nothing.
        if lacks_phase or (self.floating[smallest.bus] and not returns):
            return Supply(name, "wye", rated / _ROOT_3)
        volts = conductors.no_load_phasors
        phasors = [volts[n] - volts[returns[0] if returns else GROUND] for n in nodes]
        phasors = sorted((v for n, v in zip(nodes, phasors, strict=True) if self.phase[n]), key=abs)
        turns = [b / a for a, b in combinations(phasors, 2) if a]

        def has(size: float, degrees: float) -> bool:
            aim = cmath.rect(1, math.radians(degrees))
            return any(abs(complex(t.real, abs(t.imag)) / size - aim) < 0.2 for t in turns)

        between_phases = all(self.phase[node] for node in smallest.ends[0])
        if has(1, 60):
            return Supply(name, "corner", rated / _ROOT_3)
        if has(_ROOT_3, 90) or has(1, 180):
            kind: Literal["high leg", "split phase"]
            kind = "high leg" if has(_ROOT_3, 90) else "split phase"
            return Supply(name, kind, rated / 2 if between_phases else rated)
        return Supply(name, "wye", rated / _ROOT_3 if between_phases else rated)

    def _is_two_phase(self, winding: Winding) -> bool:
        """OpenDSS puts the phases of a two-phase source opposite each other."""
        (first, star), (second, _), *_ = winding.ends
        return self.conductors.span((first, second)) > 1.95 * self.conductors.span((first, star))

    def _through(self, supply: Supply, winding: Winding, primary: Winding) -> Supply:
        """A regulator passes its supply on, whatever it is rated for."""
        above = self._found[self.zone[primary.bus]]
        volts = above.ratio_volts or above.base_volts
        if len(primary.ends) > 1:
            volts *= above.line_ratio / (1 if primary.delta else _ROOT_3)
        elif above.kind == "corner" or all(self.phase[node] for node in primary.ends[0]):
            volts *= above.line_ratio
        by_ratio = supply.base_volts * volts / primary.volts
        if math.isclose(winding.volts, primary.volts, rel_tol=0.01):
            return replace(supply, base_volts=by_ratio)
        return supply if agree(volts, primary.volts) else replace(supply, ratio_volts=by_ratio)


def supplies_of(engine: Engine, layout: Layout, network: Network) -> Supplies:
    """Worked out once for a layout, from the first network that is given with it."""
    if layout.supplies is None:
        layout.supplies = Supplies(Conductors(engine, layout, network), network)
    return cast(Supplies, layout.supplies)


def agree(a: float, b: float, within: float = SAME_LEVEL) -> bool:
    return a < within * b and b < within * a


def _floating(network: Network, is_phase: Bools, conductors: Conductors) -> Bools:
    """The buses that current into ground moves far more than current between their phases."""
    bus, volts = network.bus, conductors.no_load_volts[:-1]
    count = np.bincount(bus, is_phase)
    size = np.bincount(bus, is_phase * np.abs(volts)) / np.maximum(count, 1)
    fed = is_phase & (count[bus] > 1)
    direction = fed * np.exp(1j * np.angle(volts))
    total = np.bincount(bus, direction.real) + 1j * np.bincount(bus, direction.imag)
    between = fed * (direction - (total / np.maximum(count, 1))[bus])
    currents = np.column_stack([fed, between]) / np.maximum(size, 1)[bus, None]
    response = np.zeros((len(count), 2))
    moved = np.abs(factorised(network.admittance).solve(currents))
    np.maximum.at(response, bus[is_phase], moved[is_phase])
    return (response[:, 0] > _FLOATING_RATIO * response[:, 1]) & (count > 1)
