"""The data of the bilevel problem: as the paper states it, or as both methods share it."""

import math
from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.direction import Direction
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.settings.options import Options
from dss_flexbound.powerflow.linearisation import Affine, Linearisation, linearise

UP, DOWN = 0, 1
V_MAX, V_MIN = 0, 1
SIGN = (1.0, -1.0)
"""By direction, and by side."""

_LEAST_WEIGHT = 1e-4
"""A direction that counts for nothing still gets what is left over."""
_KVAR_PER_KW = 0.48
"""The paper's cap in `q` mode."""


@dataclass(frozen=True)
class Follower:
    """Pushes one watched voltage towards one limit, moving resources in one direction."""

    row: int
    direction: int
    side: int


@dataclass(frozen=True)
class UpperDecision:
    """The leader's decision."""

    setpoints: Floats
    budgets_kw: Floats
    """Δp+ and −Δp−."""


@dataclass(frozen=True)
class Faces:
    """Inverter constraints, one entry each: by_kw·Δp + by_kvar·q ≤ room."""

    inverter: Ints
    by_kw: Floats
    by_kvar: Floats
    room: Floats


@dataclass(frozen=True)
class Problem:
    point: OperatingPoint
    linear: Linearisation
    lower: Floats
    upper: Floats
    """With `lower`, the bounds of the setpoints."""
    faces: Faces
    room_kw: Floats
    """(direction, resource)."""

    @property
    def available_kw(self) -> Floats:
        return self.room_kw.sum(axis=1)

    @property
    def weights(self) -> Floats:
        """What a kW of each budget is worth to the leader."""
        up_weight = self.point.options.up_weight
        return 2 * np.maximum([up_weight, 1 - up_weight], _LEAST_WEIGHT)

    def up_share(self, asked: float | None) -> float | None:
        """The share of the width that Δp+ must have, if any."""
        return 0.5 if asked is None and self.point.options.symmetric else asked

    def name_of(self, follower: Follower) -> tuple[str, Direction, str]:
        direction: Direction = "up" if follower.direction == UP else "down"
        return (
            self.point.monitored.names[follower.row],
            direction,
            ("v_max", "v_min")[follower.side],
        )

    def followers(self) -> list[Follower]:
        """All 4n of them."""
        rows = range(len(self.point.monitored.names))
        return [
            Follower(k, way, side) for way in (UP, DOWN) for side in (V_MAX, V_MIN) for k in rows
        ]

    def objective(self, follower: Follower) -> Affine:
        """What the follower maximises, ±|v| less its limit [pu], by the kW that it moves."""
        watch, sign = self.point.monitored, SIGN[follower.side]
        limit = (watch.upper, watch.lower)[follower.side][follower.row]
        v = self.linear.watched_row(follower.row)
        by_kw = sign * SIGN[follower.direction] * v.by_kw
        return Affine(sign * (v.constant - limit), by_kw, sign * v.by_kvar)


def problem_of(point: OperatingPoint) -> Problem:
    """With `linear` or fixed setpoints, the followers have no inverter constraints."""
    if others := sorted(set(point.inverters.modes) - {"pf", "q", "voltvar"}):
        raise InputError(
            f"The published method cannot express the mode {', '.join(others)}. "
            "Choose pf, q or voltvar, or use the fast method."
        )
    room_kw = np.maximum([point.resources.room_up_kw, point.resources.room_down_kw], 0.0)
    if point.options.linear or point.inverters.fixed_setpoints is not None:
        no_faces = Faces(np.zeros(0, dtype=int), np.zeros(0), np.zeros(0), np.zeros(0))
        return Problem(point, linearise(point), point.law.lower, point.law.upper, no_faces, room_kw)
    return Problem(point, linearise(point), *_published_bounds(point), _faces(point), room_kw)


def _published_bounds(point: OperatingPoint) -> tuple[Floats, Floats]:
    """The paper's bounds, less the setpoints that would leave a follower no dispatch at all."""
    law, kva = point.law, point.inverters.kva
    share = point.options.max_reactive_share
    if share != Options().max_reactive_share and not law.follows_power.all():
        raise InputError(
            f"The published method has the paper's own caps on kvar, and cannot honour "
            f"max_reactive_share={share:g}. Leave it out, add linear, or use the fast method."
        )
    p_kw = np.abs(point.resources.p_kw[point.inverters.index])
    octagon_kvar = np.clip(math.sqrt(2) * kva - p_kw, 0.0, kva)
    gamma = np.minimum(
        math.tan(math.acos(point.options.min_power_factor)), octagon_kvar / np.maximum(p_kw, 1e-9)
    )
    upper = np.select(
        [law.follows_power, law.is_constant],
        [gamma, np.minimum(_KVAR_PER_KW * p_kw, octagon_kvar)],
        kva,
    )
    return np.where(law.follows_voltage, 0.0, -upper), upper


def _faces(point: OperatingPoint) -> Faces:
    """The octagon, |q| ≤ kVA and p + |q| ≤ √2·kVA, and in `q` mode |q| ≤ 0.48·p."""
    kva, p_kw = point.inverters.kva, point.resources.p_kw[point.inverters.index]
    everyone, holding_q = np.arange(len(kva)), np.flatnonzero(point.law.is_constant)
    kinds = [(everyone, 0.0, kva), (everyone, 1.0, math.sqrt(2) * kva)]
    kinds.append((holding_q, -_KVAR_PER_KW, np.zeros(len(kva))))
    parts = [
        (which, np.full(len(which), a), np.full(len(which), b), (limit - a * p_kw)[which])
        for which, a, limit in kinds
        for b in SIGN
    ]
    return Faces(*map(np.concatenate, zip(*parts, strict=True)))
