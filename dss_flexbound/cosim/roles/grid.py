"""What the grid federate decides: the range it publishes, and what a dispatch did to the feeder."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from pydantic import ValidationError

from dss_flexbound.core.arrays import Complexes, Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.controls import Control
from dss_flexbound.core.model.plant import Flow, OperatingPoint, Plant
from dss_flexbound.core.results.result import ResourceRange, Result
from dss_flexbound.cosim.messages import SLACK_KW, Award, Dispatch, Range
from dss_flexbound.cosim.results.rows import ControlRow, Row
from dss_flexbound.cosim.roles.promise import count_violations
from dss_flexbound.methods.choice import plant_facts

_ABSURD_KW = 1e12
"""More counts as not finite: sums of such numbers overflow."""


@dataclass(frozen=True)
class Outcome:
    """One feeder's dispatch, and the power flow that followed, if there is one."""

    dp_kw: Floats
    flow: Flow | None
    flags: tuple[str, ...]
    after_controls: Flow | None = None
    load_by_phase_va: Complexes | None = None
    source_pu: float | None = None
    delivered_kw: float | None = None
    """Of `dp_kw`, which is what was asked for."""


def no_range(point: OperatingPoint, reason: str) -> Result:
    """What stands in for the result of a solve that failed."""
    options, resources = point.options, point.resources
    columns = resources.p_kw.tolist(), resources.p_min_kw.tolist(), resources.p_max_kw.tolist()
    return Result(
        status="unverified",
        mode=options.mode,
        method=options.method,
        v_min_pu=options.v_min_pu,
        v_max_pu=options.v_max_pu,
        dp_plus_kw=0.0,
        dp_minus_kw=0.0,
        available_plus_kw=np.maximum(resources.room_up_kw, 0.0).sum(),
        available_minus_kw=0.0 - np.maximum(resources.room_down_kw, 0.0).sum(),
        solve_seconds=time.perf_counter() - point.solved_at,
        holds_after_controls=False,
        binding=(),
        resources=tuple(
            ResourceRange(name=name, p_kw=p, p_min_kw=low, p_max_kw=high, setpoint=None)
            for name, p, low, high in zip(resources.names, *columns, strict=True)
        ),
        circuit=point.circuit,
        notes=(*point.notes, f"The solve failed: {reason}"),
        options=options,
        **plant_facts(point),
    )


def ran_out_of_time(result: Result) -> bool:
    """Whether the time limit came before any range had passed the check."""
    limit_s = result.options.time_limit_s
    return result.status == "unverified" and limit_s is not None and result.solve_seconds >= limit_s


def range_to_publish(result: Result, interval: int, publish_unverified: bool) -> Range:
    """A range that did not pass the check goes out as zero, with the model's own settings."""
    published = Range(interval=interval, **dict(result))
    if result.passed or (publish_unverified and result.status == "unverified"):
        return published
    resources = tuple(each.model_copy(update={"setpoint": None}) for each in result.resources)
    nothing = {"dp_plus_kw": 0.0, "dp_minus_kw": 0.0, "binding": (), "control_positions": None}
    proved = False if result.options.prove else None
    return published.model_copy(update=nothing | {"resources": resources, "proved": proved})


def setpoints_of(published: Range) -> Floats | None:
    """In the order of the inverters; None where they keep the model's own settings."""
    setpoints = [each.setpoint for each in published.resources if each.setpoint is not None]
    return np.array(setpoints) if setpoints else None


def gather_dispatch(
    published: Range, texts: Mapping[str, str], owner: Callable[[str], str | None]
) -> tuple[Floats, list[str]]:
    """Merge the aggregators' messages. One that is faulty is flagged and left out whole."""
    position = {each.name.casefold(): at for at, each in enumerate(published.resources)}
    dp_kw, flags = np.zeros(len(published.resources)), []
    for aggregator, text in texts.items():
        try:
            dispatch = Dispatch.model_validate_json(text)
        except ValidationError:
            flags.append(f"malformed:{aggregator}")
            continue
        if any(abs(kw) > _ABSURD_KW for kw in dispatch.dp_kw.values()):
            flags.append(f"malformed:{aggregator}")
        elif dispatch.interval != published.interval:
            flags.append(f"wrong_interval:{aggregator}")
        elif any(name.casefold() not in position for name in dispatch.dp_kw):
            flags.append(f"unknown_device:{aggregator}")
        elif any(owner(name) != aggregator for name in dispatch.dp_kw):
            flags.append(f"foreign_device:{aggregator}")
        else:
            for name, kw in dispatch.dp_kw.items():
                dp_kw[position[name.casefold()]] = kw
    return dp_kw, flags


def broken_terms(published: Range, dp_kw: Floats) -> list[str]:
    """The ways in which a dispatch leaves what the range promises to be safe."""
    total_kw = dp_kw.sum()
    up_kw = [each.p_max_kw - each.p_kw for each in published.resources]
    down_kw = [each.p_kw - each.p_min_kw for each in published.resources]
    beyond_kw = np.maximum(dp_kw - up_kw, -dp_kw - down_kw)
    broken = {
        "outside_range": not (
            published.dp_minus_kw - SLACK_KW <= total_kw <= published.dp_plus_kw + SLACK_KW
        ),
        "both_directions": dp_kw.max() > SLACK_KW and dp_kw.min() < -SLACK_KW,
        "beyond_device": beyond_kw.max() > SLACK_KW,
    }
    return [flag for flag, is_broken in broken.items() if is_broken]


def apply_dispatch(
    plant: Plant,
    published: Range,
    dp_kw: Floats,
    follow_source: Callable[[Callable[[float], Flow]], float] = lambda _: 0.0,
    read_phases: Callable[[], Complexes | None] = lambda: None,
) -> Outcome:
    """Solve the feeder with these moves. What breaks the terms is not clipped to them.

    `follow_source` finds the source error that the dispatch brings about, from flows at any.
    `read_phases` gives the load of the last flow by phase.
    """
    setpoints, flow, after, by_phase = setpoints_of(published), None, None, None
    error = follow_source(lambda error: plant.flow(dp_kw, setpoints, source_error=error))
    solve = partial(plant.flow, dp_kw, setpoints, source_error=error)
    try:
        flow, by_phase = solve(), read_phases()
        if published.control_positions is None:  # Else they are held, so nothing reacts.
            after = solve(controls=True, guess_kvar=flow.q_kvar)
    except ConvergenceError:
        flag = "controls_unsettled" if flow else "no_power_flow"
        return Outcome(dp_kw, flow, (flag,), None, by_phase)
    return Outcome(dp_kw, flow, (), after, by_phase)


def control_row(control: Control, path: Sequence[int], has_reacted: bool) -> ControlRow:
    """`path` has the steps from the operating point to each position that the control took.

    One that has reacted went by way of the operating point; a chosen one goes there directly.
    """
    end = control.position(path[-1])
    stops = [control.held, 0, *path] if has_reacted else [control.held, path[-1]]
    return ControlRow(
        control=end.name,
        winding=end.winding,
        tap=end.tap,
        position=round((end.tap - 1) / control.tap_step) if end.tap else sum(end.states or ()),
        operations=int(np.abs(np.diff(stops)).sum()),
    )


def make_row(
    feeder: str,
    time_s: int,
    plant: Plant,
    published: Range,
    baseline: Flow,
    award: Award | None,
    outcome: Outcome,
    flags: Sequence[str] = (),
    range_source_pu: float | None = None,
) -> Row:
    flow, after, point = outcome.flow, outcome.after_controls, plant.point
    voltages = slice(point.monitored.voltage_count)
    is_live, counts = point.options.controls == "live", {}
    if flow and (after or not is_live):
        counts = count_violations(point, published.at_risk, flow, after if is_live else None)
    sources_pu = {"source_pu": outcome.source_pu, "range_source_pu": range_source_pu}
    counts |= {column: pu and round(float(pu), 6) for column, pu in sources_pu.items()}
    if outcome.delivered_kw is not None:
        counts["delivered_kw"] = round(outcome.delivered_kw, 3) + 0.0
    return Row(
        feeder=feeder,
        interval=published.interval,
        time_s=time_s,
        status=published.status,
        dp_plus_kw=published.dp_plus_kw,
        dp_minus_kw=published.dp_minus_kw,
        award_kw=award.total_kw if award else None,
        dispatched_kw=outcome.dp_kw.sum(),
        v_min_pu=flow.values[voltages].min() if flow else None,
        v_max_pu=flow.values[voltages].max() if flow else None,
        flags=" ".join(dict.fromkeys([*flags, *outcome.flags])),
        available_plus_kw=published.available_plus_kw,
        available_minus_kw=published.available_minus_kw,
        baseline_load_kw=baseline.load_va.real / 1e3,
        load_kw=flow.load_va.real / 1e3 if flow else None,
        need_kw=award.need_kw if award else None,
        price_per_mwh=award.price_per_mwh if award else None,
        v_min_after_controls_pu=after.values[voltages].min() if after else None,
        v_max_after_controls_pu=after.values[voltages].max() if after else None,
        tap_operations=after.control_moves if after else None,
        up_limited_by=published.limited_by("up") if published.passed else "",
        down_limited_by=published.limited_by("down") if published.passed else "",
        setpoints={
            each.name: (each.mode or published.mode, each.setpoint)
            for each in published.resources
            if each.setpoint is not None
        },
        **counts | {"proved": int(bool(published.proved))},
    )
