"""A verdict on envelopes as text for the terminal."""

import textwrap
from collections.abc import Iterator
from pathlib import Path

import click

from dss_flexbound.report.wording import headings_for
from dss_flexbound.verifier.envelope_verdict import EnvelopeVerdict, Use

_MOST_SITES = 60
_GAP = "\N{NO-BREAK SPACE}"


def describe(verdict: EnvelopeVerdict, script: Path | None) -> Iterator[str]:
    word, colour = ("passed", "green") if verdict.passed else ("failed", "red")
    count, broken = len(verdict.intervals), sum(not each.passed for each in verdict.intervals)
    outside = sum(bool(each.out_of_limits) for each in verdict.intervals)
    yield f"{verdict.circuit}: {click.style(word, fg=colour, bold=True)}"
    yield f"Tried {verdict.uses_tried:,} uses of the envelopes in OpenDSS."
    if verdict.uses_replayed:
        yield f"Replayed {verdict.uses_replayed:,} in fresh engines, with the exported setpoints."
    yield f"Intervals: {count:,}. With violations: {broken:,}. Out of limits: {outside:,}."
    if verdict.findings:
        yield from _table(verdict)
        worst = verdict.findings[0]
        label = worst.quantity.label(worst.limit)
        yield from _sites(f"The worst use, for {label} at {worst.name}", worst)
    if verdict.unsolved:
        yield from _sites("A use that has no power flow solution", verdict.unsolved)
    if script:
        yield f"\nTo see it in OpenDSS, run {script}"


def _table(verdict: EnvelopeVerdict) -> Iterator[str]:
    place, worst = headings_for(each.limit for each in verdict.findings)
    labels = [each.quantity.label(each.limit) for each in verdict.findings]
    wide = max(map(len, labels))
    yield f"\n    time  {'limit':<{wide}}{worst:>10}  promised    margin  {place}"
    for each, label in zip(verdict.findings, labels, strict=True):
        cells = [each.quantity.format(x, 1) for x in (each.worst, each.promised, each.margin)]
        cells[-1] = cells[-1] if cells[-1].startswith("-") else f"+{cells[-1]}"
        figures = "".join(f"{cell:>10}" for cell in cells)
        yield f"{_time(each.time_s):>8}  {label:<{wide}}{figures}  {each.name}"


def _sites(title: str, use: Use) -> Iterator[str]:
    yield "\n" + click.style(f"{title}, at {_time(use.time_s)} (time_s {use.time_s})", bold=True)
    rounded = [(name, round(kw, 2)) for name, kw in use.site_kw.items()]
    largest = sorted(rounded, key=lambda each: -abs(each[1]))[:_MOST_SITES]
    cells = [f"{name}:{_GAP}{kw:+z,.2f}" for name, kw in sorted(largest, key=lambda x: -x[1])]
    if more := len(use.site_kw) - len(cells):
        cells.append(f"and {more:,} smaller ones, which --json lists")
    text = textwrap.fill(f"Net kW by site, positive out. {', '.join(cells)}", 100)
    yield text.replace(_GAP, " ")
    if use.error_kw or use.source_error:
        yield (
            f"It comes with errors of {sum(use.error_kw.values()):+z,.1f} kW in all, "
            f"and {use.source_error:+z.2%} at the source."
        )


def _time(time_s: int) -> str:
    seconds = f":{time_s % 60:02}" if time_s % 60 else ""
    return f"{time_s // 3600:02}:{time_s // 60 % 60:02}{seconds}"
