"""The report: one HTML file that needs no other."""

from collections.abc import Iterator
from datetime import date
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.output import replace_file
from dss_flexbound.core.model.controls import ControlPosition
from dss_flexbound.core.results.envelope_folder import is_envelope_path, read_envelopes
from dss_flexbound.core.results.envelopes import Envelopes
from dss_flexbound.core.results.result import Result
from dss_flexbound.cosim.results.folder import REPORT
from dss_flexbound.cosim.results.run import Run
from dss_flexbound.report import answer, envelope_page, plates
from dss_flexbound.report.sections import Section, Table, origin_of, tables_of
from dss_flexbound.report.source import Day, Source, has_market, positions
from dss_flexbound.report.summary import Summary
from dss_flexbound.report.wording import (
    binding_table,
    clock,
    counted,
    heading_of,
    limit_cells,
    notes_of,
    remedies_of,
)

_PROMISE = (
    "The promise: a dispatch that stays within a secure or degraded range, and keeps the terms "
    "above, keeps what is watched within limits. It rests on a search for the worst splits in "
    "OpenDSS, which is no proof. Up means more injection or less load."
)


def write_report(
    source: Source | Envelopes | str | PathLike[str],
    path: str | PathLike[str] | None = None,
    *,
    figures: bool = True,
) -> Path:
    """Write the report of a run, envelopes or a result, or of its path, and return its own path.

    By default it goes into the folder that was read, or beside the file.
    """
    read_from = None
    if not isinstance(source, Run | Envelopes | Result):
        read_from = Path(source)
        source = _read(read_from)
    if path is not None:
        target = Path(path)
    elif isinstance(source, Run):
        target = source.folder / REPORT
    elif read_from:
        target = read_from / REPORT if read_from.is_dir() else read_from.with_suffix(".html")
    else:
        raise InputError("A result in memory has no place for its report. Give a path.")
    if target.suffix.lower() not in (".html", ".htm") or target == read_from:
        raise InputError(f"The report must not go to {target}. Give another name, ending in .html.")

    if isinstance(source, Envelopes):
        content = envelope_page.content_of(source, read_from)
    else:
        content = _of_run(source) if isinstance(source, Run) else _of_result(source)
        content["promise"] = _PROMISE
    template = (files(__package__) / "page.html").read_text(encoding="utf-8")
    jinja = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    html = jinja.from_string(template).render(
        content, figures=figures, versions=source.versions, today=date.today()
    )
    replace_file(target, html.encode(errors="replace"), make_folder=False)
    return target


def _read(path: Path) -> Source | Envelopes:
    if is_envelope_path(path):
        return read_envelopes(path)
    return Run(path) if path.is_dir() else Result.read(path)


def _of_result(result: Result) -> dict[str, Any]:
    section = Section(
        "",
        terms=[each.text for each in result.terms],
        facts=origin_of(result),
        plates=plates.of_result(result),
        notes=_notes(result),
        tables=_tables(result),
    )
    return {
        "title": result.circuit or "Result",
        "heading": heading_of(result),
        "verdict": answer.verdict_on_result(result),
        "sides": list(answer.sides_of_result(result)),
        "sections": [section],
    }


def _of_run(run: Run) -> dict[str, Any]:
    study = run.study
    summaries = {name: Summary(Day.of(run, name)) for name in run.feeders}
    sections = [each for name in summaries for each in _of_feeder(run, name, summaries)]
    if has_market(run):
        sections.append(Section("The market", plates=plates.of_market(run)))
    iso = "external ISO" if study.iso.external else "balancing market"
    iso = "stress test" if study.iso.stress_test else "nodal market" if study.iso.case else iso
    iso += ", transmission in AC" if study.transmission else ""
    length = f"{counted(study.intervals, 'interval')} of {study.interval_s / 60:g} min"
    names = list(summaries) or study.names("grid")
    return {
        "title": ", ".join(names) if len(names) <= 3 else f"{len(names)} feeders",
        "heading": f"{length}, {counted(len(study.aggregators), 'aggregator')}, {iso}",
        "verdict": answer.verdict_on_run(run, summaries),
        "sides": list(answer.sides_of_run(summaries)),
        "sections": sections,
    }


def _of_feeder(run: Run, name: str, summaries: dict[str, Summary]) -> Iterator[Section]:
    result, summary = run.tightest.get(name), summaries[name]
    terms, more_terms = _terms_of_day(run, name, result)
    yield Section(
        f"Feeder {name}",
        lead=heading_of(result) if result else "",
        sides=answer.sides_of_run({name: summary}) if len(summaries) > 1 else (),
        terms=terms,
        facts=summary.lines() | (origin_of(result) if result else {}),
        plates=plates.of_day(run, name),
        more_terms=more_terms,
    )
    if result and result.snapshot and result.snapshot.time_s is not None:
        which = "in which the grid held back most" if summary.limited else "with the widest range"
        yield Section(
            f"Feeder {name} at {clock(result.snapshot.time_s)}",
            lead=f"The interval {which}: {result.status}, "
            f"from {result.dp_minus_kw:+z,.1f} to {result.dp_plus_kw:+z,.1f} kW.",
            plates=plates.of_snapshot(result),
            notes=_notes(result),
            tables=_tables(result),
        )


def _terms_of_day(run: Run, name: str, tightest: Result | None) -> tuple[list[str], list[str]]:
    """The terms to show, and those to fold away: of a kind, all but its first passing wording.

    A folder from an earlier release has only the terms of its `tightest` interval.
    """
    rows = run.terms[run.terms.feeder == name]
    if rows.empty:
        return [each.text for each in tightest.terms] if tightest else [], []
    shown, folded, kinds = list[str](), list[str](), set[str]()
    for (kind, text), times_s in rows.groupby(["kind", "text"], sort=False).time_s:
        if len(times_s) >= rows.interval.nunique():
            shown.append(text)
            continue
        when = f"In {counted(len(times_s), 'interval')} from" if len(times_s) > 1 else "At"
        (folded if kind in kinds else shown).append(f"{when} {clock(times_s.iloc[0])}: {text}")
        kinds.add(kind)
    return shown, folded


def _notes(result: Result) -> list[str]:
    notes = [*result.advice[:-1], *remedies_of(result), *notes_of(result)]
    if result.snapshot is None:
        notes.append("This result holds no node voltages to draw. One from `solve --json` does.")
    elif positions(result.snapshot.geography) is None:
        notes.append("There is no map, because the model has no bus coordinates.")
    return notes


def _position_cells(position: ControlPosition) -> list[str]:
    states = position.states or ()
    where = f"tap {position.tap:.5f}" if position.tap else f"{sum(states)} of {len(states)} closed"
    return [position.name, where, f"{position.steps:+}" if position.steps else "0"]


def _tables(result: Result) -> list[Table]:
    inverters = [each for each in result.resources if each.setpoint is not None]
    inverters.sort(key=lambda each: -each.p_max_kw)
    setpoints = [
        [r.name, r.mode or result.mode, f"{r.setpoint:z,.3f}", f"{r.p_max_kw:z,.1f}"]
        for r in inverters
    ]
    controls = [_position_cells(each) for each in result.control_positions or ()]
    allowed = [[each.name, *limit_cells(each.limit, each.promised)] for each in result.allowed]
    outside = [[name, f"{v_pu:.4f}"] for name, v_pu in result.already_out_of_limits.items()]
    at_risk = [[each.name, *limit_cells(each.limit, each.promised)] for each in result.at_risk]
    narrowed = [
        [each.name, *(f"{kw:z,.1f}" for kw in (each.p_kw, each.p_min_kw, each.p_max_kw))]
        for each in result.resources
        if each.is_narrowed
    ]
    return tables_of(
        ("Narrowed devices", ("device", "now kW", "least kW", "most kW"), narrowed),
        ("Binding limits", *binding_table(result.binding)),
        ("Control positions", ("control", "position", "steps moved"), controls),
        ("Loosened by the allowance", ("node", "limit", "promised pu"), allowed),
        ("At risk from uncertainty alone", ("where", "limit", "promised instead"), at_risk),
        ("Setpoints", ("inverter", "mode", "setpoint", "most kW"), setpoints),
        ("Already out of limits", ("node", "pu"), outside),
    )
