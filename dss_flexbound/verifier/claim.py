"""What a result promises, in the order of the feeder's devices."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.direction import Direction
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.model.resources import Resources
from dss_flexbound.core.results.matching import (
    ROUNDING_KW,
    differs,
    in_other_modes,
    matched,
    setpoints_of,
    some,
)
from dss_flexbound.core.results.result import ResourceRange, Result
from dss_flexbound.verifier.uncertainty_set import Errors


@dataclass(frozen=True)
class Splits:
    """The splits in one direction, as moves: 0 ≤ move ≤ room and Σ move ≤ limit."""

    direction: Direction
    room_kw: Floats
    limit_kw: float

    @property
    def sign(self) -> int:
        return 1 if self.direction == "up" else -1

    def clip(self, move_kw: Floats) -> Floats:
        move_kw = np.clip(move_kw, 0.0, self.room_kw)
        total_kw = move_kw.sum()
        return move_kw * (self.limit_kw / total_kw) if total_kw > self.limit_kw else move_kw

    def greedy(self, priority: Floats, share: float = 1.0) -> Floats:
        """The split that maximises priority·move within a share of the limit, row by row."""
        order = np.argsort(-priority, axis=-1)
        room_kw = self.room_kw[order] * (np.take_along_axis(priority, order, -1) > 0)
        left_kw = share * self.limit_kw - (room_kw.cumsum(axis=-1) - room_kw)
        move_kw = np.empty_like(room_kw)
        np.put_along_axis(move_kw, order, np.clip(left_kw, 0.0, room_kw), -1)
        return move_kw


@dataclass(frozen=True)
class Claim:
    result: Result
    setpoints: Floats
    splits: tuple[Splits, ...]
    binding: tuple[tuple[Floats, Errors], ...]
    notes: tuple[str, ...]
    is_modelled: bool
    """False if a device may go beyond the range for which the solvers know its law."""

    @classmethod
    def of(cls, result: Result, point: OperatingPoint) -> "Claim":
        """The range, the setpoints and any narrowing are the result's; the rest is the feeder's."""
        stated = matched(result, point)
        resources = _allowed(point, stated)
        setpoints = _setpoints(point, stated)
        up_kw, down_kw = resources.room_up_kw, resources.room_down_kw
        splits = (
            Splits("up", up_kw, min(result.dp_plus_kw, up_kw.sum())),
            Splits("down", down_kw, min(-result.dp_minus_kw, down_kw.sum())),
        )
        keys = [name.lower() for name in resources.names]

        def in_order(by_name: dict[str, float]) -> Floats:
            by_key = {name.lower(): kw for name, kw in by_name.items()}
            return np.array([by_key.get(key, 0.0) for key in keys])

        binding = tuple(
            (in_order(each.dp_kw), Errors(error_kw, error_kw, each.source_error))
            for each in result.binding
            for error_kw in [in_order(each.error_kw)]
        )
        own, notes = point.resources, (*_notes(result, point, stated, setpoints),)
        is_modelled = (up_kw <= own.room_up_kw).all() and (down_kw <= own.room_down_kw).all()
        return cls(result, setpoints, splits, binding, notes, bool(is_modelled))


def _allowed(point: OperatingPoint, stated: list[ResourceRange]) -> Resources:
    """The devices within the result's limits, if it may narrow them, and within their own."""
    own, inverters = point.resources, point.inverters
    low_kw, high_kw = own.p_min_kw.copy(), own.p_max_kw.copy()
    # On the model's own setting, an inverter goes further than the range that is offered for it.
    for k in np.flatnonzero(np.broadcast_to(inverters.keeps_setting, len(inverters.kva))):
        entry, kva = stated[index := inverters.index[k]], inverters.kva[k]
        if differs(entry.p_min_kw, low_kw[index]):
            least_kw = -kva if own.names[index].startswith("Storage.") else 0.0
            low_kw[index] = min(max(entry.p_min_kw, least_kw), low_kw[index])
        if differs(entry.p_max_kw, high_kw[index]):
            high_kw[index] = max(min(entry.p_max_kw, kva), high_kw[index])
    if point.options.min_device_share < 1:
        low_kw = np.clip([each.p_min_kw for each in stated], low_kw, own.p_kw)
        high_kw = np.clip([each.p_max_kw for each in stated], own.p_kw, high_kw)
    return replace(own, p_min_kw=low_kw, p_max_kw=high_kw)


def _setpoints(point: OperatingPoint, stated: list[ResourceRange]) -> Floats:
    """One that describes the model's own setting in another mode leaves that setting alone."""
    inverters, remoded = point.inverters, in_other_modes(stated, point)
    is_own = inverters.keeps_setting & np.isin([stated[k].name for k in inverters.index], remoded)
    return np.where(is_own, point.law.present(), setpoints_of(stated, point))


def _notes(
    result: Result, point: OperatingPoint, stated: list[ResourceRange], setpoints: Floats
) -> Iterator[str]:
    own, resources, law = point.resources, _allowed(point, stated), point.law
    if not result.passed:
        yield f"The result calls itself {result.status}."
    for direction, range_kw, room_kw in (
        ("up", result.dp_plus_kw, resources.room_up_kw.sum()),
        ("down", -result.dp_minus_kw, resources.room_down_kw.sum()),
    ):
        if range_kw > room_kw + ROUNDING_KW:
            yield (
                f"The range cannot be delivered: it has {range_kw:,.1f} kW {direction}, and the "
                f"devices can give {room_kw:,.1f}. Only that much was tried."
            )
    beyond = np.abs(setpoints - np.clip(setpoints, *law.bounds_within(resources)))
    if (outside := point.inverters.index[beyond > 1e-6 + 1e-4 * np.abs(setpoints)]).size:
        yield (
            f"Setpoints are outside their bounds at {some([stated[i].name for i in outside])}. "
            "They were tried as given, though an inverter may then fall short in kW or kvar."
        )
    if remoded := in_other_modes(stated, point):
        yield f"The result has another mode for {some(remoded)}. That of its options was used."
    if others := [
        entry.name
        for entry, low, high in zip(stated, resources.p_min_kw, resources.p_max_kw, strict=True)
        if differs(entry.p_min_kw, low) or differs(entry.p_max_kw, high)
    ]:
        yield f"The result has other bounds for {some(others)}. The feeder's were used."
    share = point.options.min_device_share
    short_kw = np.maximum(
        share * own.room_up_kw - resources.room_up_kw,
        share * own.room_down_kw - resources.room_down_kw,
    )
    if cut := [own.names[index] for index in np.flatnonzero(short_kw > ROUNDING_KW)]:
        yield f"The result leaves {some(cut)} less than the promised share of {share:g}."
