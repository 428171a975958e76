"""Matching a saved result to the feeder that it claims to describe."""

from collections import Counter
from os import PathLike

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.results.result import ResourceRange, Result
from dss_flexbound.core.settings.options import Options

ROUNDING_KW = 0.05
_OTHER_VOLTAGE_PU = 1e-3


def read_result(result: Result | str | PathLike[str]) -> Result:
    """From a path, or validated again, because `model_copy` edits without validating."""
    if isinstance(result, Result):
        return Result.parse(dict(result), "The result")
    return Result.read(result)


def options_of(result: Result) -> Options:
    """The recorded options, except where the top of the file says otherwise."""
    top = {"mode": result.mode, "v_min_pu": result.v_min_pu, "v_max_pu": result.v_max_pu}
    return Options.parse(dict(result.options) | top, "The result")


def matched(result: Result, point: OperatingPoint) -> list[ResourceRange]:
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
        raise InputError(f"The result lists {some(repeated)} more than once. Keep one entry.")
    names = point.resources.names
    entries = {each.name.lower(): each for each in result.resources}
    if missing := [name for name in names if name.lower() not in entries]:
        raise refusal(f"it lacks the feeder's {some(missing)}")
    stated = [entries.pop(name.lower()) for name in names]
    if entries:
        raise refusal(f"the feeder has no {some([each.name for each in entries.values()])}")
    for entry, p_kw in zip(stated, point.resources.p_kw, strict=True):
        if differs(entry.p_kw, p_kw):
            raise refusal(f"it has {entry.name} at {entry.p_kw:g} kW, and the feeder at {p_kw:g}")
    present = dict(zip(point.monitored.names, point.monitored.present, strict=True))
    for node, v_pu in result.already_out_of_limits.items():
        if abs(present.get(node, v_pu) - v_pu) > _OTHER_VOLTAGE_PU:
            raise refusal(f"it has {node} at {v_pu:.4f} pu, and the feeder at {present[node]:.4f}")
    return stated


def setpoints_of(stated: list[ResourceRange], point: OperatingPoint) -> Floats:
    """In the order of the feeder's inverters. `stated` comes from `matched`."""
    inverters = [stated[index] for index in point.inverters.index]
    if unset := [each.name for each in inverters if each.setpoint is None]:
        raise InputError(f"The result has no setpoint for {some(unset)}. Give a number.")
    return np.array([each.setpoint for each in inverters], dtype=float)


def in_other_modes(stated: list[ResourceRange], point: OperatingPoint) -> list[str]:
    """The inverters whose entry names another mode than the result's options give them."""
    modes = zip(point.inverters.index, point.inverters.modes, strict=True)
    return [stated[index].name for index, mode in modes if stated[index].mode not in (None, mode)]


def differs(stated_kw: float, actual_kw: float) -> bool:
    """A figure with one decimal may have been rounded to it."""
    slack_kw = ROUNDING_KW if round(stated_kw, 1) == stated_kw else ROUNDING_KW / 10
    return abs(stated_kw - actual_kw) > slack_kw + 1e-4 * abs(actual_kw)


def some(names: list[str]) -> str:
    """The first name, and how many follow."""
    return names[0] + (f" and {len(names) - 1:,} more" if len(names) > 1 else "")
