"""A result as a planner reads it."""

from collections.abc import Iterator, Sequence

from rich.console import Group, RenderableType
from rich.text import Text

from dss_flexbound.cli.text_parts import bullets, heading, pasteable, stacked, table
from dss_flexbound.core.model.direction import DIRECTIONS
from dss_flexbound.core.modes import MODES, InverterMode
from dss_flexbound.core.results.entries import AtRisk
from dss_flexbound.core.results.lever import worth_kw
from dss_flexbound.core.results.result import LEAST_CUT_KW, Binding, ResourceRange, Result, Span
from dss_flexbound.opendss.monitored import quantity_of
from dss_flexbound.report.wording import (
    binding_table,
    boundary_of,
    counted,
    heading_of,
    limit_cells,
    meaning_of,
    notes_of,
    proof_of,
    remedies_of,
    status_of,
)

_MOST_INVERTERS = 10
_MOST_NODES = 5
_MOST_NARROWED = 10
_AGAINST = (("up", "v_min"), ("down", "v_max"))
_COLOURS = {"secure": "green", "degraded": "yellow"}


def describe(
    result: Result, show_all: bool = False, why_little: str = "", levers: str = ""
) -> Group:
    """The answer and its terms, what limits it, what to do, and then the details.

    `why_little` says why there is little range, and `levers` is the command that looks for more.
    """
    causes = list(dict.fromkeys(filter(None, [why_little, *result.advice[:-1]])))
    found = result.status != "infeasible"
    settings = [_positions, _narrowed, _setpoints] if found else []
    return stacked(
        _answer(result),
        _range(result) if found else (),
        _check(result),
        bullets("Terms", [each.text for each in result.terms]),
        bullets("What limits it", [each for each in causes if each != meaning_of(result)]),
        _binding(result, show_all) if found else (),
        _out_of_limits(result, show_all),
        _loosened("At risk from uncertainty alone", result.at_risk, show_all),
        _loosened("Loosened by the allowance", result.allowed, show_all),
        _what_to_do(result, levers if causes else ""),
        *(section(result, show_all) for section in settings),
        _iterations(result),
        bullets("Notes", notes_of(result)),
    )


def describe_curve(curve: Sequence[Result]) -> Group:
    """A row for each range of a trade-off curve."""
    widest = max(curve, key=lambda result: result.width_kw)
    rows = [
        [
            f"{result.dp_plus_kw:+z,.1f}",
            f"{result.dp_minus_kw:+z,.1f}",
            f"{result.width_kw:z,.1f}",
            status_of(result),
            "widest" if result is widest else "",
        ]
        for result in curve
    ]
    if len(curve) == 1:
        meaning = "Neither direction gains from giving up the other."
    else:
        meaning = "Each range has setpoints of its own; --json lists them."
    return Group(
        Text.assemble((widest.circuit, "bold"), ": trade-off between up and down"),
        Text(heading_of(widest)),
        Text(),
        table(["up kW", "down kW", "width kW", "status", ""], rows, "rrrll"),
        Text(),
        Text(meaning),
        *_terms_of_all(curve),
    )


def describe_area(curve: Sequence[Result]) -> Group:
    """A row for each limit on the boundary's reactive power."""
    rows = [
        [
            f"{result.options.max_boundary_kvar:,.1f}",
            *(f"{kvar:z,.1f}" for kvar in result.boundary_kvar or ()),
            f"{result.dp_plus_kw:+z,.1f}",
            f"{result.dp_minus_kw:+z,.1f}",
            status_of(result),
        ]
        for result in curve
    ]
    headings = ["allowed kvar", "least kvar", "most kvar", "up kW", "down kW", "status"]
    return Group(
        Text.assemble((curve[-1].circuit, "bold"), ": secure P-Q area at the boundary"),
        Text(heading_of(curve[-1])),
        Text(),
        table(headings, rows, "rrrrrl"),
        Text(),
        Text("For any split of a range, the feeder draws between its least and most kvar."),
        Text("Each range has setpoints of its own; --json lists them."),
        *_terms_of_all(curve),
    )


def _terms_of_all(curve: Sequence[Result]) -> list[RenderableType]:
    """A term that only some of the ranges have follows the numbers of their rows."""
    rows: dict[str, list[int]] = {}
    for number, result in enumerate(curve, 1):
        for term in result.terms:
            rows.setdefault(term.text, []).append(number)
    lines = [
        text if len(at) >= len(curve) else f"Row {', '.join(map(str, at))}: {text}"
        for text, at in rows.items()
    ]
    return [Text(), *bullets("Terms", lines)] if lines else []


def _answer(result: Result) -> Iterator[RenderableType]:
    colour = _COLOURS.get(result.status, "red")
    if result.passed and result.options.prove and not result.proved:
        colour = "yellow"
    yield Text.assemble((result.circuit, "bold"), ": ", (status_of(result), f"bold {colour}"))
    if not result.passed:
        yield Text(meaning_of(result))
        return
    yield Text(
        f"Net injection may rise by {result.dp_plus_kw:z,.1f} kW "
        f"and fall by {-result.dp_minus_kw:z,.1f} kW, in any split that keeps the terms."
    )


def _check(result: Result) -> Iterator[RenderableType]:
    if result.passed:
        yield Text(meaning_of(result))
    yield from map(Text, proof_of(result))
    yield Text(f"Solved in {result.solve_seconds:.2f} s: {heading_of(result)}.")


def _range(result: Result) -> Iterator[RenderableType]:
    rows = []
    for direction in DIRECTIONS:
        dp_kw, available_kw = result.range_kw(direction)
        cause = result.limited_by(direction) or "-"
        share = f"{abs(dp_kw / available_kw):.0%}" if available_kw else "-"
        figures = (f"{kw:+,.1f}" if round(kw, 1) else "0.0" for kw in (dp_kw, available_kw))
        rows.append([direction, *figures, share, cause])
    yield table(["", "range kW", "devices could give kW", "share", "limited by"], rows, "lrrrl")
    # The linear model's bound is left out, because the AC range can exceed it.
    weight = result.options.up_weight
    width = (
        f"{'Symmetric width' if result.options.symmetric else 'Width'} {result.width_kw:,.1f} kW"
    )
    if weight != 0.5 and not result.options.symmetric:
        width += f", or {worth_kw(result):,.1f} kW with up weighted {weight:g}"
    yield Text(f"{width}.")
    yield from map(Text, boundary_of(result))


def _binding(result: Result, show_all: bool) -> Iterator[RenderableType]:
    if not result.binding:
        return
    shown: list[Binding] = []
    for direction in DIRECTIONS:
        entries = [each for each in result.binding if each.direction == direction]
        shown += entries if show_all else entries[:_MOST_NODES]
    yield heading("Binding limits")
    headings, rows = binding_table(shown)
    outside = [each.name in result.already_out_of_limits for each in shown]
    if any(outside):  # Else a worst value past the limit would read as a violation.
        headings.append("")
        rows = [
            [*row, "already out of limits" * out] for row, out in zip(rows, outside, strict=True)
        ]
    yield table(headings, rows, "lllrl")
    yield from _left_out(len(result.binding) - len(shown))
    explanations = dict.fromkeys(quantity_of(entry.limit).explanation for entry in shown)
    yield from map(Text, filter(None, explanations))
    if any((each.direction, each.limit) in _AGAINST for each in shown):
        yield Text("A split can move a voltage against its direction, as on another phase.")


def _positions(result: Result, show_all: bool) -> Iterator[RenderableType]:
    if not (positions := result.control_positions):
        return
    moved = [each for each in positions if each.steps]
    yield heading(f"Chosen positions: {len(moved):,} of {counted(len(positions), 'control')} moved")
    rows = [
        [
            each.name,
            f"tap {each.tap:.5f} on winding {each.winding}"
            if each.states is None
            else ", ".join("closed" if state else "open" for state in each.states),
            f"{each.steps:+}" if each.steps else "0",
        ]
        for each in (positions if show_all else moved)
    ]
    if rows:
        yield table(["element", "position", "steps moved"], rows, "llr")


def _narrowed(result: Result, show_all: bool) -> Iterator[RenderableType]:
    """Who gives up some of their own range, those who give up most first."""
    if result.options.min_device_share == 1:
        return
    cuts = [
        (cut_kw, each, direction)
        for each in result.resources
        for direction in DIRECTIONS
        if (cut_kw := each.cut_kw(direction)) > LEAST_CUT_KW
    ]
    if not cuts:
        yield Text("No device was narrowed.")
        return
    cuts.sort(key=lambda cut: -cut[0])
    yield heading(f"Narrowed: {counted(len({each.name for _, each, _ in cuts}), 'device')}")
    up_kw, down_kw = (sum(kw for kw, _, at in cuts if at == one) for one in DIRECTIONS)
    yield Text(f"Together they give up {up_kw:,.1f} kW up and {down_kw:,.1f} kW down.")
    rows = []
    for cut_kw, each, direction in cuts[: None if show_all else _MOST_NARROWED]:
        kept_kw = abs((each.p_max_kw if direction == "up" else each.p_min_kw) - each.p_kw)
        own_kw = kept_kw + cut_kw
        figures = [f"{own_kw:,.2f}", f"{kept_kw:,.2f}", f"{kept_kw / own_kw:.0%}"]
        rows.append([each.name, direction, *figures])
    yield table(["device", "direction", "could move kW", "may move kW", "share"], rows, "llrrr")
    yield from _left_out(len(cuts) - len(rows))


def _inverters_by_mode(result: Result) -> dict[str, list[tuple[ResourceRange, float]]]:
    by_mode: dict[str, list[tuple[ResourceRange, float]]] = {}
    takes_part = result.options.participation()
    for each in result.resources if result.options.setpoints != "unity" else ():
        if each.setpoint is not None and takes_part(each.name):
            by_mode.setdefault(each.mode or result.mode, []).append((each, each.setpoint))
    return by_mode


def _setpoints(result: Result, show_all: bool) -> Iterator[RenderableType]:
    if by_mode := _inverters_by_mode(result):
        yield heading("Setpoints")
    for mode, inverters in by_mode.items():
        yield from _setpoint_table(MODES[mode], inverters, show_all)


def _setpoint_table(
    mode: InverterMode, inverters: list[tuple[ResourceRange, float]], show_all: bool
) -> Iterator[RenderableType]:
    yield Text(mode.meaning)
    shown = inverters
    if not show_all and len(inverters) > _MOST_INVERTERS:
        shown = sorted(
            inverters, key=lambda pair: (-abs(pair[1] - mode.neutral), -pair[0].p_max_kw)
        )[:_MOST_INVERTERS]
        which = f"furthest from {mode.neutral:g}" if mode.neutral else "largest setpoints"
        values = sorted(setpoint for _, setpoint in inverters)
        low, high = (mode.text_columns(values[end])[mode.unit] for end in (0, -1))
        yield Text(f"{len(inverters):,} inverters, from {low} to {high} {mode.unit}. The {which}:")
    rows = [
        [r.name, f"{r.p_kw:z,.1f}", f"{r.p_max_kw:z,.1f}", *mode.text_columns(setpoint).values()]
        for r, setpoint in shown
    ]
    yield table(["inverter", "now kW", "most kW", *mode.text_columns(0)], rows, "lrrrl")
    yield from _left_out(len(inverters) - len(shown))


def _iterations(result: Result) -> Iterator[RenderableType]:
    if (record := result.duality) is None:
        return
    rows = [["worst case", *_span_cells(record.worst_case), "", "", ""]]
    for number, step in enumerate(record.iterations, 1):
        gap = "-" if step.gap is None else f"{step.gap:.1%}"
        added = "\n".join(f"{f.limit} at {f.name}, {f.direction}" for f in step.added)
        cells = [*_span_cells(step.range), f"{step.solver_seconds:.1f}", gap, added]
        rows.append([f"iteration {number}", *cells])
    rows.append(["deliverable", *_span_cells(record.deliverable), "", "", ""])
    yield heading("Steps of the published method")
    yield table(["", "up kW", "down kW", "solver s", "gap", "followers added"], rows, "lrrrrl")


def _span_cells(span: Span | None) -> list[str]:
    return [f"{span.dp_plus_kw:+z,.1f}", f"{span.dp_minus_kw:+z,.1f}"] if span else ["-", "-"]


def _out_of_limits(result: Result, show_all: bool) -> Iterator[RenderableType]:
    nodes = list(result.already_out_of_limits.items())
    if not nodes:
        return
    shown = nodes if show_all else nodes[:_MOST_NODES]
    yield heading(f"Already out of limits: {counted(len(nodes), 'node')}")
    yield table(["node", "now pu"], [[name, f"{v_pu:.4f}"] for name, v_pu in shown], "lr")
    yield from _left_out(len(nodes) - len(shown))


def _loosened(title: str, entries: Sequence[AtRisk], show_all: bool) -> Iterator[RenderableType]:
    if not entries:
        return
    shown = entries[: None if show_all else _MOST_NODES]
    yield heading(f"{title}: {counted(len(entries), 'limit')}")
    rows = [[each.name, *limit_cells(each.limit, each.promised)] for each in shown]
    yield table(["where", "limit", "promised instead"], rows, "llr")
    yield from _left_out(len(entries) - len(shown))


def _what_to_do(result: Result, levers: str) -> Iterator[RenderableType]:
    needs = {
        "setpoints": result.options.setpoints == "optimal" and _inverters_by_mode(result),
        "positions": result.control_positions,
        "narrowed ranges": any(each.is_narrowed for each in result.resources),
    }
    lines = []
    if result.passed and (needed := [name for name, is_needed in needs.items() if is_needed]):
        listed = " and ".join(", ".join(needed).rsplit(", ", 1))
        lines.append(f"Apply the {listed} below: the range rests on them.")
    lines += remedies_of(result)
    if levers:
        lines.append("See which lever would widen the range, and at whose cost:")
    yield from bullets("What to do", lines)
    if levers:
        yield pasteable(levers)


def _left_out(count: int) -> Iterator[Text]:
    if count:
        yield Text(f"and {count:,} more; --all or --json lists them", style="dim")
