"""One row of a comparison of levers, and what the lever costs."""

from collections.abc import Iterator, Sequence
from typing import Any

from pydantic import Field

from dss_flexbound.core.model.direction import DIRECTIONS
from dss_flexbound.core.modes import MODES, StandardMode
from dss_flexbound.core.results.result import LEAST_CUT_KW, Result
from dss_flexbound.core.validation import Record

_MOST_NAMES = 3
_SAME_KW = 0.05


class Lever(Record):
    """The range with one lever, with several, or with none."""

    name: str
    changes: dict[str, Any] = Field({})
    """The keywords of `solve` that differ from the user's own."""
    result: Result | None = None
    share: float | None = None
    """The width over what the devices could give with no lever, if the range passed the check."""
    costs: tuple[str, ...] = ()
    reason: str = ""
    """Why the row has no checked range."""
    is_best: bool = False


def available_kw(result: Result) -> float:
    return result.available_plus_kw - result.available_minus_kw


def worth_kw(result: Result, *, of_all: bool = False) -> float:
    """The weighted width that the solver maximises: of the range, or of all that is available."""
    up_kw, down_kw = (abs(result.range_kw(direction)[of_all]) for direction in DIRECTIONS)
    if result.options.symmetric:
        return 2 * min(up_kw, down_kw)
    return 2 * (result.options.up_weight * up_kw + (1 - result.options.up_weight) * down_kw)


def costs_of(result: Result, base: Result) -> Iterator[str]:
    """Who gives what for `result`, compared with `base`, the result with no lever."""
    if result.control_positions != base.control_positions:
        moved = [each for each in result.control_positions or () if each.steps]
        if taps := [each for each in moved if each.tap is not None]:
            steps = sum(abs(each.steps or 0) for each in taps)
            yield f"tap steps by the DSO: {steps}, at {_some([each.name for each in taps])}"
        if banks := [each.name for each in moved if each.tap is None]:
            yield f"capacitors switched by the DSO: {_some(banks)}"
        if result.control_positions:
            yield "the DSO holds regulators and capacitors still for the interval"
    if (limits := result.options.temporary_limits) and not base.options.temporary_limits:
        yield f"customers may see {limits[0]:g} to {limits[1]:g} pu until the controls react"
    if result.allowed and result.allowed != base.allowed:
        nodes, first = list(dict.fromkeys(each.name for each in result.allowed)), result.allowed[0]
        yield (
            f"nodes with a looser limit: {len(nodes):,} ({_some(nodes)}); "
            f"{first.name} may reach {first.promised:.4f} pu"
        )
    cuts_kw = {each.name: sum(map(each.cut_kw, DIRECTIONS)) for each in result.resources}
    narrowed = sorted((n for n in cuts_kw if cuts_kw[n] > LEAST_CUT_KW), key=lambda n: -cuts_kw[n])
    if narrowed:
        yield (
            f"devices narrowed: {len(narrowed):,} ({_some(narrowed)}); their owners give up "
            f"{sum(cuts_kw.values()):,.1f} kW of their own ranges"
        )
    if (curtailed_kw := result.curtailed_kw - base.curtailed_kw) > _SAME_KW:
        yield f"inverters' owners lose {curtailed_kw:,.1f} kW of present output"
    if (lost_kw := available_kw(base) - available_kw(result)) > _SAME_KW:
        yield f"the devices can give {lost_kw:,.1f} kW less"
    kvar, base_kvar = _most_kvar(result), _most_kvar(base)
    if round(kvar) != round(base_kvar):
        yield f"inverters give or take up to {kvar:,.0f} kvar, against {base_kvar:,.0f} kvar"
    watched = set(result.require_snapshot().nodes)
    if dropped := [node for node in base.require_snapshot().nodes if node not in watched]:
        dropped.sort(key=lambda node: node not in base.already_out_of_limits)
        yield f"nodes no longer watched: {len(dropped):,} ({_some(dropped)})"


def _most_kvar(result: Result) -> float:
    """The sum of the most reactive power that each setpoint can ask of its inverter."""
    total_kvar = 0.0
    for each in result.resources:
        if each.setpoint:
            mode = MODES[each.mode or result.mode]
            peak_kw = max(abs(each.p_min_kw), abs(each.p_max_kw))
            if isinstance(mode, StandardMode):  # A result has no kVA, which is at least the peak.
                total_kvar += peak_kw * max(map(abs, mode.curve(result.options)[1]))
                continue
            _, curve = mode.curve(result.options) or ((), (0.0,))
            most = mode.per_kw * peak_kw + max(abs(mode.constant + value) for value in curve)
            total_kvar += abs(each.setpoint) * most
    return total_kvar


def _some(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {more:,} more" if more > 0 else "")
