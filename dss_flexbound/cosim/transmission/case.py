"""A transmission system, as far as a DC optimal power flow and an AC power flow see it."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from dss_flexbound.core.arrays import Floats

SEGMENTS = 20
"""Into how many straight pieces a stretch of a curved cost is cut."""


@dataclass(frozen=True)
class PolynomialCost:
    """$/h as a polynomial in MW, highest power first."""

    coefficients: Floats

    @property
    def curved(self) -> bool:
        return bool(self.coefficients[:-2].any())

    def per_h(self, p_mw: float) -> float:
        return float(np.polyval(self.coefficients, p_mw))

    def slope_per_mwh(self, p_mw: Floats) -> Floats:
        return np.polyval(np.polyder(self.coefficients), p_mw)

    def corners_mw(self, low_mw: float, high_mw: float) -> Floats:
        return np.linspace(low_mw, high_mw, SEGMENTS + 1 if self.curved else 2)


@dataclass(frozen=True)
class PiecewiseCost:
    """$/h through given points. As in MATPOWER, the outer pieces go on beyond them."""

    p_mw: Floats
    cost_per_h: Floats
    curved = False

    def per_h(self, p_mw: float) -> float:
        within_mw = np.clip(p_mw, self.p_mw[0], self.p_mw[-1])
        beyond = (p_mw - within_mw) * self.slope_per_mwh(np.array([p_mw]))[0]
        return float(np.interp(within_mw, self.p_mw, self.cost_per_h) + beyond)

    def slope_per_mwh(self, p_mw: Floats) -> Floats:
        slopes = np.diff(self.cost_per_h) / np.diff(self.p_mw)
        return slopes[np.searchsorted(self.p_mw[1:-1], p_mw)]

    def corners_mw(self, low_mw: float, high_mw: float) -> Floats:
        return np.append(self.p_mw, [low_mw, high_mw])


@dataclass(frozen=True)
class Dispatchable:
    """A power that the market sets between two limits, at a cost."""

    number: int
    p_min_mw: float
    p_max_mw: float
    cost: PolynomialCost | PiecewiseCost

    def segments(self, corners_mw: Floats) -> tuple[Floats, Floats]:
        """The width in MW and the price of each straight piece, from the least output up."""
        corners_mw = np.unique(np.clip(corners_mw, self.p_min_mw, self.p_max_mw))
        return np.diff(corners_mw), self.cost.slope_per_mwh((corners_mw[:-1] + corners_mw[1:]) / 2)


@dataclass(frozen=True)
class Generator(Dispatchable):
    """Always committed. A dispatchable load is one with negative output."""

    bus: int
    v_pu: float
    q_mvar: float
    """Counts only at a PQ bus, where the generator holds no voltage."""

    def injection_per_mw(self) -> dict[int, float]:
        return {self.bus: 1.0}


@dataclass(frozen=True)
class DcLine(Dispatchable):
    """Its power, limits and cost are those of what it takes from `from_bus`."""

    from_bus: int
    to_bus: int
    loss_mw: float
    loss_per_mw: float
    from_v_pu: float
    to_v_pu: float

    def delivered_mw(self, p_mw: float) -> float:
        """What reaches `to_bus`. As in MATPOWER, one formula serves both directions."""
        return p_mw - self.loss_mw - self.loss_per_mw * p_mw

    def injection_per_mw(self) -> dict[int, float]:
        if self.from_bus == self.to_bus:
            return {self.to_bus: -self.loss_per_mw}
        return {self.from_bus: -1.0, self.to_bus: 1 - self.loss_per_mw}

    def congestion_per_mwh(self, price_per_mwh: Mapping[int, float]) -> float:
        """What one more MW of the limit that binds would save, at these nodal prices."""
        worth = sum(price_per_mwh[bus] * share for bus, share in self.injection_per_mw().items())
        least, most = self.cost.slope_per_mwh(np.array([self.p_min_mw, self.p_max_mw])).tolist()
        return max(0.0, worth - most, least - worth)


@dataclass(frozen=True)
class Branch:
    """A line or a transformer."""

    number: int
    from_bus: int
    to_bus: int
    r_pu: float
    x_pu: float
    b_pu: float
    tap: float
    shift_deg: float
    limit_mw: float
    angle_deg: tuple[float, float]
    """The least and the most by which `from_bus` may lead `to_bus`."""

    def flow_bounds_mw(self, base_mva: float) -> tuple[float, float]:
        """What the rating and the limits on the angle leave."""
        if not self.x_pu:
            return -self.limit_mw, self.limit_mw
        across = np.radians(np.subtract(self.angle_deg, self.shift_deg))
        by_angle = base_mva * across / (self.x_pu * self.tap)
        return max(by_angle.min(), -self.limit_mw), min(by_angle.max(), self.limit_mw)


class BusType(IntEnum):
    """MATPOWER's codes."""

    PQ = 1
    PV = 2
    REFERENCE = 3
    ISOLATED = 4


@dataclass(frozen=True)
class Case:
    """All that is in service. Each mapping has every bus, by its number, in the same order."""

    base_mva: float
    load_mw: Mapping[int, float]
    load_mvar: Mapping[int, float]
    shunt_mw: Mapping[int, float]
    """Consumed at 1 pu."""
    shunt_mvar: Mapping[int, float]
    """Injected at 1 pu."""
    base_kv: Mapping[int, float]
    """Line to line, or 0 where the case does not say."""
    bus_type: Mapping[int, float]
    voltage_pu: Mapping[int, complex]
    """As saved in the case: a first guess, and the angle of a reference bus."""
    generators: tuple[Generator, ...]
    branches: tuple[Branch, ...]
    dc_lines: tuple[DcLine, ...] = ()

    def islands(self) -> list[list[int]]:
        """The groups of buses that branches join. A DC line joins none."""
        from scipy.cluster.hierarchy import DisjointSet

        joined = DisjointSet(self.load_mw)
        for branch in self.branches:
            joined.merge(branch.from_bus, branch.to_bus)
        islands: dict[int, list[int]] = {}
        for bus in self.load_mw:
            islands.setdefault(joined[bus], []).append(bus)
        return list(islands.values())
