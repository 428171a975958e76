"""Rounded setpoints go through the verifier again, until a rounding passes."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from dss_flexbound.api.export_source import Source
from dss_flexbound.api.verify import verify
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.results.envelopes import Envelopes
from dss_flexbound.core.results.result import Result
from dss_flexbound.ieee2030.rounding import Rounding, Setpoints


def passing_setpoints(
    feeder: str | PathLike[str] | Any, source: Source, roundings: Mapping[int, Rounding]
) -> dict[int, Setpoints]:
    """The first choice that passes, for each interval by its time. A result has one, at 0."""
    passed: dict[int, Setpoints] = {}
    attempt = 0
    while len(passed) < len(roundings):
        tried = {t: each.choices[attempt] for t, each in roundings.items() if t not in passed}
        failed, _ = _failures(feeder, source, tried)
        passed |= {t: setpoints for t, setpoints in tried.items() if t not in failed}
        attempt += 1
        if hopeless := [t for t in failed if attempt == len(roundings[t].choices)]:
            raise _refusal(feeder, source, hopeless[0], roundings[hopeless[0]])
    return passed


def _refusal(feeder: Any, source: Source, time_s: int, rounding: Rounding) -> InputError:
    what, narrow = (
        ("The range", "lower its ends")
        if isinstance(source, Result)
        else (f"The interval at {time_s} s", "lower its limits")
    )
    if cause := _failure(feeder, source, time_s, {}):
        return InputError(
            f"{what} fails even before rounding: {cause}. `dss-flexbound verify` shows how."
        )
    return InputError(
        f"{what} fails with its setpoints rounded to the integers of IEEE 2030.5, whether up, down "
        f"or to the nearest: {_failure(feeder, source, time_s, rounding.choices[0])}. Solve with "
        f"--mode q, whose steps are finer, or {narrow} a little in the file."
    )


def _failure(feeder: Any, source: Source, time_s: int, setpoints: Setpoints) -> str:
    """What breaks in one interval; empty if nothing does."""
    failed, verdict = _failures(feeder, source, {time_s: setpoints})
    if not failed:
        return ""
    findings = (*verdict.findings[:1], *getattr(verdict, "after_controls", ()))
    for worst in (each for each in findings if each.margin < 0):
        reached, limit = (worst.quantity.format(x, 1) for x in (worst.worst, worst.promised))
        return f"{worst.name} reaches {reached}, and its {worst.limit} is {limit}"
    return "the feeder finds no steady state"


def _failures(feeder: Any, source: Source, tried: Mapping[int, Setpoints]) -> tuple[list[int], Any]:
    """The times that fail with these setpoints in place of their own, and the verdict."""
    if isinstance(source, Result):
        verdict = verify(feeder, _result_with(source, tried[0]))
        return [] if verdict.passed else [0], verdict
    day = verify(feeder, _envelopes_with(source, tried))
    return [each.time_s for each in day.intervals if not each.passed], day


def _result_with(result: Result, setpoints: Setpoints) -> Result:
    resources = (
        each.model_copy(update={"setpoint": setpoints.get(each.name.lower(), each.setpoint)})
        for each in result.resources
    )
    return result.model_copy(update={"resources": tuple(resources)})


def _envelopes_with(envelopes: Envelopes, tried: Mapping[int, Setpoints]) -> Envelopes:
    """The other intervals promise nothing. Earlier ones stay, as storage runs through them."""
    last_s = max(tried)
    intervals = (
        each.model_copy(
            update={"setpoints": tried[each.time_s] or each.setpoints}
            if each.time_s in tried
            else {"status": "unverified"}
        )
        for each in envelopes.intervals
        if each.time_s <= last_s
    )
    return envelopes.model_copy(update={"intervals": tuple(intervals)})
