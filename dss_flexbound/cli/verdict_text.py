"""A verdict as text for the terminal."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from dss_flexbound.verifier.verdict import Finding, Verdict


def describe(verdict: Verdict, script: Path | None) -> Iterator[str]:
    live = verdict.controls == "live"
    word, colour = ("passed", "green") if verdict.passed else ("failed", "red")
    yield f"{verdict.circuit}: {click.style(word, fg=colour, bold=True)}"
    yield (
        f"Tried {verdict.splits_tried:,} splits of the range from "
        f"{verdict.dp_minus_kw:+z,.1f} to {verdict.dp_plus_kw:+z,.1f} kW in OpenDSS."
    )
    if verdict.unsolved_dp_kw is not None:
        total_kw = sum(verdict.unsolved_dp_kw.values())
        yield f"A split of {total_kw:+z,.1f} kW has no power flow solution; the search ended there."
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
        yield f"Violations: {verdict.violations:,}. Out of limits: {verdict.out_of_limits:,}."
        yield from _table(
            "Before regulators and capacitors react"
            if live
            else "With regulators and capacitors frozen",
            verdict.findings,
        )
    if verdict.after_controls:
        outcome = "within" if verdict.holds_after_controls else "not within"
        yield from _table(f"Once they have reacted: {outcome} limits", verdict.after_controls)
    if verdict.deadbands:
        moves = verdict.control_moves
        outcome = f"a split sets off up to {moves:,} steps" if moves else "no split moved one"
        yield from _table(f"Deadbands of the controls: {outcome}", verdict.deadbands, bands=True)
    if script:
        yield f"\nTo see it in OpenDSS, run {script}"


def _table(title: str, findings: Sequence[Finding], bands: bool = False) -> Iterator[str]:
    worst, edge, what = ("worst", "edge", "control") if bands else ("worst pu", "promised", "node")
    if not bands and not all(each.is_voltage for each in findings):
        worst, what = "worst", "node or element"
    wide = max(len(each.limit) for each in findings)
    yield f"\n{click.style(title, bold=True)}"
    yield f"direction    total kW  {'limit':<{wide}}{worst:>10}{edge:>10}    margin  {what}"
    for each in findings:
        digits = 5 if each.is_voltage else 3
        yield (
            f"{each.direction:<9}{each.total_kw:>+z12,.1f}  {each.limit:<{wide}}"
            f"{each.worst:>10.{digits}f}{each.promised:>10.{digits}f}"
            f"{each.margin:>+z10.{digits}f}  {each.name}"
        )
