"""What a report opens with: did the promise hold, how much was offered, and what limited it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from dss_flexbound.core.model.direction import DIRECTIONS, SIGN
from dss_flexbound.core.results.result import DEVICES, Result
from dss_flexbound.cosim.results.run import Run
from dss_flexbound.report.summary import Offered, Summary
from dss_flexbound.report.wording import (
    alarms_in,
    boundary_of,
    counted,
    meaning_of,
    proof_of,
    warnings_of,
)

Tone = Literal["good", "fair", "bad"]

_MOST_CAUSES = 3
_VERDICTS: dict[str, tuple[Tone, str]] = {
    "secure": ("good", "The range is secure"),
    "degraded": ("fair", "The range holds, with limits that were relaxed"),
    "unverified": ("bad", "The range is not verified"),
    "infeasible": ("bad", "No secure range was found"),
}


@dataclass(frozen=True)
class Verdict:
    tone: Tone
    headline: str
    reasons: tuple[str, ...]


@dataclass(frozen=True)
class Side:
    """How much was offered in one direction, and what limited it."""

    title: str
    figure: str
    share: str
    cause: str


def verdict_on_result(result: Result) -> Verdict:
    tone, headline = _VERDICTS[result.status]
    if result.passed and result.proved:
        headline = headline.replace("is secure", "is proved secure")
        headline = headline.replace("holds", "is proved to hold")
    if result.passed and any(each.is_narrowed for each in result.resources):
        headline += " for narrowed devices" if tone == "good" else " and narrowed devices"
    if tone == "good" and not result.holds_after_controls:
        tone, headline = "fair", f"{headline} while the controls stand still"
    if tone == "good" and result.options.prove and not result.proved:
        tone, headline = "fair", f"{headline}, but not proved"
    if tone == "good" and alarms_in(result.terms):
        tone, headline = "fair", f"{headline}, with a warning"
    lines = meaning_of(result), *boundary_of(result), *proof_of(result), *warnings_of(result)
    return Verdict(tone, headline, lines)


def sides_of_result(result: Result) -> Iterator[Side]:
    for direction in DIRECTIONS if result.status != "infeasible" else ():
        dp_kw, available_kw = result.range_kw(direction)
        cause = result.limited_by(direction)
        yield Side(
            title=direction.title(),
            figure=f"{dp_kw:+z,.1f} kW",
            share=_share(dp_kw, available_kw, f"{abs(available_kw):,.1f} kW"),
            cause=f"Limited by {cause}." if cause and available_kw else "",
        )


def verdict_on_run(run: Run, summaries: Mapping[str, Summary]) -> Verdict:
    def total(field: str) -> int:
        return sum(getattr(each, field) for each in summaries.values())

    if not summaries:
        return Verdict("fair", "This folder holds no feeder's results", tuple(_ending(run)))
    of_all = f"of {counted(total('intervals'), 'interval')}"
    of_all += f" on {len(summaries)} feeders" if len(summaries) > 1 else ""
    told = {
        "broken": "broke a limit although the dispatch kept to the range",
        "unpromised": "broke a limit, with a dispatch that no checked range covered",
        "short": "had devices that could not give what was dispatched",
        "not_passed": "had no checked range to offer",
        "not_proved": "had a range that was searched, and could not be proved",
        "tolerated": "had a node outside its true limits, but within those that were promised",
        "out_after_controls": "had a voltage pass its limit, or pass it further, once regulators "
        "and capacitors reacted",
    }
    reasons = [f"{total(key):,} {of_all} {text}." for key, text in told.items() if total(key)]
    if run.study.iso.ignore_range:
        reasons.append("The ISO was told to ignore the range.")
    reasons += _ending(run)
    if total("broken"):
        return Verdict("bad", "The promise did not hold", tuple(reasons))
    if total("unpromised"):
        return Verdict("bad", "Limits were broken outside the promise", tuple(reasons))
    if total("not_passed") == total("intervals"):
        return Verdict("bad", "Nothing could be promised", tuple(reasons))
    held = f"In each {of_all}, OpenDSS found the dispatch within the promised limits."
    if not reasons:
        return Verdict("good", "The promise held", (held,))
    ending = ", with caveats" if run.status == "finished" else " so far"
    return Verdict("fair", f"The promise held{ending}", (held, *reasons))


def sides_of_run(summaries: Mapping[str, Summary]) -> Iterator[Side]:
    """All these feeders together."""
    for direction in DIRECTIONS if summaries else ():
        offers = {name: each.offered[direction] for name, each in summaries.items()}
        range_kwh = sum(each.range_kwh for each in offers.values())
        available_kwh = sum(each.available_kwh for each in offers.values())
        yield Side(
            title=f"Range {direction}, on average",
            figure=f"{SIGN[direction] * sum(each.mean_kw for each in offers.values()):+z,.1f} kW",
            share=_share(range_kwh, available_kwh, f"{available_kwh:,.0f} kWh"),
            cause=_causes(offers) if available_kwh else "",
        )


def _causes(offers: Mapping[str, Offered]) -> str:
    """The grid's limits are named, the most frequent first; the devices end all other ranges."""
    counts = {
        f"{cause} on {name}" if len(offers) > 1 else cause: count
        for name, each in offers.items()
        for cause, count in each.causes.items()
        if cause != DEVICES
    }
    if not counts:
        only_devices = any(each.causes for each in offers.values())
        return "Limited only by the devices." if only_devices else ""
    ranked = sorted(counts, key=lambda cause: -counts[cause])
    parts = [f"{cause} in {counted(counts[cause], 'interval')}" for cause in ranked[:_MOST_CAUSES]]
    if rest := sum(counts[cause] for cause in ranked[_MOST_CAUSES:]):
        parts.append(f"other limits in {rest:,}")
    if by_devices := sum(each.causes.get(DEVICES, 0) for each in offers.values()):
        parts.append(f"the devices in {by_devices:,}")
    return f"Limited by {', '.join(parts)}."


def _share(offered: float, available: float, amount: str) -> str:
    if not available:
        return "No device could move this way."
    return f"{abs(offered / available):.0%} of the {amount} that the devices could give."


def _ending(run: Run) -> Iterator[str]:
    if run.status == "running":
        yield "The run has not ended, or was killed."
    elif run.status == "interrupted":
        yield "The run was interrupted."
    elif run.status == "failed":
        yield f"The run failed: {run.error}"
