"""What a result promises, in the order of the feeder's devices."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.options import Options
from dss_flexbound.core.plant import OperatingPoint
from dss_flexbound.core.resources import Resources
from dss_flexbound.core.result import Direction, ResourceRange, Result
from dss_flexbound.verifier.doubt import Errors

_ROUNDING_KW = 0.05
_OTHER_VOLTAGE_PU = 1e-3


@dataclass(frozen=True)
class Splits:
    """The splits in one direction, as moves: 0 ≤ move ≤ room and Σ move ≤ budget."""

    direction: Direction
    room_kw: Floats
    budget_kw: float

    @property
    def sign(self) -> int:
        return 1 if self.direction == "up" else -1

    def clip(self, move_kw: Floats) -> Floats:
        move_kw = np.clip(move_kw, 0.0, self.room_kw)
        total_kw = move_kw.sum()
        return move_kw * (self.budget_kw / total_kw) if total_kw > self.budget_kw else move_kw

    def greedy(self, merit: Floats, share: float = 1.0) -> Floats:
        """Spend a share of the budget by merit, while that is positive; row by row."""
        order = np.argsort(-merit, axis=-1)
        room_kw = self.room_kw[order] * (np.take_along_axis(merit, order, -1) > 0)
        left_kw = share * self.budget_kw - (room_kw.cumsum(axis=-1) - room_kw)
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

    @classmethod
    def of(cls, result: Result, point: OperatingPoint) -> "Claim":
        """The range, the setpoints and any narrowing are the result's; the rest is the feeder's."""
        stated = _matched(result, point)
        resources = _allowed(point, stated)
        inverters = [stated[index] for index in point.inverters.index]
        if unset := [each.name for each in inverters if each.setpoint is None]:
            raise InputError(f"The result has no setpoint for {_some(unset)}. Give a number.")
        setpoints = np.array([each.setpoint for each in inverters], dtype=float)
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
            (in_order(each.dp_kw), Errors(in_order(each.error_kw), each.source_error))
            for each in result.binding
        )
        return cls(result, setpoints, splits, binding, (*_notes(result, point, stated, setpoints),))


def options_of(result: Result) -> Options:
    """The recorded options, except where the top of the file says otherwise."""
    top = {"mode": result.mode, "v_min_pu": result.v_min_pu, "v_max_pu": result.v_max_pu}
    return Options.parse(dict(result.options) | top, "The result")


def _matched(result: Result, point: OperatingPoint) -> list[ResourceRange]:
    """The result's entry for each of the feeder's resources."""

    def refusal(cause: str) -> InputError:
        return InputError(
            f"The result belongs to another feeder or operating point: {cause}. "
            "Give the feeder that was solved, or solve this one."
        )

    if result.circuit and result.circuit.lower() != point.circuit.lower():
        raise refusal(f"it is for circuit {result.circuit}, and this is {point.circuit}")
    counts = Counter(each.name.lower() for each in result.resources)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise InputError(f"The result lists {_some(repeated)} more than once. Keep one entry.")
    names = point.resources.names
    entries = {each.name.lower(): each for each in result.resources}
    if missing := [name for name in names if name.lower() not in entries]:
        raise refusal(f"it lacks the feeder's {_some(missing)}")
    stated = [entries.pop(name.lower()) for name in names]
    if entries:
        raise refusal(f"the feeder has no {_some([each.name for each in entries.values()])}")
    for entry, p_kw in zip(stated, point.resources.p_kw, strict=True):
        if _differs(entry.p_kw, p_kw):
            raise refusal(f"it has {entry.name} at {entry.p_kw:g} kW, and the feeder at {p_kw:g}")
    present = dict(zip(point.watch.names, point.watch.present, strict=True))
    for node, v_pu in result.already_out_of_limits.items():
        if abs(present.get(node, v_pu) - v_pu) > _OTHER_VOLTAGE_PU:
            raise refusal(f"it has {node} at {v_pu:.4f} pu, and the feeder at {present[node]:.4f}")
    return stated


def _allowed(point: OperatingPoint, stated: list[ResourceRange]) -> Resources:
    """The devices within the result's limits, if it may narrow them, and within their own."""
    own = point.resources
    if point.options.min_device_share == 1:
        return own
    return replace(
        own,
        p_min_kw=np.clip([each.p_min_kw for each in stated], own.p_min_kw, own.p_kw),
        p_max_kw=np.clip([each.p_max_kw for each in stated], own.p_kw, own.p_max_kw),
    )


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
        if range_kw > room_kw + _ROUNDING_KW:
            yield (
                f"The range cannot be delivered: it has {range_kw:,.1f} kW {direction}, and the "
                f"devices can give {room_kw:,.1f}. Only that much was tried."
            )
    beyond = np.abs(setpoints - np.clip(setpoints, law.lower, law.upper))
    if (outside := point.inverters.index[beyond > 1e-6 + 1e-4 * np.abs(setpoints)]).size:
        yield (
            f"Setpoints are outside their bounds at {_some([stated[i].name for i in outside])}. "
            "They were tried as given, though an inverter may then fall short in kW or kvar."
        )
    if remoded := [
        stated[index].name
        for index, mode in zip(point.inverters.index, point.inverters.modes, strict=True)
        if stated[index].mode not in (None, mode)
    ]:
        yield f"The result has another mode for {_some(remoded)}. That of its options was used."
    if others := [
        entry.name
        for entry, low, high in zip(stated, resources.p_min_kw, resources.p_max_kw, strict=True)
        if _differs(entry.p_min_kw, low) or _differs(entry.p_max_kw, high)
    ]:
        yield f"The result has other bounds for {_some(others)}. The feeder's were used."
    share = point.options.min_device_share
    short_kw = np.maximum(
        share * own.room_up_kw - resources.room_up_kw,
        share * own.room_down_kw - resources.room_down_kw,
    )
    if cut := [own.names[index] for index in np.flatnonzero(short_kw > _ROUNDING_KW)]:
        yield f"The result leaves {_some(cut)} less than the promised share of {share:g}."


def _differs(stated_kw: float, actual_kw: float) -> bool:
    """A figure with one decimal may have been rounded to it."""
    slack_kw = _ROUNDING_KW if round(stated_kw, 1) == stated_kw else _ROUNDING_KW / 10
    return abs(stated_kw - actual_kw) > slack_kw + 1e-4 * abs(actual_kw)


def _some(names: list[str]) -> str:
    return names[0] + (f" and {len(names) - 1:,} more" if len(names) > 1 else "")
