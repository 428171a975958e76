"""A verdict as text for the terminal."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from dss_flexbound.core.results.proof import Proof
from dss_flexbound.report.wording import difference_of, headings_for, proved_percent
from dss_flexbound.verifier.verdict import Finding, Verdict

_TITLES = {
    "frozen": "With regulators and capacitors frozen",
    "live": "Before regulators and capacitors react",
    "optimal": "With regulators and capacitors held at the result's positions",
}
_COLOURS = {"passed": "green", "proved": "green", "undecided": "yellow"}


def describe(verdict: Verdict, script: Path | None) -> Iterator[str]:
    live = verdict.controls == "live"
    word = verdict.answer or ("passed" if verdict.passed else "failed")
    yield f"{verdict.circuit}: {click.style(word, fg=_COLOURS.get(word, 'red'), bold=True)}"
    if verdict.proof:
        yield from _proof(verdict.proof, verdict.answer == "proved")
    yield (
        f"Tried {verdict.splits_tried:,} splits of the range from "
        f"{verdict.dp_minus_kw:+z,.1f} to {verdict.dp_plus_kw:+z,.1f} kW in OpenDSS."
    )
    if verdict.splits_replayed:
        yield f"Replayed {verdict.splits_replayed:,} in a fresh engine, with the exported script."
    if verdict.unsolved_dp_kw is not None:
        total_kw = sum(verdict.unsolved_dp_kw.values())
        yield f"A split of {total_kw:+z,.1f} kW has no power flow solution; the search ended there."
    if live and verdict.unsettled_dp_kw is not None:
        total_kw = sum(verdict.unsettled_dp_kw.values())
        yield f"Regulators or capacitors do not settle after a split of {total_kw:+z,.1f} kW."
    if verdict.findings:
        counted = verdict.findings + (verdict.after_controls if live else ())
        worst = min((each for each in counted if each.is_voltage), key=lambda each: each.margin)
        yield (
            f"Worst voltage: {worst.worst:.5f} pu at {worst.name}, margin {worst.margin:+z.5f} pu."
        )
        if worst.error_kw or worst.source_error:
            yield (
                f"It comes with errors of {sum(worst.error_kw.values()):+z,.1f} kW in all, "
                f"and {worst.source_error:+z.2%} at the source."
            )
        yield f"Nodes or elements that a split takes past a promised limit: {verdict.violations:,}."
        if verdict.out_of_limits != verdict.violations:
            yield (
                "Past a true limit, also where the promise is looser, as at a node that is "
                f"already out: {verdict.out_of_limits:,}."
            )
        yield from _table(_TITLES[verdict.controls], verdict.findings)
    if verdict.after_controls:
        outcome = "within limits" if verdict.holds_after_controls else "not shown to hold"
        if not verdict.holds_after_controls and verdict.after_controls[0].margin < 0:
            outcome = "not within limits"
        if verdict.unsettled_dp_kw is not None:
            outcome = "they do not always settle"
        yield from _table(f"Once they have reacted: {outcome}", verdict.after_controls)
    if verdict.deadbands:
        moves = verdict.control_moves
        outcome = f"a split sets off up to {moves:,} steps" if moves else "no split moved one"
        yield from _table(f"Deadbands of the controls: {outcome}", verdict.deadbands)
    if script:
        yield f"\nTo see it in OpenDSS, run {script}"


def _proof(proof: Proof, is_whole: bool) -> Iterator[str]:
    ends = f"from {proof.dp_minus_kw:+z,.1f} to {proof.dp_plus_kw:+z,.1f} kW"
    if is_whole:
        yield (
            f"For every split {ends}, the power flow has a solution that keeps the limits, "
            "while regulators and capacitors stand still."
        )
    elif proof.obstacles:
        yield "No split was found that breaks the range, but none of it is proved."
        yield from proof.obstacles
    else:
        yield (
            "No split was found that breaks the range, "
            f"but only {proved_percent(proof)} of it is proved: {ends}."
        )
    yield from difference_of(proof)


def _table(title: str, findings: Sequence[Finding]) -> Iterator[str]:
    place, worst = headings_for(each.limit for each in findings)
    edge = "promised" if findings[0].quantity.is_promised else "edge"
    labels = [each.quantity.label(each.limit) for each in findings]
    wide = max(map(len, labels))
    yield f"\n{click.style(title, bold=True)}"
    yield f"direction    total kW  {'limit':<{wide}}{worst:>10}{edge:>10}    margin  {place}"
    for each, label in zip(findings, labels, strict=True):
        cells = [each.quantity.format(x, 1) for x in (each.worst, each.promised, each.margin)]
        cells[-1] = cells[-1] if cells[-1].startswith("-") else f"+{cells[-1]}"
        figures = "".join(f"{cell:>10}" for cell in cells)
        yield f"{each.direction:<9}{each.total_kw:>+z12,.1f}  {label:<{wide}}{figures}  {each.name}"
