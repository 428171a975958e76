"""An inspection as a planner reads it."""

from collections.abc import Iterator

from rich.console import Group, RenderableType
from rich.text import Text

from dss_flexbound.api.inspect import FoundResource, Inspection
from dss_flexbound.cli.text_parts import bullets, heading, stacked, table
from dss_flexbound.opendss.notes import listed
from dss_flexbound.report.wording import counted


def describe(found: Inspection) -> Group:
    watched = sum(level.nodes for level in found.levels)
    size = (
        f": {found.buses:,} buses and {found.nodes:,} nodes energised, "
        f"{counted(watched, 'voltage')} watched, {len(found.already_out_of_limits):,} out of limits"
    )
    return stacked(
        [Text.assemble((found.circuit, "bold"), size)],
        _voltages(found),
        _resources(found),
        bullets("Controls", _controls(found)),
        bullets("What will limit the range", found.limited_by),
        bullets("Notes", found.notes),
    )


def _voltages(found: Inspection) -> Iterator[RenderableType]:
    rows = [
        [
            f"{level.kv:g}kV",
            f"{level.nodes:,}",
            *(f"{level.lowest_pu:.4f}", level.lowest),
            *(f"{level.highest_pu:.4f}", level.highest),
        ]
        for level in found.levels
    ]
    yield heading("Voltages")
    yield table(["level", "watched", "lowest pu", "at", "highest pu", "at"], rows, "lrrlrl")


def _resources(found: Inspection) -> Iterator[RenderableType]:
    rows = []
    groups: dict[str, list[FoundResource]] = {"PVSystem": []}
    for each in found.resources:
        groups.setdefault(each.name.partition(".")[0], []).append(each)
    groups["Load"] = groups.pop("Load", [])
    for kind, group in groups.items():
        now, low, high = (
            sum(getattr(each, key) for each in group) for key in ("p_kw", "p_min_kw", "p_max_kw")
        )
        counts = [f"{len(group):,}", f"{sum(each.takes_part for each in group):,}"]
        rows.append([kind, *counts, *(f"{kw:+z,.1f}" for kw in (now, high - now, low - now))])
    yield heading("Resources")
    yield table(["", "found", "take part", "now kW", "up kW", "down kW"], rows, "lrrrrr")


def _controls(found: Inspection) -> list[str]:
    by_kind: dict[str, list[str]] = {}
    for control in found.controls:
        kind, _, name = control.partition(".")
        by_kind.setdefault(kind, []).append(name)
    lines = [f"{len(names):,} {kind}: {listed(names)}" for kind, names in by_kind.items()]
    return lines or ["No regulator, capacitor or inverter control acts."]
